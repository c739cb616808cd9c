//! Plans the job for a block in need: chooses the disk that gains a copy and the disks that lose one.

use std::{cmp::Reverse, time::Instant};

use capstan_proto::ids::DiskId;
use rand::{Rng, seq::IndexedRandom};

use super::{
    group::GroupHealth,
    health::{BlockHealth, MAX_HOLDERS, Need},
    inventory::{Disk, spread, spread_gain},
    jobs::Job,
    map::Entry,
    mismatches::Mismatch,
    state::State,
};

/// A disk that is at its target still takes repairs as if it lacked this fraction of it, so that every disk helps.
const LEAST_REPAIR_NEED: f64 = 0.001;

/// The ways to meet a need.
pub(super) struct Options<'a> {
    vacated: Vec<DiskId>,
    /// The disks that tie for the best place for a new copy. Empty if no copy is needed.
    destinations: Vec<&'a Disk>,
}

/// Whether a job that vacates these disks gives a member of a group another primary.
fn replaces_primary(entry: Entry, health: &BlockHealth, vacated: &[DiskId]) -> bool {
    let stays = |id: &DiskId| health.staying.iter().chain(&health.awaited).any(|disk| disk.id == *id);
    let first = entry.holders().find(|id| stays(id) || vacated.contains(id));
    health.binding_group(entry).is_some() && first.is_none_or(|first| vacated.contains(&first))
}

impl State {
    /// The ways to meet a block's need. `None` if no disk can take the copy, or if there is nothing to do.
    pub(super) fn options<'a>(&'a self, entry: Entry, health: &BlockHealth<'a>) -> Option<Options<'a>> {
        let mut kept: Vec<_> = health.staying.iter().chain(&health.awaited).copied().collect();
        // A copy that is about to become the only one is made the destination. Its disk then reads it, and repairs it
        // while the other copies still exist.
        let sole_survivor = |vacated: &[DiskId]| {
            let stays = |disk: &&Disk| health.wanted == 1 && health.sound() > 1 && !vacated.contains(&disk.id);
            health.staying.iter().copied().filter(stays).collect()
        };
        let (vacated, least_gain) = match health.need {
            Need::Nothing | Need::Waiting | Need::Switching | Need::Encoding | Need::Dissolving => return None,
            Need::MovingHome => {
                let homes = health.empty_homes().filter_map(|id| self.inventory.working(id));
                let destinations: Vec<_> = homes.filter(|disk| self.can_take(disk, entry)).collect();
                let vacated = health.misplaced().take(usize::from(entry.block.disk_ids.len() >= MAX_HOLDERS)).collect();
                return (!destinations.is_empty()).then_some(Options { vacated, destinations });
            }
            Need::Unmapping => {
                let vacated: Vec<_> = health.to_unmap().collect();
                return Some(Options { destinations: sole_survivor(&vacated), vacated });
            }
            Need::Trimming if health.binding_group(entry).is_some() => {
                let vacated: Vec<_> = health.staying[health.wanted..].iter().map(|disk| disk.id).collect();
                return Some(Options { destinations: sole_survivor(&vacated), vacated });
            }
            Need::Spreading if health.binding_group(entry).is_some() => (Some(health.staying[0].id), 0),
            Need::Trimming => {
                let is_all_home = !health.homes.is_empty() && health.empty_homes().next().is_none();
                let vacated = if is_all_home { health.misplaced().collect() } else { vec![self.least_useful(health)?] };
                return Some(Options { destinations: sole_survivor(&vacated), vacated });
            }
            Need::Repair => (health.unusable.first().or(health.unreadable.first()).copied(), 0),
            Need::Draining => (Some(health.leaving.first()?.id), 0),
            Need::Spreading => {
                let redundant = self.least_useful(health)?;
                kept = health.staying.iter().copied().filter(|disk| disk.id != redundant).collect();
                (Some(redundant), spread(&health.staying) - spread(&kept) + 1)
            }
        };
        if let Some(group) = health.group.as_ref().filter(|_| replaces_primary(entry, health, vacated.as_slice())) {
            let destinations = self.places_in_group(entry, health, group);
            return (!destinations.is_empty())
                .then(|| Options { vacated: vacated.into_iter().collect(), destinations });
        }
        let mismatch = self.mismatches.get(entry.id);
        let mut best = ((least_gain, false, Existing::Nothing), Vec::new());
        for disk in self.inventory.members().filter(|disk| disk.is_working()) {
            let is_taken = entry.is_on(disk.id) && !health.unusable.contains(&disk.id);
            if is_taken || !self.can_take(disk, entry) {
                continue;
            }
            // After a failure, every other attempt ignores the homes, in case a home is what fails.
            let is_home = health.homes.contains(&disk.id) && mismatch.is_none_or(|mismatch| mismatch.failures % 2 == 0);
            // Surviving failures comes first, then the layout, and then saving work.
            let rank = (spread_gain(kept.iter().copied(), disk), is_home, existing_copy(disk.id, mismatch, entry));
            if rank > best.0 {
                best = (rank, Vec::new());
            }
            if rank == best.0 {
                best.1.push(disk);
            }
        }
        (!best.1.is_empty()).then(|| Options { vacated: vacated.into_iter().collect(), destinations: best.1 })
    }

