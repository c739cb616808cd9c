//! What a coordinator knows and does only while it leads.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use capstan_proto::{failure::Failure, ids::DiskId, v1::Checkpoint};
use capstan_rpc::{cluster_file::Secret, trust::Revocations};
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    backup::{
        history::History,
        keeper::{self, Standing},
    },
    catalogue::{
        command::{Change, Command, Reply},
        credentials, queries,
    },
    consensus::{
        Consensus,
        kv::{KvError, View},
    },
    fleet::{Fleet, Registry, SharedFleet, WARM_UP},
    holds::Holds,
    maintenance::{self, Nodes, Progress},
    owners::Owners,
    playback::{self, Headroom, Streams},
    popularity::{self, Plays},
    presence,
    rotation::Followers,
    seats::{self, Seating},
};

/// How long a call waits for a member that has just been elected to load its state.
const TAKE_OFFICE_TIMEOUT: Duration = Duration::from_secs(1);
/// How soon a member that does not lead refuses revoked credentials.
const REVOCATION_POLL: Duration = Duration::from_millis(250);
const REPORT_POLL: Duration = Duration::from_millis(10);

/// The settings that apply while a coordinator leads.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    pub(crate) headroom: Headroom,
    pub(crate) cushion_slots: u32,
    pub(crate) repair_after: Duration,
    pub(crate) backup_every: Duration,
}

/// The soft state of one spell of leadership. Take `fleet` before `holds`, and hold neither across an await.
pub(crate) struct Term {
    /// Raft's term.
    pub(crate) number: u64,
    /// The catalogue's, which no running group ever changes.
    pub(crate) generation: u64,
    pub(crate) history: History,
    pub(crate) fleet: SharedFleet,
    pub(crate) holds: Mutex<Holds>,
    pub(crate) streams: Streams,
    pub(crate) plays: Mutex<Plays>,
    /// What maintenance last said of itself.
    pub(crate) progress: watch::Sender<Arc<Progress>>,
    /// The number of the latest request for a count of the map.
    pub(crate) counts_asked: watch::Sender<u64>,
    /// Disks that were found to lack a sound copy, and that maintenance has yet to hear of.
    pub(crate) suspect_disks: Mutex<BTreeSet<DiskId>>,
    pub(crate) owners: Owners,
    pub(crate) backups: Mutex<Standing>,
    pub(crate) seats: Mutex<Seating>,
    pub(crate) followers: Mutex<Followers>,
    /// Keeps an older reading of the registry from overwriting a newer one.
    loading: tokio::sync::Mutex<()>,
}

impl Term {
    /// Waits, for a bounded time, for the reports of nodes that have only just met this leader.
    pub(crate) async fn settle(&self) {
        let deadline = Instant::now() + WARM_UP;
        while Instant::now() < deadline && self.fleet.read().expects_reports(Instant::now()) {
            sleep(REPORT_POLL).await;
        }
    }

    /// Asks for a count of the map as it is from now on, and returns the request's number.
    pub(crate) fn ask_for_count(&self) -> u64 {
        self.counts_asked.send_modify(|number| *number += 1);
        *self.counts_asked.borrow()
    }

    /// The progress once it answers a request for a count, or as it is when the time runs out.
    pub(crate) async fn await_count(&self, number: u64, time_limit: Duration) -> Arc<Progress> {
        timeout(time_limit, self.progress.subscribe().wait_for(|progress| progress.answers >= number)).await.ok();
        self.progress.borrow().clone()
    }
}

/// The services' way to the catalogue and to the current term. Clones share it.
#[derive(Clone)]
pub(crate) struct Leader {
    pub(crate) consensus: Consensus,
    pub(crate) secret: Secret,
    term: watch::Sender<Option<Arc<Term>>>,
    pub(crate) revoked: Revocations,
    /// Keeps an older reading of the revocations from overwriting a newer one.
    loading: Arc<tokio::sync::Mutex<()>>,
}

impl Leader {
    pub(crate) fn new(consensus: Consensus, secret: Secret) -> Self {
        Self {
            consensus,
            secret,
            term: watch::Sender::new(None),
            revoked: Revocations::default(),
            loading: Arc::default(),
        }
    }

    /// The current term, or `NotLeader`. This asks no other member, so it is no proof of leadership.
    pub(crate) async fn term(&self) -> Result<Arc<Term>, Failure> {
        let number = (*self.consensus.leadership().borrow()).ok_or_else(|| self.consensus.not_leader())?;
        let mut terms = self.term.subscribe();
        let begun = terms.wait_for(|term| term.as_ref().is_some_and(|term| term.number >= number));
        let term = timeout(TAKE_OFFICE_TIMEOUT, begun).await.ok().and_then(|term| term.ok()?.clone());
        term.ok_or_else(|| Failure::unavailable("the leader has only just been elected; try again"))
    }

