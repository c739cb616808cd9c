//! Keeps the leader's latest [checkpoint](capstan_rpc::checkpoint) in the node's folder and on some of its disks.
//!
//! The disks matter because a machine's folder may be put back from an older copy, with its coordinator's in it.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    thread::{self, JoinHandle},
    time::Duration,
};

use capstan_proto::v1::Checkpoint;
use capstan_rpc::{checkpoint, cluster_file::Secret};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{disk_set::DiskSet, threads::detached};

/// This many disks keep the checkpoint. More would cost seeks on every disk, and add little.
const KEEPING_DISKS: usize = 2;
const WRITE_INTERVAL: Duration = Duration::from_millis(200);
/// A disk that hangs must not hold up the node's start.
const LOAD_TIMEOUT: Duration = Duration::from_secs(2);

/// The latest checkpoint that the node knows. Clones share it.
#[derive(Clone)]
pub(crate) struct Checkpoints {
    latest: watch::Sender<Option<Checkpoint>>,
    secret: Secret,
}

impl Checkpoints {
    pub(crate) async fn load(dir: &Path, disks: &DiskSet, secret: &Secret) -> Self {
        let checkpoints = Self { latest: watch::Sender::new(None), secret: secret.clone() };
        let read = |dir: PathBuf| {
            let secret = secret.clone();
            timeout(LOAD_TIMEOUT, detached(move || checkpoint::load(&dir, &secret)))
        };
        for reading in working(disks).chain([dir.to_owned()]).map(read).collect::<Vec<_>>() {
            checkpoints.note(reading.await.ok().flatten());
        }
        checkpoints
    }

    pub(crate) fn latest(&self) -> Option<Checkpoint> {
        self.latest.borrow().clone()
    }

    /// Adopts a checkpoint, unless its signature is wrong or a later one is known.
    pub(crate) fn note(&self, heard: Option<Checkpoint>) {
        let Some(heard) = heard else { return };
        self.latest.send_if_modified(|latest| {
            // A checkpoint that a former secret signed proves nothing any more, however late it claims to be.
            let is_superseded =
                |known: &Checkpoint| known.rank() <= heard.rank() || !checkpoint::is_genuine(known, &self.secret);
            let is_new = latest.as_ref().is_none_or(|known| *known != heard && is_superseded(known));
            let is_taken = is_new && checkpoint::is_genuine(&heard, &self.secret);
            if is_taken {
                *latest = Some(heard);
            }
            is_taken
        });
    }

    /// Stores each new checkpoint, until the future is dropped.
    pub(crate) async fn keep(self, dir: PathBuf, disks: DiskSet) {
        let mut changes = self.latest.subscribe();
        // For each folder, the generation of the last write there, and the thread that makes it.
        let mut writes = HashMap::<PathBuf, (u64, JoinHandle<()>)>::new();
        loop {
            let latest = changes.borrow_and_update().clone();
            for folder in working(&disks).take(KEEPING_DISKS).chain([dir.clone()]) {
                let (Some(checkpoint), last) = (latest.clone(), writes.get(&folder)) else { break };
                if last.is_some_and(|(_, write)| !write.is_finished()) {
                    changes.mark_changed();
                    continue;
                }
                // A new generation is what stops replaced coordinators, so it must survive a power cut.
                let generation = checkpoint.generation;
                let sync = generation > last.map_or(0, |(stored, _)| *stored);
                let (target, is_disk) = (folder.clone(), folder != dir);
                let write = move || {
                    // Nothing may be left in the mount point of a disk that has just been unmounted.
                    if (!is_disk || target.join(crate::label::FILE_NAME).exists())
                        && let Err(error) = checkpoint::store(&checkpoint, &target, sync)
                    {
                        tracing::debug!("cannot keep the checkpoint in {target:?}: {error}");
                    }
                };
                writes.insert(folder, (generation, thread::spawn(write)));
            }
            sleep(WRITE_INTERVAL).await;
            changes.changed().await.expect("`self` holds the sender");
        }
    }
}

fn working(disks: &DiskSet) -> impl Iterator<Item = PathBuf> + use<> {
    disks.entries().into_iter().filter(|entry| entry.disk.is_ok()).map(|entry| entry.known.path)
}
