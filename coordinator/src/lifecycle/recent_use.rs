//! Remembers which titles have been played lately, so that a bucket turns only cold ones to parity.
//!
//! The time of a version's last play is in the catalogue, where it outlasts the leader. To spare the log, it is written
//! only once it is out of date by a *grain*, and a title is taken to be cold only a grain after its time is up. Plays
//! are recorded in every bucket, so a rule that is set later knows of them too.

use std::collections::BTreeSet;

use capstan_proto::{failure::Failure, ids::BlobId};
use parking_lot::Mutex;

use crate::{
    catalogue::{
        command::Change,
        lifecycle::{DAY_MS, NoteUse},
        queries,
    },
    consensus::kv::{KvError, View},
    replicated::{ReplicatedCatalogue, unix_ms},
};

const MAX_PENDING: usize = 1 << 16;
const BATCH_TITLES: usize = 256;

/// How far the recorded time may lag, if titles are cold after `age_ms`.
pub(super) fn grain_ms(age_ms: u64) -> u64 {
    (age_ms / 10).min(DAY_MS)
}

/// The versions whose plays have yet to be compared with the catalogue.
#[derive(Default)]
pub(super) struct RecentUse(Mutex<BTreeSet<BlobId>>);

impl RecentUse {
    pub(super) fn note(&self, version: BlobId) {
        let mut pending = self.0.lock();
        if pending.len() < MAX_PENDING {
            pending.insert(version);
        }
    }

    /// Records a batch of plays. `shortest_age_ms` is that of any bucket's rule.
    pub(super) async fn record(&self, catalogue: &ReplicatedCatalogue, shortest_age_ms: u64) -> Result<(), Failure> {
        let batch: Vec<_> = self.0.lock().iter().copied().take(BATCH_TITLES).collect();
        if batch.is_empty() {
            return Ok(());
        }
        let (asked, before_unix_ms) = (batch.clone(), unix_ms().saturating_sub(grain_ms(shortest_age_ms)));
        let version_ids = catalogue.read(move |view| Ok(out_of_date(view, &asked, before_unix_ms)?)).await?;
        if !version_ids.is_empty() {
            catalogue.change(Change::NoteUse(NoteUse { version_ids })).await?;
        }
        self.0.lock().retain(|id| batch.binary_search(id).is_err());
        Ok(())
    }
}

/// Returns none while a member may run 0.1.0, which would stop at the command.
fn out_of_date(view: &dyn View, versions: &[BlobId], before_unix_ms: u64) -> Result<Vec<u64>, KvError> {
    let (mut ids, is_upgraded) = (Vec::new(), queries::totals(view)?.is_upgraded());
    for &id in versions.iter().filter(|_| is_upgraded) {
        let version = queries::current_version(view, id)?;
        ids.extend(version.is_some_and(|version| version.used_unix_ms < before_unix_ms).then_some(id.0));
    }
    Ok(ids)
}
