//! A whole cluster and its viewers, as events in virtual time.

mod disks;
mod events;
mod outcome;
mod platter;
mod play;
mod reads;
mod scenario;
mod shelves;
#[cfg(test)]
mod tests;
mod upkeep;
mod viewers;

use capstan_coordinator::model::{Machine, Model};
use capstan_proto::timing::{RENEW_INTERVAL, REPORT_INTERVAL};
use rand::{SeedableRng, rngs::StdRng};

use self::{
    disks::Disk,
    events::{Agenda, Event},
    shelves::Shelves,
    upkeep::Upkeep,
    viewers::Viewer,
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
/// The part of a run's work that placing its titles is taken to be.
const STOCKING_WORK: f64 = 0.1;

/// The outcome of each scenario.
pub fn run(scenarios: &[Scenario], progress: Progress) -> Result<Vec<Outcome>, PlanError> {
    check_range("the number of runs", scenarios.len(), 1..=MAX_RUNS)?;
    scenarios.iter().try_for_each(Scenario::check)?;
    check_steps(scenarios.iter().map(Scenario::steps).sum(), "ask for less time, or fewer viewers or disks")?;
    in_parallel(scenarios, progress, |scenario, progress| Ok(World::new(scenario, progress)?.run(progress)))
        .into_iter()
        .collect()
}

/// Disks are counted from 0 here, and from 1 by the leader.
struct World<'a> {
    scenario: &'a Scenario,
    now: f64,
    agenda: Agenda,
    leader: Model,
    machine: Machine,
    mechanism: Mechanism<'a>,
    is_node_up: Vec<bool>,
    disks: Vec<Disk>,
    /// Of all disks, since the last sample.
    busy_seconds: f64,
    shelves: Shelves,
    seats: Vec<Option<Viewer>>,
    has_come: Vec<bool>,
    watching: u32,
    /// The seats whose viewers wait to make up a batch.
    away: Vec<u32>,
    /// The reads that wait to be matched.
    gathered: Vec<u64>,
    upkeep: Upkeep,
    last_id: u64,
    /// The viewers' choices are kept apart from other chances, so that one crowd can be tried on different clusters.
    whims: StdRng,
    chance: StdRng,
    outcome: Outcome,
}

impl<'a> World<'a> {
    fn new(scenario: &'a Scenario, progress: Progress) -> Result<Self, PlanError> {
        let (hardware, seats) = (&scenario.hardware, scenario.audience.viewers as usize);
        let mut chance = StdRng::seed_from_u64(scenario.seed);
        let mut world = Self {
            scenario,
            now: 0.0,
            agenda: Agenda::default(),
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
            shelves: Shelves::default(),
            seats: std::iter::repeat_with(|| None).take(seats).collect(),
            has_come: vec![false; seats],
            watching: 0,
            away: Vec::new(),
            gathered: Vec::new(),
            upkeep: Upkeep::default(),
            last_id: 0,
            whims: StdRng::from_rng(&mut chance),
            chance,
            outcome: Outcome::new(),
        };
        (0..hardware.nodes).for_each(|_| world.add_node());
        let stocking = |fraction: f64| progress(fraction * STOCKING_WORK);
        world.shelves = Shelves::stock(scenario, &mut world.leader, &mut world.chance, &stocking)?;
        Ok(world)
    }

    fn run(mut self, progress: Progress) -> Outcome {
        let Scenario { seconds, audience, incidents, .. } = self.scenario;
        self.invite();
        (0..).zip(incidents).for_each(|(index, &(time, _))| self.agenda.add(time, Event::Incident(index)));
        self.agenda.add(REPORT_INTERVAL.as_secs_f64(), Event::Report);
        self.agenda.add(RENEW_INTERVAL.as_secs_f64(), Event::Tick);
        self.agenda.add(audience.ramp_seconds, Event::Steady);
        while let Some((now, event)) = self.agenda.take().filter(|(time, _)| time <= seconds) {
            self.now = now;
            self.handle(event);
            if event == Event::Tick {
                progress((1.0 - STOCKING_WORK) * RENEW_INTERVAL.as_secs_f64() / seconds);
            }
        }
        self.seats.iter_mut().flatten().for_each(|viewer| viewer.cut_short(*seconds, &mut self.outcome));
        let working = self.disks.iter().filter(|disk| disk.works());
        let busy: Vec<_> =
            working.map(|disk| (disk.busy_seconds / (seconds - audience.ramp_seconds)).min(1.0)).collect();
        Outcome {
            mean_busy: busy.iter().sum::<f64>().abs() / busy.len().max(1) as f64,
            most_busy: busy.into_iter().fold(0.0, f64::max),
            unfinished_titles: self.upkeep.unfinished_titles(),
            ..self.outcome
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Arrive(seat) => self.arrive(seat),
            Event::Wake(seat) => self.attend(seat),
            Event::Served(disk) => self.served(disk),
            Event::Look(disk) => self.look(disk),
            Event::Recalled(id) => self.deliver(id),
            Event::Retry(id) => self.route(id, true),
            Event::Match => self.match_gathered(),
            Event::Report => {
                self.report();
                self.agenda.add(self.now + REPORT_INTERVAL.as_secs_f64(), event);
            }
            Event::Tick => {
                self.leader.tick(self.now);
                self.sample();
                self.agenda.add(self.now + RENEW_INTERVAL.as_secs_f64(), event);
            }
            Event::Steady => self.disks.iter_mut().for_each(|disk| disk.busy_seconds = 0.0),
            Event::Incident(index) => self.suffer(self.scenario.incidents[index as usize].1),
            Event::Survey => self.copy(),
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

    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}
