//! Sends each replicated read to the queue that will be done with it soonest.

use std::{collections::HashMap, time::Instant};

use capstan_proto::{
    ids::DiskId,
    v1::{DiskState, ReadChoice, Route},
};

use crate::fleet::{Disk, Fleet};

/// Work sent to a disk that its latest report cannot have counted.
struct Unreported {
    report: Option<Instant>,
    urgent_seconds: f64,
    total_seconds: f64,
}

#[derive(Default)]
pub(crate) struct Router {
    unreported: HashMap<DiskId, Unreported>,
}

/// Copies sort by this first, and by expected time among equals.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fitness {
    Up,
    Saturated,
    Slow,
    /// Perhaps only the leader has lost touch with it.
    Silent,
    Failed,
}

impl Router {
    pub(crate) fn route(&mut self, read: &ReadChoice, fleet: &Fleet, now: Instant) -> Route {
        let rank = |&id: &u32| match fleet.disk(DiskId(id)) {
            Some(disk) => (fitness(disk, now), self.wait_seconds(disk, read.bulk) + read_seconds(disk, read), id),
            None => (Fitness::Failed, 0.0, id),
        };
        let mut copies: Vec<_> = read.disk_ids.iter().map(rank).collect();
        copies.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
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
