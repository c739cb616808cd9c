//! Simulations, which are seeded and run in virtual time. `docs/reference/simulation.md` is the manual.
//!
//! The disk schedulers and the leader's placement, admission, router and matcher are the code that a real cluster runs.
//! Disks, clients, maintenance and the papers' baselines are modelled. The manual says which command uses what.

pub mod cluster;
pub mod compare;
mod histogram;
mod mechanism;
pub mod queues;
pub mod slots;

use std::{
    ops::RangeInclusive,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
};

use capstan_coordinator::{
    Headroom,
    model::{Machine, Model},
};
use capstan_proto::v1::{DiskProfile, Scheduler};

pub use self::histogram::Histogram;
use crate::PlanError;

/// The most disks in any run.
pub const MAX_DISKS: u32 = 4096;
/// The most reads, reports and the like in one command: about an hour of one processor.
const MAX_STEPS: f64 = 1e9;

/// A callback that is given each further fraction of the work as it is done.
pub type Progress<'a> = &'a (dyn Fn(f64) + Sync);

/// Does equal jobs on all processors. The results are in the jobs' order, however the work was divided.
fn in_parallel<J: Sync, R: Send>(jobs: &[J], progress: Progress, work: impl Fn(&J, Progress) -> R + Sync) -> Vec<R> {
    let (next, done) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    let worker = || {
        let mut indexes = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        while let Some(index) = indexes.next().filter(|&index| index < jobs.len()) {
            let result = work(&jobs[index], &|fraction| progress(fraction / jobs.len() as f64));
            done.lock().expect("no worker panics with the lock").push((index, result));
        }
    };
    let workers = thread::available_parallelism().map_or(1, usize::from).min(jobs.len());
    thread::scope(|scope| (0..workers).for_each(|_| drop(scope.spawn(worker))));
    let mut done = done.into_inner().expect("no worker panics with the lock");
    done.sort_by_key(|(index, _)| *index);
    done.into_iter().map(|(_, result)| result).collect()
}

/// A model of a leader whose disks each have a node of their own, as in the papers.
fn leader_of(disks: u32, profile: DiskProfile) -> Model {
    let machine =
        Machine { disks: 1, disk_bytes: 1 << 40, profile, scheduler: Scheduler::Fifo, link_bits_per_second: 0 };
    let mut model = Model::new(Headroom::None, 0);
    (0..disks).for_each(|_| model.add_node(&machine, 0.0));
    model
}

fn check_range<T: PartialOrd + std::fmt::Display>(
    what: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), PlanError> {
    let complaint = format!("{what} must be from {} to {}, not {value}", range.start(), range.end());
    PlanError::ensure(range.contains(&value), complaint)
}

fn check_steps(steps: f64, remedy: &str) -> Result<(), PlanError> {
    let complaint = format!("that would take about {steps:.1e} steps, and the limit is {MAX_STEPS:e}; {remedy}");
    PlanError::ensure(steps <= MAX_STEPS, complaint)
}
