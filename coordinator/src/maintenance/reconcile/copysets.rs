//! Connects maintenance to `placement`'s copysets: it reads the sets that a title is on, and lets them narrow the
//! choices that `choose` and `balance` make for its blocks.

use std::{
    collections::{HashMap, hash_map},
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::{BlobId, BlockId, DiskId},
    limits::PAGE_BLOCKS,
};
use parking_lot::Mutex;

use super::{
    health::{BlockHealth, Need},
    inventory::{Disk, Inventory, spread_gain},
    map::Entry,
    state::State,
};
use crate::{
    catalogue::{groups, queries, records::Version},
    consensus::kv::{KvError, View},
    placement::{Candidate, LEAST_DISKS, Offer, SetsInUse, Strictness},
};

/// A title is judged by about this many of its blocks, from at most this many pages.
const SAMPLE_BLOCKS: usize = 8 * PAGE_BLOCKS as usize;
const SAMPLE_PAGES: usize = 256;
/// What is known of the titles is forgotten at this age, or when it is about this many sets.
const FRESH: Duration = Duration::from_secs(600);
const MAX_SETS: usize = 1 << 18;
/// A set's blocks all go to one disk. So only this many of a blob's repairs to one disk are planned at a time, or a few
/// long titles would fill the queue of jobs while most disks stood idle.
const REPAIRS_AHEAD: usize = 128;

#[derive(Default)]
pub(super) struct TitleCache {
    /// `None` for a title whose blocks are each placed alone. The lock is only so that planning can share the state.
    titles: HashMap<BlobId, Option<Mutex<SetsInUse>>>,
    /// The blob that was last loaded, and its title.
    last: Option<(BlobId, BlobId)>,
    /// When the cache was last emptied, and the inventory's revision then.
    since: Option<(Instant, u64)>,
}

impl TitleCache {
    pub(super) fn clear(&mut self) {
        *self = Self::default();
    }

    /// Call this before planning anything for a block. If the catalogue cannot be read, the block is placed alone.
    pub(super) fn load(&mut self, view: &dyn View, entry: Entry, inventory: &Inventory, now: Instant) {
        let is_fresh = self.since.is_some_and(|(at, revision)| now < at + FRESH && revision == inventory.revision);
        if !is_fresh || self.titles.len() * inventory.active_disks > MAX_SETS {
            *self = Self { since: Some((now, inventory.revision)), ..Self::default() };
        }
        let blob = entry.id.blob;
        if inventory.disks().nth(LEAST_DISKS - 1).is_some()
            && !entry.layout.is_pinned()
            && self.title_of(blob).is_none()
        {
            self.last = self.read(view, blob, inventory).ok().flatten().map(|title| (blob, title));
        }
    }

    fn read(&mut self, view: &dyn View, blob: BlobId, inventory: &Inventory) -> Result<Option<BlobId>, KvError> {
        let Some(title) = queries::title_of(view, blob)? else { return Ok(None) };
        if let hash_map::Entry::Vacant(place) = self.titles.entry(title) {
            let version = match queries::open_upload(view, title)? {
                Some(upload) => queries::recorded(title, &upload),
                None => queries::current_version(view, title)?.unwrap_or_default(),
            };
            place.insert(SetsInUse::of(&sample(view, &version, inventory)?, inventory.ring.len()).map(Mutex::new));
        }
        Ok(Some(title))
    }

    fn title_of(&self, blob: BlobId) -> Option<BlobId> {
        self.last.filter(|&(last, _)| last == blob).map(|(_, title)| title)
    }

    /// `None` if the block is placed alone. So is a lone copy, and a grouped block while it has further copies.
    fn sets_of(&self, entry: Entry, health: &BlockHealth) -> Option<&Mutex<SetsInUse>> {
        let is_in_a_set = match health.binding_group(entry) {
            Some(_) => health.wanted == 1 && health.need != Need::Trimming,
            None => health.wanted > 1,
        };
        self.titles.get(&self.title_of(entry.id.blob)?)?.as_ref().filter(|_| is_in_a_set && health.homes.is_empty())
    }
}

