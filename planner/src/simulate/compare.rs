//! Compares the streams that a disk carries with random blocks and with striping, after sections 2.2, 3.4 and 4 of
//! Santos, Muntz and Ribeiro-Neto, "Comparing Random Data Allocation and Data Striping in Multimedia Servers".

use capstan_coordinator::{
    Headroom,
    model::{self, Machine, Question, Shape, Storage},
};
use capstan_proto::{
    limits::{MAX_BLOCK_BYTES, MIN_BLOCK_BYTES},
    units::BitRate,
    v1::Scheduler,
};
use capstan_scheduler::DiskModel;
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{
    Progress, check_range, check_steps, in_parallel,
    mechanism::Mechanism,
    queues::{MISS_CHANCE, Queues, delay_bound},
};
use crate::{
    Drive, MEGABYTE, PlanError,
    plot::{Axis, Chart},
    search::most,
};

/// The fractions of blocks with a second copy that are compared.
pub const REPLICATIONS: [f64; 3] = [0.0, 0.25, 1.0];
const LOADS: [f64; 7] = [0.05, 0.3, 0.5, 0.7, 0.85, 0.93, 0.97];
/// The most blocks into which a buffer is divided.
const MAX_BUFFER_BLOCKS: u32 = 64;
const MAX_DISK_STREAMS: f64 = 100_000.0;
const MAX_ROWS: usize = 64;
/// A cycle's time is estimated from about this many reads, and from at least `SAMPLE_CYCLES` cycles.
const SAMPLE_READS: u32 = 20_000;
const SAMPLE_CYCLES: u32 = 16;

/// What is to be compared.
#[derive(Clone, Debug)]
pub struct Comparison {
    /// The model of disk.
    pub drive: Drive,
    /// The number of disks.
    pub disks: u32,
    /// The bit rate of every stream.
    pub rate: BitRate,
    /// The sizes of a stream's buffer to compare at.
    pub buffers_bytes: Vec<f64>,
    /// The limits on start-up time to compare at.
    pub latencies_seconds: Vec<f64>,
    /// The reads from which each delay bound is found.
    pub requests: u64,
    /// The seed of all random choices.
    pub seed: u64,
}

/// The streams that one disk carries under each of the paper's methods.
#[derive(Clone, Debug)]
pub struct Streams {
    /// With striping, if every cycle must fit at its worst.
    pub striped_worst: u32,
    /// With striping, if one read in a million may be late.
    pub striped: u32,
    /// With random blocks, if one read in a million may be late, for each of [`REPLICATIONS`].
    pub random: [f64; 3],
}

/// The results for one size of buffer.
#[derive(Clone, Debug)]
pub struct BufferRow {
    /// The size of a stream's buffer.
    pub bytes: f64,
    /// What the paper's methods allow.
    pub streams: Streams,
    /// What admission lets in for each disk, striped and then random, with one copy in blocks of half the buffer.
    /// `None` if a block cannot have that size.
    pub admitted: [Option<f64>; 2],
}

/// The answer to a [`Comparison`].
#[derive(Clone, Debug)]
pub struct Compared {
    /// The results for each size of buffer.
    pub by_buffer: Vec<BufferRow>,
    /// The results for each limit on start-up time.
    pub by_latency: Vec<(f64, Streams)>,
    /// Loads and their delay bounds, for each of [`REPLICATIONS`].
    pub bounds: [Vec<(f64, f64)>; 3],
}

