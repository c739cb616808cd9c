//! How far maintenance has got, as published for `capstan status`, `capstan wait` and the safety checks.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use capstan_proto::{
    ids::{BlobId, DiskId},
    v1::{DiskRole, MaintenanceStatus, Tolerance},
};

use crate::fleet::Fleet;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct DiskProgress {
    pub(crate) is_working: bool,
    pub(crate) is_drained: bool,
    pub(crate) holds_only_lost_blocks: bool,
    pub(crate) arriving_bytes: u64,
    pub(crate) leaving_bytes: u64,
    /// Blocks that the map puts here, and that have no sound copy on any working disk.
    pub(crate) sole_copies: u64,
    /// These two are as the disk's node last reported them.
    pub(super) opening_id: u64,
    pub(super) damage_findings: u64,
}

impl DiskProgress {
    pub(crate) fn role(&self, is_draining: bool) -> DiskRole {
        match (is_draining, self.is_drained) {
            (false, _) => DiskRole::Active,
            (true, false) => DiskRole::Draining,
            (true, true) => DiskRole::Drained,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Progress {
    /// The number of the latest request for a count that this report answers.
    pub(crate) answers: u64,
    /// The blocks have been counted, and no disk has come or gone since the count began.
    pub(crate) is_current: bool,
    /// Nothing is left to do.
    pub(crate) is_settled: bool,
    /// Why the remaining work cannot be done.
    pub(crate) obstacle: Option<String>,
    /// What the work is waiting for, whether or not that may end by itself.
    pub(crate) delay: Option<String>,
    /// Open uploads with a block of which no sound copy is left.
    pub(crate) lost_uploads: BTreeSet<BlobId>,
    pub(crate) copies_are_moving: bool,
    /// Blocks with no sound copy on a working disk.
    pub(crate) unsound_blocks: u64,
    /// What the least protected block can still lose.
    pub(crate) tolerance: Option<Tolerance>,
    pub(crate) status: MaintenanceStatus,
    pub(crate) disks: BTreeMap<DiskId, DiskProgress>,
    /// Every working disk has been compared with the map, and no block lacks a copy.
    pub(crate) has_all_copies: bool,
    /// Each warning is a whole sentence.
    pub(crate) warnings: Vec<String>,
}

impl Progress {
    /// The report for a term whose first count has yet to end.
    pub(crate) fn unknown() -> Self {
        let warning = "The leader is new, and is still counting the blocks that are short of copies.";
        let delay = Some("the new leader has yet to count the blocks".to_owned());
        Self { copies_are_moving: true, delay, warnings: vec![warning.to_owned()], ..Self::default() }
    }

    /// Whether the report still holds: no disk has since come, gone, been opened again or been found damaged.
    pub(crate) fn describes(&self, fleet: &Fleet, now: Instant) -> bool {
        fleet.disks().all(|disk| {
            let reported = (disk.is_readable(now), disk.report.opening_id, disk.report.damage_findings);
            self.disks.get(&disk.id).is_some_and(|it| (it.is_working, it.opening_id, it.damage_findings) == reported)
        })
    }
}
