//! What maintenance knows and has in progress. Every choice for a block is made from this state.

use std::{collections::BTreeMap, time::Instant};

use capstan_proto::{
    ids::{BlobId, BlockId},
    timing::NODE_SILENCE,
};

use super::{
    audit::Auditor,
    copysets::TitleCache,
    health::Urgency,
    inventory::Inventory,
    jobs::{Job, Jobs},
    mismatches::Mismatches,
    operations::Operations,
    space::Space,
};
use crate::catalogue::records::MaintenanceState;

pub(super) struct State {
    pub(super) inventory: Inventory,
    /// The catalogue's record of maintenance, as of the last step.
    pub(super) stored: MaintenanceState,
    pub(super) space: Space,
    pub(super) titles: TitleCache,
    pub(super) mismatches: Mismatches,
    pub(super) jobs: Jobs,
    pub(super) operations: Operations,
    pub(super) auditor: Auditor,
    /// Objects with ids up to this one may be restriped now. The others wait until there is space.
    pub(super) restripe_limit: Option<BlobId>,
    /// When a disk last answered an operation to drop copies.
    pub(super) dropped_at: Option<Instant>,
    /// The titles in which the last attempt found a parity group that cannot be formed.
    pub(super) stalls: BTreeMap<BlobId, Stall>,
}

/// When a title could not be converted, and the revisions of the inventory and the mismatches at that time.
#[derive(Clone, Copy)]
pub(super) struct Stall {
    pub(super) at: Instant,
    revisions: (u64, u64),
}

impl State {
    /// Whether another job of this urgency may be planned.
    pub(super) fn has_room(&self, urgency: Urgency) -> bool {
        self.jobs.has_room(&self.inventory, urgency) && self.mismatches.admits_work()
    }

    pub(super) fn add_job(&mut self, block: BlockId, job: Job) {
        self.space.add_job(&job);
        assert!(self.jobs.by_block.insert(block, job).is_none(), "a block has at most one job");
    }

    pub(super) fn stall_at(&self, at: Instant) -> Stall {
        Stall { at, revisions: (self.inventory.revision, self.mismatches.revision) }
    }

    /// Whether a title could not be converted, and no disk has changed or gained room since.
    pub(super) fn is_stalled(&self, title: BlobId) -> bool {
        self.stalls.get(&title).is_some_and(|&Stall { at, revisions }| {
            revisions == self.stall_at(at).revisions && self.dropped_at.is_none_or(|it| it + NODE_SILENCE < at)
        })
    }

    /// Whether every member is working and has been audited. Until then, the disks' figures are too uncertain to balance.
    pub(super) fn are_members_audited(&self) -> bool {
        self.inventory.members().all(|disk| disk.is_working() && self.auditor.has_audited(disk))
    }
}
