//! Changes to single blocks, from their planning until they are in the map. A block has at most one.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlockId, DiskId},
    limits::MIB,
    v1::{BlockSummary, CopyBlockRequest, Reason},
};

use super::{
    cases::Cases,
    delay::Failures,
    diagnosis::Urgency,
    map::Entry,
    orders::{Action, Orders, Purpose},
    terrain::{Disk, Terrain},
};

/// Copies in flight to a disk, or from one: enough that it writes without a pause and shares its syncs.
pub(super) const DISK_COPIES: u32 = 48;
/// A longer block counts as several.
const COPY_BYTES: u32 = 4 * MIB;
const SLOW_DISK_COPIES: u32 = 2;
/// Planning runs ahead by this many jobs for each disk, up to a limit.
const JOBS_PER_DISK: usize = 128;
const MAX_JOBS: usize = 8192;
/// About the time that a copy takes a hard disk, to weigh those in flight against its other work.
const COPY_WORK_US: u32 = 40_000;
/// A disk that fails so many copies in a row gets none for a while.
const STRIKES: u32 = 8;
const SHUNNING: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Queued,
    Copying { order: u64, source: DiskId },
    Ready,
    Committing,
}

pub(super) struct Job {
    pub(super) block: BlockSummary,
    /// Where a copy must be durable before the map changes.
    pub(super) to: Option<DiskId>,
    pub(super) old: Vec<DiskId>,
    pub(super) new: Vec<DiskId>,
    pub(super) urgency: Urgency,
    pub(super) stage: Stage,
    pub(super) is_balanced: bool,
}

impl Job {
    pub(super) fn new(entry: Entry, to: Option<DiskId>, vacated: &[DiskId], urgency: Urgency) -> Self {
        let mut new: Vec<_> = entry.holders().filter(|&disk| Some(disk) == to || !vacated.contains(&disk)).collect();
        new.extend(to.filter(|&to| !entry.is_on(to)));
        let stage = if to.is_some() { Stage::Queued } else { Stage::Ready };
        let is_balanced = entry.is_balanced();
        Self { block: entry.summary(), to, old: entry.holders().collect(), new, urgency, stage, is_balanced }
    }

    pub(super) fn vacated(&self) -> impl Iterator<Item = DiskId> {
        self.old.iter().copied().filter(|disk| !self.new.contains(disk))
    }

    fn weight(&self) -> u32 {
        self.block.length.div_ceil(COPY_BYTES)
    }
}

/// Copies in flight, by disk and by whether they are repairs, which must not wait behind moves that get no disk time.
#[derive(Default)]
struct Slots(BTreeMap<(DiskId, bool), u32>);

impl Slots {
    fn used(&self, disk: &Disk, job: &Job) -> u32 {
        self.0.get(&(disk.id, job.urgency.is_repair())).copied().unwrap_or(0)
    }

    fn is_free(&self, disk: &Disk, job: &Job) -> bool {
        self.used(disk, job) < if disk.is_slow { SLOW_DISK_COPIES } else { DISK_COPIES }
    }

    fn take(&mut self, disk: DiskId, job: &Job) {
        *self.0.entry((disk, job.urgency.is_repair())).or_default() += job.weight();
    }
}

#[derive(Default)]
pub(super) struct Jobs {
    pub(super) by_block: BTreeMap<BlockId, Job>,
    /// Failures in a row, and the time of the last, by destination.
    strikes: BTreeMap<DiskId, (u32, Instant)>,
    /// Jobs given up for a passing reason.
    pub(super) setbacks: u64,
    /// Not yet in a commit.
    pub(super) copied_bytes: u64,
    /// The last failure of a copy that had failed before.
    pub(super) trouble: Option<(Instant, String)>,
    pub(super) failures: Failures,
}

impl Jobs {
    pub(super) fn get(&self, block: BlockId) -> Option<&Job> {
        self.by_block.get(&block)
    }

    /// Repairs have room of their own.
    pub(super) fn has_room(&self, terrain: &Terrain, urgency: Urgency) -> bool {
        self.by_block.len() < limit(terrain) * if urgency.is_repair() { 2 } else { 1 }
    }

    /// So do the later steps of a block's move, but less.
    pub(super) fn has_room_to_go_on(&self, terrain: &Terrain) -> bool {
        self.by_block.len() < limit(terrain) * 3 / 2
    }

    pub(super) fn is_shunned(&self, disk: DiskId, now: Instant) -> bool {
        self.strikes.get(&disk).is_some_and(|&(count, at)| count >= STRIKES && now < at + SHUNNING)
    }

    /// Forgets the jobs that have not begun and are no more pressing than this.
    pub(super) fn cancel_queued(&mut self, urgency: Urgency) {
        let before = self.by_block.len();
        self.by_block.retain(|_, job| job.stage != Stage::Queued || job.urgency < urgency);
        self.setbacks += (before - self.by_block.len()) as u64;
    }

    /// Stops waiting for copies to a lost disk, and for moves of blocks that now need repair.
    pub(super) fn abandon_overtaken(
        &mut self,
        terrain: &Terrain,
        cases: &mut Cases,
        orders: &mut Orders,
        now: Instant,
    ) {
        let is_overtaken = |job: &Job| {
            let is_hit = !job.urgency.is_repair() && job.old.iter().any(|&disk| terrain.has_lost(disk));
            is_hit || job.to.is_some_and(|to| terrain.has_lost(to))
        };
        self.by_block.retain(|&block, job| {
            let (Stage::Copying { order, .. }, Some(to), true) = (job.stage, job.to, is_overtaken(job)) else {
                return true;
            };
            orders.close(order);
            cases.open(block, now).add_spare(to, false, false, now).is_own = true;
            self.setbacks += 1;
            false
        });
    }

