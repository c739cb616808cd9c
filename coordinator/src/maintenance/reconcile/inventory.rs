//! The disks as maintenance sees them: which work, which are waited for, and what share of the copies each should hold.
//! The *members* are the disks that should hold a share.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    time::{Duration, Instant},
};

use capstan_parity::MAX_GROUP_WIDTH;
use capstan_proto::{
    ids::DiskId,
    limits::MAX_COPIES,
    v1::{DiskAddress, DiskState},
};

use super::crowding::Crowding;
use crate::{
    fleet::{self, Fleet},
    placement::{self, Candidate, Copysets, LONG_RUN_BLOCKS, Ring},
};

/// How long a disk has to recover once its node reports it as failed.
pub(super) const FAILURE_TIMEOUT: Duration = Duration::from_secs(10);
/// A file system's free space wavers, so shares follow a capacity only once it has changed by one part in this many.
const CAPACITY_TOLERANCE: u64 = 200;

/// A figure for each number of copies that a block may want. A parity group lies on its disks as one block would with a
/// copy for each member, and is counted so.
pub(super) type ByCopies = [f64; MAX_GROUP_WIDTH + 1];
const _: () = assert!(MAX_GROUP_WIDTH >= MAX_COPIES as usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Availability {
    Working,
    /// The disk's copies cannot be read, but are not replaced yet.
    Away,
    Gone,
}

/// A disk's damaged copies, and how many it has ever found. The first number alone would hide a copy that is found just
/// as another is repaired.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Damage {
    pub(super) blocks: u64,
    pub(super) findings: u64,
}

pub(super) struct Disk {
    pub(super) id: DiskId,
    /// Where the disk is, and the capacity that its share is based on.
    pub(super) candidate: Candidate,
    pub(super) address: String,
    pub(super) availability: Availability,
    pub(super) is_draining: bool,
    pub(super) is_slow: bool,
    pub(super) free_bytes: u64,
    pub(super) write_bytes_per_second: f64,
    pub(super) urgent_work_us: u32,
    pub(super) opening_id: u64,
    pub(super) damage: Damage,
    /// The fraction of all blocks that should have a copy on this disk.
    pub(super) shares: ByCopies,
    away_since: Option<Instant>,
    failed_since: Option<Instant>,
}

impl Disk {
    pub(super) fn is_working(&self) -> bool {
        self.availability == Availability::Working
    }

    /// Whether the disk should hold a share of the copies.
    pub(super) fn is_member(&self) -> bool {
        !self.is_draining && self.availability != Availability::Gone
    }

    /// The disk's share of so many bytes of blocks.
    pub(super) fn share_of(&self, bytes: &ByCopies) -> f64 {
        self.shares.iter().zip(bytes).map(|(share, bytes)| share * bytes).sum()
    }

    pub(super) fn locate(&self) -> DiskAddress {
        DiskAddress {
            disk_id: self.id.0,
            node_id: self.candidate.site.node.0,
            address: self.address.clone(),
            ..DiskAddress::default()
        }
    }
}

#[derive(Default)]
pub(super) struct Inventory {
    disks: BTreeMap<DiskId, Disk>,
    pub(super) repair_after: Duration,
    /// The disks that an earlier leader gave up on. This is used only for the first look at the fleet.
    inherited_gone: Vec<u32>,
    /// Every node that is up has had time to report.
    pub(super) is_known: bool,
    /// Rises whenever a disk comes or goes, or changes its site, availability, capacity or draining.
    pub(super) revision: u64,
    /// Identifies the members and their sites. Never 0.
    pub(super) fingerprint: u64,
    pub(super) active_disks: usize,
    /// The ring of the members.
    pub(super) ring: Ring,
    /// The answers of `least_crowding` for the present members.
    least_crowding: RefCell<BTreeMap<(usize, u32, bool), Crowding>>,
    /// The copysets that titles would be given on the members.
    pub(super) copysets: Copysets,
}

impl Inventory {
    pub(super) fn new(repair_after: Duration, inherited_gone: Vec<u32>) -> Self {
        Self { repair_after, inherited_gone, ..Self::default() }
    }

    pub(super) fn observe(&mut self, fleet: &Fleet, now: Instant) {
        // When no disk at all answers, the power or the network is out. The wait for each disk begins once that ends.
        let is_outage = !fleet.disks().any(|disk| disk.is_readable(now));
        let mut has_changed = self.revision == 0 || self.disks.len() != fleet.disks().len();
        let mut old_disks = std::mem::take(&mut self.disks);
        for seen in fleet.disks() {
            let old = old_disks.remove(&seen.id);
            let disk = self.updated(seen, old.as_ref(), fleet, is_outage, now);
            if disk.availability == Availability::Gone && !disk.is_draining && old.as_ref().is_some_and(Disk::is_member)
            {
                tracing::warn!(disk = %disk.id, node = disk.address, "the disk is gone; its copies will be replaced");
            }
            let facts = |disk: &Disk| (disk.candidate, disk.availability, disk.is_draining);
            has_changed |= old.is_none_or(|old| facts(&old) != facts(&disk));
            self.disks.insert(seen.id, disk);
        }
        self.inherited_gone.clear();
        self.is_known |= !fleet.is_warming_up(now);
        if has_changed {
            self.recompute();
        }
    }

