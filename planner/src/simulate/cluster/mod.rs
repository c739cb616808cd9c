//! Simulates a whole cluster and its viewers as discrete events in virtual time. This file is the event loop.

mod disks;
mod events;
mod maintenance;
mod outcome;
mod platter;
mod play;
mod reads;
mod scenario;
mod state;
#[cfg(test)]
mod tests;
mod titles;
mod viewers;

use capstan_coordinator::model::{Machine, Model};
use capstan_proto::timing::{RENEW_INTERVAL, REPORT_INTERVAL};
use capstan_scheduler::Class;
use rand::{SeedableRng, rngs::StdRng};

use self::{
    events::{Event, EventQueue},
    state::{Maintenance, World},
    titles::Titles,
};
pub use self::{
    outcome::{Outcome, Sample, charts},
    platter::Platter,
    scenario::{Audience, Hardware, Incident, Library, Scenario},
};
use super::{Progress, check_range, check_steps, in_parallel, mechanism::Mechanism};
use crate::PlanError;

const MAX_RUNS: usize = 64;
const MAX_SAMPLES: f64 = 200.0;
/// The fraction of a run's progress that placing its titles is taken to be.
const STORING_WORK: f64 = 0.1;

/// Simulates the scenarios in parallel, and returns the outcome of each.
pub fn run(scenarios: &[Scenario], progress: Progress) -> Result<Vec<Outcome>, PlanError> {
    check_range("the number of runs", scenarios.len(), 1..=MAX_RUNS)?;
    scenarios.iter().try_for_each(Scenario::check)?;
    check_steps(scenarios.iter().map(Scenario::steps).sum(), "ask for less time, or fewer viewers or disks")?;
    in_parallel(scenarios, progress, |scenario, progress| Ok(World::new(scenario, progress)?.run(progress)))
        .into_iter()
        .collect()
}

impl<'a> World<'a> {
    fn new(scenario: &'a Scenario, progress: Progress) -> Result<Self, PlanError> {
        let (hardware, viewers) = (&scenario.hardware, scenario.audience.viewers as usize);
        let mut rng = StdRng::seed_from_u64(scenario.seed);
        let mut world = Self {
            scenario,
            now: 0.0,
            events: EventQueue::default(),
            leader: Model::new(hardware.headroom, hardware.cushion_slots),
            machine: Machine {
                disks: hardware.disks,
                disk_bytes: hardware.drive.capacity_bytes() as u64,
                profile: hardware.platter.profile(&hardware.drive, scenario.library.fill)?,
                scheduler: hardware.scheduler,
                link_bits_per_second: hardware.link.map_or(0, |link| link.bits_per_second()),
            },
            mechanism: Mechanism::new(&hardware.drive),
            is_node_up: Vec::new(),
            disks: Vec::new(),
            busy_seconds: 0.0,
            titles: Titles::default(),
            viewers: std::iter::repeat_with(|| None).take(viewers).collect(),
            has_come: vec![false; viewers],
            watching: 0,
            away: Vec::new(),
            gathered: Vec::new(),
            maintenance: Maintenance::default(),
            last_id: 0,
            viewer_rng: StdRng::from_rng(&mut rng),
            rng,
            outcome: Outcome::default(),
        };
        (0..hardware.nodes).for_each(|_| world.add_node());
        let storing = |fraction: f64| progress(fraction * STORING_WORK);
        world.titles = Titles::store(scenario, &mut world.leader, &mut world.rng, &storing)?;
        Ok(world)
    }

    fn run(mut self, progress: Progress) -> Outcome {
        let Scenario { seconds, audience, incidents, .. } = self.scenario;
        self.schedule_arrivals();
        (0..).zip(incidents).for_each(|(index, &(time, _))| self.events.add(time, Event::Incident(index)));
        self.events.add(REPORT_INTERVAL.as_secs_f64(), Event::Report);
        self.events.add(RENEW_INTERVAL.as_secs_f64(), Event::Tick);
        self.events.add(audience.ramp_seconds, Event::Steady);
        while let Some((now, event)) = self.events.take().filter(|(time, _)| time <= seconds) {
            self.now = now;
            self.handle(event);
            if event == Event::Tick {
                progress((1.0 - STORING_WORK) * RENEW_INTERVAL.as_secs_f64() / seconds);
            }
        }
        self.viewers.iter_mut().flatten().for_each(|viewer| viewer.cut_short(*seconds, &mut self.outcome));
        let working = self.disks.iter().filter(|disk| disk.works());
        let busy: Vec<_> =
            working.map(|disk| (disk.busy_seconds / (seconds - audience.ramp_seconds)).min(1.0)).collect();
        Outcome {
            mean_busy: busy.iter().sum::<f64>().abs() / busy.len().max(1) as f64,
            most_busy: busy.into_iter().fold(0.0, f64::max),
            unfinished_titles: self.maintenance.unfinished_titles(),
            ..self.outcome
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Arrive(viewer_id) => self.arrive(viewer_id),
            Event::Wake(viewer_id) => self.advance_viewer(viewer_id),
            Event::Served(disk) => self.served(disk),
            Event::Poll(disk) => self.poll(disk),
            Event::ReadFromMemory(id) => self.deliver(id),
            Event::Retry(id) => self.send(id, true),
            Event::Match => self.match_gathered(),
            Event::Report => {
                self.report();
                self.events.add(self.now + REPORT_INTERVAL.as_secs_f64(), event);
            }
            Event::Tick => {
                self.leader.tick(self.now);
                self.sample();
                self.events.add(self.now + RENEW_INTERVAL.as_secs_f64(), event);
            }
            Event::Steady => self.disks.iter_mut().for_each(|disk| disk.busy_seconds = 0.0),
            Event::Incident(index) => self.apply_incident(self.scenario.incidents[index as usize].1),
            Event::Reconcile => self.copy(),
        }
    }

    /// Ends a disk's operation, and hands the result to the viewer or to maintenance.
    fn served(&mut self, index: u32) {
        let disk = &mut self.disks[index as usize];
        let Some((request, seconds)) = disk.serving.take().filter(|_| disk.works()) else { return };
        disk.busy_seconds += seconds;
        self.busy_seconds += seconds;
        // The disk chooses before the data has reached anyone who could ask for more.
        self.poll(index);
        if matches!(request.class, Class::Stream | Class::Start) {
            self.outcome.reads += 1;
            self.outcome.late_reads += u64::from(request.class == Class::Stream && self.now > request.deadline);
            self.deliver(request.id);
        } else {
            self.advance_copy(request.id);
        }
    }

    fn sample(&mut self) {
        let elapsed = self.now - self.outcome.timeline.last().map_or(0.0, |sample| sample.seconds);
        if elapsed >= self.scenario.seconds / MAX_SAMPLES {
            let disks = self.disks.iter().filter(|disk| disk.works()).count().max(1);
            let busy = (std::mem::take(&mut self.busy_seconds) / elapsed / disks as f64).min(1.0);
            let sample = Sample { seconds: self.now, watching: self.watching, stalls: self.outcome.stalls, busy };
            self.outcome.timeline.push(sample);
        }
    }
}
