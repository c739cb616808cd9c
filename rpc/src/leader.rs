//! Finds the leading coordinator, and follows it when it changes.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use capstan_proto::{
    failure::Failure,
    limits::MAX_MEMBERS,
    v1::{ListMembersRequest, Member, Reason, cluster_client::ClusterClient},
};
use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tonic::{Response, Status};

use crate::{
    cluster_file::ClusterFile,
    discovery::{self, Search},
    rotation,
    transport::{Channel, Credentials},
};

/// A call unanswered for this long prompts a look for a newer leader, while it goes on waiting.
const SLOW_CALL_TIME: Duration = Duration::from_millis(500);
const SURVEY_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a survey waits for the other members once one has answered. A machine that has lost power never answers.
const STRAGGLER_TIMEOUT: Duration = Duration::from_millis(200);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// Old addresses are kept beside the current ones, since the member that was asked may be behind.
const MAX_ADDRESSES: usize = 3 * MAX_MEMBERS;

#[derive(Clone, Debug)]
struct Peer {
    address: String,
    channel: Channel,
    /// Whether the coordinator refused these credentials when it was last asked for the members.
    refuses: Arc<AtomicBool>,
}

impl Peer {
    fn new(address: String, channel: Channel) -> Self {
        Self { address, channel, refuses: Arc::default() }
    }

    async fn list_members(&self) -> Option<Vec<Member>> {
        let mut rpc = ClusterClient::new(self.channel.clone());
        let reply = timeout(SURVEY_TIMEOUT, rpc.list_members(ListMembersRequest {})).await.ok()?.map_err(Failure::from);
        self.refuses.store(reply.as_ref().is_err_and(|failure| failure.reason == Reason::Unauthenticated), Relaxed);
        Some(reply.ok()?.into_inner().members)
    }
}

/// The coordinators of one cluster. Clones share connections and what they have learnt.
#[derive(Clone, Debug)]
pub struct Coordinators {
    pub(crate) credentials: Credentials,
    /// The known coordinators, of which there is always at least one. The first is believed to lead.
    peers: Arc<Mutex<Vec<Peer>>>,
    /// The mDNS search, which runs while none of the peers knows a leader.
    search: Search,
    /// Announced addresses that refused these credentials. The cluster may have both moved and rotated its secret.
    refusing_hints: Arc<Mutex<Vec<String>>>,
}

impl Coordinators {
    /// Starts from the addresses in a cluster file. Needs a tokio runtime, but does not connect.
    pub fn new(file: &ClusterFile) -> Result<Self, Failure> {
        let credentials = Credentials::new(file);
        let peer = |address: &String| Ok(Peer::new(address.clone(), credentials.coordinator_channel(address)?));
        let peers = file.coordinators.iter().map(peer).collect::<Result<Vec<_>, Failure>>()?;
        if peers.is_empty() {
            return Err(Failure::invalid("the cluster file lists no coordinator"));
        }
        Ok(Self {
            credentials,
            peers: Arc::new(Mutex::new(peers)),
            search: Search::new(file.id),
            refusing_hints: Arc::default(),
        })
    }

