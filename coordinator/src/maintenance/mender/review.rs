//! Sees each case through: mends flaws, and adopts spare copies or drops them once that is safe.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::{BlockId, DiskId},
    v1::DropBlocksRequest,
};
use rand::Rng;

use super::{
    Mender,
    cases::Case,
    diagnosis::{Diagnosis, Need},
    map::{Entry, Finder, Found},
    orders::{Action, Purpose},
};
use crate::consensus::kv::{KvError, View};

const STEP_CASES: usize = 256;
/// A case that cannot go on is looked at again after this long, and longer when there are many.
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);
const CASES_PER_INTERVAL: usize = 2048;

type Drops = BTreeMap<DiskId, Vec<BlockId>>;

impl Mender {
    pub(super) fn review_cases(&mut self, view: &dyn View, now: Instant, rng: &mut impl Rng) -> Result<(), KvError> {
        let (mut finder, mut drops) = (Finder::default(), Drops::new());
        let later = now + REVIEW_INTERVAL * (1 + self.cases.iter().len() / CASES_PER_INTERVAL) as u32;
        let mut outcome = Ok(());
        for _ in 0..STEP_CASES {
            let Some((block, mut case)) = self.cases.take_due(now) else { break };
            let is_in_hand = self.jobs.get(block).is_some() || case.drops > 0;
            match (!is_in_hand).then(|| finder.find(view, block)).transpose() {
                Ok(None) => self.cases.put_back(block, case, later),
                Ok(Some(Found::Current(entry))) => self.review(entry, case, &mut drops, later, now, rng),
                Ok(Some(Found::Passing)) => {}
                // Only what this leader itself put there. The rest may be all that is left of somebody's film.
                Ok(Some(Found::Unknown)) => {
                    case.flawed.clear();
                    case.spares.retain(|spare| spare.is_own && !self.terrain.has_lost(spare.disk));
                    if !case.spares.is_empty() {
                        self.cases.put_back(block, case, later);
                        self.drop_due_spares(block, &mut drops, now);
                    }
                }
                Err(error) => {
                    self.cases.put_back(block, case, later);
                    outcome = Err(error);
                    break;
                }
            }
        }
        for (disk, blocks) in drops {
            let address = self.terrain.disk(disk).map(|disk| disk.address.clone()).unwrap_or_default();
            let names = blocks.iter().map(|&block| block.into()).collect();
            self.orders.give(Purpose::Drop(disk, blocks), |fence| {
                Action::Drop(address, DropBlocksRequest { fence, disk_id: disk.0, blocks: names })
            });
        }
        outcome
    }

    fn review(
        &mut self,
        entry: Entry,
        mut case: Case,
        drops: &mut Drops,
        later: Instant,
        now: Instant,
        rng: &mut impl Rng,
    ) {
        // A disk that returns is audited anew.
        case.flawed.retain(|&disk| !self.terrain.has_lost(disk));
        for disk in case.flawed.extract_if(.., |disk| !entry.is_on(*disk)).collect::<Vec<_>>() {
            case.add_spare(disk, false, false, now).is_sound = false;
        }
        case.spares.retain(|spare| !entry.is_on(spare.disk) && !self.terrain.has_lost(spare.disk));
        self.cases.revision += u64::from(std::mem::take(&mut case.has_news));
        let found = Diagnosis::of(entry, Some(&case), &self.terrain);
        let is_awaiting_retry = case.failures > 0 && (case.is_resting(now) || found.urgency().is_some());
        if case.flawed.is_empty() && case.spares.is_empty() && !is_awaiting_retry {
            // A block on its way home goes straight on, so that the space of its old copies comes back soon.
            let goes_on = !found.homes.is_empty() && self.jobs.has_room_to_go_on(&self.terrain);
            if let Some(job) = goes_on.then(|| self.scene().prescribe(entry, &found, now, rng)).flatten() {
                self.take_on(entry.id, job);
            }
            return;
        }
        let times = || case.spares.iter().map(|spare| spare.due).chain(case.retry_at).filter(|&at| at > now);
        let is_only_waiting = found.urgency().is_none() && case.spares.iter().all(|spare| spare.due > now);
        let next = times().min().filter(|&at| at < later || is_only_waiting).unwrap_or(later);
        let vouched = found.settled.iter().chain(&found.leaving).filter(|disk| self.auditor.vouches_for(disk));
        let can_spare = vouched.count() >= found.required;
        // Spares that wait for an audit must not crowd out its findings. A later audit will find them again.
        if !can_spare && found.need == Need::Nothing && !self.cases.admits_spare(entry.id) {
            case.spares.iter().for_each(|spare| self.auditor.note_untidy(spare.disk, now));
            return;
        }
        self.cases.put_back(entry.id, case, next);

        let has_room = found.urgency().is_some_and(|urgency| self.jobs.has_room(&self.terrain, urgency));
        match has_room.then(|| self.scene().prescribe(entry, &found, now, rng)).flatten() {
            Some(job) => self.take_on(entry.id, job),
            None if can_spare => self.drop_due_spares(entry.id, drops, now),
            None => {}
        }
    }

    fn drop_due_spares(&mut self, block: BlockId, drops: &mut Drops, now: Instant) {
        let spares = self.cases.get(block).into_iter().flat_map(|case| &case.spares);
        let due = spares.filter(|spare| spare.due <= now && self.terrain.working(spare.disk).is_some());
        for disk in due.map(|spare| spare.disk).collect::<Vec<_>>() {
            drops.entry(disk).or_default().push(block);
            self.cases.open(block, now + REVIEW_INTERVAL).drops += 1;
        }
    }

    pub(super) fn finish_drop(&mut self, disk: DiskId, blocks: Vec<BlockId>, has_dropped: bool, now: Instant) {
        self.dropped_at = Some(now);
        for block in blocks {
            let case = self.cases.open(block, if has_dropped { now } else { now + REVIEW_INTERVAL });
            case.drops = case.drops.saturating_sub(1);
            if has_dropped {
                case.spares.retain(|spare| spare.disk != disk);
                case.flawed.retain(|&flawed| flawed != disk);
            }
        }
    }
}
