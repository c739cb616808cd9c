//! Hiccups and start-up on disks that work in equal slots, after section 6 of Chang, Garcia-Molina and Li's
//! "2D BubbleUp".
//!
//! The leader's placement lays out the chunks, and its matcher gives each disk a read in each slot.

use capstan_coordinator::model::{Shape, Storage, Title, match_slot};
use capstan_proto::{
    limits::{DEFAULT_BLOCK_BYTES, MAX_COPIES},
    v1::DiskProfile,
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::index::sample};

use super::{Histogram, Progress, check_range, check_steps, in_parallel, leader_of};
use crate::{
    PlanError,
    plot::{Axis, Chart},
};

/// The paper's slot, which follows from its best start-up being 75 ms on average.
pub const SLOT_SECONDS: f64 = 0.15;
/// A fifth of the titles draw nine viewers in ten. Only those titles have further copies.
const TITLES: usize = 100;
const HOT_TITLES: usize = 20;
const HOT_CHANCE: f64 = 0.9;
/// Cycles that pass before anything is counted.
const WARM_CYCLES: u32 = 10;
const MAX_SLOT_DISKS: u32 = 256;
const MAX_SLOTS: u32 = 1000;
/// The most runs at once.
pub const MAX_RUNS: usize = 1024;
/// The work of matching one stream in one slot, as a fraction of the work of simulating a read.
const STEPS_PER_STREAM: f64 = 0.05;

/// What a stream holds and reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Reads {
    /// As in Capstan: a stream holds two blocks, and reads whole ones
    Whole,
    /// As in the paper: a stream holds one block's worth, and each read tops that up from one chunk
    TopUp,
    /// The same, as if a disk that has the beginning of a read had all of it
    TopUpAnywhere,
}

/// A full server at which viewers come and go in batches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slots {
    /// How many disks.
    pub disks: u32,
    /// The slots in a cycle, which is the time that a block plays for.
    pub slots: u32,
    /// The slots of each disk that admission leaves free.
    pub cushion: u32,
    /// The copies of each popular title.
    pub copies: u32,
    /// The number of viewers who are replaced by newcomers at one moment of each cycle.
    pub batch: u32,
    /// What a stream holds and reads.
    pub reads: Reads,
    /// The simulated time that is counted, after the warm-up.
    pub seconds: f64,
    /// The seed of all random choices.
    pub seed: u64,
}

/// What came of a run.
#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    /// The slots in which a stream had nothing to play.
    pub hiccups: u64,
    /// The hiccups as a fraction of all streams' slots.
    pub hiccup_fraction: f64,
    /// Seconds from a newcomer's arrival to the beginning of its first read.
    pub startups: Histogram,
}

/// One viewer's stream. Its amounts of media are counted in the slots that they take to play.
struct Stream {
    title: usize,
    fetched: u64,
    buffered: u32,
    /// The time at which the viewer arrived, until its first read.
    waiting_since: Option<f64>,
}

/// Simulates the runs in parallel, and returns the outcome of each.
pub fn run(runs: &[Slots], progress: Progress) -> Result<Vec<Outcome>, PlanError> {
    check_range("the number of runs", runs.len(), 1..=MAX_RUNS)?;
    runs.iter().try_for_each(Slots::check)?;
    let steps = |run: &Slots| f64::from(run.streams()) * run.cycles() * f64::from(run.slots) * STEPS_PER_STREAM;
    check_steps(runs.iter().map(steps).sum(), "ask for less time, or fewer disks, slots or runs")?;
    in_parallel(runs, progress, Slots::outcome).into_iter().collect()
}

impl Slots {
    /// The number of streams that play at once.
    pub fn streams(&self) -> u32 {
        (self.slots - self.cushion) * self.disks
    }

    fn cycles(&self) -> f64 {
        f64::from(WARM_CYCLES) + (self.seconds / SLOT_SECONDS / f64::from(self.slots)).ceil()
    }

