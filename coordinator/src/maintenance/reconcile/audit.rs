//! Learns what the disks really hold, by comparing their indexes with the map and listing their damaged copies.
//!
//! A listing is a little older than the map that it is compared with, so a finding may be out of date. That is
//! harmless. A copy that seems missing is requested again, which costs nothing if it is there, and a copy that seems
//! unmapped is checked against the map before it is dropped.

use std::{
    collections::BTreeMap,
    ops::ControlFlow,
    time::{Duration, Instant},
};

use capstan_parity::is_parity;
use capstan_proto::{
    ids::{BlockId, DiskId},
    v1::{ListBlocksRequest, ListBlocksResponse, ListedBlock},
};

use super::{
    index_merge::IndexMerge,
    inventory::{Damage, Disk, Inventory},
    map::{self, Entry, FIRST_BLOCK, Walked},
    mismatches::Mismatches,
    operations::{Action, Operations, Purpose},
};
use crate::consensus::kv::{KvError, View};

const AUDIT_INTERVAL: Duration = Duration::from_secs(3600);
/// This long after a copy has failed, it has either reached its disk after all or never will.
const AFTER_FAILURE: Duration = Duration::from_secs(180);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// While a disk has damaged copies, they are listed again this often.
const DAMAGE_INTERVAL: Duration = Duration::from_secs(5);
/// The most pages of listings that are awaited at once. They are decoded on the threads that also route reads.
const PAGES_AT_ONCE: usize = 16;

/// What is known of a disk since its node last opened it.
struct DiskAudit {
    opening_id: u64,
    /// Every bad copy that the disk's index shows has been recorded as a mismatch.
    is_audited: bool,
    /// Every unmapped copy has been recorded too.
    is_complete: bool,
    audit_at: Instant,
    /// The damage that the disk had reported when its damaged copies were last listed in full.
    known_damage: Damage,
    damage_listed_at: Instant,
    damage_list: Option<DamageList>,
}

struct DamageList {
    operation: u64,
    reported: Damage,
}

/// One disk's part in an audit.
struct Listing {
    /// The first block that has not been listed, or `None` once all have.
    next: Option<BlockId>,
    /// The next page is requested when the walk gets here, so that the walk need not wait. This is never past `next`.
    refill_at: BlockId,
    operation: Option<u64>,
    has_unrecorded_bad: bool,
    has_unrecorded_unmapped: bool,
}

/// One walk through the map, shared by several disks. It keeps little more than a page of each disk's index.
struct Audit {
    cursor: BlockId,
    listings: BTreeMap<DiskId, Listing>,
    merge: IndexMerge,
}

#[derive(Default)]
pub(super) struct Auditor {
    disks: BTreeMap<DiskId, DiskAudit>,
    audit: Option<Audit>,
}

impl Auditor {
    /// Whether the copies that the map puts on a disk can be taken as sound, unless a mismatch says otherwise.
    pub(super) fn is_verified(&self, disk: &Disk) -> bool {
        self.known(disk).is_some_and(|known| known.is_audited && known.known_damage == disk.damage)
    }

    pub(super) fn has_audited(&self, disk: &Disk) -> bool {
        self.known(disk).is_some_and(|known| known.is_audited)
    }

    /// Whether every difference between a disk and the map has been recorded as a mismatch.
    pub(super) fn has_seen_all_of(&self, disk: &Disk) -> bool {
        self.is_verified(disk) && self.known(disk).is_some_and(|known| known.is_complete)
    }

    fn known(&self, disk: &Disk) -> Option<&DiskAudit> {
        self.disks.get(&disk.id).filter(|known| known.opening_id == disk.opening_id)
    }

    pub(super) fn audit_soon(&mut self, disk: DiskId, now: Instant) {
        self.disks.entry(disk).and_modify(|known| known.audit_at = known.audit_at.min(now + AFTER_FAILURE));
    }

    /// Distrusts the disk until an audit that begins from now has ended.
    pub(super) fn forget(&mut self, disk: DiskId) {
        self.disks.remove(&disk);
    }

    /// Notes that an unmapped copy on the disk has no mismatch, so another audit must find it again.
    pub(super) fn note_unrecorded(&mut self, disk: DiskId, now: Instant) {
        if let Some(known) = self.disks.get_mut(&disk) {
            (known.is_complete, known.audit_at) = (false, known.audit_at.min(now + RETRY_PAUSE));
        }
        if let Some(listing) = self.audit.as_mut().and_then(|audit| audit.listings.get_mut(&disk)) {
            listing.has_unrecorded_unmapped = true;
        }
    }

