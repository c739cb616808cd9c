//! Begins and ends this coordinator's terms as leader.
//!
//! Most of what a leader knows is soft state: nodes' reports, leases, the progress of maintenance. Each new term builds
//! that state afresh, and drops it with all its tasks as soon as Raft elects another leader. This module only assembles
//! the parts and starts their tasks. Each part is given what it needs, and none of them imports this module.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{failure::Failure, ids::BlobId};
use capstan_rpc::cluster_file::Secret;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    CoordinatorConfig,
    audience::Audience,
    backup::{
        history::History,
        periodic::{BackupState, PeriodicBackup},
    },
    bucket_access::BucketAccess,
    catalogue::queries,
    fleet::{Fleet, SharedFleet},
    holds::Holds,
    index_queue::IndexQueue,
    lifecycle::Lifecycle,
    maintenance::{self, MaintenanceHandle},
    membership::{self, Planner},
    node_clients::NodeClients,
    playback::{Standby, Streams},
    popularity::{self, Plays},
    recordings::Recordings,
    releases::Releases,
    replicated::ReplicatedCatalogue,
    revocations::RevocationList,
    secret_rotation::SecretRotation,
    webhooks::Webhooks,
    windows::Windows,
};

/// How long a call waits for a newly elected leader to load its state.
const BEGIN_TIMEOUT: Duration = Duration::from_secs(1);

/// The parts that exist for one term of leadership, through which the gRPC services do their work.
///
/// Lock `fleet` before `holds`, and hold neither across an await.
pub(crate) struct Term {
    /// Raft's number for the term.
    pub(crate) number: u64,
    pub(crate) history: History,
    pub(crate) fleet: SharedFleet,
    pub(crate) holds: Mutex<Holds>,
    pub(crate) streams: Arc<Streams>,
    pub(crate) audience: Audience,
    pub(crate) index_queue: Mutex<IndexQueue>,
    pub(crate) windows: Mutex<Windows>,
    pub(crate) plays: Mutex<Plays>,
    pub(crate) maintenance: MaintenanceHandle,
    pub(crate) bucket_access: BucketAccess,
    pub(crate) backups: Mutex<BackupState>,
    pub(crate) membership: Mutex<Planner>,
    pub(crate) releases: Releases,
    pub(crate) secret_rotation: SecretRotation,
    pub(crate) webhooks: Webhooks,
    pub(crate) lifecycle: Lifecycle,
    pub(crate) recordings: Recordings,
}

impl Term {
    /// Takes in that a viewer has been admitted to a title.
    pub(crate) fn note_play(&self, version: BlobId) {
        self.plays.lock().note(version);
        self.lifecycle.note_play(version);
    }
}

/// Follows Raft's elections, and has a [`Term`] whenever this coordinator leads.
pub(crate) struct Leader {
    catalogue: ReplicatedCatalogue,
    secret: Secret,
    nodes: NodeClients,
    revocations: RevocationList,
    config: CoordinatorConfig,
    term: watch::Sender<Option<Arc<Term>>>,
    /// This outlives terms, since it is for the next.
    pub(crate) standby: Standby,
}

impl Leader {
    pub(crate) fn new(
        catalogue: ReplicatedCatalogue,
        secret: Secret,
        nodes: NodeClients,
        revocations: RevocationList,
        config: CoordinatorConfig,
    ) -> Arc<Self> {
        let (term, standby) = (watch::Sender::new(None), Standby::default());
        Arc::new(Self { catalogue, secret, nodes, revocations, config, term, standby })
    }

    /// Returns the current term, or `NotLeader`. This asks no other member, so it is no proof of leadership.
    pub(crate) async fn term(&self) -> Result<Arc<Term>, Failure> {
        let consensus = &self.catalogue.consensus;
        let number = (*consensus.leadership().borrow()).ok_or_else(|| consensus.not_leader())?;
        let mut terms = self.term.subscribe();
        let begun = terms.wait_for(|term| term.as_ref().is_some_and(|term| term.number >= number));
        let term = timeout(BEGIN_TIMEOUT, begun).await.ok().and_then(|term| term.ok()?.clone());
        term.ok_or_else(|| Failure::unavailable("the leader has only just been elected; try again"))
    }

