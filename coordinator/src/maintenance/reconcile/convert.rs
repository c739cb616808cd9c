//! Turns titles from copies to parity and back, a group at a time.
//!
//! To form a group, each data block is given the one disk on which it will stay, and other disks compute the parity
//! blocks from exactly those copies. One commit then adds the group and takes the other copies out of the map. To
//! dissolve a group, ordinary jobs first give its data blocks their copies, and only then is the parity given up.

use std::{
    cmp::Reverse,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_parity::{GroupShape, parity_length};
use capstan_proto::{
    ids::{BlobId, BlockId, DiskId},
    v1::BlockRecord,
};
use rand::{Rng, seq::SliceRandom};

use super::{
    count::BlockCounts,
    crowding::Crowding,
    health::{BlockHealth, Need, Urgency},
    inventory::Disk,
    jobs::{Job, Regrouping},
    map::{Entry, Finder, Found, StepBudget},
    state::State,
};
use crate::{
    catalogue::{
        groups::{Group, Member},
        queries,
        records::{self, Layout, Version},
    },
    consensus::kv::{KvError, View},
};

/// A title that could not be converted is tried again after this long, unless the disks change first.
const RETRY_PAUSE: Duration = Duration::from_secs(3);
/// The pause is longer by as much again for every so many such titles.
const TITLES_PER_PAUSE: usize = 256;
/// What looking at a block costs of a step's budget, so that a step reads about as many as a walk does.
const BLOCK_COST: usize = 16;

#[derive(Default)]
pub(super) struct Converter {
    titles: Vec<BlobId>,
    /// The next block of the last of `titles`, counted through the whole version.
    position: u32,
    /// The present title has a group that cannot be formed.
    is_stalled: bool,
}

/// Why a group's jobs were not planned.
#[derive(PartialEq)]
enum Hindrance {
    /// Other work on its blocks comes first.
    Busy,
    /// A block cannot be read, or the disks cannot hold the group.
    Stalled,
}

impl Converter {
    pub(super) fn is_idle(&self) -> bool {
        self.titles.is_empty()
    }

    /// Takes the titles that a count has found, unless those of an earlier count are still being worked through.
    pub(super) fn take_on(&mut self, counts: &BlockCounts, state: &mut State, now: Instant) {
        let BlockCounts { titles_to_convert, stalled_titles, .. } = counts;
        state.stalls.retain(|title, _| titles_to_convert.contains(title) || stalled_titles.contains(title));
        if self.is_idle() {
            let pause = RETRY_PAUSE * (1 + stalled_titles.len() / TITLES_PER_PAUSE) as u32;
            let is_due = |title: &&BlobId| state.stalls.get(title).is_none_or(|stall| now >= stall.at + pause);
            self.titles = stalled_titles.iter().filter(is_due).chain(titles_to_convert.iter().rev()).copied().collect();
        }
    }

    /// Plans as many groups as there is room for jobs. Returns whether there is more to do at once.
    pub(super) fn step(
        &mut self,
        view: &dyn View,
        state: &mut State,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Result<bool, KvError> {
        let (mut finder, mut budget) = (Finder::default(), StepBudget::default());
        while let Some(&title) = self.titles.last() {
            if let Some(version) = queries::current_version(view, title)? {
                let (layout, mut ids) = (version.target_layout(), block_ids(&version, self.position));
                let run_blocks = layout.group().map_or(1, |shape| shape.data);
                loop {
                    if budget.is_spent() || !state.has_room(Urgency::Misplaced) {
                        return Ok(budget.is_spent());
                    }
                    let run: Vec<_> = ids.by_ref().take((run_blocks - self.position % run_blocks) as usize).collect();
                    if run.is_empty() {
                        break;
                    }
                    // A recording's blobs are grouped one by one, but share the copysets of the whole.
                    // Each begins anywhere among them, or the first few would get all the short blobs' groups.
                    let (title, first) = version.owner.map_or((title, 0), |id| (BlobId(id), u32::from(title.0 as u16)));
                    let place = Place { title, ordinal: first + self.position / run_blocks, layout };
                    let (jobs, hindrance) = state.convert(view, &mut finder, &run, place, now, rng)?;
                    let disks = if jobs.is_empty() && hindrance.is_none() { 0 } else { state.inventory.active_disks };
                    budget.spend(run.len() * (BLOCK_COST + disks));
                    jobs.into_iter().for_each(|(block, job)| state.add_job(block, job));
                    self.is_stalled |= hindrance == Some(Hindrance::Stalled);
                    self.position += run.len() as u32;
                }
            }
            match std::mem::take(&mut self.is_stalled) {
                true => state.stalls.insert(title, state.stall_at(now)),
                false => state.stalls.remove(&title),
            };
            self.position = 0;
            self.titles.pop();
        }
        Ok(false)
    }
}

/// A version's blocks from the one at `position` on.
fn block_ids(version: &Version, position: u32) -> impl Iterator<Item = BlockId> {
    let skips = version
        .parts
        .iter()
        .scan(position, |skip, part| Some((part, std::mem::replace(skip, skip.saturating_sub(part.block_count)))));
    skips.flat_map(|(part, skip)| (skip..part.block_count).map(|index| BlockId { blob: BlobId(part.blob_id), index }))
}

/// Which group of which title is meant.
#[derive(Clone, Copy)]
struct Place {
    title: BlobId,
    ordinal: u32,
    layout: Layout,
}

type Planned = Vec<(BlockId, Job)>;

impl State {
    /// Plans what a run of blocks needs, which is as long as a group of its layout.
    fn convert(
        &self,
        view: &dyn View,
        finder: &mut Finder,
        run: &[BlockId],
        place: Place,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Result<(Planned, Option<Hindrance>), KvError> {
        let (mut jobs, mut data, mut hindrance) = (Vec::new(), Vec::new(), None);
        let mut is_wanted = false;
        for &id in run {
            let Found::Current(entry) = finder.find(view, id)? else { return Ok((Vec::new(), None)) };
            match entry.group {
                // An object that has been appended to may have a short group before blocks that have none.
                Some(_) if entry.lasting_group().is_some() && data.is_empty() => {}
                Some(_) if entry.lasting_group().is_some() => break,
                Some(group) => {
                    hindrance = hindrance.or(Some(Hindrance::Busy));
                    if group.members[0].id == id {
                        jobs.extend(self.dissolve(entry, group, now).unwrap_or_default());
                    }
                }
                None => {
                    is_wanted |= entry.awaits_group();
                    hindrance = self
                        .hindrance(entry, now)
                        .filter(|it| *it == Hindrance::Stalled || hindrance.is_none())
                        .or(hindrance);
                    data.push(Member { id, record: entry.block.into() });
                }
            }
        }
        Ok(match place.layout.group().filter(|_| is_wanted) {
            None => (jobs, None),
            Some(_) if hindrance.is_some() => (jobs, hindrance),
            Some(shape) => match self.form(data, shape, place, now, rng) {
                Ok(jobs) => (jobs, None),
                Err(hindrance) => (jobs, Some(hindrance)),
            },
        })
    }

    fn is_busy(&self, block: BlockId, now: Instant) -> bool {
        self.jobs.get(block).is_some() || self.mismatches.get(block).is_some_and(|mismatch| mismatch.is_on_hold(now))
    }

    /// Why a block that is in no group cannot be put in one now.
    fn hindrance(&self, entry: Entry, now: Instant) -> Option<Hindrance> {
        let mismatch = self.mismatches.get(entry.id);
        let health = BlockHealth::of(entry, mismatch, &self.inventory, &self.mismatches);
        if health.sound() == 0 && mismatch.is_some_and(|mismatch| mismatch.has_no_source) {
            Some(Hindrance::Stalled)
        } else if self.is_busy(entry.id, now) {
            Some(Hindrance::Busy)
        } else if matches!(health.need, Need::Encoding | Need::Nothing) {
            None
        } else {
            Some(if self.options(entry, &health).is_some() { Hindrance::Busy } else { Hindrance::Stalled })
        }
    }

    /// The jobs that give up a group, if its data blocks are known to have all their copies.
    fn dissolve(&self, first: Entry, group: &Group, now: Instant) -> Option<Planned> {
        let parity = first.sibling(&group.parity()[0]);
        let health = BlockHealth::of(parity, self.mismatches.get(parity.id), &self.inventory, &self.mismatches);
        let data = &health.group.as_ref()?.others[..group.data_blocks()];
        if health.need != Need::Dissolving
            || data.iter().flat_map(|other| &other.sound).any(|disk| !self.auditor.is_verified(disk))
            || group.members.iter().any(|member| self.jobs.get(member.id).is_some())
            || group.data().iter().any(|member| self.is_busy(member.id, now))
        {
            return None;
        }
        let of_data = group.data().iter().zip(data).map(|(member, other)| {
            // A copy that is about to become the only one is read first, while the group can still repair it.
            let sole_copy = other.sound.first().filter(|_| other.sound.len() == 1).map(|disk| disk.id);
            Job::new(first.sibling(member), sole_copy, &[], Urgency::Misplaced)
        });
        let of_parity = group.parity().iter().map(|member| first.sibling(member));
        let of_parity = of_parity.map(|it| Job::new(it, None, &it.holders().collect::<Vec<_>>(), Urgency::Misplaced));
        Some(together(group.shape, group.data(), true, of_data.chain(of_parity)))
    }

    /// The jobs that put these blocks in a new group.
    fn form(
        &self,
        data: Vec<Member>,
        shape: GroupShape,
        place: Place,
        now: Instant,
        rng: &mut impl Rng,
    ) -> Result<Planned, Hindrance> {
        let job = |member: &Member, to, vacated: &[DiskId]| {
            let (id, layout) = (member.id, place.layout);
            let entry = Entry { id, block: member.block(), layout, is_open: false, group: None, title: None };
            Job::new(entry, to, vacated, Urgency::Misplaced)
        };
        if let [lone] = &data[..] {
            return Ok(together(shape, &data, false, [job(lone, None, &[])].into_iter()));
        }
        let parity_ids: Vec<_> = GroupShape { data: data.len() as u32, ..shape }.parity_ids(data[0].id).collect();
        if parity_ids.iter().any(|&id| self.is_busy(id, now)) {
            return Err(Hindrance::Busy);
        }
        let length = parity_length(data.iter().map(|member| member.record.length).max().unwrap_or(0));
        let disks = self.group_disks(&data, shape, length, place, rng).ok_or(Hindrance::Stalled)?;
        let (primaries, parity_disks) = assign(&data, disks, place, rng);

        let (mut jobs, mut members) = (Vec::new(), Vec::new());
        for (member, primary) in data.iter().zip(primaries) {
            let holders: Vec<_> = member.record.disk_ids.iter().copied().map(DiskId).collect();
            let (others, is_there) = (holders.iter().copied().filter(|&id| id != primary), holders.contains(&primary));
            let extra = others.clone().filter(|&id| self.inventory.working(id).is_some());
            let extra: Vec<_> = extra.take(place.layout.extra_copies as usize).collect();
            let mut job = job(member, Some(primary).filter(|_| !is_there), &[]);
            job.new = [&[primary], &extra[..]].concat();
            jobs.push(job);
            let disk_ids = if is_there { vec![primary.0] } else { member.record.disk_ids.clone() };
            members.push(Member { id: member.id, record: BlockRecord { disk_ids, ..member.record } });
        }
        members
            .extend(parity_ids.iter().map(|&id| Member { id, record: BlockRecord { length, ..Default::default() } }));
        let group = Arc::new(Group { shape, members });
        for (member, disk) in group.parity().iter().zip(parity_disks) {
            let mut job = job(member, Some(disk), &[]);
            job.group = Some(group.clone());
            jobs.push(job);
        }
        Ok(together(shape, &data, false, jobs.into_iter()))
    }

    /// The disks that a title's group should use if they allow the best spread.
    fn preferred_group_disks(&self, title: BlobId, ordinal: u32, width: usize) -> Vec<DiskId> {
        self.inventory.copysets.for_group(title, ordinal.into(), width).iter().map(|it| it.disk).collect()
    }

    /// Chooses a disk for each member of a new group. Returns `None` if the group would be less safe than the cluster
    /// allows, because some disks are away, gone or full. Its blocks are then better off in their copies.
    fn group_disks(
        &self,
        data: &[Member],
        shape: GroupShape,
        length: u32,
        place: Place,
        rng: &mut impl Rng,
    ) -> Option<Vec<DiskId>> {
        let (width, preferred) =
            (data.len() + shape.parity as usize, self.preferred_group_disks(place.title, place.ordinal, shape.width()));
        let is_usable = |disk: &&Disk| disk.is_working() && self.space.has_room(disk, length);
        let mut candidates: Vec<_> = self.inventory.members().filter(is_usable).collect();
        candidates.shuffle(rng);
        let (mut chosen, mut unplaced) = (Vec::new(), data.iter().collect::<Vec<_>>());
        for _ in 0..width {
            let held_by = |disk: &Disk| unplaced.iter().position(|member| member.record.disk_ids.contains(&disk.id.0));
            let disk = candidates.iter().min_by_key(|disk| {
                let crowding = Crowding::of(&disk.candidate, &chosen, shape.parity);
                let fill = self.space.excess_bytes(disk) / disk.candidate.capacity_bytes as f64;
                (
                    crowding,
                    disk.is_slow,
                    Reverse(preferred.contains(&disk.id)),
                    held_by(disk).is_none(),
                    (fill * 1e9) as i64,
                )
            })?;
            held_by(disk).map(|at| unplaced.swap_remove(at));
            chosen.push(disk.candidate);
        }
        let crowding = Crowding::of_group(&chosen, shape.parity);
        let is_safe = !crowding.shares_a_disk()
            && crowding.is_as_safe_as(self.inventory.least_crowding(width, shape.parity, true));
        is_safe.then(|| chosen.iter().map(|candidate| candidate.disk).collect())
    }
}

/// Binds the jobs of a group's members, which come in order, to one regrouping.
fn together(shape: GroupShape, data: &[Member], dissolves: bool, jobs: impl Iterator<Item = Job>) -> Planned {
    let group = records::Group::of(shape, &data.iter().map(|member| member.id).collect::<Vec<_>>());
    let ids: Vec<_> = group.data_ids().chain(group.parity_ids()).collect();
    let regrouping = Arc::new(Regrouping { group, dissolves });
    let bound = jobs.map(|mut job| {
        job.regrouping = Some(regrouping.clone());
        job
    });
    ids.into_iter().zip(bound).collect()
}

/// Divides a group's disks between its data blocks, in order, and its parity blocks.
///
/// Streams read only the data, so the parity goes round the disks from one group to the next, which loads them evenly.
/// Among the rest, as many data blocks as possible stay on a disk that has them already.
fn assign(data: &[Member], mut disks: Vec<DiskId>, place: Place, rng: &mut impl Rng) -> (Vec<DiskId>, Vec<DiskId>) {
    let (width, parity_blocks) = (disks.len(), disks.len() - data.len());
    disks.sort_unstable();
    disks.rotate_left((place.title.0 as usize % width + place.ordinal as usize * parity_blocks) % width);
    let parity_disks = disks.split_off(data.len());
    disks.shuffle(rng);
    let mut owners = vec![None; disks.len()];
    let homeless: Vec<_> =
        (0..data.len()).filter(|&at| !claim(at, data, &disks, &mut owners, &mut Vec::new())).collect();
    let (mut primaries, mut homeless) = (disks.clone(), homeless.into_iter());
    for (disk, owner) in disks.into_iter().zip(owners) {
        primaries[owner.or_else(|| homeless.next()).expect("there is a block for every disk")] = disk;
    }
    (primaries, parity_disks)
}

/// Gives a block one of the disks that hold it, if need be by sending that disk's owner to another of its own.
fn claim(
    block: usize,
    data: &[Member],
    disks: &[DiskId],
    owners: &mut [Option<usize>],
    tried: &mut Vec<usize>,
) -> bool {
    for (at, disk) in disks.iter().enumerate() {
        if data[block].record.disk_ids.contains(&disk.0) && !tried.contains(&at) {
            tried.push(at);
            if owners[at].is_none_or(|owner| claim(owner, data, disks, owners, tried)) {
                owners[at] = Some(block);
                return true;
            }
        }
    }
    false
}
