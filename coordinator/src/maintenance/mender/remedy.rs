//! Chooses the disks that a block gains and loses, to meet the need that its diagnosis found.

use std::time::Instant;

use capstan_proto::ids::DiskId;
use rand::{Rng, seq::IndexedRandom};

use super::{
    Scene,
    cases::Case,
    diagnosis::{Diagnosis, MAX_HOLDERS, Need},
    jobs::Job,
    map::Entry,
    terrain::{Disk, spread, spread_gain},
};

/// A disk that is at its target still takes repairs as if it lacked this part of it, so that every disk helps.
const LEAST_REPAIR_NEED: f64 = 0.001;

/// The ways to meet a need.
pub(super) struct Options<'a> {
    vacated: Vec<DiskId>,
    /// Equally good for the spread. Empty if no copy is needed.
    destinations: Vec<&'a Disk>,
}

impl Scene<'_> {
    /// `None` if no disk can take the copy, or there is no need.
    pub(super) fn options<'a>(&'a self, entry: Entry, found: &Diagnosis<'a>) -> Option<Options<'a>> {
        let mut kept: Vec<_> = found.settled.iter().chain(&found.awaited).copied().collect();
        // What may become the only copy is ordered anew, which reads it, and mends it while that is possible.
        let sole_survivor = |vacated: &[DiskId]| {
            let stays = |disk: &&Disk| found.wanted == 1 && found.sound() > 1 && !vacated.contains(&disk.id);
            found.settled.iter().copied().filter(stays).collect()
        };
        let (vacated, least_gain) = match found.need {
            Need::Nothing | Need::Patience | Need::Switching => return None,
            Need::Homing => {
                let homes = found.empty_homes().filter_map(|id| self.terrain.working(id));
                let destinations: Vec<_> = homes.filter(|disk| self.can_take(disk, entry)).collect();
                let vacated = found.strays().take(usize::from(entry.block.disk_ids.len() >= MAX_HOLDERS)).collect();
                return (!destinations.is_empty()).then_some(Options { vacated, destinations });
            }
            Need::Shedding => {
                let vacated: Vec<_> = found.dispensable().collect();
                return Some(Options { destinations: sole_survivor(&vacated), vacated });
            }
            Need::Trimming => {
                let is_all_home = !found.homes.is_empty() && found.empty_homes().next().is_none();
                let vacated = if is_all_home { found.strays().collect() } else { vec![self.least_useful(found)?] };
                return Some(Options { destinations: sole_survivor(&vacated), vacated });
            }
            Need::Repair => (found.useless.first().or(found.forsaken.first()).copied(), 0),
            Need::Evacuation => (Some(found.leaving.first()?.id), 0),
            Need::Spreading => {
                let crowded = self.least_useful(found)?;
                kept = found.settled.iter().copied().filter(|disk| disk.id != crowded).collect();
                (Some(crowded), spread(&found.settled) - spread(&kept) + 1)
            }
        };
        let case = self.cases.get(entry.id);
        let mut best = ((least_gain, false, 0), Vec::new());
        for disk in self.terrain.members().filter(|disk| disk.is_working()) {
            let is_taken = entry.is_on(disk.id) && !found.useless.contains(&disk.id);
            if is_taken || !self.can_take(disk, entry) {
                continue;
            }
            let is_home = found.homes.contains(&disk.id) && case.is_none_or(|case| case.failures % 2 == 0);
            let rank = (spread_gain(kept.iter().copied(), disk), is_home, head_start(disk.id, case, entry));
            if rank > best.0 {
                best = (rank, Vec::new());
            }
            if rank == best.0 {
                best.1.push(disk);
            }
        }
        (!best.1.is_empty()).then(|| Options { vacated: vacated.into_iter().collect(), destinations: best.1 })
    }

    fn can_take(&self, disk: &Disk, entry: Entry) -> bool {
        head_start(disk.id, self.cases.get(entry.id), entry) == ADOPTION
            || self.ledger.has_room(disk, entry.block.length)
    }

    /// The holder, other than a home, whose loss leaves the best spread, and of those the fullest.
    fn least_useful(&self, found: &Diagnosis) -> Option<DiskId> {
        let holders = &found.settled;
        let worth = |disk: &Disk| {
            let others = holders.iter().copied().filter(|other| other.id != disk.id);
            (spread_gain(others, disk), -self.ledger.excess_bytes(disk) as i64)
        };
        holders.iter().filter(|disk| !found.homes.contains(&disk.id)).min_by_key(|disk| worth(disk)).map(|disk| disk.id)
    }

    /// Plans what a block needs, if it can be done now.
    pub(super) fn prescribe(&self, entry: Entry, found: &Diagnosis, now: Instant, rng: &mut impl Rng) -> Option<Job> {
        let urgency = found.urgency()?;
        let is_resting = self.cases.get(entry.id).is_some_and(|case| case.is_resting(now));
        let gives_up_a_sound_copy =
            found.need == Need::Trimming || found.need == Need::Shedding && found.sound() > found.settled.len();
        let awaits_its_turn = found.need == Need::Homing && found.is_restriping && self.horizon < Some(entry.id.blob);
        if self.jobs.get(entry.id).is_some()
            || awaits_its_turn
            || is_resting
            || gives_up_a_sound_copy && !found.settled.iter().all(|disk| self.auditor.vouches_for(disk))
        {
            return None;
        }
        let Options { vacated, mut destinations } = self.options(entry, found)?;
        let is_willing = |disk: &&Disk| !disk.is_slow && !self.jobs.is_shunned(disk.id, now);
        if destinations.iter().any(is_willing) {
            destinations.retain(is_willing);
        }
        // Drawing in proportion to need fills all disks at once, and gives each its part of every title.
        let need = |disk: &&Disk| {
            let least = self.ledger.account(disk).target_bytes * LEAST_REPAIR_NEED;
            (-self.ledger.excess_bytes(disk)).max(if urgency.is_repair() { least } else { 0.0 })
        };
        let emptiest = || destinations.iter().min_by_key(|disk| self.ledger.excess_bytes(disk) as i64);
        let to = destinations.choose_weighted(rng, need).ok().or_else(emptiest);
        Some(Job::new(entry, to.map(|disk| disk.id), &vacated, urgency))
    }
}

const ADOPTION: u8 = 2;

/// A sound copy that is there already is best, and next the place of a flawed one, which leaves the map as it is.
fn head_start(disk: DiskId, case: Option<&Case>, entry: Entry) -> u8 {
    match case {
        // A disk that has failed to mend its copy leaves every other attempt to the rest.
        Some(case) if entry.is_on(disk) => u8::from(case.failures % 2 == 0),
        Some(case) if case.spares.iter().any(|spare| spare.disk == disk && spare.is_sound) => ADOPTION,
        _ => 0,
    }
}
