//! Makes room for a block on a disk whose free space is in pieces, by moving other blocks.
//!
//! A block is one extent, so that reading it costs one seek. When no hole is long enough for a new block, a [`survey`]
//! finds promising places, and the cheapest [`plan`] clears one of them. A [`Compaction`] then hands out the plan's
//! moves in batches. Its caller does the I/O. (Compaction of the index log is another matter, and is in `log`.)
//!
//! A move is an ordinary put of a block that is stored already. It goes to free space, never over its source, and the
//! source is freed only once the index durably names the new place and the last read of the old one has ended. So a
//! crash at any point leaves every block whole, and there is nothing to recover.

mod plan;
mod survey;

use std::{collections::VecDeque, ops::Range, sync::Arc};

use capstan_proto::ids::BlockId;
use capstan_scheduler::platter::Spot;
use plan::{Plan, PlannedMove, Target};
pub(crate) use survey::Surveys;
use survey::{Scope, Survey};

use super::{Entry, Origin, Pinned, Reservation, Store, StoreError, stored_bytes, table::Table};

/// The most moves that share a commit.
const BATCH_MOVES: usize = 128;

/// A block that needs space.
#[derive(Clone, Copy)]
pub(crate) struct SpaceRequest {
    pub(crate) block: BlockId,
    pub(crate) length: u32,
    pub(crate) origin: Origin,
    /// The only band that will do, for a start-up replica.
    pub(crate) band: Option<usize>,
}

impl SpaceRequest {
    fn bytes(&self) -> u64 {
        stored_bytes(self.length).into()
    }
}

/// Why no compaction can begin.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NoPlan {
    /// Writes or reads in progress are in the way, so a later attempt may succeed.
    Blocked,
    /// There is too little free space, or it is spread too thinly to be worth gathering.
    Full,
}

/// One block's move. The caller reads `source`, writes it to `target`, and commits that.
pub(crate) struct Move {
    pub(crate) source: Pinned,
    pub(crate) target: Reservation,
}

/// What the caller of a compaction must do next.
pub(crate) enum Step {
    /// Make these moves, which can share a commit. Finish or drop all of them before the next step.
    Move(Vec<Move>),
    /// Try again soon, because space that the compaction needs is still being read.
    Wait,
    /// A block did not move, so the plan is of no more use.
    Failed,
    Done(Reservation),
}

/// A plan that is being carried out. A store has one at a time. Dropping it frees the space that it holds.
pub(crate) struct Compaction {
    store: Arc<Store>,
    need: SpaceRequest,
    moves: VecDeque<PlannedMove>,
    /// The sources of the last batch, which should have left the index by the next step.
    moving: Vec<(BlockId, Entry)>,
    /// The address at which the new block will begin.
    room: u64,
    /// The size to pass to `Store::resize_scratch` before the first step, or 0 if no scratch space is needed.
    pub(crate) scratch_bytes: u64,
}

impl Store {
    /// Reserves space for `need` if a hole is long enough. This does no I/O.
    pub(crate) fn try_reserve_for(self: &Arc<Self>, need: SpaceRequest) -> Option<Reservation> {
        match need.band {
            None => self.try_reserve(need.block, need.length, need.origin),
            Some(band) => {
                let spot = self.table().bands.as_ref()?.tour.spot(need.block);
                self.reserve_at(Spot { band, ..spot }, need.block, need.length)
            }
        }
    }

    /// Finds the cheapest way to make room. This does no I/O, but may go through the whole index.
    pub(crate) fn plan_compaction(
        self: &Arc<Self>,
        need: SpaceRequest,
        surveys: &mut Surveys,
        may_use_scratch: bool,
    ) -> Result<Compaction, NoPlan> {
        if self.used_bytes() + need.bytes() > self.claimed_bytes() + self.data.scratch_bytes() {
            return Err(NoPlan::Full);
        }
        // Trimming takes holes out of the free space for a moment, and locking it out would hold up the disk's queue.
        // So a search that fails while there is trimming to do counts as blocked.
        let was_trimming = self.needs_trim();
        let activity = |table: &Table| (table.is_busy(), table.changes);
        let (scopes, may_use_scratch, (was_busy, changes)) = {
            let table = self.table();
            (
                Scope::in_order_of_preference(&table, need.block, need.band),
                may_use_scratch && table.scratch.is_none(),
                activity(&table),
            )
        };
        for &scope in &scopes {
            let begin = |survey: &Survey| self.begin_cheapest(need, survey, may_use_scratch);
            if let Some(compaction) = surveys.try_with(self, scope, need.bytes(), begin) {
                return Ok(compaction);
            }
        }
        // The disk is full only if nothing was in the way, or if there would be no room even with nothing in the way.
        let was_quiet = !was_busy && activity(&self.table()) == (false, changes);
        let has_room = |&widest: &Scope| survey::has_room(self, widest, need.bytes());
        let is_blocked = was_trimming || self.needs_trim() || !was_quiet && scopes.last().is_some_and(has_room);
        Err(if is_blocked { NoPlan::Blocked } else { NoPlan::Full })
    }