    /// The checkpoint for nodes to keep. `None` once the term is over, when later entries may be another leader's.
    pub(crate) fn checkpoint(&self, term: &Term) -> Option<Checkpoint> {
        let applied_index = self.consensus.applied_index();
        self.consensus.leadership().borrow().filter(|&number| number == term.number)?;
        let addresses = presence::addresses(&self.consensus.status().borrow());
        term.history.checkpoint(applied_index, addresses, &self.secret)
    }

    /// Commits a change. After `NotLeader` or `Unavailable` it may take effect all the same.
    pub(crate) async fn change(&self, change: Change) -> Result<Reply, Failure> {
        let unix_ms = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64);
        if let Err(refusal) = change.check_known_to(&self.consensus.members()) {
            // A member that died before this leader heard from it must not hold up a cluster that is long upgraded.
            if !change.is_known_to_catalogue(self.consensus.read(|view| Ok(queries::totals(view)?)).await?) {
                return Err(refusal);
            }
        }
        let adds_data = change.adds_data();
        let command = Command::new(change, unix_ms).encode_to_vec();
        let reply = if adds_data {
            self.consensus.propose(command).await
        } else {
            self.consensus.propose_freeing(command).await
        };
        Reply::decode(reply?.as_slice()).map_err(|error| KvError(error.to_string()))?.into_result()
    }

    /// A linearizable read.
    pub(crate) async fn query<T: Send + 'static>(
        &self,
        query: impl FnOnce(&dyn View) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        self.consensus.read_barrier().await?;
        // Reading the totals refuses a catalogue that a newer release wrote.
        self.consensus.read(|view| queries::totals(view).map_err(Failure::from).and_then(|_| query(view))).await
    }

    /// Brings a term's fleet up to date with the registered nodes and disks.
    pub(crate) async fn load_fleet(&self, term: &Term) -> Result<(), Failure> {
        let _loading = term.loading.lock().await;
        let registry = self.consensus.read(|view| Ok(Registry::read(view)?)).await?;
        term.fleet.write().load(registry);
        Ok(())
    }

    /// Brings `revoked` up to date with this member's catalogue.
    pub(crate) async fn load_revocations(&self) -> Result<(), Failure> {
        let _loading = self.loading.lock().await;
        self.revoked.set(self.consensus.read(|view| Ok(credentials::revoked(view)?)).await?);
        Ok(())
    }

    /// Runs until it is dropped. A store that cannot be read is reported elsewhere.
    pub(crate) async fn follow_revocations(&self) {
        loop {
            sleep(REVOCATION_POLL).await;
            self.load_revocations().await.ok();
        }
    }

    /// Begins and ends terms, and runs their maintenance, until Raft stops.
    pub(crate) async fn run(self, nodes: Nodes, policy: Policy) {
        let mut leadership = self.consensus.leadership();
        loop {
            let number = *leadership.borrow_and_update();
            let changed = tokio::select! {
                biased;
                changed = leadership.wait_for(|now| *now != number) => changed.map(drop),
                () = self.lead(number, &nodes, policy) => unreachable!("only an election ends a term"),
            };
            self.term.send_replace(None);
            if changed.is_err() {
                return;
            }
        }
    }

    async fn lead(&self, number: Option<u64>, nodes: &Nodes, policy: Policy) {
        let Some(number) = number else { return std::future::pending().await };
        let term = loop {
            match self.take_office(number, policy).await {
                Ok(term) => break Arc::new(term),
                Err(failure) => tracing::error!("cannot serve as leader: {failure}"),
            }
            sleep(TAKE_OFFICE_TIMEOUT).await;
        };
        self.term.send_replace(Some(term.clone()));
        tokio::join!(
            maintenance::run(self, &term, nodes, policy.repair_after),
            playback::run(self, &term),
            popularity::run(self, &term),
            crate::naming::run(self, &term),
            seats::run(self, &term),
            keeper::run(self, &term, nodes, policy.backup_every)
        );
    }

    async fn take_office(&self, number: u64, policy: Policy) -> Result<Term, Failure> {
        // Reading the totals refuses a catalogue from a newer release.
        let (totals, holders) =
            self.consensus.read(|view| Ok((queries::totals(view)?, queries::sessions(view)?))).await?;
        let (now, status) = (Instant::now(), self.consensus.status().borrow().clone());
        let start_index = status.term_start_index.filter(|_| status.leading_term == Some(number));
        let term = Term {
            number,
            generation: totals.generation,
            history: History::new(totals.generation, start_index),
            fleet: SharedFleet::new(Fleet::new(now)),
            holds: Mutex::new(Holds::new(now)),
            streams: Streams::new(&holders, policy.headroom, policy.cushion_slots, now),
            plays: Mutex::default(),
            progress: watch::Sender::new(Arc::new(Progress::unknown())),
            counts_asked: watch::Sender::new(0),
            suspect_disks: Mutex::default(),
            owners: Owners::default(),
            backups: Mutex::default(),
            seats: Mutex::new(Seating::new(policy.repair_after, now)),
            followers: Mutex::new(Followers::new(now)),
            loading: tokio::sync::Mutex::default(),
        };
        self.load_fleet(&term).await?;
        self.load_revocations().await?;
        Ok(term)
    }
}