    fn check(&self) -> Result<(), PlanError> {
        check_range("the number of disks", self.disks, 1..=MAX_SLOT_DISKS)?;
        check_range("the slots in a cycle", self.slots, 1..=MAX_SLOTS)?;
        check_range("the cushion slots", self.cushion, 0..=self.slots - 1)?;
        check_range("the copies", self.copies, 1..=MAX_COPIES.min(self.disks))?;
        check_range("a batch", self.batch, 1..=self.streams())?;
        PlanError::check_positive("the time", self.seconds)
    }

    /// Stores the titles. Each goes round the disks a whole number of times, so it can be played in a loop.
    fn library(&self, rng: &mut StdRng) -> Result<Vec<Title>, PlanError> {
        let profile = DiskProfile { read_bytes_per_second: 1.0, write_bytes_per_second: 1.0, ..Default::default() };
        let (mut leader, bytes) = (leader_of(self.disks, profile), u64::from(2 * self.disks * DEFAULT_BLOCK_BYTES));
        let store = |rank| {
            let (shape, copies) = (Shape::chunked(0, 0), if rank < HOT_TITLES { self.copies } else { 1 });
            let storage = Storage { shape, copies: copies.into(), block_bytes: DEFAULT_BLOCK_BYTES };
            Ok(leader.store(storage, bytes, rng, 0.0)?)
        };
        (0..TITLES).map(store).collect()
    }

    fn outcome(&self, progress: Progress) -> Result<Outcome, PlanError> {
        let rng = &mut StdRng::seed_from_u64(self.seed);
        let titles = self.library(rng)?;
        let title = |rng: &mut StdRng| {
            let ranks = if rng.random_bool(HOT_CHANCE) { 0..HOT_TITLES } else { HOT_TITLES..TITLES };
            rng.random_range(ranks)
        };
        // The first viewers are anywhere in their titles, and are evenly spread over the cycle.
        let playing = |index: u32| {
            let fetched = u64::from(rng.random_range(0..2 * self.disks) * self.slots);
            Stream { title: title(rng), fetched, buffered: 1 + index % self.slots, waiting_since: None }
        };
        let mut streams: Vec<_> = (0..self.streams()).map(playing).collect();
        let (mut hiccups, mut startups, cycles) = (0, Histogram::default(), self.cycles() as u64);
        for cycle in 0..cycles {
            if cycle == u64::from(WARM_CYCLES) {
                (hiccups, startups) = (0, Histogram::default());
            }
            let batch_slot = rng.random_range(0..self.slots);
            for slot in 0..self.slots {
                let now = (cycle * u64::from(self.slots) + u64::from(slot)) as f64 * SLOT_SECONDS;
                if slot == batch_slot {
                    let waiting_since = Some(now - SLOT_SECONDS * rng.random::<f64>());
                    for index in sample(rng, streams.len(), self.batch as usize) {
                        streams[index] = Stream { title: title(rng), fetched: 0, buffered: 0, waiting_since };
                    }
                }
                self.serve(&mut streams, &titles);
                for stream in &mut streams {
                    if stream.buffered > 0 {
                        stream.buffered -= 1;
                        stream.waiting_since.take().into_iter().for_each(|since| startups.note(now - since));
                    } else {
                        hiccups += u64::from(stream.waiting_since.is_none());
                    }
                }
            }
            progress(1.0 / cycles as f64);
        }
        let counted = (self.cycles() - f64::from(WARM_CYCLES)) * f64::from(self.slots) * f64::from(self.streams());
        Ok(Outcome { hiccups, hiccup_fraction: hiccups as f64 / counted, startups })
    }

