//! The delay of reads of randomly placed blocks, after section 3.2 of Santos, Muntz and Ribeiro-Neto's "Comparing
//! Random Data Allocation and Data Striping in Multimedia Servers".
//!
//! Reads arrive evenly. The leader's router chooses between two copies, and a node's `fifo` scheduler orders each disk.

use std::f64::consts::TAU;

use capstan_proto::{
    limits::CHUNK_BYTES,
    timing::REPORT_INTERVAL,
    v1::{self, DiskKind, DiskProfile, QueueReport, ReadChoice},
};
use capstan_scheduler::{Class, Next, Request, Scheduler};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{Histogram, MAX_DISKS, MAX_STEPS, Progress, check_range, in_parallel, leader_of};
use crate::{
    PlanError,
    plot::{Axis, Chart},
};

/// The probability with which a read may exceed the delay bound.
pub const MISS_CHANCE: f64 = 1e-6;
/// At a load nearer to 1, the queues would not settle within any run.
const MAX_LOAD: f64 = 0.99;
/// The standard deviation of a service time over its mean: the paper's, for blocks of 128 KB.
const SPREAD: f64 = 0.147;
/// The mean service time. Delays are reported as multiples of it, so its value does not matter.
const SERVICE_SECONDS: f64 = 1.0 / 32.0;
/// The time from a read's arrival to its deadline, which `fifo` ignores.
const NOTICE_SECONDS: f64 = 1.0;
/// A long run is made of independent parts with at least this many reads.
const PART_REQUESTS: u64 = 10_000_000;
/// The number of bursts of long delays that make a point on the tail reliable.
const TRUSTED_BURSTS: f64 = 100.0;
const PROGRESS_REQUESTS: u64 = 1 << 16;

/// Disks under an even flow of random reads.
#[derive(Clone, Copy, Debug)]
pub struct Queues {
    /// How many disks.
    pub disks: u32,
    /// The fraction of their time that the reads take.
    pub load: f64,
    /// The fraction of blocks that have a second copy.
    pub replication: f64,
    /// How many reads.
    pub requests: u64,
    /// The seed of all random choices.
    pub seed: u64,
}

impl Queues {
    /// The time from each read's arrival to its end, in mean service times.
    pub fn run(&self, progress: Progress) -> Result<Histogram, PlanError> {
        self.check()?;
        let (count, mut seeds) = ((self.requests / PART_REQUESTS).max(1), StdRng::seed_from_u64(self.seed));
        let part = |index| Self { requests: (self.requests + index) / count, seed: seeds.random(), ..*self };
        let parts: Vec<_> = (0..count).map(part).collect();
        Ok(in_parallel(&parts, progress, Self::delays).into_iter().reduce(Histogram::merged).expect("there is a part"))
    }

    pub(super) fn check(&self) -> Result<(), PlanError> {
        check_range("the number of disks", self.disks, 1..=MAX_DISKS)?;
        check_range("the load", self.load, 0.01..=MAX_LOAD)?;
        check_range("the fraction of blocks with a second copy", self.replication, 0.0..=1.0)?;
        check_range("the number of requests", self.requests, 1..=MAX_STEPS as u64)?;
        PlanError::ensure(self.disks > 1 || self.replication == 0.0, "a second copy needs at least 2 disks")
    }

    pub(super) fn delays(&self, progress: Progress) -> Histogram {
        let rate = f64::from(CHUNK_BYTES) / SERVICE_SECONDS;
        let mut profile =
            DiskProfile { read_bytes_per_second: rate, write_bytes_per_second: rate, ..Default::default() };
        profile.set_kind(DiskKind::Rotational);
        let mut disks: Vec<_> = (0..self.disks).map(|_| Disk::new(profile.clone())).collect();
        let mut leader = leader_of(self.disks, profile);
        let (rng, mut delays) = (&mut StdRng::seed_from_u64(self.seed), Histogram::new(0.01));
        let mut read = ReadChoice { disk_ids: vec![0; 2], length: CHUNK_BYTES, ..Default::default() };
        let gap = SERVICE_SECONDS / self.load / f64::from(self.disks);
        for id in 1..=self.requests {
            let (now, mut chosen) = (id as f64 * gap, rng.random_range(1..=self.disks));
            if rng.random_bool(self.replication) {
                let other = (chosen - 1 + rng.random_range(1..self.disks)) % self.disks + 1;
                read.disk_ids.copy_from_slice(&[chosen, other]);
                for id in [chosen, other] {
                    let disk = &mut disks[id as usize - 1];
                    disk.work_until(now, &mut delays, rng);
                    if let Some(report) = disk.report_if_due(now) {
                        leader.report(id, |_| Some(report), now);
                    }
                }
                chosen = leader.route(&read, now).disk_ids[0];
                disks[chosen as usize - 1].known_reads += 1;
            }
            let disk = &mut disks[chosen as usize - 1];
            disk.work_until(now, &mut delays, rng);
            disk.push(id, now);
            if id % PROGRESS_REQUESTS == 0 {
                progress(PROGRESS_REQUESTS as f64 / self.requests as f64);
            }
        }
        disks.iter_mut().for_each(|disk| disk.work_until(f64::INFINITY, &mut delays, rng));
        delays
    }
}

