//! Stops a coordinator whose files are out of date, as when its folder is an old copy or the cluster has been restored
//! without it.
//!
//! The evidence is in the checkpoints that nodes keep. A coordinator that follows no leader greets the nodes to see
//! those. A leader greets only the nodes that do not report to it, and the greeting also tells them where the
//! coordinators are.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::NodeId,
    v1::{Checkpoint, GreetRequest},
};
use capstan_rpc::{checkpoint, cluster_file::ClusterFile};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use rand::seq::SliceRandom;
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};

use crate::{
    backup::{
        greet::{GREETINGS_AT_ONCE, greet},
        history::{self, Conflict, History},
    },
    catalogue::{credentials, queries},
    error::Cause,
    folder::Folder,
    leader::Leader,
    membership::announce,
    node_clients::NodeClients,
    replicated::ReplicatedCatalogue,
};

/// This is shorter than an election, so that stale members that come back mostly stop before one of them leads.
const INTERVAL: Duration = Duration::from_millis(500);
/// How long a start waits for nodes that neither answer nor refuse. They are asked again later.
const START_TIMEOUT: Duration = Duration::from_secs(1);

/// A coordinator warns that it is behind after this many rounds. An ordinary election takes fewer.
const QUIET_ROUNDS: u64 = 10;

/// A conflict, and where its evidence was found.
pub(super) type Finding = (Conflict, String);

pub(super) struct StalenessCheck {
    pub(super) catalogue: ReplicatedCatalogue,
    pub(super) nodes: NodeClients,
    pub(super) folder: Arc<Folder>,
}

impl StalenessCheck {
    /// Checks the checkpoints on this machine and on the nodes, before the coordinator serves or votes.
    pub(super) async fn at_start(&self, local_dirs: &[PathBuf]) -> Option<Finding> {
        let status = self.catalogue.consensus.status().borrow().clone();
        // A joiner has no catalogue yet, and so no generation.
        let (generation, trusted) = self.registry().await.ok().filter(|_| !status.members.is_empty())?;
        let own = History::new(generation, status.term_start_index.filter(|_| status.leads_alone));
        let mut local = history::load_local(local_dirs, &self.folder.cluster.secret).await;
        local.sort_by_key(|(_, checkpoint)| checkpoint.rank());
        if let Some((dir, checkpoint)) = local.last()
            && let Some(conflict) = self.compare(generation, &own, Some(checkpoint))
        {
            let is_own = status.leads_alone && checkpoint.coordinator_addresses == announce::addresses(&status);
            let conflict = match conflict {
                Conflict::Superseded(generation) if is_own => Conflict::Predates(generation),
                conflict => conflict,
            };
            return Some((conflict, format!("{dir:?}")));
        }
        let asking = self.ask(trusted, generation, &own, GreetRequest::default());
        timeout(START_TIMEOUT, asking).await.ok()?
    }

    /// Keeps checking, and returns only if this coordinator must stop.
    pub(super) async fn watch(&self, leader: &Leader) -> Finding {
        let (mut remembered, mut rounds_behind) = (Vec::new(), 0);
        loop {
            let follows = self.catalogue.consensus.status().borrow().leader_address.is_some();
            if !follows && let Ok((generation, trusted)) = self.registry().await {
                let addresses: Vec<_> = trusted.iter().take(GREETINGS_AT_ONCE).map(|(_, at)| at.clone()).collect();
                if addresses != remembered && !addresses.is_empty() {
                    remembered.clone_from(&addresses);
                    let folder = self.folder.clone();
                    let _ = spawn_blocking(move || folder.remember_nodes(&addresses)).await;
                }
                if let Some(finding) = self.greet_silent_nodes(leader, generation, trusted).await {
                    return finding;
                }
            }
            let is_behind =
                !follows && self.catalogue.consensus.known_commit() > self.catalogue.consensus.applied_index();
            rounds_behind = if is_behind { rounds_behind + 1 } else { 0 };
            if rounds_behind == QUIET_ROUNDS {
                tracing::warn!(
                    "this coordinator lacks acknowledged changes, and is waiting for one that has them; if all such are \
                 lost for good, stop every coordinator and use --recover on one"
                );
            }
            sleep(INTERVAL).await;
        }
    }

    /// Tells Raft what a checkpoint proves to be committed, and returns any conflict with it.
    fn compare(&self, generation: u64, own: &History, shown: Option<&Checkpoint>) -> Option<Conflict> {
        let is_newer = |shown: &&Checkpoint| {
            shown.generation == generation && shown.index > self.catalogue.consensus.known_commit()
        };
        if let Some(newer) =
            shown.filter(is_newer).filter(|shown| checkpoint::is_genuine(shown, &self.folder.cluster.secret))
        {
            self.catalogue.consensus.note_commit(newer.index);
        }
        own.conflict(shown, &self.folder.cluster.secret)
    }