    /// Serves one slot's reads. Newcomers go first and the others by deadline, as at the leader.
    fn serve(&self, streams: &mut [Stream], titles: &[Title]) {
        let slots = u64::from(self.slots);
        let holders = |stream: &Stream, media: u64| {
            let blocks = titles[stream.title].blocks();
            blocks[(media / slots) as usize % blocks.len()].disk_ids.as_slice()
        };
        let wanted = |stream: &Stream| match self.reads {
            // A stream asks for a whole block as it begins to play the one before.
            Reads::Whole => self.slots * u32::from(stream.buffered <= self.slots),
            Reads::TopUp | Reads::TopUpAnywhere => self.slots - stream.buffered,
        };
        let read = |stream: &Stream| {
            let class = if stream.waiting_since.is_some() { 0 } else { 1 + stream.buffered };
            let Some(further) = wanted(stream).checked_sub(1) else { return (class, &[][..]) };
            let (first, last) = (holders(stream, stream.fetched), holders(stream, stream.fetched + u64::from(further)));
            // A block's chunks are in order, so those that reach furthest come last.
            let whole = first.iter().position(|disk| last.contains(disk)).filter(|_| self.reads == Reads::TopUp);
            (class, &first[whole.unwrap_or(0)..])
        };
        let served = match_slot(&streams.iter().map(read).collect::<Vec<_>>());
        for (stream, disk) in streams.iter_mut().zip(served).filter_map(|(stream, disk)| Some((stream, disk?))) {
            // A read that no chunk holds whole stops where its chunk does.
            let end = stream.fetched + u64::from(wanted(stream));
            let is_whole = self.reads == Reads::TopUpAnywhere || holders(stream, end - 1).contains(&disk);
            let end = if is_whole { end } else { end / slots * slots };
            (stream.buffered, stream.fetched) = (stream.buffered + (end - stream.fetched) as u32, end);
        }
    }
}

/// Hiccups against the cushion at the first batch size, and start-up against the batch at the first cushion.
pub fn charts(runs: &[Slots], outcomes: &[Outcome]) -> Vec<Chart> {
    let mut hiccups = Chart::new("Hiccups", Axis::linear("Cushion slots"), Axis::linear("Fraction of the time"));
    let mut startup = Chart::new("Start-up", Axis::linear("Viewers in a batch"), Axis::linear("Mean wait, s"));
    let at_first = |run: &&Slots| (run.cushion, run.batch) == (runs[0].cushion, runs[0].batch);
    for first in runs.iter().filter(at_first) {
        let alike = || runs.iter().zip(outcomes).filter(|(run, _)| run.copies == first.copies);
        let by_cushion = alike().filter(|(run, _)| run.batch == first.batch);
        let by_batch = alike().filter(|(run, _)| run.cushion == first.cushion);
        let name = format!("copies: {}", first.copies);
        hiccups = hiccups.line(&name, by_cushion.map(|(run, it)| (run.cushion.into(), it.hiccup_fraction)));
        startup = startup.line(name, by_batch.map(|(run, it)| (run.batch.into(), it.startups.mean())));
    }
    vec![hiccups, startup]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_copies_and_two_cushion_slots_end_the_hiccups_and_a_batch_starts_in_half_a_second() {
        let paper = Slots {
            disks: 10,
            slots: 40,
            cushion: 2,
            copies: 2,
            batch: 10,
            reads: Reads::Whole,
            seconds: 180.0,
            seed: 1,
        };
        let topped_up = Slots { reads: Reads::TopUp, seconds: 30.0, ..paper };
        let outcomes = run(&[paper, Slots { copies: 1, ..paper }, topped_up], &|_| ()).unwrap();
        let [two, one, topped_up] = &outcomes[..] else { panic!() };
        assert!(topped_up.hiccups > 0, "a read across two blocks has no choice of disk");
        assert!(two.hiccups == 0 && one.hiccup_fraction > 0.005, "{} and {}", two.hiccups, one.hiccup_fraction);
        assert!(two.startups.count() >= 290 && (0.075..0.5).contains(&two.startups.mean()), "{}", two.startups.mean());
    }
}
