//! Learns what the disks really hold: merges their indexes with the map, and follows their lists of damaged copies.
//!
//! A list is a little older than the map that it is compared with, so a finding may be out of date. That is harmless:
//! a copy thought missing is ordered again, which costs nothing if it is there, and a spare is checked before it goes.

use std::{
    collections::BTreeMap,
    ops::ControlFlow,
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::{BlockId, DiskId},
    v1::{ListBlocksRequest, ListBlocksResponse, ListedBlock},
};

use super::{
    cases::Cases,
    listed::Listed,
    map::{self, Entry, FIRST_BLOCK, Walked},
    orders::{Action, Orders, Purpose},
    terrain::{Damage, Disk, Terrain},
};
use crate::consensus::kv::{KvError, View};

const AUDIT_INTERVAL: Duration = Duration::from_secs(3600);
/// By then a copy that was given up on has landed or never will.
const AFTER_FAILURE: Duration = Duration::from_secs(180);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// Damaged copies that stay are listed again this often.
const DAMAGE_INTERVAL: Duration = Duration::from_secs(5);
/// Pages that have been asked for and have yet to come. The threads that route have to decode them.
const PAGES_AT_ONCE: usize = 16;

/// What is known of one opening of a disk.
struct Watch {
    opening_id: u64,
    /// Every flaw that its index shows has a case.
    is_audited: bool,
    /// And so has every spare copy.
    is_tidy: bool,
    audit_at: Instant,
    /// What the last complete list of damaged copies answered.
    known_damage: Damage,
    damage_listed_at: Instant,
    damage_list: Option<DamageList>,
}

struct DamageList {
    order: u64,
    reported: Damage,
}

/// One disk's part in an audit.
struct Listing {
    /// The first block that has not been listed; `None` once all have.
    next: Option<BlockId>,
    /// The next page is asked for when the walk gets here, so that it need not wait. Never past `next`.
    refill_at: BlockId,
    order: Option<u64>,
    has_unnoted_flaws: bool,
    has_unnoted_spares: bool,
}

/// Several disks share one walk through the map, which keeps little more than a page of each one's index.
struct Audit {
    cursor: BlockId,
    listings: BTreeMap<DiskId, Listing>,
    listed: Listed,
}

#[derive(Default)]
pub(super) struct Auditor {
    watches: BTreeMap<DiskId, Watch>,
    audit: Option<Audit>,
}

impl Auditor {
    /// Whether the copies that the map puts on a disk are sound, as far as can be known, unless a case says otherwise.
    pub(super) fn vouches_for(&self, disk: &Disk) -> bool {
        self.watch(disk).is_some_and(|watch| watch.is_audited && watch.known_damage == disk.damage)
    }

    pub(super) fn has_audited(&self, disk: &Disk) -> bool {
        self.watch(disk).is_some_and(|watch| watch.is_audited)
    }

    /// Whether every difference between a disk and the map has a case.
    pub(super) fn has_seen_all_of(&self, disk: &Disk) -> bool {
        self.vouches_for(disk) && self.watch(disk).is_some_and(|watch| watch.is_tidy)
    }

    fn watch(&self, disk: &Disk) -> Option<&Watch> {
        self.watches.get(&disk.id).filter(|watch| watch.opening_id == disk.opening_id)
    }

    pub(super) fn suspect(&mut self, disk: DiskId, now: Instant) {
        self.watches.entry(disk).and_modify(|watch| watch.audit_at = watch.audit_at.min(now + AFTER_FAILURE));
    }

    /// Vouches for the disk no more until an audit that begins from now has ended.
    pub(super) fn forget(&mut self, disk: DiskId) {
        self.watches.remove(&disk);
    }

    /// A spare copy on the disk has no case.
    pub(super) fn note_untidy(&mut self, disk: DiskId, now: Instant) {
        if let Some(watch) = self.watches.get_mut(&disk) {
            (watch.is_tidy, watch.audit_at) = (false, watch.audit_at.min(now + RETRY_PAUSE));
        }
        if let Some(listing) = self.audit.as_mut().and_then(|audit| audit.listings.get_mut(&disk)) {
            listing.has_unnoted_spares = true;
        }
    }

