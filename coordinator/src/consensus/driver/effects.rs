//! Carries out a replica's effects. Anything slow goes to another thread, so that the replica never waits.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use metrics::{counter, describe_counter, describe_gauge, describe_histogram, gauge, histogram};
use tokio::{runtime::Handle, sync::watch};
use tokio_util::task::TaskTracker;

use crate::consensus::{
    disk::Disk,
    inbox::{Inbox, Input, ReplySender},
    kv::KvError,
    replica::{Effect, Status},
    store::Store,
    transport::Transport,
};

const LONGEST_REBUILD_REST: Duration = Duration::from_millis(5);

pub(super) struct Effects {
    pub(super) transport: Transport,
    pub(super) disk: Arc<Disk>,
    pub(super) store: Store,
    pub(super) disk_work: TaskTracker,
    pub(super) runtime: Handle,
    pub(super) inbox: Inbox,
    pub(super) status: watch::Sender<Status>,
    pub(super) leadership: watch::Sender<Option<u64>>,
}

impl Effects {
    pub(super) fn perform(&mut self, effect: Effect<ReplySender>) {
        match effect {
            Effect::Send { to, address, message } => self.transport.send(to, address, message),
            Effect::Reply(caller, outcome) => drop(caller.send(outcome)),
            Effect::Status(status) => self.publish(status),
            Effect::TakeSnapshot(meta, mut frozen) => {
                let inbox = self.inbox.clone();
                self.in_background(move |disk| {
                    let began = Instant::now();
                    let written = disk.write_snapshot(&meta, || frozen.next_pairs());
                    drop(frozen);
                    match &written {
                        Ok(_) => histogram!("capstan_coordinator_snapshot_seconds").record(began.elapsed()),
                        Err(_) if disk.stop.is_cancelled() => {}
                        Err(error) => tracing::warn!("cannot write a snapshot, and will try again: {error}"),
                    }
                    inbox.deliver_blocking(Input::SnapshotTaken(meta, written.ok()));
                });
            }
            Effect::Discard { before_index, backend } => self.in_background(move |disk| {
                drop(backend);
                if let Err(error) = disk.discard_before(before_index) {
                    tracing::warn!("{error}");
                }
            }),
            Effect::Rebuild => {
                let store = self.store.clone();
                self.in_background(move |disk| {
                    if let Err(error) = rebuild(&store, disk) {
                        tracing::error!("{error}");
                    }
                });
            }
        }
    }

    pub(super) fn publish(&self, status: Status) {
        let term = status.leading_term;
        gauge!("capstan_coordinator_voters").set(status.members.iter().filter(|member| member.voter).count() as f64);
        self.status.send_replace(status);
        if self.leadership.send_if_modified(|known| std::mem::replace(known, term) != term) {
            gauge!("capstan_coordinator_leading").set(u8::from(term.is_some()));
            counter!("capstan_coordinator_elections_won_total").increment(term.is_some().into());
            tracing::debug!(?term, "this coordinator's leadership changed");
        }
    }

    fn in_background(&self, work: impl FnOnce(&Disk) + Send + 'static) {
        let disk = self.disk.clone();
        self.disk_work.spawn_blocking_on(move || work(&disk), &self.runtime);
    }
}

/// Fills the store from its snapshot. It sleeps about as long as it works, so that readers get the store's lock.
fn rebuild(store: &Store, disk: &Disk) -> Result<(), KvError> {
    if disk.stop.is_cancelled() || !store.rebuild_some()? {
        return Ok(());
    }
    tracing::info!("serving the catalogue from its snapshot while its store is rebuilt");
    while !disk.stop.is_cancelled() {
        let began = Instant::now();
        if !store.rebuild_some()? {
            tracing::info!("the catalogue's store is rebuilt");
            break;
        }
        thread::sleep(began.elapsed().min(LONGEST_REBUILD_REST));
    }
    Ok(())
}

pub(super) fn describe_metrics() {
    describe_gauge!("capstan_coordinator_leading", "1 while this coordinator leads");
    describe_gauge!("capstan_coordinator_voters", "Coordinators that vote");
    describe_gauge!("capstan_coordinator_raft_term", "The Raft term");
    describe_gauge!("capstan_coordinator_applied_index", "The last log entry applied here");
    describe_gauge!("capstan_coordinator_snapshot_bytes", "The length of the latest snapshot");
    describe_gauge!("capstan_coordinator_folder_free_bytes", "Free space where the coordinator's folder is");
    describe_counter!("capstan_coordinator_elections_won_total", "Times that this coordinator became the leader");
    describe_counter!("capstan_coordinator_snapshots_received_total", "Snapshots received from a leader");
    describe_histogram!("capstan_coordinator_snapshot_seconds", "Time to write a snapshot");
    describe_histogram!("capstan_coordinator_log_sync_seconds", "Time to make a write to the Raft log durable");
}