    fn updated(&self, seen: &fleet::Disk, old: Option<&Disk>, fleet: &Fleet, is_outage: bool, now: Instant) -> Disk {
        let (state, is_working) = (seen.state(now), seen.is_readable(now));
        let away_since = (!is_working && !is_outage).then(|| old.and_then(|old| old.away_since).unwrap_or(now));
        let failed_since = (state == DiskState::Failed).then(|| old.and_then(|old| old.failed_since).unwrap_or(now));
        let has_lasted = |since: Option<Instant>, wait| since.is_some_and(|since| now.duration_since(since) >= wait);
        let is_gone = old
            .map_or(self.inherited_gone.contains(&seen.id.0), |old| old.availability == Availability::Gone)
            || has_lasted(away_since, self.repair_after)
            || has_lasted(failed_since, FAILURE_TIMEOUT);
        let candidate = Candidate::of(seen, fleet);
        let is_near = |&old: &u64| old.abs_diff(candidate.capacity_bytes) <= old / CAPACITY_TOLERANCE;
        let kept_bytes = old.map(|old| old.candidate.capacity_bytes).filter(is_near);
        Disk {
            id: seen.id,
            candidate: Candidate { capacity_bytes: kept_bytes.unwrap_or(candidate.capacity_bytes), ..candidate },
            address: fleet.node(seen.node).map(|node| node.address.clone()).unwrap_or_default(),
            availability: match (is_working, is_gone) {
                (true, _) => Availability::Working,
                (false, false) => Availability::Away,
                (false, true) => Availability::Gone,
            },
            is_draining: seen.is_draining,
            is_slow: state == DiskState::Slow,
            free_bytes: seen.free_bytes(),
            write_bytes_per_second: seen.profile().map_or(f64::INFINITY, |profile| profile.write_bytes_per_second),
            urgent_work_us: seen.report.queue.unwrap_or_default().urgent_work_us,
            opening_id: seen.report.opening_id,
            damage: Damage { blocks: seen.report.damaged_blocks, findings: seen.report.damage_findings },
            shares: old.map(|old| old.shares).unwrap_or_default(),
            away_since,
            failed_since,
        }
    }

    fn recompute(&mut self) {
        let members: Vec<_> = self.members().map(|disk| disk.candidate).collect();
        self.revision += 1;
        self.least_crowding.take();
        self.active_disks = self.disks().filter(|disk| !disk.is_draining).count();
        self.fingerprint = placement::fingerprint_of(&members);
        self.ring = Ring::new(members.clone());
        self.copysets = Copysets::new(members.clone());
        self.disks.values_mut().for_each(|disk| disk.shares = ByCopies::default());
        for copies in (1..=MAX_GROUP_WIDTH).filter(|_| !members.is_empty()) {
            for quota in placement::long_run_quotas(&members, &[], copies.min(members.len()) as u64) {
                let share = quota.copies as f64 / LONG_RUN_BLOCKS as f64;
                self.disks.entry(quota.disk).and_modify(|disk| disk.shares[copies] = share);
            }
        }
    }

    /// The best spread that the members allow a parity group, or that they would if the disks that are gone returned.
    pub(super) fn least_crowding(&self, width: usize, tolerance: u32, counts_gone: bool) -> Crowding {
        *self.least_crowding.borrow_mut().entry((width, tolerance, counts_gone)).or_insert_with(|| {
            let disks = self.disks().filter(|disk| disk.is_member() || counts_gone && !disk.is_draining);
            Crowding::least(&disks.map(|disk| disk.candidate).collect::<Vec<_>>(), width, tolerance)
        })
    }

    /// `None` for a disk that was removed.
    pub(super) fn disk(&self, id: DiskId) -> Option<&Disk> {
        self.disks.get(&id)
    }

    pub(super) fn working(&self, id: DiskId) -> Option<&Disk> {
        self.disk(id).filter(|disk| disk.is_working())
    }

    /// Whether a disk is gone or was removed.
    pub(super) fn has_lost(&self, id: DiskId) -> bool {
        self.disk(id).is_none_or(|disk| disk.availability == Availability::Gone)
    }

    pub(super) fn disks(&self) -> impl Iterator<Item = &Disk> {
        self.disks.values()
    }

    pub(super) fn members(&self) -> impl Iterator<Item = &Disk> {
        self.disks().filter(|disk| disk.is_member())
    }

    pub(super) fn awaits_a_member(&self) -> bool {
        self.members().any(|disk| !disk.is_working())
    }

    pub(super) fn gone_disk_ids(&self) -> Vec<u32> {
        self.disks().filter(|disk| disk.availability == Availability::Gone).map(|disk| disk.id.0).collect()
    }
}

/// How widely these disks are spread: the number of their devices, plus that of their nodes, plus that of their
/// domains.
pub(super) fn spread(disks: &[&Disk]) -> usize {
    disks.iter().enumerate().map(|(at, disk)| spread_gain(disks[..at].iter().copied(), disk)).sum()
}

/// What a further disk adds to the `spread` of the others.
pub(super) fn spread_gain<'a>(others: impl Iterator<Item = &'a Disk>, disk: &Disk) -> usize {
    let shared = |other: &Disk| {
        let (a, b) = (other.candidate, disk.candidate);
        usize::from(a.device == b.device) + usize::from(a.site == b.site) + usize::from(a.site.domain == b.site.domain)
    };
    3 - others.map(shared).max().unwrap_or(0)
}