/// The delay that a read exceeds with the probability [`MISS_CHANCE`].
///
/// Long delays come in bursts, so the longest 20 of 20 million may all be from one burst, and are then a poor guide.
/// The tail is therefore read where it still has enough bursts, and continued at the slope that it has there.
pub fn delay_bound(delays: &Histogram) -> f64 {
    // The delay over which the chance falls by a factor of e, on the way down to `chance`.
    let scale = |chance: f64| (delays.bound(chance) - delays.bound(100.0 * chance)) / 100_f64.ln();
    // A queue's length is a random walk, so a burst lasts for about the square of that scale in reads.
    let burst_reads = 1.0 + scale(1e-3).powi(2);
    let trusted = (TRUSTED_BURSTS * burst_reads / delays.count() as f64).clamp(MISS_CHANCE, 1e-3);
    delays.bound(trusted) + scale(trusted) * (trusted / MISS_CHANCE).ln()
}

/// The chance that a read takes longer than each delay.
pub fn tail(delays: &Histogram) -> Chart {
    let chances = (1..).map(|step| 10_f64.powf(f64::from(step) / -4.0));
    let points = chances.take_while(|chance| chance * delays.count() as f64 >= 1.0).map(|it| (delays.bound(it), it));
    let (x, y) = (Axis::linear("Delay, in mean service times"), Axis::logarithmic("Chance of a longer one"));
    Chart::new("The delay of a read", x, y).line("reads", points)
}

/// Disks do not affect each other, so each is brought up to date only when it is looked at.
struct Disk {
    scheduler: Scheduler,
    waiting: u32,
    free_at: f64,
    /// The length of the queue as the leader knows it, and the time at which the next report is due regardless.
    known_reads: u32,
    reports_at: f64,
}

impl Disk {
    fn new(profile: DiskProfile) -> Self {
        Self {
            scheduler: Scheduler::new(v1::Scheduler::Fifo, profile, 1 << 40),
            waiting: 0,
            free_at: 0.0,
            known_reads: 0,
            reports_at: 0.0,
        }
    }

    fn push(&mut self, id: u64, now: f64) {
        self.scheduler.push(Request::new(id, Class::Stream, now + NOTICE_SECONDS, 0.0, CHUNK_BYTES), now);
        (self.waiting, self.free_at) = (self.waiting + 1, self.free_at.max(now));
    }

    fn work_until(&mut self, now: f64, delays: &mut Histogram, rng: &mut StdRng) {
        while self.waiting > 0 && self.free_at <= now {
            let Next::Serve(read) = self.scheduler.next(self.free_at) else { unreachable!("fifo never idles") };
            // The Box-Muller transform gives a standard normal value.
            let normal = (-2.0 * (1.0 - rng.random::<f64>()).ln()).sqrt() * (TAU * rng.random::<f64>()).cos();
            self.free_at += SERVICE_SECONDS * (1.0 + SPREAD * normal).max(0.0);
            self.waiting -= 1;
            delays.note((self.free_at - (read.deadline - NOTICE_SECONDS)) / SERVICE_SECONDS);
        }
    }

    /// A report for the leader, unless what it knows is current. The paper's router always knows each queue, including
    /// the read that is being served.
    fn report_if_due(&mut self, now: f64) -> Option<QueueReport> {
        let reads = self.waiting + u32::from(self.free_at > now);
        if reads == self.known_reads && now < self.reports_at {
            return None;
        }
        (self.known_reads, self.reports_at) = (reads, now + REPORT_INTERVAL.as_secs_f64());
        let mut report = self.scheduler.report(now);
        report.urgent_work_us += if self.free_at > now { (SERVICE_SECONDS * 1e6) as u32 } else { 0 };
        Some(QueueReport { saturated: false, ..report })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delays(load: f64, replication: f64, seed: u64) -> Histogram {
        Queues { disks: 14, load, replication, requests: 30_000, seed }.run(&|_| ()).unwrap()
    }

    #[test]
    fn an_exponential_tail_is_continued_to_one_in_a_million() {
        let mut delays = Histogram::new(0.01);
        (1..=100_000).for_each(|rank| delays.note(-2.0 * (f64::from(rank) / 1e5).ln()));
        assert!((delay_bound(&delays) - 2.0 * 1e6_f64.ln()).abs() < 0.1, "{}", delay_bound(&delays));
    }

    /// The paper's bounds need too many reads for a test, and are among the benchmarks.
    #[test]
    fn lone_copies_queue_as_theory_says_and_second_copies_cut_the_tail() {
        let [lone, quarter, full] = [0.0, 0.25, 1.0].map(|replication| delays(0.7, replication, 1));
        // Kingman's formula, for arrivals that are one in 14 of an even flow.
        let expected = 1.0 + 0.7 / (2.0 * 0.3) * (13.0 / 14.0 + SPREAD * SPREAD);
        assert!((lone.mean() / expected - 1.0).abs() < 0.05, "{} for {expected}", lone.mean());
        let bounds = [&lone, &quarter, &full].map(|delays| delays.bound(1e-3));
        assert!(bounds[0] > 1.2 * bounds[1] && bounds[1] > 5.0 && (2.5..3.9).contains(&bounds[2]), "{bounds:?}");
        assert_eq!(full.count(), 30_000);
    }
}
