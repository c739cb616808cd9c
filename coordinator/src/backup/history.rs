//! Compares a coordinator's history with the [checkpoints](capstan_rpc::checkpoint) that nodes keep.
//!
//! A checkpoint is a leader's signed statement that a log entry was committed. A checkpoint that lies beyond a
//! coordinator's own history proves that the coordinator's files are out of date.

use std::{path::PathBuf, time::Duration};

use capstan_proto::{ids::random_id, v1::Checkpoint};
use capstan_rpc::{checkpoint, cluster_file::Secret};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::{task::spawn_blocking, time::timeout};

use crate::{consensus::Consensus, membership::announce};

/// A disk that hangs must not hold up the coordinator's start.
const LOAD_TIMEOUT: Duration = Duration::from_secs(2);

/// What a checkpoint shows to be wrong with a coordinator.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Conflict {
    /// The catalogue has been restored or recovered without this coordinator, as the given generation.
    Superseded(u64),
    /// As `Superseded`, but by a sole coordinator at this very address, so this folder is an older copy of that one's.
    Predates(u64),
    /// The coordinator lacks at least `entries` log entries, which the coordinators at these addresses committed.
    Behind { entries: u64, coordinators: Vec<String> },
}

/// Where one term of leadership stands in the catalogue's history.
pub(crate) struct History {
    /// The catalogue's generation, which never changes while the group runs.
    pub(crate) generation: u64,
    leadership_id: u64,
    /// The first log entry of the term. It is `None` for a coordinator that does not lead, and so may lag behind.
    start_index: Option<u64>,
    signed: Mutex<Option<Checkpoint>>,
}

impl History {
    pub(crate) fn new(generation: u64, start_index: Option<u64>) -> Self {
        Self { generation, leadership_id: random_id(), start_index, signed: Mutex::default() }
    }

    /// Returns the checkpoint for nodes to keep, or `None` once `term` is over and later entries may be another leader's.
    pub(crate) fn current_checkpoint(&self, consensus: &Consensus, term: u64, secret: &Secret) -> Option<Checkpoint> {
        // The index is read before leadership is checked, so that it is known to have been reached within the term.
        let applied_index = consensus.applied_index();
        consensus.leadership().borrow().filter(|&number| number == term)?;
        let addresses = announce::addresses(&consensus.status().borrow());
        self.checkpoint(applied_index, addresses, secret)
    }

    /// Signs a checkpoint for the committed entry `applied_index`, unless the last one signed is as recent.
    fn checkpoint(
        &self,
        applied_index: u64,
        coordinator_addresses: Vec<String>,
        secret: &Secret,
    ) -> Option<Checkpoint> {
        let (index, mut signed) = (applied_index.max(self.start_index?), self.signed.lock());
        if signed.as_ref().is_none_or(|known| known.index < index) {
            let (generation, leadership_id) = (self.generation, self.leadership_id);
            *signed = checkpoint::sign(
                Checkpoint { generation, index, leadership_id, coordinator_addresses, ..Default::default() },
                secret,
            );
        }
        signed.clone()
    }

    /// Returns what a node's checkpoint proves against this history, if anything.
    ///
    /// A leader's term begins after all that earlier leaders committed. So another leader's checkpoint at or past that
    /// start shows either that this one has lost entries, or that it has been deposed, which the caller must rule out.
    pub(crate) fn conflict(&self, shown: Option<&Checkpoint>, secret: &Secret) -> Option<Conflict> {
        let shown = shown?;
        let conflict = if shown.generation > self.generation {
            Conflict::Superseded(shown.generation)
        } else if shown.generation == self.generation && shown.leadership_id != self.leadership_id {
            let entries = shown.index.checked_sub(self.start_index?)?.saturating_add(1);
            Conflict::Behind { entries, coordinators: shown.coordinator_addresses.clone() }
        } else {
            return None;
        };
        checkpoint::is_genuine(shown, secret).then_some(conflict)
    }
}

/// Reads the checkpoints in the folders of this machine's nodes and disks.
pub(crate) async fn load_local(dirs: &[PathBuf], secret: &Secret) -> Vec<(PathBuf, Checkpoint)> {
    let load = |dir: &PathBuf| {
        let (dir, secret) = (dir.clone(), secret.clone());
        timeout(LOAD_TIMEOUT, spawn_blocking(move || checkpoint::load(&dir, &secret).map(|found| (dir, found))))
    };
    join_all(dirs.iter().map(load)).await.into_iter().filter_map(|loaded| loaded.ok()?.ok()?).collect()
}

#[cfg(test)]
mod tests {
    use capstan_rpc::cluster_file::ClusterFile;

    use super::*;

    #[test]
    fn only_a_genuine_checkpoint_from_beyond_a_leaders_start_conflicts() {
        let [secret, other] = [(); 2].map(|()| ClusterFile::generate(Vec::new()).secret);
        let leader = History::new(5, Some(100));
        let from = |generation, index, secret| History::new(generation, Some(1)).checkpoint(index, Vec::new(), secret);
        for (shown, expected) in [
            (leader.checkpoint(500, Vec::new(), &secret), None),
            (from(5, 99, &secret), None),
            (from(4, 500, &secret), None),
            (from(5, 100, &secret), Some(Conflict::Behind { entries: 1, coordinators: Vec::new() })),
            (from(6, 2, &secret), Some(Conflict::Superseded(6))),
            (from(6, 2, &other), None),
            (from(5, 99, &secret).map(|it| Checkpoint { generation: 6, ..it }), None),
        ] {
            assert_eq!(leader.conflict(shown.as_ref(), &secret), expected, "{shown:?}");
        }
        assert_eq!(History::new(5, None).conflict(from(5, 500, &secret).as_ref(), &secret), None);
    }
}