impl Comparison {
    /// Finds the delay bounds, and the streams that follow from them.
    pub fn run(&self, progress: Progress) -> Result<Compared, PlanError> {
        let (disks, requests, seed, rate) = (self.disks, self.requests, self.seed, self.rate.bytes_per_second());
        let runs =
            REPLICATIONS.map(|replication| LOADS.map(|load| Queues { disks, load, replication, requests, seed }));
        let runs = runs.as_flattened();
        runs.iter().try_for_each(Queues::check)?;
        check_steps(requests as f64 * runs.len() as f64, "ask for fewer requests")?;
        check_range("the number of rows", self.buffers_bytes.len() + self.latencies_seconds.len(), 1..=MAX_ROWS)?;
        let too_many = format!("this drive could carry more than {MAX_DISK_STREAMS} such streams, which is the limit");
        PlanError::ensure(self.drive.fastest_bytes_per_second() / rate <= MAX_DISK_STREAMS, too_many)?;

        let found = in_parallel(runs, progress, |run, progress| (run.load, delay_bound(&run.delays(progress))));
        let bounds = std::array::from_fn(|index| found[index * LOADS.len()..][..LOADS.len()].to_vec());
        let streams = |striped_bytes: f64, random_bytes| Streams {
            striped_worst: self.most_in_cycle(striped_bytes / 2.0, Self::worst_cycle_seconds),
            striped: self.most_in_cycle(striped_bytes / 2.0, Self::likely_cycle_seconds),
            random: bounds.each_ref().map(|bounds: &Vec<_>| self.most_at_random(random_bytes, bounds)),
        };
        let row = |&bytes: &f64| BufferRow {
            bytes,
            streams: streams(bytes, bytes),
            admitted: [Shape::striped(1), Shape::RANDOM].map(|shape| self.admitted(shape, bytes / 2.0)),
        };
        // A striped start may wait a cycle for each disk and one more; a random one waits for as long as its buffer plays.
        let within = |&seconds: &f64| (seconds, streams(2.0 * seconds * rate / f64::from(disks + 1), seconds * rate));
        let by_buffer = self.buffers_bytes.iter().map(row).collect();
        Ok(Compared { by_buffer, by_latency: self.latencies_seconds.iter().map(within).collect(), bounds })
    }

    /// The most streams with random blocks, over every division of the buffer. A read may take until the buffer's other
    /// blocks have played, so more blocks give it longer, but smaller blocks waste more time on seeks.
    fn most_at_random(&self, buffer_bytes: f64, bounds: &[(f64, f64)]) -> f64 {
        let profile = self.drive.profile();
        let streams = |blocks: u32| {
            let bytes = buffer_bytes / f64::from(blocks);
            let service = profile.random_positioning_seconds() + bytes / profile.read_bytes_per_second;
            let reads = bytes / self.rate.bytes_per_second() / service;
            reads * load_within(reads * f64::from(blocks - 1), bounds)
        };
        (2..=MAX_BUFFER_BLOCKS).map(streams).fold(0.0, f64::max)
    }

    /// The most reads whose cycle ends before a block has played.
    fn most_in_cycle(&self, block_bytes: f64, cycle_seconds: fn(&Self, u32, f64) -> f64) -> u32 {
        let period = block_bytes / self.rate.bytes_per_second();
        let limit = (period * self.drive.fastest_bytes_per_second() / block_bytes) as u32;
        most(limit, |reads| cycle_seconds(self, reads, block_bytes) <= period).unwrap_or(0)
    }

    fn worst_cycle_seconds(&self, reads: u32, bytes: f64) -> f64 {
        let reads = f64::from(reads);
        reads * (self.drive.worst_positioning_seconds(1.0 / reads) + bytes / self.drive.slowest_bytes_per_second())
    }

    /// The time that a sweep overruns so seldom that one read in a million is late. A sweep's time is a sum of many
    /// parts, and is taken to be normal.
    fn likely_cycle_seconds(&self, reads: u32, bytes: f64) -> f64 {
        let (mechanism, rng, mut head) = (Mechanism::new(&self.drive), &mut StdRng::seed_from_u64(self.seed), 0.0);
        let sweep = |cycle: u32| {
            let mut positions: Vec<f64> = (0..reads).map(|_| rng.random()).collect();
            positions.sort_by(|a, b| if cycle.is_multiple_of(2) { a.total_cmp(b) } else { b.total_cmp(a) });
            let read = |position| {
                let seconds = mechanism.transfer(&mut head, position, bytes, rng);
                // The head goes back to the block's start, so that a block longer than the gap does not pass the next.
                head = position;
                seconds
            };
            positions.into_iter().map(read).sum()
        };
        let times: Vec<f64> = (0..(SAMPLE_READS / reads).max(SAMPLE_CYCLES)).map(sweep).collect();
        let mean = times.iter().sum::<f64>() / times.len() as f64;
        let variance = times.iter().map(|time| (time - mean).powi(2)).sum::<f64>() / times.len() as f64;
        let likely = mean + deviations(MISS_CHANCE * f64::from(reads)) * variance.sqrt();
        likely.min(self.worst_cycle_seconds(reads, bytes))
    }