/// The disks of evenly spaced blocks or parity groups of a version, each with the bytes that it stands for.
fn sample(view: &dyn View, version: &Version, inventory: &Inventory) -> Result<Vec<(f64, Vec<Candidate>)>, KvError> {
    let pages = version.parts.iter().flat_map(|part| {
        (0..part.block_count).step_by(PAGE_BLOCKS as usize).map(|index| BlockId { blob: BlobId(part.blob_id), index })
    });
    let block_count: usize = version.parts.iter().map(|part| part.block_count as usize).sum();
    let step = block_count.div_ceil(SAMPLE_BLOCKS).max(pages.clone().count().div_ceil(SAMPLE_PAGES)).max(1);
    let member = |&id: &u32| Some(inventory.disk(DiskId(id)).filter(|disk| disk.is_member())?.candidate);
    let mut blocks = Vec::new();
    for first in pages.step_by(step) {
        let page = queries::page(view, first)?.unwrap_or_default();
        let mut groups = groups::of_page(view, first, &page)?;
        // The blocks of a group that is being dissolved get sets of their own with their new copies.
        groups.retain(|group| Some(group.shape) == version.target_layout().group());
        for (block, index) in page.blocks().zip(first.index..) {
            let id = BlockId { index, ..first };
            let set = match groups.iter().find(|group| group.member(id).is_some()) {
                None => block.disk_ids.iter().filter_map(member).collect(),
                Some(group) if group.members[0].id != id => continue,
                Some(group) => {
                    group.members.iter().filter_map(|it| it.record.disk_ids.iter().find_map(member)).collect()
                }
            };
            blocks.push((f64::from(block.length) * step as f64, set));
        }
    }
    Ok(blocks)
}

impl State {
    fn offer(&self, disk: &Disk, width: usize) -> Offer {
        let share = disk.shares[width.min(disk.shares.len() - 1)] * self.inventory.ring.len() as f64 / width as f64;
        Offer { disk: disk.candidate, share, lacking_bytes: -self.space.excess_bytes(disk) }
    }

    /// The disks in the block's set, other than those that it is leaving. A member of a parity group is in the group's.
    fn set_of<'a>(&self, entry: Entry, health: &BlockHealth<'a>, vacated: &[DiskId]) -> Vec<&'a Disk> {
        let others =
            health.binding_group(entry).into_iter().flat_map(|group| &group.others).filter_map(|other| other.disk);
        let own = health.staying.iter().chain(&health.awaited).copied().filter(|disk| !vacated.contains(&disk.id));
        own.chain(others.filter(|disk| disk.is_member())).collect()
    }

    /// Narrows a job's choices to those that the rest of the block's copyset makes. Returns false if the job is to
    /// wait for a later walk.
    pub(super) fn follow_copyset(
        &self,
        entry: Entry,
        health: &BlockHealth,
        vacated: &mut Vec<DiskId>,
        destinations: &mut Vec<&Disk>,
    ) -> bool {
        let Some(mut sets) = self.titles.sets_of(entry, health).map(Mutex::lock) else { return true };
        if health.need == Need::Trimming {
            let holders = self.set_of(entry, health, &[]);
            let gain = |disk: &Disk| spread_gain(health.staying.iter().copied().filter(|it| it.id != disk.id), disk);
            let least = health.staying.iter().map(|disk| gain(disk)).min();
            let spare = health.staying.iter().filter(|disk| Some(gain(disk)) == least);
            let offers: Vec<_> = spare.map(|disk| self.offer(disk, health.wanted)).collect();
            *vacated = sets.leave(&candidates(&holders), &offers).into_iter().collect();
            return !vacated.is_empty();
        }
        // A copy that is repaired where it lies, or adopted, says nothing about the rest of the set.
        if destinations.len() < 2 {
            return true;
        }
        let kept = candidates(&self.set_of(entry, health, vacated));
        let offers: Vec<_> = destinations.iter().map(|disk| self.offer(disk, kept.len() + 1)).collect();
        let to = sets.join(&kept, &offers);
        destinations.retain(|disk| Some(disk.id) == to);
        let own = self.jobs.by_block.range(BlockId { index: 0, ..entry.id }..=BlockId { index: u32::MAX, ..entry.id });
        health.need != Need::Repair || own.filter(|(_, job)| job.to == to).nth(REPAIRS_AHEAD - 1).is_none()
    }

    /// Whether the block's title allows it to move between these disks, only to even the disks out.
    pub(super) fn copysets_allow(
        &self,
        entry: Entry,
        health: &BlockHealth,
        from: &Disk,
        to: &Disk,
        strictness: Strictness,
    ) -> bool {
        let Some(sets) = self.titles.sets_of(entry, health) else { return health.homes.is_empty() };
        let holders = self.set_of(entry, health, &[]);
        let offers: Vec<_> = holders.iter().map(|disk| self.offer(disk, holders.len())).collect();
        sets.lock().allows(&offers, from.id, &self.offer(to, holders.len()), strictness)
    }

    pub(super) fn note_move(&self, entry: Entry, health: &BlockHealth, from: DiskId, to: DiskId) {
        if let (Some(sets), Some(to)) = (self.titles.sets_of(entry, health), self.inventory.disk(to)) {
            sets.lock().note_move(
                &candidates(&self.set_of(entry, health, &[])),
                from,
                to.candidate,
                entry.block.length.into(),
            );
        }
    }
}

fn candidates(disks: &[&Disk]) -> Vec<Candidate> {
    disks.iter().map(|disk| disk.candidate).collect()
}
