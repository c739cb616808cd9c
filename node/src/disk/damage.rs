//! Inspects a disk that has just been opened, and keeps a log of the damage found on it for `capstan status`.

use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::scrub::SavedState;
use crate::store::{IndexDamage, Store, StoreError};

/// Suspect blocks are read for this long before the disk serves. The leader's repairs read the rest.
const INSPECTION_TIME_LIMIT: Duration = Duration::from_secs(3);
/// A finding is reported for this long, so that a daily look at `status` sees it.
const REPORT_PERIOD: Duration = Duration::from_secs(24 * 3600);
const MAX_FINDINGS: usize = 8;
const MAX_NAMED_FILES: usize = 4;

/// Recent findings of damage. Each is a clause about the disk, such as "its label was damaged".
#[derive(Default)]
pub(crate) struct DamageLog {
    noted: Mutex<Vec<(Instant, String)>>,
    /// Whether a data file was missing, short or out of date, and so may have given up space.
    pub(crate) has_lost_space: bool,
}

impl DamageLog {
    pub(crate) fn note(&self, disk: &Path, finding: String) {
        tracing::warn!(?disk, "damage was found on a disk: {finding}");
        let mut damage_log = self.noted.lock();
        if damage_log.len() < MAX_FINDINGS {
            damage_log.push((Instant::now(), finding));
        }
    }

    pub(super) fn report(&self) -> String {
        let mut damage_log = self.noted.lock();
        damage_log.retain(|(at, _)| at.elapsed() < REPORT_PERIOD);
        damage_log.iter().map(|(_, finding)| finding.as_str()).collect::<Vec<_>>().join("; ")
    }

    /// Marks the blocks that a newly opened store lists but does not really have, so that the leader repairs them, and
    /// begins to look for blocks that it has but does not list. This blocks.
    pub(super) fn inspect(
        &mut self,
        disk: &Path,
        store: &Arc<Store>,
        remembered: &SavedState,
    ) -> Result<(), StoreError> {
        remembered.damaged.iter().filter_map(|&block| store.pin(block.into())).for_each(|copy| copy.set_damaged(true));
        let has_lost_records = matches!(store.index_damage, Some(IndexDamage::RecordsLost(_)));
        if let Some(damage) = &store.index_damage {
            self.note(disk, damage.to_string());
        }
        let found = store.inspect(has_lost_records || remembered.more_damaged, INSPECTION_TIME_LIMIT)?;
        if !found.files.is_empty() {
            self.has_lost_space = true;
            let named: Vec<_> = found.files.iter().take(MAX_NAMED_FILES).map(String::as_str).collect();
            let others = if found.files.len() > named.len() { " and more" } else { "" };
            let (named, blocks) = (named.join(", "), found.damaged_blocks);
            self.note(
                disk,
                format!("{named}{others} had gone, been cut short or been overwritten (blocks harmed: {blocks})"),
            );
        }
        if found.unread_blocks > 0 {
            let blocks = found.unread_blocks;
            self.note(disk, format!("blocks in doubt count as damaged until they have been read ({blocks} at first)"));
        }
        if has_lost_records || remembered.salvaging {
            tracing::warn!(?disk, "looking for the blocks that the index lost; the disk takes no new ones meanwhile");
            store.begin_salvage()?;
        }
        Ok(())
    }
}