    /// Begins queued copies, the most pressing first and then in order of block, as far as their disks have slots.
    pub(super) fn dispatch(&mut self, terrain: &Terrain, cases: &Cases, orders: &mut Orders, now: Instant) {
        let (mut writes, mut reads, mut queued) = (Slots::default(), Slots::default(), Vec::new());
        for (&block, job) in &self.by_block {
            match (job.stage, job.to) {
                (Stage::Copying { source, .. }, Some(to)) => {
                    writes.take(to, job);
                    reads.take(source, job);
                }
                (Stage::Queued, Some(to)) if !self.is_shunned(to, now) => queued.push((job.urgency, block, to)),
                _ => {}
            }
        }
        queued.sort_unstable();
        for (urgency, block, to) in queued {
            let Some(job) = self.by_block.get_mut(&block) else { continue };
            let destination = terrain.working(to);
            if destination.is_some_and(|disk| !writes.is_free(disk, job)) {
                continue;
            }
            let sources = sources(block, job, terrain, cases, &reads);
            let (Some(destination), Some(first)) = (destination, sources.first()) else {
                self.by_block.remove(&block);
                self.setbacks += 1;
                continue;
            };
            if !reads.is_free(first, job) {
                continue;
            }
            writes.take(to, job);
            reads.take(first.id, job);
            let order = orders.give(Purpose::Copy(block), |fence| {
                let (block, repair) = (Some(job.block), urgency.is_repair());
                let sources = sources.iter().map(|disk| disk.locate()).collect();
                Action::Copy(
                    destination.address.clone(),
                    CopyBlockRequest { fence, disk_id: to.0, block, sources, repair },
                )
            });
            job.stage = Stage::Copying { order, source: first.id };
        }
    }

    /// Takes in the outcome of a copy. Returns a disk on which it may yet appear.
    pub(super) fn finish(
        &mut self,
        block: BlockId,
        outcome: Result<u32, Failure>,
        terrain: &Terrain,
        cases: &mut Cases,
        now: Instant,
    ) -> Option<DiskId> {
        let job = self.by_block.get_mut(&block)?;
        let to = job.to?;
        let failure = match outcome {
            Ok(copied_bytes) => {
                job.stage = Stage::Ready;
                self.copied_bytes += u64::from(copied_bytes);
                self.strikes.remove(&to);
                self.failures = Failures::default();
                if cases.get(block).is_some() {
                    let case = cases.open(block, now);
                    case.flawed.retain(|&disk| disk != to);
                    (case.is_hopeless, case.failures, case.retry_at) = (false, 0, None);
                }
                return None;
            }
            Err(failure) => failure,
        };
        let job = self.by_block.remove(&block)?;
        let case = cases.open(block, now);
        case.note_failure(now);
        if failure.reason == Reason::Corrupt {
            job.old.iter().filter(|&&disk| terrain.working(disk).is_some()).for_each(|&disk| case.flag(disk));
            case.spares.iter_mut().for_each(|spare| spare.is_sound &= terrain.working(spare.disk).is_none());
            if !std::mem::replace(&mut case.is_hopeless, true) {
                tracing::warn!(%block, "no working disk has a sound copy: {failure}");
                case.has_news = true;
            }
            return None;
        }
        if case.failures > 2 {
            self.trouble = Some((now, format!("block {block} to disk {to}: {failure}")));
        }
        self.failures.note(to, failure, now);
        case.add_spare(to, false, false, now).is_own = true;
        self.setbacks += 1;
        let strikes = self.strikes.get(&to).map_or(0, |&(count, _)| count);
        self.strikes.insert(to, (strikes + 1, now));
        Some(to)
    }
}

fn limit(terrain: &Terrain) -> usize {
    (JOBS_PER_DISK * terrain.active_disks.max(1)).min(MAX_JOBS)
}

/// The working disks that may have the block, the best first. The destination is among them only if it is alone.
fn sources<'a>(block: BlockId, job: &Job, terrain: &'a Terrain, cases: &Cases, reads: &Slots) -> Vec<&'a Disk> {
    let case = cases.get(block);
    let spares = case.into_iter().flat_map(|case| &case.spares).filter(|spare| !job.old.contains(&spare.disk));
    let holders = job.old.iter().map(|disk| (*disk, case.is_none_or(|case| !case.flawed.contains(disk))));
    let copies = holders.chain(spares.map(|spare| (spare.disk, spare.is_sound)));
    let mut copies: Vec<_> = copies.filter_map(|(id, is_sound)| Some((terrain.working(id)?, is_sound))).collect();
    if copies.len() > 1 {
        copies.retain(|(disk, _)| Some(disk.id) != job.to);
    }
    copies.sort_by_key(|&(disk, is_sound)| {
        let work = reads.used(disk, job) + disk.urgent_work_us / COPY_WORK_US;
        (!is_sound, disk.is_slow, !reads.is_free(disk, job), work)
    });
    copies.into_iter().map(|(disk, _)| disk).collect()
}