    /// Compares the next part of the map with the listings. Returns whether there is more to do at once.
    pub(super) fn step(
        &mut self,
        view: &dyn View,
        inventory: &Inventory,
        mismatches: &mut Mismatches,
        operations: &mut Operations,
        now: Instant,
    ) -> Result<bool, KvError> {
        self.start_listings(inventory, operations, now);
        let Some(audit) = &mut self.audit else { return Ok(false) };
        // The walk must not pass the point that every disk has listed to, or unlisted copies would seem missing.
        let listed_to = audit.listings.values().filter_map(|listing| listing.next).min();
        let mut cursor = audit.cursor;
        let walked = map::walk(view, &mut cursor, |entry| {
            if listed_to.is_some_and(|listed_to| entry.id >= listed_to) {
                return ControlFlow::Break(());
            }
            audit.compare(entry, mismatches, now);
            ControlFlow::Continue(())
        })?;
        audit.cursor = match (walked, listed_to) {
            (Walked::ToTheEnd, None) => {
                audit.pass_over(|_| true, mismatches, now);
                self.finish_audit(now);
                return Ok(false);
            }
            (Walked::ForAStep, _) | (_, None) => listed_to.map_or(cursor, |listed_to| listed_to.min(cursor)),
            (_, Some(listed_to)) => listed_to,
        };
        let cursor = audit.cursor;
        audit.pass_over(|block| block < cursor, mismatches, now);
        let mut asked = audit.listings.values().filter(|listing| listing.operation.is_some()).count();
        for (&id, listing) in &mut audit.listings {
            if listing.refill_at <= audit.cursor
                && asked < PAGES_AT_ONCE
                && let (Some(disk), None, Some(next)) = (inventory.disk(id), listing.operation, listing.next)
            {
                asked += 1;
                listing.operation = Some(list(disk, Purpose::Audit(id), Some(next), operations));
            }
        }
        Ok(listed_to.is_none_or(|listed_to| audit.cursor < listed_to))
    }

    /// Keeps a record for every working disk, and begins the audits and the lists of damage that are due.
    fn start_listings(&mut self, inventory: &Inventory, operations: &mut Operations, now: Instant) {
        let is_same =
            |id, known: &DiskAudit| inventory.working(id).is_none_or(|disk| disk.opening_id == known.opening_id);
        self.disks.retain(|&id, known| !inventory.has_lost(id) && is_same(id, known));
        if let Some(audit) = &mut self.audit {
            audit.listings.retain(|id, _| self.disks.contains_key(id) && inventory.working(*id).is_some());
        }
        self.audit.take_if(|audit| audit.listings.is_empty());
        let mut due = BTreeMap::new();
        for disk in inventory.disks().filter(|disk| disk.is_working()) {
            let known = self.disks.entry(disk.id).or_insert(DiskAudit {
                opening_id: disk.opening_id,
                is_audited: false,
                is_complete: false,
                audit_at: now,
                known_damage: Damage::default(),
                damage_listed_at: now,
                damage_list: None,
            });
            if known.audit_at <= now {
                let (next, refill_at) = (Some(FIRST_BLOCK), FIRST_BLOCK);
                due.insert(
                    disk.id,
                    Listing {
                        next,
                        refill_at,
                        operation: None,
                        has_unrecorded_bad: false,
                        has_unrecorded_unmapped: false,
                    },
                );
            }
            let pause = if known.known_damage == disk.damage { DAMAGE_INTERVAL } else { DAMAGE_INTERVAL / 20 };
            if disk.damage.blocks == 0 {
                (known.known_damage, known.damage_list) = (disk.damage, None);
            } else if known.damage_list.is_none() && now >= known.damage_listed_at + pause {
                let operation = list(disk, Purpose::ListDamage(disk.id), None, operations);
                known.damage_list = Some(DamageList { operation, reported: disk.damage });
            }
        }
        if self.audit.is_none() && !due.is_empty() {
            self.audit = Some(Audit { cursor: FIRST_BLOCK, listings: due, merge: IndexMerge::default() });
        }
    }

    fn finish_audit(&mut self, now: Instant) {
        for (id, listing) in self.audit.take().into_iter().flat_map(|audit| audit.listings) {
            let Some(known) = self.disks.get_mut(&id) else { continue };
            known.is_audited = !listing.has_unrecorded_bad;
            known.is_complete = known.is_audited && !listing.has_unrecorded_unmapped;
            known.audit_at = now + if known.is_complete { AUDIT_INTERVAL } else { RETRY_PAUSE };
        }
    }

