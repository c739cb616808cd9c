//! Model disks, which obey operations as `upkeep.proto` says.

use std::{collections::BTreeMap, time::Instant};

use capstan_proto::{failure::Failure, ids::BlockId, v1::*};

use crate::fleet::tests::disk_report;

/// Small, so that every listing has several pages.
const PAGE_BLOCKS: usize = 100;

pub(crate) struct ModelDisk {
    pub(crate) node_id: u64,
    pub(crate) capacity_bytes: u64,
    /// `Down` if its node says nothing of it.
    pub(crate) state: DiskState,
    pub(crate) opening_id: u64,
    pub(crate) copies: BTreeMap<BlockId, ListedBlock>,
    pub(crate) busy_until: Instant,
    /// Found damaged at the moment that another copy is stored.
    pub(crate) next_to_damage: Option<BlockId>,
    /// The answer to every operation to copy, whatever the reports say.
    pub(crate) refusal: Option<Failure>,
    repaired_blocks: u64,
    latest_order: (u64, u64),
    latest_copy: (u64, u64, u64),
}

impl ModelDisk {
    pub(crate) fn new(node_id: u64, capacity_bytes: u64, now: Instant) -> Self {
        Self {
            node_id,
            capacity_bytes,
            state: DiskState::Up,
            opening_id: 1,
            copies: BTreeMap::new(),
            busy_until: now,
            next_to_damage: None,
            refusal: None,
            repaired_blocks: 0,
            latest_order: (0, 0),
            latest_copy: (0, 0, 0),
        }
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.copies.values().map(|copy| u64::from(copy.block.unwrap().length)).sum()
    }

    pub(crate) fn report(&self, disk_id: u32) -> DiskReport {
        let damaged_blocks = self.copies.values().filter(|copy| copy.damaged).count() as u64;
        DiskReport {
            state: self.state.into(),
            used_bytes: self.used_bytes(),
            damaged_blocks,
            damage_findings: damaged_blocks + self.repaired_blocks,
            opening_id: self.opening_id,
            ..disk_report(disk_id, self.capacity_bytes)
        }
    }

    pub(crate) fn has_sound(&self, block: BlockId) -> bool {
        self.copies.get(&block).is_some_and(|copy| !copy.damaged)
    }

    pub(crate) fn store(&mut self, block: BlockSummary) {
        let old = self.copies.insert(block.name.unwrap().into(), ListedBlock { block: Some(block), damaged: false });
        self.repaired_blocks += u64::from(old.is_some_and(|old| old.damaged));
        if let Some(copy) = self.next_to_damage.take().and_then(|block| self.copies.get_mut(&block)) {
            copy.damaged = true;
        }
    }

    pub(crate) fn check_up(&self) -> Result<(), Failure> {
        if self.state == DiskState::Up { Ok(()) } else { Err(Failure::unavailable("the disk is away")) }
    }

    /// Lets an operation in, or refuses it.
    pub(crate) fn admit(&mut self, fence: Option<Fence>, is_drop: bool) -> Result<(), Failure> {
        self.check_up()?;
        let Fence { generation, term, sequence } = fence.unwrap();
        if (generation, term) < self.latest_order || is_drop && (generation, term, sequence) <= self.latest_copy {
            return Err(Failure::new(Reason::Conflict, "the order is out of date"));
        }
        self.latest_order = (generation, term);
        if !is_drop {
            self.latest_copy = self.latest_copy.max((generation, term, sequence));
        }
        Ok(())
    }

    pub(crate) fn list(&self, request: ListBlocksRequest) -> Result<ListBlocksResponse, Failure> {
        self.check_up()?;
        let from = self.copies.range(BlockId::from(request.start.unwrap_or_default())..);
        let mut found = from.map(|(_, copy)| *copy).filter(|copy| copy.damaged || !request.damaged_only);
        let blocks = found.by_ref().take(PAGE_BLOCKS).collect();
        Ok(ListBlocksResponse { blocks, next: found.next().and_then(|copy| copy.block?.name) })
    }
}

/// Returns the disks from which a node would read in order to make a copy, or the failure that it would report.
pub(crate) fn sources_of(request: &CopyBlockRequest, disks: &BTreeMap<u32, ModelDisk>) -> Result<Vec<u32>, Failure> {
    let find = |block: Option<BlockSummary>, sources: &[DiskAddress]| {
        let serves =
            |id: &u32| disks[id].check_up().is_ok() && disks[id].has_sound(block.unwrap().name.unwrap().into());
        sources.iter().map(|source| source.disk_id).find(serves)
    };
    let group = request.group.clone().unwrap_or_default();
    let members = group.order.iter().map(|&number| &group.members[number as usize]);
    let found = members.clone().filter_map(|member| find(member.block, &member.sources));
    let found: Vec<_> = found.take(group.data_blocks as usize).collect();
    match find(request.block, &request.sources).filter(|_| !group.is_new) {
        Some(disk_id) => Ok(vec![disk_id]),
        None if !found.is_empty() && found.len() == group.data_blocks as usize => Ok(found),
        None => {
            let mut all = request.sources.iter().chain(members.flat_map(|member| &member.sources));
            all.try_for_each(|source| disks[&source.disk_id].check_up())?;
            let reason = if group.is_new { Reason::Unavailable } else { Reason::Corrupt };
            Err(Failure::new(reason, "every source is damaged or missing"))
        }
    }
}

/// The block that an order makes, and the answer when it has been written.
pub(crate) fn outcome_of(request: &CopyBlockRequest) -> (BlockSummary, CopyBlockResponse) {
    let mut block = request.block.unwrap();
    if request.group.as_ref().is_some_and(|group| group.is_new) {
        block.checksum = block.name.unwrap().index;
    }
    (block, CopyBlockResponse { copied_bytes: block.length, checksum: block.checksum })
}