    /// Begins and ends terms until Raft stops.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut leadership = self.catalogue.consensus.leadership();
        loop {
            let number = *leadership.borrow_and_update();
            // A change of leadership drops the future of `lead`, and so stops every task of the term at once.
            let changed = tokio::select! {
                biased;
                changed = leadership.wait_for(|now| *now != number) => changed.map(drop),
                () = self.lead(number) => unreachable!("only an election ends a term"),
            };
            self.term.send_replace(None);
            if changed.is_err() {
                return;
            }
        }
    }

    /// Publishes the term and runs its tasks. It never returns.
    async fn lead(&self, number: Option<u64>) {
        let Some(number) = number else { return std::future::pending().await };
        let term = loop {
            match self.begin_term(number).await {
                Ok(term) => break Arc::new(term),
                Err(failure) => tracing::error!("cannot serve as leader: {failure}"),
            }
            sleep(BEGIN_TIMEOUT).await;
        };
        self.term.send_replace(Some(term.clone()));
        let (Self { catalogue, secret, nodes, revocations, config, .. }, fleet) = (self, &term.fleet);
        let (generation, interval) = (term.history.generation, config.backup_every);
        let backup = PeriodicBackup::new(catalogue, secret, nodes, fleet, &term.backups, generation, interval);
        let is_backup_overdue = || term.backups.lock().is_overdue(Instant::now());
        tokio::join!(
            maintenance::run(catalogue, fleet, nodes, &term.holds, &term.maintenance, &is_backup_overdue),
            maintenance::driver::run(catalogue, fleet, nodes, &term.maintenance, number, config.repair_after),
            term.streams.run(self.standby.copies()),
            popularity::run(catalogue, fleet, &term.plays),
            membership::names::run(catalogue, fleet),
            membership::run(&catalogue.consensus, &revocations.revoked, &term.membership),
            term.webhooks.run(),
            term.lifecycle.run(fleet),
            term.recordings.run(&term.index_queue),
            backup.run(&term.releases)
        );
    }

    async fn begin_term(&self, number: u64) -> Result<Term, Failure> {
        let (catalogue, secret) = (self.catalogue.clone(), self.secret.clone());
        let CoordinatorConfig { headroom, cushion_slots, repair_after, .. } = self.config;
        // Reading the totals refuses a catalogue from a newer release.
        let (totals, sessions) = catalogue.read(|view| Ok((queries::totals(view)?, queries::sessions(view)?))).await?;
        let (now, status) = (Instant::now(), catalogue.consensus.status().borrow().clone());
        let start_index = status.term_start_index.filter(|_| status.leading_term == Some(number));
        let fleet = SharedFleet::new(Fleet::new(now));
        fleet.reload(&catalogue).await?;
        self.revocations.reload().await?;
        let streams = Arc::new(Streams::new(catalogue.clone(), fleet.clone(), &sessions, headroom, cushion_slots, now));
        let releases = Releases { catalogue: catalogue.clone(), fleet: fleet.clone(), streams: streams.clone() };
        let lifecycle = Lifecycle::load(catalogue.clone()).await?;
        let recordings =
            Recordings::load(catalogue.clone(), fleet.clone(), streams.clone(), self.nodes.clone()).await?;
        Ok(Term {
            number,
            history: History::new(totals.generation, start_index),
            holds: Mutex::new(Holds::new(now)),
            plays: Mutex::default(),
            audience: Audience::default(),
            index_queue: Mutex::new(IndexQueue::new(now)),
            windows: Mutex::default(),
            maintenance: MaintenanceHandle::new(),
            bucket_access: BucketAccess::new(catalogue.clone()),
            backups: Mutex::default(),
            membership: Mutex::new(Planner::new(repair_after, now)),
            lifecycle,
            recordings,
            webhooks: Webhooks::new(catalogue.clone(), secret.clone()),
            secret_rotation: SecretRotation::new(catalogue, secret, fleet.clone(), releases.clone(), now),
            fleet,
            streams,
            releases,
        })
    }
}