    /// Returns whether there is more to do at once.
    pub(super) fn step(
        &mut self,
        view: &dyn View,
        terrain: &Terrain,
        cases: &mut Cases,
        orders: &mut Orders,
        now: Instant,
    ) -> Result<bool, KvError> {
        self.follow(terrain, orders, now);
        let Some(audit) = &mut self.audit else { return Ok(false) };
        let horizon = audit.listings.values().filter_map(|listing| listing.next).min();
        let mut cursor = audit.cursor;
        let walked = map::walk(view, &mut cursor, |entry| {
            if horizon.is_some_and(|horizon| entry.id >= horizon) {
                return ControlFlow::Break(());
            }
            audit.compare(entry, cases, now);
            ControlFlow::Continue(())
        })?;
        audit.cursor = match (walked, horizon) {
            (Walked::ToTheEnd, None) => {
                self.conclude(now);
                return Ok(false);
            }
            (Walked::ForAStep, _) | (_, None) => horizon.map_or(cursor, |horizon| horizon.min(cursor)),
            (_, Some(horizon)) => horizon,
        };
        while audit.listed.pop_if(|block| block < audit.cursor).is_some() {}
        let mut asked = audit.listings.values().filter(|listing| listing.order.is_some()).count();
        for (&id, listing) in &mut audit.listings {
            if listing.refill_at <= audit.cursor
                && asked < PAGES_AT_ONCE
                && let (Some(disk), None, Some(next)) = (terrain.disk(id), listing.order, listing.next)
            {
                asked += 1;
                listing.order = Some(list(disk, Purpose::Audit(id), Some(next), orders));
            }
        }
        Ok(horizon.is_none_or(|horizon| audit.cursor < horizon))
    }

    /// Keeps a watch on every working disk, and begins the lists that are due.
    fn follow(&mut self, terrain: &Terrain, orders: &mut Orders, now: Instant) {
        let is_same = |id, watch: &Watch| terrain.working(id).is_none_or(|disk| disk.opening_id == watch.opening_id);
        self.watches.retain(|&id, watch| !terrain.has_lost(id) && is_same(id, watch));
        if let Some(audit) = &mut self.audit {
            audit.listings.retain(|id, _| self.watches.contains_key(id) && terrain.working(*id).is_some());
        }
        self.audit.take_if(|audit| audit.listings.is_empty());
        let mut due = BTreeMap::new();
        for disk in terrain.disks().filter(|disk| disk.is_working()) {
            let watch = self.watches.entry(disk.id).or_insert(Watch {
                opening_id: disk.opening_id,
                is_audited: false,
                is_tidy: false,
                audit_at: now,
                known_damage: Damage::default(),
                damage_listed_at: now,
                damage_list: None,
            });
            if watch.audit_at <= now {
                let (next, refill_at) = (Some(FIRST_BLOCK), FIRST_BLOCK);
                due.insert(
                    disk.id,
                    Listing { next, refill_at, order: None, has_unnoted_flaws: false, has_unnoted_spares: false },
                );
            }
            let pause = if watch.known_damage == disk.damage { DAMAGE_INTERVAL } else { DAMAGE_INTERVAL / 20 };
            if disk.damage.blocks == 0 {
                (watch.known_damage, watch.damage_list) = (disk.damage, None);
            } else if watch.damage_list.is_none() && now >= watch.damage_listed_at + pause {
                let order = list(disk, Purpose::ListDamage(disk.id), None, orders);
                watch.damage_list = Some(DamageList { order, reported: disk.damage });
            }
        }
        if self.audit.is_none() && !due.is_empty() {
            self.audit = Some(Audit { cursor: FIRST_BLOCK, listings: due, listed: Listed::default() });
        }
    }

    fn conclude(&mut self, now: Instant) {
        for (id, listing) in self.audit.take().into_iter().flat_map(|audit| audit.listings) {
            let Some(watch) = self.watches.get_mut(&id) else { continue };
            watch.is_audited = !listing.has_unnoted_flaws;
            watch.is_tidy = watch.is_audited && !listing.has_unnoted_spares;
            watch.audit_at = now + if watch.is_tidy { AUDIT_INTERVAL } else { RETRY_PAUSE };
        }
    }