    pub(super) fn finish_page(&mut self, operation: u64, disk: DiskId, page: Option<ListBlocksResponse>, now: Instant) {
        let Some(audit) = &mut self.audit else { return };
        let Some(listing) = audit.listings.get_mut(&disk).filter(|listing| listing.operation == Some(operation)) else {
            return;
        };
        let Some(page) = page.filter(|page| page.next.is_none() || page.next.map(BlockId::from) > listing.next) else {
            audit.listings.remove(&disk);
            self.disks.entry(disk).and_modify(|known| known.audit_at = now + RETRY_PAUSE);
            return;
        };
        (listing.operation, listing.next) = (None, page.next.map(BlockId::from));
        let low_water = audit.merge.add(disk, &page.blocks);
        listing.refill_at = low_water.into_iter().chain(listing.next).min().unwrap_or(FIRST_BLOCK);
    }

    pub(super) fn finish_damage_page(
        &mut self,
        operation: u64,
        disk: &Disk,
        page: Option<ListBlocksResponse>,
        mismatches: &mut Mismatches,
        operations: &mut Operations,
        now: Instant,
    ) {
        let Some(known) = self.disks.get_mut(&disk.id) else { return };
        let Some(DamageList { reported, .. }) = known.damage_list.take_if(|list| list.operation == operation) else {
            return;
        };
        known.damage_listed_at = now;
        let Some(page) = page else { return };
        for block in page.blocks.iter().filter_map(name) {
            if !mismatches.admits_bad(block) {
                return;
            }
            if mismatches.get(block).is_none_or(|mismatch| !mismatch.bad.contains(&disk.id)) {
                mismatches.open(block, now).mark_bad(disk.id);
            }
        }
        match page.next {
            None => known.known_damage = reported,
            Some(next) => {
                let operation = list(disk, Purpose::ListDamage(disk.id), Some(next.into()), operations);
                known.damage_list = Some(DamageList { operation, reported });
            }
        }
    }
}

impl Audit {
    /// Takes out listed copies of blocks that the map does not have. Data blocks among them stay or go with their blob.
    /// But a parity block may be left over in a blob that lives on, so it is recorded for `resolve` to judge.
    fn pass_over(&mut self, is_passed: impl Fn(BlockId) -> bool, mismatches: &mut Mismatches, now: Instant) {
        while let Some(copy) = self.merge.pop_if(&is_passed) {
            match self.listings.get_mut(&copy.disk).filter(|_| is_parity(copy.block)) {
                Some(_) if mismatches.admits_unmapped(copy.block) => {
                    mismatches.open(copy.block, now).add_unmapped(copy.disk, false, false, now);
                }
                Some(listing) => listing.has_unrecorded_unmapped = true,
                None => {}
            }
        }
    }

    fn compare(&mut self, entry: Entry, mismatches: &mut Mismatches, now: Instant) {
        self.pass_over(|block| block < entry.id, mismatches, now);
        let mut copies = Vec::new();
        while let Some(copy) = self.merge.pop_if(|block| block == entry.id) {
            copies.push((copy.disk, copy.content == Some((entry.block.length, entry.block.checksum))));
        }
        for disk in entry.holders().filter(|&disk| !copies.contains(&(disk, true))) {
            match self.listings.get_mut(&disk) {
                Some(_) if mismatches.admits_bad(entry.id) => mismatches.open(entry.id, now).mark_bad(disk),
                Some(listing) => listing.has_unrecorded_bad = true,
                None => {}
            }
        }
        for (disk, is_sound) in copies.into_iter().filter(|&(disk, _)| !entry.is_on(disk)) {
            match self.listings.get_mut(&disk) {
                Some(_) if mismatches.admits_unmapped(entry.id) => {
                    let mismatch = mismatches.open(entry.id, now);
                    mismatch.add_unmapped(disk, is_sound, false, now).is_sound = is_sound;
                    if is_sound && std::mem::take(&mut mismatch.has_no_source) {
                        mismatch.retry_at = None;
                    }
                }
                Some(listing) => listing.has_unrecorded_unmapped = true,
                None => {}
            }
        }
    }
}

fn name(listed: &ListedBlock) -> Option<BlockId> {
    Some(listed.block?.name?.into())
}

fn list(disk: &Disk, purpose: Purpose, start: Option<BlockId>, operations: &mut Operations) -> u64 {
    let damaged_only = matches!(purpose, Purpose::ListDamage(_));
    let start = start.filter(|&start| start != FIRST_BLOCK).map(Into::into);
    let request = ListBlocksRequest { disk_id: disk.id.0, start, damaged_only };
    operations.start(purpose, |_| Action::List(disk.address.clone(), request))
}
