//! Keeps a recent backup of the catalogue on several nodes.
//!
//! Nothing records where the backups are, so a new leader asks the nodes. The catalogue's *edition* tells whether a
//! backup is current.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    limits::MIB,
    member::Label,
    v1::{BackupLabel, BackupStatus, GetStatusResponse, vault_client::VaultClient},
};
use capstan_rpc::{backup, cluster_file::Secret};
use futures::{StreamExt, future::join_all};
use parking_lot::Mutex;
use tokio::{sync::mpsc, time::sleep};
use tokio_stream::wrappers::ReceiverStream;

use super::{greet::ask_all, secrets::SecretPurge, take};
use crate::{
    catalogue::queries,
    fleet::{Fleet, SharedFleet},
    node_clients::NodeClients,
    plural::counted,
    releases::Releases,
    replicated::{ReplicatedCatalogue, unix_ms},
};

const BACKUP_COPIES: usize = 5;
const TICK: Duration = Duration::from_millis(500);
/// A large catalogue is backed up less often, so that backups take no more than a twentieth of the time.
const INTERVAL_FACTOR: u32 = 20;
/// A backup is stale once a new one has been needed for this many intervals, and for at least `LEAST_STALENESS`.
const STALE_INTERVALS: u32 = 3;
const LEAST_STALENESS: Duration = Duration::from_secs(5);
/// A node has this long to store a backup, and a further second for each MiB.
const STORE_TIMEOUT: Duration = Duration::from_secs(30);

/// What a leader knows of the backups on the nodes, for `capstan status` and the metrics.
#[derive(Default)]
pub(crate) struct BackupState {
    /// The newest backup, and the addresses of the working nodes that have it.
    newest: Option<(BackupLabel, Vec<String>)>,
    /// When the backup will count as stale, unless enough nodes get a current one first. `None` while they have one.
    stale_at: Option<Instant>,
    trouble: Option<String>,
}

impl BackupState {
    pub(crate) fn is_overdue(&self, now: Instant) -> bool {
        self.stale_at.is_some_and(|at| now >= at)
    }

    /// Adds the backup, and any warning, to a status. `edition` is the catalogue's.
    pub(crate) fn describe(&self, edition: u64, now: Instant, status: &mut GetStatusResponse) {
        status.backup = self.newest.clone().map(|(label, node_addresses)| BackupStatus {
            unix_ms: label.unix_ms,
            age_ms: unix_ms().saturating_sub(label.unix_ms),
            current: label.edition >= edition,
            node_addresses,
        });
        if self.is_overdue(now) {
            let state = match &status.backup {
                None => "No node has a backup of the catalogue".to_owned(),
                Some(BackupStatus { current: false, .. }) => "The catalogue's backup is stale".to_owned(),
                Some(backup) => {
                    format!("The catalogue's backup is on only {}", counted(backup.node_addresses.len() as u64, "node"))
                }
            };
            let because = self.trouble.as_ref().map(|trouble| format!(": {trouble}")).unwrap_or_default();
            status.warnings.push(format!("{state}{because}."));
        }
    }
}

/// The leader's task that makes the backups and sends them to the nodes.
pub(crate) struct PeriodicBackup<'a> {
    catalogue: &'a ReplicatedCatalogue,
    secret: &'a Secret,
    fleet: &'a SharedFleet,
    state: &'a Mutex<BackupState>,
    generation: u64,
    nodes: &'a NodeClients,
    /// The newest backup of this generation at each working node that has been asked.
    held: BTreeMap<String, Option<BackupLabel>>,
    asked_all_at: Instant,
    /// The least time between backups: as configured, and as stretched for a large catalogue.
    interval: Duration,
    effective_interval: Duration,
    tried_at: Option<Instant>,
    secrets: SecretPurge,
    /// The working nodes that are known to hold no backup that shows S3 secrets.
    purged: BTreeSet<String>,
}

impl<'a> PeriodicBackup<'a> {
    pub(crate) fn new(
        catalogue: &'a ReplicatedCatalogue,
        secret: &'a Secret,
        nodes: &'a NodeClients,
        fleet: &'a SharedFleet,
        state: &'a Mutex<BackupState>,
        generation: u64,
        interval: Duration,
    ) -> Self {
        let (held, secrets, purged) = Default::default();
        Self {
            catalogue,
            secret,
            nodes,
            fleet,
            state,
            generation,
            held,
            asked_all_at: Instant::now(),
            interval,
            effective_interval: interval,
            tried_at: None,
            secrets,
            purged,
        }
    }

    /// Runs until the future is dropped, which must happen as soon as the term ends.
    pub(crate) async fn run(mut self, releases: &Releases) {
        self.fleet.await_warm_up().await;
        loop {
            if let Err(failure) = self.step(releases).await {
                tracing::debug!("the backup is put off: {failure}");
                self.state.lock().trouble = Some(failure.message);
            }
            sleep(TICK).await;
        }
    }