    /// Adds addresses to those that are tried.
    pub fn learn<'a>(&self, addresses: impl IntoIterator<Item = &'a str>) {
        let mut peers = self.peers.lock();
        for address in addresses {
            if peers.iter().all(|peer| peer.address != address)
                && let Ok(channel) = self.credentials.coordinator_channel(address)
            {
                peers.insert(1, Peer::new(address.to_owned(), channel));
                peers.truncate(MAX_ADDRESSES);
            }
        }
    }

    /// The addresses that are tried, the supposed leader's first.
    pub fn addresses(&self) -> Vec<String> {
        self.peers.lock().iter().map(|peer| peer.address.clone()).collect()
    }

    /// A channel to each of these coordinators but the supposed leader.
    pub fn followers_among(&self, addresses: &[String]) -> Vec<Channel> {
        let peers = self.peers.lock();
        peers[1..].iter().filter(|peer| addresses.contains(&peer.address)).map(|peer| peer.channel.clone()).collect()
    }

    /// The addresses at which to ask about a rotation. The answer carries its own proof, so an address that is only
    /// announced will do.
    pub(crate) fn candidates(&self) -> Vec<String> {
        let hints = self.refusing_hints.lock().clone();
        [self.addresses(), hints].concat()
    }

    /// Learns where the members are now: from the leader alone, if it still leads.
    pub async fn refresh(&self) {
        let peer = self.peers.lock()[0].clone();
        let members = peer.list_members().await.unwrap_or_default();
        self.learn(members.iter().map(|member| member.address.as_str()));
        if !members.iter().any(|member| member.leader && member.reachable) {
            self.survey().await;
        }
    }

    /// Makes a call at the leader, repeating it through elections and broken connections for up to
    /// `time_limit`. The call must be safe to repeat.
    pub async fn call<T, F>(&self, time_limit: Duration, mut rpc: impl FnMut(Channel) -> F) -> Result<T, Failure>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut last_complaint = None;
        let attempts = async {
            for attempt in 0_u32.. {
                let peer = self.peers.lock()[0].clone();
                let failure = tokio::select! {
                    result = rpc(peer.channel) => match result {
                        Ok(response) => return Ok(response.into_inner()),
                        Err(status) => Failure::from(status),
                    },
                    () = self.superseded(&peer.address) => continue,
                };
                self.prepare_retry(&peer.address, failure, &mut last_complaint).await?;
                if attempt > 0 {
                    sleep(RETRY_PAUSE).await;
                }
            }
            unreachable!("the deadline ends the attempts")
        };
        timeout_at(Instant::now() + time_limit, attempts).await.unwrap_or_else(|_| {
            let silent = || format!("the coordinator at {} did not answer in time", self.peers.lock()[0].address);
            Err(Failure::unavailable(last_complaint.unwrap_or_else(silent)))
        })
    }

    /// Decides where a call that failed at `address` goes next, or returns the failure if no retry can help.
    /// `last_complaint` is what the caller is told if its time runs out.
    ///
    /// The future is boxed so that this code is compiled once, and not into every caller of [`Self::call`].
    fn prepare_retry<'a>(
        &'a self,
        address: &'a str,
        failure: Failure,
        last_complaint: &'a mut Option<String>,
    ) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(async move {
            match (failure.reason, &failure.leader_address) {
                (Reason::NotLeader, Some(leader)) => self.prefer(leader),
                (Reason::NotLeader | Reason::Unavailable, _) => {
                    // Time may run out during the survey, and one dead member must not hide a lost quorum.
                    last_complaint.get_or_insert_with(|| complaint(address, &failure));
                    let survey = self.survey().await;
                    if survey == Survey::NoAnswer {
                        self.handle_refusal().await;
                    }
                    if survey == Survey::NoLeader {
                        *last_complaint = Some(NO_LEADER.to_owned());
                        // Some calls need no leader, only a member that is running.
                        self.peers.lock().rotate_left(1);
                    } else if failure.reason == Reason::Unavailable {
                        *last_complaint = Some(complaint(address, &failure));
                    }
                }
                // Another cluster may have taken over a former member's address.
                (Reason::Unauthenticated, _) if self.survey().await != Survey::NoAnswer => {}
                (Reason::Unauthenticated, _) if self.catch_up().await => {}
                (Reason::Unauthenticated, _)
                    if discovery::is_other_cluster(&failure.message) && self.are_announced().await => {}
                (Reason::Unauthenticated, _) => {
                    return Err(Failure::new(failure.reason, format!("{address}: {failure}")));
                }
                _ => return Err(failure),
            }
            Ok(())
        })
    }

    /// Follows any rotation of the secret that these credentials have missed, and returns whether there was one.
    pub async fn catch_up(&self) -> bool {
        rotation::catch_up(&self.credentials, &self.candidates()).await
    }

    /// Handles a refusal that the last survey met. A member that is down must not hide that the others refuse these
    /// credentials, as they do after a rotation.
    async fn handle_refusal(&self) {
        let Some(peer) = self.peers.lock().iter().find(|peer| peer.refuses.load(Relaxed)).cloned() else { return };
        let has_secret = self.credentials.secret().is_some_and(|secret| secret.root().is_some());
        // A machine goes on waiting for its own coordinators, since the refusal may be another cluster's.
        if self.catch_up().await || has_secret {
            self.prefer(&peer.address);
        }
    }

    /// Completes once a member other than `address` is known to lead.
    fn superseded<'a>(&'a self, address: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            loop {
                let look = async {
                    sleep(SLOW_CALL_TIME).await;
                    self.survey().await;
                };
                tokio::select! {
                    () = look => {}
                    () = self.search.next_proof() => {}
                }
                if self.peers.lock()[0].address != address {
                    return;
                }
            }
        })
    }

    /// Asks the known members who leads. If none can tell, a search of the local network begins in the background.
    pub async fn survey(&self) -> Survey {
        let outcome = self.ask_peers().await;
        if outcome == Survey::Leader {
            self.search.stop();
        } else {
            let this = self.clone();
            self.search.request(&self.addresses(), move |hint| this.clone().try_hint(hint));
        }
        outcome
    }

    /// Whether mDNS has found a coordinator at another address, after a survey that got no answer. It waits briefly for
    /// one.
    pub async fn are_announced(&self) -> bool {
        self.search.has_found().await
    }

    /// Returns whether a coordinator of this cluster answers at an address that was announced. The address itself is
    /// not kept, only those that the coordinator lists, so a stranger who relays the connection gains no place here.
    async fn try_hint(self, address: String) -> bool {
        let Ok(channel) = self.credentials.coordinator_channel(&address) else { return false };
        let peer = Peer::new(address, channel);
        let Some(members) = peer.list_members().await else {
            let mut refusing = self.refusing_hints.lock();
            if peer.refuses.load(Relaxed) && !refusing.contains(&peer.address) {
                refusing.insert(0, peer.address);
                refusing.truncate(MAX_MEMBERS);
            }
            return false;
        };
        self.learn(members.iter().map(|member| member.address.as_str()));
        members.iter().filter(|member| member.leader).for_each(|leader| self.prefer(&leader.address));
        true
    }

    /// Asks every known member, and stops at the first that says it leads.
    async fn ask_peers(&self) -> Survey {
        let ask = |peer: Peer| async move { peer.list_members().await.map(|members| (peer.address, members)) };
        let mut replies: FuturesUnordered<_> = self.peers.lock().iter().cloned().map(ask).collect();
        let (mut outcome, mut deadline) = (Survey::NoAnswer, Instant::now() + 2 * SURVEY_TIMEOUT);
        while let Ok(Some(reply)) = timeout_at(deadline, replies.next()).await {
            let Some((address, members)) = reply else { continue };
            deadline = deadline.min(Instant::now() + STRAGGLER_TIMEOUT);
            self.learn(members.iter().map(|member| member.address.as_str()));
            match members.iter().find(|member| member.leader) {
                // Only a leader marks members reachable, so this one speaks of itself.
                Some(leader) if leader.reachable => {
                    self.prefer(&address);
                    return Survey::Leader;
                }
                Some(leader) => {
                    self.prefer(&leader.address);
                    outcome = Survey::Leader;
                }
                None if outcome == Survey::NoAnswer => outcome = Survey::NoLeader,
                None => {}
            }
        }
        outcome
    }

    fn prefer(&self, address: &str) {
        self.learn([address]);
        let mut peers = self.peers.lock();
        if let Some(at) = peers.iter().position(|peer| peer.address == address) {
            peers[..=at].rotate_right(1);
        }
    }
}

/// What asking every coordinator showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Survey {
    /// Some member named a leader.
    Leader,
    /// Members answered, but none knows a leader.
    NoLeader,
    /// No member of this cluster answered.
    NoAnswer,
}

const NO_LEADER: &str = "the cluster has no leader; more than half of its coordinators must be running";

fn complaint(address: &str, failure: &Failure) -> String {
    match failure.reason {
        Reason::NotLeader => NO_LEADER.to_owned(),
        _ => format!("the coordinator at {address} is unavailable: {failure}"),
    }
}