    fn begin_cheapest(
        self: &Arc<Self>,
        need: SpaceRequest,
        survey: &Survey,
        may_use_scratch: bool,
    ) -> Option<Compaction> {
        // Each trial plan gives its space back and unlocks the table, so that reads are not kept waiting.
        let cost_of = |reach: &Range<u64>| {
            let table = &mut *self.table();
            let plan = Plan::make(table, survey, reach, need.bytes(), may_use_scratch)?;
            plan.held.free.extents().for_each(|extent| table.free.add(extent));
            Some(plan.cost_bytes)
        };
        let mut trials: Vec<_> = survey.reaches.iter().filter_map(|reach| Some((cost_of(reach)?, reach))).collect();
        trials.sort_by_key(|&(cost_bytes, _)| cost_bytes);
        trials.into_iter().find_map(|(_, reach)| {
            let table = &mut *self.table();
            let Plan { held, moves, room, scratch_bytes, .. } =
                Plan::make(table, survey, reach, need.bytes(), may_use_scratch)?;
            assert!(table.held.replace(held).is_none(), "a store has one compaction at a time");
            Some(Compaction { store: self.clone(), need, moves, moving: Vec::new(), room, scratch_bytes })
        })
    }

    /// Returns the block that an interrupted compaction has left in the scratch file, and the space that it needs.
    pub(crate) fn left_in_scratch(self: &Arc<Self>) -> Option<(Pinned, SpaceRequest)> {
        let (block, entry) = self.table().scratch?;
        let source = self.pin(block).filter(|source| source.entry.address == entry.address)?;
        let need = SpaceRequest { block, length: source.entry.length, origin: Origin::Move(source.entry), band: None };
        Some((source, need))
    }

    /// Whether the scratch file takes space that it has no use for.
    pub(crate) fn has_idle_scratch(&self) -> bool {
        self.data.scratch_bytes() > 0 && self.table().scratch.is_none()
    }

    /// Borrows `bytes` from the file system for the scratch file, or gives all back if that is 0. The file must be
    /// idle.
    pub(crate) fn resize_scratch(&self, bytes: u64) -> Result<(), StoreError> {
        let _claiming = self.claiming.lock();
        assert!(self.table().scratch.is_none(), "the scratch file is in use");
        self.check()?;
        self.data.resize_scratch(bytes).map_err(|error| match error {
            StoreError::Failed(cause) => self.fail(cause),
            error => error,
        })
    }
}

impl Compaction {
    pub(crate) fn step(&mut self) -> Step {
        let (store, scratch_address) = (&self.store, self.store.data.scratch_address());
        let table = &mut *store.table();
        if self.moving.drain(..).any(|(block, entry)| table.entries.get(&block) == Some(&entry)) {
            return Step::Failed;
        }
        let mut batch = Vec::new();
        while let Some(&PlannedMove { block, from, to }) = self.moves.front().filter(|_| batch.len() < BATCH_MOVES) {
            let from = from.or(scratch_address);
            // A block that was deleted or replaced meanwhile has left by itself.
            let Some(&entry) = table.entries.get(&block).filter(|entry| Some(entry.address) == from) else {
                self.moves.pop_front();
                continue;
            };
            let address = match to {
                Target::Address(address) if table.take_held(address, entry.length) => address,
                Target::Scratch if table.scratch.is_none() => {
                    let address = scratch_address.expect("the scratch file is made before the first step");
                    table.scratch = Some((block, Entry { address, ..entry }));
                    address
                }
                // The move's target comes free only when this batch is committed, or when a read ends.
                _ => break,
            };
            let Range { start, end } = entry.extent();
            assert!(address >= end || address + (end - start) <= start, "a move would overwrite its own source");
            self.moves.pop_front();
            self.moving.push((block, entry));
            table.pin(block);
            let reserved = table.reserve_at(address, block, entry.length, Origin::Move(entry));
            let source = Pinned { store: store.clone(), block, entry };
            batch.push(Move { source, target: Reservation { store: store.clone(), block, entry: reserved } });
            // The next move brings the same block back from the scratch file, so this one must be committed first.
            if to == Target::Scratch {
                break;
            }
        }
        let SpaceRequest { block, length, origin, .. } = self.need;
        if !batch.is_empty() {
            Step::Move(batch)
        } else if self.moves.is_empty() && table.take_held(self.room, length) {
            let entry = table.reserve_at(self.room, block, length, origin);
            Step::Done(Reservation { store: store.clone(), block, entry })
        } else {
            Step::Wait
        }
    }
}

impl Drop for Compaction {
    fn drop(&mut self) {
        let table = &mut *self.store.table();
        let held = table.held.take().expect("a compaction holds space until it is dropped");
        held.free.extents().for_each(|extent| table.release(extent));
    }
}