    /// The disks that tie for the best place for a member's primary.
    fn places_in_group<'a>(&'a self, entry: Entry, health: &BlockHealth, group: &GroupHealth) -> Vec<&'a Disk> {
        // Several members may be on their way at once, so each is counted where it is going. It may never get there,
        // so the disk that it is leaving stays out of the question too.
        let going_to = |id| self.jobs.get(id).and_then(|job| job.to.filter(|to| job.new.first() == Some(to)));
        let places =
            group.others.iter().filter_map(|it| going_to(it.id).and_then(|to| self.inventory.disk(to)).or(it.disk));
        let (planned, present) = (places.map(|disk| disk.candidate).collect::<Vec<_>>(), group.places());
        let to_beat = (health.need == Need::Spreading).then(|| group.crowding_among(health.staying[0], &planned));
        let (mismatch, mut ranked) = (self.mismatches.get(entry.id), Vec::new());
        for disk in self.inventory.members().filter(|disk| disk.is_working()) {
            let crowding = group.crowding_among(disk, &planned);
            let is_free = !crowding.shares_a_disk() && present.iter().all(|other| other.disk != disk.id);
            if is_free && to_beat.is_none_or(|to_beat| crowding < to_beat) && self.can_take(disk, entry) {
                ranked.push(((Reverse(crowding), existing_copy(disk.id, mismatch, entry)), disk));
            }
        }
        let best = ranked.iter().map(|&(rank, _)| rank).max();
        ranked.into_iter().filter(|&(rank, _)| Some(rank) == best).map(|(_, disk)| disk).collect()
    }

    /// Whether another member of the block's group has a job.
    pub(super) fn is_group_busy(&self, health: &BlockHealth) -> bool {
        health.group.iter().flat_map(|group| &group.others).any(|other| self.jobs.get(other.id).is_some())
    }

    fn can_take(&self, disk: &Disk, entry: Entry) -> bool {
        existing_copy(disk.id, self.mismatches.get(entry.id), entry) == Existing::SoundCopy
            || self.space.has_room(disk, entry.block.length)
    }

    /// The holder that contributes least to the spread, and of those the fullest. A home is never chosen.
    fn least_useful(&self, health: &BlockHealth) -> Option<DiskId> {
        let holders = &health.staying;
        let worth = |disk: &Disk| {
            let others = holders.iter().copied().filter(|other| other.id != disk.id);
            (spread_gain(others, disk), -self.space.excess_bytes(disk) as i64)
        };
        holders
            .iter()
            .filter(|disk| !health.homes.contains(&disk.id))
            .min_by_key(|disk| worth(disk))
            .map(|disk| disk.id)
    }

    /// Plans the job that a block needs, if that can be done now. A sound copy is given up only once the disks of the
    /// remaining copies have been audited.
    pub(super) fn plan_job(&self, entry: Entry, health: &BlockHealth, now: Instant, rng: &mut impl Rng) -> Option<Job> {
        let urgency = health.urgency()?;
        let is_on_hold = self.mismatches.get(entry.id).is_some_and(|mismatch| mismatch.is_on_hold(now));
        let gives_up_a_sound_copy =
            health.need == Need::Trimming || health.need == Need::Unmapping && health.sound() > health.staying.len();
        let awaits_space =
            health.need == Need::MovingHome && health.is_restriping && self.restripe_limit < Some(entry.id.blob);
        if self.jobs.get(entry.id).is_some()
            || awaits_space
            || health.need == Need::Spreading && self.is_group_busy(health)
            || is_on_hold
            || gives_up_a_sound_copy && !health.staying.iter().all(|disk| self.auditor.is_verified(disk))
        {
            return None;
        }
        let Options { mut vacated, mut destinations } = self.options(entry, health)?;
        let is_preferred = |disk: &&Disk| !disk.is_slow && !self.jobs.is_backed_off(disk.id, now);
        if destinations.iter().any(is_preferred) {
            destinations.retain(is_preferred);
        }
        if !self.follow_copyset(entry, health, &mut vacated, &mut destinations) {
            return None;
        }
        // Drawing in proportion to need fills all disks at once, and gives each disk its share of every title.
        let need = |disk: &&Disk| {
            let least = self.space.of(disk).target_bytes * LEAST_REPAIR_NEED;
            (-self.space.excess_bytes(disk)).max(if urgency.is_repair() { least } else { 0.0 })
        };
        let emptiest = || destinations.iter().min_by_key(|disk| self.space.excess_bytes(disk) as i64);
        let to = destinations.choose_weighted(rng, need).ok().or_else(emptiest);
        let job = Job::new(entry, to.map(|disk| disk.id), &vacated, urgency);
        Some(if replaces_primary(entry, health, &vacated) { job.for_primary() } else { job })
    }
}

/// What a disk already has of a block, from least to most helpful.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Existing {
    Nothing,
    /// Rewriting a bad copy in place leaves the map as it is.
    BadCopy,
    /// A sound copy that is not in the map can be adopted without copying anything.
    SoundCopy,
}

fn existing_copy(disk: DiskId, mismatch: Option<&Mismatch>, entry: Entry) -> Existing {
    match mismatch {
        // If a disk has failed to repair its own copy, it is preferred on only every other attempt.
        Some(mismatch) if entry.is_on(disk) && mismatch.failures % 2 == 1 => Existing::Nothing,
        Some(_) if entry.is_on(disk) => Existing::BadCopy,
        Some(mismatch) if mismatch.unmapped.iter().any(|copy| copy.disk == disk && copy.is_sound) => {
            Existing::SoundCopy
        }
        _ => Existing::Nothing,
    }
}