    fn admitted(&self, shape: Shape, block_bytes: f64) -> Option<f64> {
        let block_bytes = Some(block_bytes as u32).filter(|it| (MIN_BLOCK_BYTES..=MAX_BLOCK_BYTES).contains(it))?;
        let (disk_bytes, profile) = (self.drive.capacity_bytes() as u64, self.drive.profile());
        let machine =
            Machine { disks: 1, disk_bytes, profile, scheduler: Scheduler::DeadlineScan, link_bits_per_second: 0 };
        let storage = Storage { shape, copies: 1.0, block_bytes };
        let question = Question { nodes: self.disks, machine, storage, headroom: Headroom::None, rate: self.rate };
        Some(f64::from(model::capacity(&question).ok()?.viewers) / f64::from(self.disks))
    }
}

/// The greatest load whose bound is within `delay`. Between two loads a bound grows about as 1 / (1 - load) does.
fn load_within(delay: f64, bounds: &[(f64, f64)]) -> f64 {
    let Some(last) = bounds.iter().take_while(|(_, bound)| *bound <= delay).count().checked_sub(1) else { return 0.0 };
    let (load, bound) = bounds[last];
    let Some(&(next_load, next_bound)) = bounds.get(last + 1) else { return load };
    let (from, to) = ((1.0 - load).recip(), (1.0 - next_load).recip());
    1.0 - (from + (to - from) * (delay - bound) / (next_bound - bound)).recip()
}

/// The number of standard deviations that a normal value exceeds with this probability, by Abramowitz and Stegun's
/// formula 26.2.23.
fn deviations(chance: f64) -> f64 {
    let t = (-2.0 * chance.ln()).sqrt();
    t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
}

impl Compared {
    /// Streams by buffer and by latency, and the delay bounds behind them.
    pub fn charts(&self) -> Vec<Chart> {
        let name = |index: usize| format!("random, {}% copied", REPLICATIONS[index] * 100.0);
        let chart = |title: &str, x: &str, rows: Vec<(f64, &Streams)>| {
            let chart = Chart::new(title, Axis::logarithmic(x), Axis::linear("Streams a disk"))
                .line("striped, at worst", rows.iter().map(|(x, it)| (*x, it.striped_worst.into())))
                .line("striped", rows.iter().map(|(x, it)| (*x, it.striped.into())));
            (0..3)
                .fold(chart, |chart, index| chart.line(name(index), rows.iter().map(|(x, it)| (*x, it.random[index]))))
        };
        let by_buffer = self.by_buffer.iter().map(|row| (row.bytes / MEGABYTE, &row.streams)).collect();
        let by_latency = self.by_latency.iter().map(|(seconds, streams)| (*seconds, streams)).collect();
        let bounds = Chart::new("The delay bound", Axis::linear("Load"), Axis::logarithmic("Mean service times"));
        vec![
            chart("By buffer", "A stream's buffer, MB", by_buffer),
            chart("By start-up", "Longest start-up, s", by_latency),
            (0..3).fold(bounds, |chart, index| chart.line(name(index), self.bounds[index].clone())),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn the_papers() -> Comparison {
        let (drive, rate) = (Drive::preset("barracuda-st15150w").unwrap(), "1.5Mbps".parse().unwrap());
        let (buffers_bytes, latencies_seconds) = (vec![8e6], vec![2.0]);
        Comparison { drive, disks: 14, rate, buffers_bytes, latencies_seconds, requests: 2000, seed: 1 }
    }

    #[test]
    fn a_cycle_of_ten_reads_takes_as_long_as_in_figure_3() {
        let (likely, worst) =
            (the_papers().likely_cycle_seconds(10, 131_072.0), the_papers().worst_cycle_seconds(10, 131_072.0));
        assert!((likely / 0.373 - 1.0).abs() < 0.05 && (worst / 0.447 - 1.0).abs() < 0.08, "{likely}, {worst}");
    }

    #[test]
    fn random_blocks_match_striping_by_buffer_and_beat_it_by_start_up() {
        let compared = the_papers().run(&|_| ()).unwrap();
        let (buffered, prompt) = (&compared.by_buffer[0].streams, &compared.by_latency[0].1);
        assert!(buffered.striped_worst < buffered.striped, "{buffered:?}");
        assert!((f64::from(buffered.striped)..32.0).contains(&buffered.random[2]), "{buffered:?}");
        assert!(prompt.random[0] > 1.5 * f64::from(prompt.striped), "{prompt:?}");
    }

    #[test]
    fn a_load_is_read_off_the_curve() {
        let load = |delay| load_within(delay, &[(0.5, 10.0), (0.875, 40.0)]);
        assert_eq!([9.0, 10.0, 20.0, 99.0].map(load), [0.0, 0.5, 0.75, 0.875]);
    }
}
