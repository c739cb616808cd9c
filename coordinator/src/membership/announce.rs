//! Tells the other coordinators where this one is, when it joins and when its address changes. It also keeps the
//! addresses in this coordinator's cluster file up to date.

use std::{sync::Arc, time::Duration};

use capstan_proto::{
    failure::Failure,
    ids::MemberId,
    v1::{
        AddMemberRequest, Envelope, ListMembersRequest, StepRequest, cluster_client::ClusterClient,
        peer_client::PeerClient,
    },
};
use capstan_rpc::{cluster_file::ClusterFile, leader::Coordinators, transport::Credentials};
use futures::future::join_all;
use tokio::{
    sync::watch,
    task::spawn_blocking,
    time::{Instant, sleep, timeout},
};

use crate::{
    consensus::{Consensus, replica::Status},
    error::Cause,
    folder::Folder,
};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// A joining coordinator gives up after this long without hearing from a leader.
const LEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// This is long enough to receive the largest catalogue.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3600);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Checks that a cluster answers to this file, before a folder is tied to it.
pub(crate) async fn probe(cluster: &ClusterFile) -> Result<(), Failure> {
    let list = |channel| async { ClusterClient::new(channel).list_members(ListMembersRequest {}).await };
    Coordinators::new(cluster)?.call(CALL_TIMEOUT, list).await.map(drop)
}

/// Tells the leader, or failing that the other members, this member's address.
pub(crate) struct Announcer {
    pub(crate) id: MemberId,
    pub(crate) address: String,
    pub(crate) credentials: Credentials,
    pub(crate) coordinators: Coordinators,
    pub(crate) consensus: Consensus,
}

impl Announcer {
    /// Asks the leader to add this member, and returns once the member has a vote.
    pub(crate) async fn join(&self) -> Result<(), Cause> {
        let mut status = self.consensus.status();
        let votes = |status: &Status| status.members.iter().any(|member| member.id == self.id.0 && member.voter);
        // A member that already votes must not ask again, since the quorum that would answer may need this member.
        if votes(&status.borrow()) {
            return Ok(());
        }
        self.announce().await.map_err(Cause::Join)?;
        let (began, mut led_at) = (Instant::now(), Instant::now());
        while !timeout(RETRY_PAUSE, status.wait_for(votes)).await.is_ok_and(|voting| voting.is_ok()) {
            if status.has_changed().is_err() {
                return Err(Cause::Interrupted);
            } else if status.borrow().leader_address.is_some() {
                led_at = Instant::now();
            }
            if led_at.elapsed() > LEADER_TIMEOUT {
                return Err(Cause::NotReached(self.address.clone()));
            } else if began.elapsed() > CATCH_UP_TIMEOUT {
                return Err(Cause::Join(Failure::unavailable("this coordinator does not catch up with the leader")));
            }
        }
        Ok(())
    }

    /// Keeps the others told of this member's address, until the future is dropped. Raft's own messages usually do
    /// that, but they cannot reach members that have moved too.
    pub(crate) async fn run(self) {
        tokio::join!(self.announce_until_recorded(), self.introduce());
    }

    /// Sends empty Raft messages while there is no leader to tell, as happens when most members have moved. Each
    /// envelope gives this member's address, so its recipient can call back. They go to every address that was given,
    /// learnt or found on the local network.
    async fn introduce(&self) {
        loop {
            if self.consensus.status().borrow().leader_address.is_none() {
                let members = self.consensus.members();
                self.coordinators.learn(members.iter().map(|member| member.address.as_str()));
                let others: Vec<_> = members.iter().map(|member| member.id).filter(|&id| id != self.id.0).collect();
                let mut addresses = self.coordinators.addresses();
                addresses.retain(|address| *address != self.address);
                let greetings = join_all(addresses.iter().map(|address| self.greet(address, &others)));
                if !others.is_empty() {
                    tokio::join!(greetings, self.coordinators.survey());
                }
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// Sends one address an envelope for each member. Any of them may be there, since two may even have swapped
    /// addresses.
    async fn greet(&self, address: &str, member_ids: &[u64]) {
        let Ok(channel) = self.credentials.coordinator_channel(address) else { return };
        let greet = |&to_id: &u64| {
            let envelope = Envelope {
                from_id: self.id.0,
                from_address: self.address.clone(),
                from_name: capstan_proto::member::own_name().to_owned(),
                to_id,
                version: Some(capstan_proto::v1::Version::own()),
                ..Envelope::default()
            };
            let (mut peer, request) =
                (PeerClient::new(channel.clone()), StepRequest { envelope: Some(envelope), messages: Vec::new() });
            async move { peer.step(request).await }
        };
        let _ = timeout(RETRY_PAUSE, join_all(member_ids.iter().map(greet))).await;
    }

    async fn announce_until_recorded(&self) {
        loop {
            sleep(RETRY_PAUSE).await;
            if self.consensus.status().borrow().is_recorded {
                return;
            }
            if let Err(failure) = self.announce().await {
                tracing::debug!(%failure, "cannot announce this coordinator's address yet");
            }
        }
    }

    async fn announce(&self) -> Result<(), Failure> {
        let add = |channel| async {
            let request = AddMemberRequest { id: self.id.0, address: self.address.clone() };
            ClusterClient::new(channel).add_member(request).await
        };
        self.coordinators.call(CALL_TIMEOUT, add).await.map(drop)
    }
}

/// Lists the members' addresses, each once. The list is empty if this member does not know them yet.
pub(crate) fn addresses(status: &Status) -> Vec<String> {
    let mut addresses = Vec::new();
    for member in &status.members {
        if !addresses.contains(&member.address) {
            addresses.push(member.address.clone());
        }
    }
    addresses
}

/// Rewrites the folder's cluster file whenever the addresses or the secret change, until the member stops.
pub(crate) async fn update_cluster_file(
    folder: Arc<Folder>,
    mut status: watch::Receiver<Status>,
    listed: watch::Sender<Vec<String>>,
) {
    let (mut has_warned, mut saved_authority) = (false, None);
    loop {
        let (coordinators, authority) = (addresses(&status.borrow_and_update()), folder.cluster.secret.authority());
        if !coordinators.is_empty() && (coordinators != *listed.borrow() || saved_authority != Some(authority)) {
            let file = ClusterFile { coordinators: coordinators.clone(), ..folder.cluster.clone() };
            let path = folder.cluster_path();
            let is_current = |old: ClusterFile, new: &ClusterFile| {
                old.coordinators == new.coordinators && !new.secret.succeeds(&old.secret)
            };
            let save = move || {
                if ClusterFile::load(&path).is_ok_and(|old| is_current(old, &file)) { Ok(()) } else { file.save(&path) }
            };
            match spawn_blocking(save).await {
                Ok(Ok(())) => {
                    listed.send_replace(coordinators);
                    saved_authority = Some(authority);
                }
                Ok(Err(error)) if !std::mem::replace(&mut has_warned, true) => tracing::warn!("{error}"),
                _ => {}
            }
        }
        tokio::select! {
            () = folder.cluster.secret.switched_from(authority) => {}
            changed = timeout(RETRY_PAUSE, status.changed()) => if let Ok(Err(_)) = changed {
                return;
            },
        }
    }
}
