//! Works out the moves that gather one long hole, from a given address onwards.
//!
//! The hole grows by taking in whatever follows it. A following hole simply joins it. A following block leaves in the
//! first of these ways that is possible:
//!
//! 1. It moves to a hole elsewhere, which adds its whole length to this one.
//! 2. It moves to the beginning of this hole, which thereby passes it.
//! 3. It is longer than this hole, so it would overwrite itself. It goes to the scratch file first, and then as in 2.
//!
//! The third way is always possible, so a plan exists wherever enough free space lies between two immovable things.

use std::{collections::VecDeque, ops::Range};

use capstan_proto::ids::BlockId;
use capstan_scheduler::platter::Spot;

use super::survey::Survey;
use crate::store::{
    free::FreeSpace,
    table::{HeldSpace, Table},
};

/// A block that is being read counts this many times over, since its space comes free only when the read ends.
const PINNED_COST_FACTOR: u64 = 2;
/// What a move costs besides its transfers, as bytes: about what a hard disk could transfer during its seeks.
const SEEK_COST_BYTES: u64 = if cfg!(test) { 0 } else { 256 << 10 };

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Target {
    Address(u64),
    Scratch,
}

#[derive(Clone, Copy)]
pub(super) struct PlannedMove {
    pub(super) block: BlockId,
    /// The block's address before the move, or `None` if it is in the scratch file.
    pub(super) from: Option<u64>,
    pub(super) to: Target,
}

pub(super) struct Plan {
    /// The space that the plan needs, which has been taken out of the table's free space.
    pub(super) held: HeldSpace,
    pub(super) moves: VecDeque<PlannedMove>,
    /// Where the hole begins once the moves so far are done. The hole ends where the window does.
    pub(super) room: u64,
    /// The size of the longest block that goes through the scratch file.
    pub(super) scratch_bytes: u64,
    pub(super) cost_bytes: u64,
}

impl Plan {
    /// Plans a hole of `bytes` from the start of `reach`, without going past its end. If that cannot be done, the table
    /// is left as it was.
    pub(super) fn make(
        table: &mut Table,
        survey: &Survey,
        reach: &Range<u64>,
        bytes: u64,
        may_use_scratch: bool,
    ) -> Option<Self> {
        // The holes that the plan may have to take in are set aside first, so that it moves no block into its own way.
        let (mut ahead, mut ahead_bytes) = (VecDeque::new(), 0);
        for hole in table.free.within(reach.clone()) {
            if ahead_bytes >= bytes {
                break;
            }
            ahead_bytes += hole.end - hole.start;
            ahead.push_back(hole);
        }
        ahead.iter().for_each(|hole| assert!(table.free.take_exactly(hole)));

        let held = HeldSpace { window: reach.start..reach.start, free: FreeSpace::default() };
        let mut plan = Self { held, moves: VecDeque::new(), room: reach.start, scratch_bytes: 0, cost_bytes: 0 };
        while plan.hole_bytes() < bytes {
            if let Some(hole) = ahead.pop_front_if(|hole| hole.start == plan.held.window.end) {
                plan.held.window.end = hole.end;
                plan.held.free.add(hole);
            } else if plan.pass_block(table, survey, reach.end, may_use_scratch).is_none() {
                break;
            }
        }
        ahead.into_iter().for_each(|hole| table.free.add(hole));
        if plan.hole_bytes() < bytes {
            plan.held.free.extents().for_each(|extent| table.free.add(extent));
            return None;
        }
        assert!(reach.start <= plan.room && plan.held.window.end <= reach.end, "a plan has left its reach");
        Some(plan)
    }

    fn hole_bytes(&self) -> u64 {
        self.held.window.end - self.room
    }

    /// Extends the window over the block that follows it, and plans that block's move. Fails if it cannot move.
    fn pass_block(&mut self, table: &mut Table, survey: &Survey, limit: u64, may_use_scratch: bool) -> Option<()> {
        let address = self.held.window.end;
        // The survey may be out of date, so the block is looked up in the table again.
        let block = survey.block_at(address).filter(|block| !table.damaged.contains(block))?;
        let extent = table.entries.get(&block)?.extent();
        if extent.start != address || extent.end > limit {
            return None;
        }
        let (bytes, mut from) = (extent.end - extent.start, Some(address));
        let cost_bytes = (bytes + SEEK_COST_BYTES) * if table.is_pinned(address) { PINNED_COST_FACTOR } else { 1 };
        let to = if let Some(elsewhere) = take_elsewhere(table, block, &extent) {
            self.held.free.add(elsewhere..elsewhere + bytes);
            elsewhere
        } else {
            if bytes > self.hole_bytes() {
                // With no hole to pass, the block would only come back to where it is.
                if !may_use_scratch || self.hole_bytes() == 0 {
                    return None;
                }
                self.moves.push_back(PlannedMove { block, from: from.take(), to: Target::Scratch });
                self.scratch_bytes = self.scratch_bytes.max(bytes);
                self.cost_bytes += cost_bytes;
            }
            self.room += bytes;
            self.room - bytes
        };
        self.moves.push_back(PlannedMove { block, from, to: Target::Address(to) });
        self.cost_bytes += cost_bytes;
        self.held.window.end = extent.end;
        assert!(self.room <= extent.end, "the hole begins within the window");
        Some(())
    }
}

/// Takes the smallest hole that holds a block. On a divided disk it takes one in the band where the block belongs, or
/// else in the band that the block has overflowed into.
fn take_elsewhere(table: &mut Table, block: BlockId, extent: &Range<u64>) -> Option<u64> {
    let bytes = extent.end - extent.start;
    let Some(bands) = &table.bands else { return table.free.take(bytes, []) };
    let home = bands.tour.spot(block);
    bands.take_at(&mut table.free, home, bytes).or_else(|| {
        let band = bands.band_of(extent.start).filter(|&band| band != home.band)?;
        bands.take_at(&mut table.free, Spot { band, ..home }, bytes)
    })
}