    /// Reads the catalogue's generation, and the addresses of the nodes that are not revoked.
    async fn registry(&self) -> Result<(u64, Vec<(NodeId, String)>), Failure> {
        let read = self.catalogue.read(|view| {
            let (nodes, revoked) = (queries::nodes(view)?.into_iter(), credentials::revoked(view)?);
            let trusted = nodes.filter(|(id, _)| !revoked.contains(&id.0)).map(|(id, node)| (id, node.address));
            Ok((queries::totals(view)?.generation, trusted.collect()))
        });
        read.await
    }

    async fn greet_silent_nodes(
        &self,
        leader: &Leader,
        generation: u64,
        mut silent: Vec<(NodeId, String)>,
    ) -> Option<Finding> {
        let Ok(term) = leader.term().await else {
            return self.ask(silent, generation, &History::new(generation, None), GreetRequest::default()).await;
        };
        let now = Instant::now();
        silent.retain(|(id, _)| term.fleet.read().node(*id).is_none_or(|node| !node.is_up(now)));
        let coordinator_addresses = announce::addresses(&self.catalogue.consensus.status().borrow());
        let request = GreetRequest {
            generation,
            coordinator_addresses,
            checkpoint: term.history.current_checkpoint(
                &self.catalogue.consensus,
                term.number,
                &self.folder.cluster.secret,
            ),
            discard: Vec::new(),
        };
        let finding = self.ask(silent, generation, &term.history, request).await?;
        if let (Conflict::Behind { .. }, _) = finding {
            // The checkpoint may be that of a newer leader. That is ruled out if a quorum still follows this one's
            // term.
            self.catalogue.consensus.read_barrier().await.ok()?;
            self.catalogue.consensus.leadership().borrow().filter(|&number| number == term.number)?;
        }
        Some(finding)
    }

    /// Greets a random sample of the nodes, and returns the first conflict that their answers show.
    async fn ask(
        &self,
        mut asked: Vec<(NodeId, String)>,
        generation: u64,
        own: &History,
        request: GreetRequest,
    ) -> Option<Finding> {
        // A node that has taken over another's address must not be heard twice.
        asked.sort_by(|a, b| a.1.cmp(&b.1));
        asked.dedup_by(|a, b| a.1 == b.1);
        asked.shuffle(&mut rand::rng());
        asked.truncate(GREETINGS_AT_ONCE);
        let ask = |address| greet(&self.nodes, address, request.clone()).map(move |answer| (address, answer));
        let mut answers: FuturesUnordered<_> = asked.iter().map(|(_, address)| ask(address)).collect();
        let mut claims = HashMap::new();
        while let Some((address, answer)) = answers.next().await {
            let Ok(answer) = answer else { continue };
            if let Some(conflict) = self.compare(generation, own, answer.checkpoint.as_ref()) {
                return Some((conflict, format!("the node at {address}")));
            }
            // Release 0.1.0 neither gives nor keeps checkpoints. A generation is a time in milliseconds, so two nodes
            // do not name the same one by accident.
            if answer.generation > generation
                && let Some(other) = claims.insert(answer.generation, address)
            {
                return Some((Conflict::Superseded(answer.generation), format!("the nodes at {other} and {address}")));
            }
        }
        None
    }
}

/// Records a conflict in the folder, so that the coordinator does not start again, and returns the error to stop with.
pub(super) async fn record_finding(folder: Arc<Folder>, (conflict, source): Finding) -> Cause {
    match conflict {
        Conflict::Superseded(generation) => {
            tracing::warn!("a later generation of the catalogue, {generation}, is known to {source}");
            let dir = folder.dir.clone();
            if let Ok(Err(error)) = spawn_blocking(move || folder.record_superseded(generation)).await {
                tracing::warn!("{error}");
            }
            Cause::Superseded(dir)
        }
        Conflict::Predates(generation) => {
            let problem =
                format!("it is an older copy, from before generation {generation}, which is known to {source}");
            record_damage(folder, problem).await
        }
        Conflict::Behind { entries, coordinators } => {
            // This copy may date from before the other coordinators joined. Listing them in the cluster file makes it
            // rejoin them, and not recover without them.
            if coordinators.len() > 1 {
                let (file, path) = (ClusterFile { coordinators, ..folder.cluster.clone() }, folder.cluster_path());
                if let Ok(Err(error)) = spawn_blocking(move || file.keep(&path)).await {
                    tracing::warn!("{error}");
                }
            }
            let problem = format!("it is an older copy, which lacks at least {entries} log entries known to {source}");
            record_damage(folder, problem).await
        }
    }
}

pub(super) async fn record_damage(folder: Arc<Folder>, problem: String) -> Cause {
    let record = move || {
        folder.record_damage(&problem).unwrap_or_else(|error| tracing::warn!("{error}"));
        folder.damaged(problem)
    };
    spawn_blocking(record).await.unwrap_or_else(Cause::from)
}
