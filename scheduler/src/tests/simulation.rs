//! Simulates many viewers on a modelled hard disk, in virtual time.

use std::collections::HashMap;

use capstan_proto::{
    limits::DEFAULT_BLOCK_BYTES,
    timing::{DELIVERY_MARGIN, PREROLL, START_TIMEOUT},
    units::BitRate,
    v1,
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::placement::{Cursor, Placement};
use crate::{
    Class, Next, Request, Scheduler,
    cost::CostModel,
    live::{LiveProfile, Spread, Stored},
    test_disk::{DEVICE_BYTES, STORED_SPAN, TestDisk},
};

const BLOCK: f64 = DEFAULT_BLOCK_BYTES as f64;
const TICK_SECONDS: f64 = 0.02;
const REPORT_SECONDS: f64 = 0.25;

#[derive(Clone, Copy, Debug)]
pub(super) struct Scenario {
    pub(super) method: v1::Scheduler,
    pub(super) placement: Placement,
    pub(super) seed: u64,
    pub(super) seconds: f64,
    pub(super) megabits: &'static [u64],
    /// The media that a player holds beyond its stream's two blocks.
    pub(super) buffer_seconds: f64,
    /// The number of viewers who arrive, evenly spaced over `arrival_seconds`.
    pub(super) offered: usize,
    pub(super) arrival_seconds: f64,
    /// What the shares of those admitted may add up to. Above 1, `saturated` is ignored too.
    pub(super) load: f64,
    /// The mean time until a viewer seeks, or as often leaves. Those who leave or are refused come back.
    pub(super) churn_seconds: Option<f64>,
    /// An upload, 8 downloads and a stream taken as fast as it comes.
    pub(super) has_bulk: bool,
}

#[derive(Debug, Default)]
pub(super) struct Outcome {
    pub(super) most_viewers: usize,
    pub(super) mean_load: f64,
    pub(super) missed: usize,
    pub(super) least_slack_seconds: f64,
    pub(super) seeks: usize,
    pub(super) startups: Vec<f64>,
    pub(super) written_blocks: usize,
    pub(super) downloaded_blocks: usize,
}

impl Outcome {
    pub(super) fn startup_seconds(&self, quantile: f64) -> f64 {
        self.startups[((self.startups.len() - 1) as f64 * quantile).round() as usize]
    }
}

struct Viewer {
    rate: BitRate,
    buffer_seconds: f64,
    /// When it next arrives, seeks or leaves.
    acts_at: f64,
    play: Option<Play>,
}

/// Offsets count from where it began.
struct Play {
    asked_at: f64,
    began_at: Option<f64>,
    cursor: Cursor,
    requested: f64,
    /// The most that it asks for beyond what its player has taken.
    window_bytes: f64,
    /// The ids and offsets of the reads that have not come.
    pending: Vec<(u64, f64)>,
}

struct Simulation {
    scenario: Scenario,
    random: StdRng,
    disk: TestDisk,
    live: LiveProfile,
    scheduler: Scheduler,
    viewers: Vec<Viewer>,
    owners: HashMap<u64, usize>,
    last_id: u64,
    now: f64,
    outcome: Outcome,
}

pub(super) fn run(scenario: Scenario) -> Outcome {
    let mut random = StdRng::seed_from_u64(scenario.seed);
    let viewer = |index: usize| Viewer {
        rate: BitRate::from_bits_per_second(scenario.megabits.choose(&mut random).unwrap() * 1_000_000),
        buffer_seconds: scenario.buffer_seconds,
        acts_at: scenario.arrival_seconds * index as f64 / scenario.offered as f64,
        play: None,
    };
    let viewers = (0..scenario.offered).map(viewer).collect();
    let stored = Stored { position: 0.0, bytes: (STORED_SPAN * DEVICE_BYTES) as u64 };
    let spread = Spread::of(&[stored], DEVICE_BYTES as u64);
    let mut simulation = Simulation {
        live: LiveProfile::new(TestDisk::profile(), DEVICE_BYTES as u64, spread),
        scenario,
        random,
        disk: TestDisk::new(scenario.seed),
        scheduler: Scheduler::new(
            scenario.method,
            scenario.placement.describe(TestDisk::profile()),
            DEVICE_BYTES as u64,
        ),
        viewers,
        owners: HashMap::new(),
        last_id: 0,
        now: 0.0,
        outcome: Outcome { least_slack_seconds: f64::INFINITY, ..Default::default() },
    };
    if scenario.has_bulk {
        simulation.viewers[0].buffer_seconds = 600.0;
        for class in [Class::Write; 4].into_iter().chain([Class::Bulk; 32]) {
            simulation.push_best_effort(class);
        }
    }
    while simulation.now < scenario.seconds {
        simulation.step();
    }
    simulation.outcome.startups.sort_by(f64::total_cmp);
    simulation.outcome
}

impl Simulation {
    fn step(&mut self) {
        for index in 0..self.viewers.len() {
            if self.viewers[index].acts_at <= self.now {
                self.act(index);
            }
            self.read_ahead(index);
        }
        let before = self.now;
        match self.scheduler.next(self.now) {
            Next::Serve(request) => {
                let (expected, seconds) = (self.live.begin(&request), self.disk.serve(&request));
                self.now += seconds;
                self.live.observe(&request, expected, seconds, self.now);
                self.complete(&request);
            }
            Next::WaitUntil(time) => self.now = time.min(self.now + TICK_SECONDS),
            Next::Idle => self.now += TICK_SECONDS,
        }
        if (self.now / REPORT_SECONDS).floor() > (before / REPORT_SECONDS).floor() {
            self.scheduler.set_profile(self.scenario.placement.describe(self.live.corrected()));
            self.scheduler.check_invariants();
            self.outcome.mean_load += self.load() * REPORT_SECONDS / self.scenario.seconds;
        }
    }

    fn share(&self, rate: BitRate) -> f64 {
        self.scheduler.profile().stream_share(self.scenario.method, rate, DEFAULT_BLOCK_BYTES)
    }

    fn load(&self) -> f64 {
        let watching = |rate| self.viewers.iter().filter(|viewer| viewer.play.is_some() && viewer.rate == rate).count();
        let rates = self.scenario.megabits.iter().map(|megabits| BitRate::from_bits_per_second(megabits * 1_000_000));
        rates.map(|rate| watching(rate) as f64 * self.share(rate)).sum()
    }

    fn act(&mut self, index: usize) {
        let asked_at = self.viewers[index].acts_at;
        let watches = if let Some(play) = self.viewers[index].play.take() {
            for (id, _) in play.pending {
                self.scheduler.cancel(id);
            }
            let seeks = self.random.random_bool(0.5);
            self.outcome.seeks += usize::from(seeks);
            seeks
        } else {
            let is_saturated = self.scenario.load <= 1.0 && self.scheduler.report(self.now).saturated;
            !is_saturated && self.load() + self.share(self.viewers[index].rate) <= self.scenario.load
        };
        let cursor = self.scenario.placement.begin(&mut self.random);
        let depth = self.scheduler.profile().stream_depth(self.viewers[index].rate, DEFAULT_BLOCK_BYTES);
        let window_bytes = 2.0 * f64::from(depth) * BLOCK;
        let mean_seconds = self.scenario.churn_seconds.map(|seconds| if watches { seconds } else { 5.0 });
        let wait = mean_seconds.map_or(f64::INFINITY, |mean| -mean * self.random.random::<f64>().ln());
        let viewer = &mut self.viewers[index];
        viewer.acts_at = self.now + wait;
        viewer.play = watches.then_some(Play {
            asked_at,
            began_at: None,
            cursor,
            requested: 0.0,
            window_bytes,
            pending: Vec::new(),
        });
        let watching = self.viewers.iter().filter(|viewer| viewer.play.is_some()).count();
        self.outcome.most_viewers = self.outcome.most_viewers.max(watching);
    }

    /// Asks for what the client would: up to its window beyond what the player has taken.
    fn read_ahead(&mut self, index: usize) {
        let Viewer { rate, buffer_seconds, play: Some(play), .. } = &mut self.viewers[index] else { return };
        loop {
            let arrived = play.pending.first().map_or(play.requested, |&(_, offset)| offset);
            let wanted_seconds = play.began_at.map_or(0.0, |began| self.now - began + *buffer_seconds);
            let taken = arrived.min(wanted_seconds * rate.bytes_per_second());
            let end = play.requested + play.cursor.read_bytes(self.scheduler.profile());
            let media_seconds = play.requested / rate.bytes_per_second();
            let (class, deadline) = match play.began_at {
                _ if end - taken > play.window_bytes => return,
                Some(began) => (Class::Stream, began + media_seconds - DELIVERY_MARGIN.as_secs_f64()),
                None if media_seconds < PREROLL.as_secs_f64() => (Class::Start, self.now + START_TIMEOUT.as_secs_f64()),
                None if play.pending.is_empty() => {
                    play.began_at = Some(self.now);
                    self.outcome.startups.push(self.now - play.asked_at);
                    continue;
                }
                None => return,
            };
            let position = self.scenario.placement.position(&play.cursor, &self.scheduler, &mut self.random);
            play.cursor.advance();
            let Some(position) = position else {
                play.requested = end;
                continue;
            };
            self.last_id += 1;
            let request = Request::new(self.last_id, class, deadline, position, (end - play.requested) as u32);
            self.scheduler.push(Request { lease_id: index as u64 + 1, rate: *rate, ..request }, self.now);
            self.owners.insert(self.last_id, index);
            play.pending.push((self.last_id, play.requested));
            play.requested = end;
        }
    }

    fn push_best_effort(&mut self, class: Class) {
        self.last_id += 1;
        let position = self.random.random_range(0.0..STORED_SPAN);
        self.scheduler.push(Request::new(self.last_id, class, 0.0, position, DEFAULT_BLOCK_BYTES), self.now);
    }

    fn complete(&mut self, request: &Request) {
        let Some(index) = self.owners.remove(&request.id) else {
            self.outcome.written_blocks += usize::from(request.class == Class::Sync);
            self.outcome.downloaded_blocks += usize::from(request.class == Class::Bulk);
            return self.push_best_effort(match request.class {
                Class::Write => Class::Sync,
                Class::Sync => Class::Write,
                other => other,
            });
        };
        let play = self.viewers[index].play.as_mut().unwrap();
        play.pending.retain(|&(id, _)| id != request.id);
        if request.class == Class::Stream {
            self.outcome.missed += usize::from(self.now > request.deadline);
            self.outcome.least_slack_seconds = self.outcome.least_slack_seconds.min(request.deadline - self.now);
        } else if play.pending.is_empty() {
            play.began_at = Some(self.now);
            self.outcome.startups.push(self.now - play.asked_at);
        }
    }
}
