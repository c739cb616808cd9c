//! Chooses the copy that each read goes to.
//!
//! A single read goes to the disk that would finish it soonest. A batch of chunked titles' reads is matched to the
//! disks' coming slots. Both go by the queues that the nodes last reported, plus the work routed since.

use std::{collections::HashMap, time::Instant};

use capstan_proto::{
    ids::DiskId,
    v1::{DiskState, ReadChoice, Route},
};
use capstan_scheduler::CostModel;

use super::matching::match_slot;
use crate::fleet::{Disk, Fleet};

/// The length of a slot on a disk that has no profile.
const LEAST_SLOT_SECONDS: f64 = 1e-6;
/// A disk is free in a slot if it is less than this part of a read behind the disk that is free first.
const BEHIND_READS: f64 = 0.99;
/// A batch is matched only this far ahead, since each slot looks at every waiting read while nodes' reports wait.
const MOST_SLOTS: usize = 32;

/// The work that was routed to a disk after its latest report. Without it, every read between two reports would go to
/// the same disk.
struct Unreported {
    report: Option<Instant>,
    urgent_seconds: f64,
    total_seconds: f64,
}

#[derive(Default)]
pub(crate) struct Router {
    unreported: HashMap<DiskId, Unreported>,
}

/// The health of a copy's disk. Copies sort by this first, and then by when they would finish the read.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fitness {
    Up,
    Saturated,
    Slow,
    /// The disk is not reporting, though perhaps only the leader has lost touch with it.
    Silent,
    Failed,
}

/// A copy's fitness, the seconds until its disk would finish the read, and the disk's id.
type Ranked = (Fitness, f64, u32);

impl Router {
    pub(crate) fn route(&mut self, read: &ReadChoice, fleet: &Fleet, now: Instant) -> Route {
        let copies = self.rank(read, fleet, now);
        self.commit(read, copies, fleet)
    }

    /// Routes a batch by filling the disks' slots one after another. A disk's first slot begins when its queue ends.
    /// Reads that are left after `MOST_SLOTS` go to the shortest queue.
    pub(crate) fn route_together(&mut self, reads: &[ReadChoice], fleet: &Fleet, now: Instant) -> Vec<Route> {
        let mut routes = vec![Route::default(); reads.len()];
        let mut waiting: Vec<_> = (0..reads.len()).filter(|&index| !reads[index].disk_ids.is_empty()).collect();
        for _ in 0..MOST_SLOTS {
            let ranked: Vec<_> = waiting.iter().map(|&index| self.rank(&reads[index], fleet, now)).collect();
            // Disks do not work in step, so the next slot is defined by the read that could be finished soonest.
            let soonest = waiting.iter().zip(&ranked).min_by(|a, b| a.1[0].1.total_cmp(&b.1[0].1));
            let Some((soonest, copies)) = soonest else { break };
            let (_, done, disk) = copies[0];
            let slot = fleet.disk(DiskId(disk)).map_or(0.0, |disk| read_seconds(disk, &reads[*soonest]));
            let slot = slot.max(LEAST_SLOT_SECONDS);
            let free_disks = |copies: &Vec<Ranked>| -> Vec<u32> {
                // A read may use any copy that is as healthy as its best one and whose disk is free in this slot.
                let is_free = |copy: &&Ranked| copy.0 == copies[0].0 && copy.1 <= done + BEHIND_READS * slot;
                copies.iter().filter(is_free).map(|copy| copy.2).collect()
            };
            let free: Vec<_> = ranked.iter().map(free_disks).collect();
            let wants: Vec<_> =
                waiting.iter().zip(&free).map(|(&index, free)| (class(&reads[index], slot), free.as_slice())).collect();
            let matched = match_slot(&wants);
            for ((index, mut copies), disk) in std::mem::take(&mut waiting).into_iter().zip(ranked).zip(matched) {
                if let Some(disk) = disk {
                    copies.sort_by_key(|&(.., id)| id != disk);
                    // The matched disk goes first. The other copies keep their order, as the client's fallbacks.
                    routes[index] = self.commit(&reads[index], copies, fleet);
                } else {
                    waiting.push(index);
                }
            }
        }
        // The reads with the fewest copies go first, so that the others can even the queues out.
        waiting.sort_by_key(|&index| reads[index].disk_ids.len());
        waiting.into_iter().for_each(|index| routes[index] = self.route(&reads[index], fleet, now));
        routes
    }

    /// Ranks the copies of a read, best first.
    fn rank(&mut self, read: &ReadChoice, fleet: &Fleet, now: Instant) -> Vec<Ranked> {
        let rank = |&id: &u32| match fleet.disk(DiskId(id)) {
            Some(disk) => (fitness(disk, now), self.wait_seconds(disk, read.bulk) + read_seconds(disk, read), id),
            None => (Fitness::Failed, 0.0, id),
        };
        let mut copies: Vec<_> = read.disk_ids.iter().map(rank).collect();
        copies.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        copies
    }

    /// Counts the read as sent to the first of `copies`.
    fn commit(&mut self, read: &ReadChoice, copies: Vec<Ranked>, fleet: &Fleet) -> Route {
        if let Some(chosen) = copies.first().and_then(|&(.., id)| fleet.disk(DiskId(id))) {
            let unreported = self.unreported(chosen);
            unreported.total_seconds += read_seconds(chosen, read);
            if !read.bulk {
                unreported.urgent_seconds += read_seconds(chosen, read);
            }
        }
        Route {
            usable: copies.iter().filter(|(fitness, ..)| *fitness <= Fitness::Saturated).count() as u32,
            disk_ids: copies.into_iter().map(|(.., id)| id).collect(),
        }
    }

    /// How long a new read would wait. A stream's read overtakes bulk work, so it waits only for the urgent work.
    fn wait_seconds(&mut self, disk: &Disk, is_bulk: bool) -> f64 {
        let (queue, unreported) = (disk.report.queue.unwrap_or_default(), self.unreported(disk));
        if is_bulk {
            f64::from(queue.total_work_us) / 1e6 + unreported.total_seconds
        } else {
            f64::from(queue.urgent_work_us) / 1e6 + unreported.urgent_seconds
        }
    }

    fn unreported(&mut self, disk: &Disk) -> &mut Unreported {
        let none = || Unreported { report: disk.reported_at, urgent_seconds: 0.0, total_seconds: 0.0 };
        let unreported = self.unreported.entry(disk.id).or_insert_with(none);
        if unreported.report != disk.reported_at {
            *unreported = none();
        }
        unreported
    }
}

/// Returns a read's class for matching. Starts and fast scans are class 0, and the other reads go by the number of
/// slots until their deadlines.
fn class(read: &ReadChoice, slot_seconds: f64) -> u32 {
    let priority = read.priority.unwrap_or_default();
    if priority.first { 0 } else { (1.0 + f64::from(priority.due_ms) / 1e3 / slot_seconds) as u32 }
}

fn fitness(disk: &Disk, now: Instant) -> Fitness {
    match disk.state(now) {
        DiskState::Up if disk.report.queue.is_some_and(|queue| queue.saturated) => Fitness::Saturated,
        DiskState::Up => Fitness::Up,
        DiskState::Slow => Fitness::Slow,
        DiskState::Down | DiskState::Unspecified => Fitness::Silent,
        DiskState::Failed => Fitness::Failed,
    }
}

fn read_seconds(disk: &Disk, read: &ReadChoice) -> f64 {
    disk.profile().map_or(0.0, |profile| profile.read_seconds(read.length))
}