    async fn step(&mut self, releases: &Releases) -> Result<(), Failure> {
        let working = in_order_of_choice(&self.fleet.read(), Instant::now());
        self.ask(&working).await;
        let (edition, wanted) =
            (self.catalogue.read(|view| Ok(queries::edition(view)?)).await?, working.len().min(BACKUP_COPIES));
        if self.secrets.reset_if_rotated(self.secret) {
            self.purged.clear();
        }
        if self.secrets.seal(self.catalogue, self.secret, releases, edition).await? {
            // Back up the sealed catalogue at once, since the backups that show the secrets can be deleted only then.
            self.tried_at = None;
            self.purged.clear();
            return Ok(());
        }
        if self.publish(edition, wanted) {
            self.purge(working, edition).await;
            return Ok(());
        } else if self.tried_at.is_some_and(|at| at.elapsed() < self.effective_interval) {
            return Ok(());
        }
        let began = *self.tried_at.insert(Instant::now());
        let (label, file) = take(self.catalogue).await?;
        let (mut left, mut stored) = (working.clone().into_iter(), 0);
        while stored < wanted && left.len() > 0 {
            let addresses: Vec<_> = left.by_ref().take(wanted - stored).collect();
            let outcomes = join_all(addresses.iter().map(|address| self.store(address, label, file.clone()))).await;
            for (address, outcome) in addresses.into_iter().zip(outcomes) {
                match outcome {
                    Ok(()) => {
                        self.held.insert(address, Some(label));
                        stored += 1;
                    }
                    Err(failure) => {
                        let fleet = self.fleet.snapshot();
                        let node = fleet.nodes().find(|node| node.address == address);
                        let node = node.map_or(Label::new(0, "", &address), |node| node.label());
                        self.state.lock().trouble = Some(format!("the node {node} failed: {failure}"));
                    }
                }
            }
        }
        // Time spent waiting for a node that hangs says nothing of the catalogue's size.
        if stored == wanted && label.length > MIB.into() {
            self.effective_interval = self.interval.max(began.elapsed() * INTERVAL_FACTOR);
        }
        if self.secrets.is_sealed(edition) {
            self.secrets.note_sealed(&label);
        }
        if self.publish(edition, wanted) {
            self.purge(working, edition).await;
        }
        Ok(())
    }

    /// Deletes the backups that show S3 secrets, now that enough nodes have `edition`.
    async fn purge(&mut self, working: Vec<String>, edition: u64) {
        let is_sealed = self.secrets.is_sealed(edition);
        self.purged.retain(|address| is_sealed && working.contains(address));
        for address in working.into_iter().filter(|_| is_sealed) {
            if !self.purged.contains(&address) {
                match self.secrets.purge(self.secret, self.nodes, &address, self.generation).await {
                    Ok(()) => drop(self.purged.insert(address)),
                    Err(failure) => tracing::debug!(address, %failure, "cannot check a node's older backups yet"),
                }
            }
        }
    }

    /// Asks the nodes that have just come up what they hold. Now and then it asks all, in case a folder was emptied.
    async fn ask(&mut self, working: &[String]) {
        self.held.retain(|address, _| working.contains(address));
        let asks_all = self.asked_all_at.elapsed() >= self.effective_interval;
        if asks_all {
            self.asked_all_at = Instant::now();
        }
        let due = working.iter().filter(|address| asks_all || !self.held.contains_key(*address)).cloned().collect();
        for (address, answer) in ask_all(self.nodes, due).await {
            let held = self.held.entry(address).or_default();
            if let Ok(answer) = answer {
                *held = answer.backups.into_iter().find(|label| label.generation == self.generation);
            }
        }
    }

    /// Updates the shared `BackupState`, and returns whether enough nodes have this edition.
    fn publish(&self, edition: u64, wanted: usize) -> bool {
        let nodes_with = |least: u64| {
            let holding = self.held.iter().filter(move |(_, held)| held.is_some_and(|label| label.edition >= least));
            holding.map(|(address, _)| address.clone())
        };
        let newest = self.held.values().flatten().max_by_key(|label| label.rank());
        let is_done = nodes_with(edition).count() >= wanted;
        let mut state = self.state.lock();
        state.newest = newest.map(|&label| (label, nodes_with(label.edition).collect()));
        if is_done {
            (state.stale_at, state.trouble) = (None, None);
        } else if state.stale_at.is_none() {
            state.stale_at = Instant::now()
                .checked_add(self.effective_interval.saturating_mul(STALE_INTERVALS).max(LEAST_STALENESS));
        }
        is_done
    }

    async fn store(&self, address: &str, label: BackupLabel, file: Arc<File>) -> Result<(), Failure> {
        let (sender, receiver) = mpsc::channel(1);
        // A piece that cannot be read ends the stream early, and the node then refuses the whole.
        let feed = async move {
            let mut pieces = backup::send(label, file);
            while let Some(Ok(piece)) = pieces.next().await
                && sender.send(piece).await.is_ok()
            {}
        };
        let time_limit = STORE_TIMEOUT + Duration::from_secs(label.length / u64::from(MIB));
        let rpc = |channel| async { VaultClient::new(channel).store_backup(ReceiverStream::new(receiver)).await };
        let mut call = pin!(self.nodes.call(address, time_limit, rpc));
        tokio::select! {
            outcome = &mut call => outcome.map(drop),
            () = feed => call.await.map(drop),
        }
    }
}

/// Orders the working nodes' addresses so that backups are spread out: one node of each failure domain, then a second
/// of each, and so on.
fn in_order_of_choice(fleet: &Fleet, now: Instant) -> Vec<String> {
    let mut counts = BTreeMap::<&str, usize>::new();
    let mut ranked = Vec::new();
    for node in fleet.nodes().filter(|node| node.is_up(now)) {
        let earlier = counts.entry(&node.domain).or_default();
        ranked.push((*earlier, node.id, node.address.clone()));
        *earlier += usize::from(!node.domain.is_empty());
    }
    ranked.sort();
    ranked.into_iter().map(|(.., address)| address).collect()
}