    pub(super) fn finish_page(&mut self, order: u64, disk: DiskId, page: Option<ListBlocksResponse>, now: Instant) {
        let Some(audit) = &mut self.audit else { return };
        let Some(listing) = audit.listings.get_mut(&disk).filter(|listing| listing.order == Some(order)) else {
            return;
        };
        let Some(page) = page.filter(|page| page.next.is_none() || page.next.map(BlockId::from) > listing.next) else {
            audit.listings.remove(&disk);
            self.watches.entry(disk).and_modify(|watch| watch.audit_at = now + RETRY_PAUSE);
            return;
        };
        (listing.order, listing.next) = (None, page.next.map(BlockId::from));
        let nearly_spent_at = audit.listed.add(disk, &page.blocks);
        listing.refill_at = nearly_spent_at.into_iter().chain(listing.next).min().unwrap_or(FIRST_BLOCK);
    }

    pub(super) fn finish_damage_page(
        &mut self,
        order: u64,
        disk: &Disk,
        page: Option<ListBlocksResponse>,
        (cases, orders): (&mut Cases, &mut Orders),
        now: Instant,
    ) {
        let Some(watch) = self.watches.get_mut(&disk.id) else { return };
        let Some(DamageList { reported, .. }) = watch.damage_list.take_if(|list| list.order == order) else { return };
        watch.damage_listed_at = now;
        let Some(page) = page else { return };
        for block in page.blocks.iter().filter_map(name) {
            if !cases.admits_flaw(block) {
                return;
            }
            if cases.get(block).is_none_or(|case| !case.flawed.contains(&disk.id)) {
                cases.open(block, now).flag(disk.id);
            }
        }
        match page.next {
            None => watch.known_damage = reported,
            Some(next) => {
                let order = list(disk, Purpose::ListDamage(disk.id), Some(next.into()), orders);
                watch.damage_list = Some(DamageList { order, reported });
            }
        }
    }
}

impl Audit {
    fn compare(&mut self, entry: Entry, cases: &mut Cases, now: Instant) {
        // Copies of earlier names are not in the map, and are not this audit's business.
        let mut copies = Vec::new();
        while let Some(held) = self.listed.pop_if(|block| block <= entry.id) {
            if held.block == entry.id {
                copies.push((held.disk, held.content == Some((entry.block.length, entry.block.checksum))));
            }
        }
        for disk in entry.holders().filter(|&disk| !copies.contains(&(disk, true))) {
            match self.listings.get_mut(&disk) {
                Some(_) if cases.admits_flaw(entry.id) => cases.open(entry.id, now).flag(disk),
                Some(listing) => listing.has_unnoted_flaws = true,
                None => {}
            }
        }
        for (disk, is_sound) in copies.into_iter().filter(|&(disk, _)| !entry.is_on(disk)) {
            match self.listings.get_mut(&disk) {
                Some(_) if cases.admits_spare(entry.id) => {
                    let case = cases.open(entry.id, now);
                    case.add_spare(disk, is_sound, false, now).is_sound = is_sound;
                    if is_sound && std::mem::take(&mut case.is_hopeless) {
                        case.retry_at = None;
                    }
                }
                Some(listing) => listing.has_unnoted_spares = true,
                None => {}
            }
        }
    }
}

fn name(listed: &ListedBlock) -> Option<BlockId> {
    Some(listed.block?.name?.into())
}

fn list(disk: &Disk, purpose: Purpose, start: Option<BlockId>, orders: &mut Orders) -> u64 {
    let damaged_only = matches!(purpose, Purpose::ListDamage(_));
    let start = start.filter(|&start| start != FIRST_BLOCK).map(Into::into);
    let request = ListBlocksRequest { disk_id: disk.id.0, start, damaged_only };
    orders.give(purpose, |_| Action::List(disk.address.clone(), request))
}
