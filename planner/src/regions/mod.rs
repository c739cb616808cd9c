//! Plans one disk that is cut into regions, after Chang and Garcia-Molina, *Reducing Initial Latency in a Multimedia
//! Storage System*.
//!
//! A title's segments go round the regions, and the arm serves every stream in one region before it moves on. Seeks are
//! short, which saves memory, but a new stream waits for the arm to come to its first segment.

mod curves;
#[cfg(test)]
mod tests;

use capstan_proto::units::BitRate;

use crate::{Drive, MAX_STREAMS, MEGABYTE, PlanError, search};

/// The most regions on a disk.
pub const MAX_REGIONS: u32 = 10_000;

/// How segments are laid out and read. Each builds on the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// Segments go across the regions and back again. The paper calls this scheme Old.
    Zigzag,
    /// Segments go across the regions in one direction only.
    Unidirectional,
    /// A region's segments are read in the order in which they lie, so each stream needs a second buffer.
    Sequential,
    /// Titles lie in the same order in every region, so one buffer is enough again.
    Constrained,
    /// Replicas of each title's opening are spaced along the arm's way.
    Replicated,
}

impl Scheme {
    /// Every scheme, in the paper's order.
    pub const ALL: [Self; 5] =
        [Self::Zigzag, Self::Unidirectional, Self::Sequential, Self::Constrained, Self::Replicated];

    /// The scheme's name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Zigzag => "zigzag",
            Self::Unidirectional => "unidirectional",
            Self::Sequential => "sequential",
            Self::Constrained => "constrained",
            Self::Replicated => "replicated",
        }
    }
}

/// How many replicas of its opening a title has under [`Scheme::Replicated`].
#[derive(Clone, Copy, Debug)]
pub enum Replicas {
    /// Exactly this many.
    Count(u32),
    /// The fewest that start a stream within so many seconds.
    ForLatency(f64),
}

/// The two quantities that are given, out of streams, memory and regions. The planner finds the third.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// The least memory for these streams.
    LeastMemory {
        /// The number of concurrent streams.
        streams: u32,
        /// The number of regions.
        regions: u32,
    },
    /// The most streams in this memory.
    MostStreams {
        /// The memory for the streams' segments.
        memory_bytes: f64,
        /// The number of regions.
        regions: u32,
    },
    /// The fewest regions that fit these streams in this memory.
    FewestRegions {
        /// The number of concurrent streams.
        streams: u32,
        /// The memory for the streams' segments.
        memory_bytes: f64,
    },
}

/// A disk and the titles on it.
#[derive(Clone, Copy, Debug)]
pub struct Disk<'a> {
    /// The drive, which is taken to be as slow as its slowest zone.
    pub drive: &'a Drive,
    /// The bit rate of each stream.
    pub rate: BitRate,
    /// The number of stored titles, whether they are playing or not.
    pub titles: u32,
    /// The replicas, which apply only to [`Scheme::Replicated`].
    pub replicas: Replicas,
}

/// How a scheme performs with the smallest segments that keep its streams playing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Plan {
    /// The number of regions.
    pub regions: u32,
    /// The number of concurrent streams.
    pub streams: u32,
    /// What a stream reads in a region.
    pub segment_bytes: f64,
    /// The memory for the streams' segments.
    pub memory_bytes: f64,
    /// The longest wait for a start.
    pub latency_seconds: f64,
    /// The number of replicas of each title's opening.
    pub replicas: u32,
    /// The disk space of all replicas. Each is only as long as the arm's way from it to the title.
    pub replica_bytes: f64,
    /// The further memory that would start every title at once, with no replicas on disk.
    pub instant_start_bytes: f64,
}

impl Disk<'_> {
    /// Works out what `goal` leaves open.
    pub fn plan(&self, scheme: Scheme, goal: Goal) -> Result<Plan, PlanError> {
        self.check(goal)?;
        let found = match goal {
            Goal::LeastMemory { streams, regions } => self.evaluate(scheme, regions, streams),
            Goal::MostStreams { memory_bytes, regions } => self.fullest(scheme, regions, memory_bytes),
            Goal::FewestRegions { streams, memory_bytes } => (1..=MAX_REGIONS)
                .filter_map(|regions| self.evaluate(scheme, regions, streams))
                .find(|plan| plan.memory_bytes <= memory_bytes),
        };
        found.ok_or_else(|| self.impossible(scheme, goal))
    }

    fn check(&self, goal: Goal) -> Result<(), PlanError> {
        let (streams, regions, memory_bytes) = goal.bounds();
        PlanError::check_streams(streams)?;
        PlanError::ensure((1..=MAX_REGIONS).contains(&regions), format!("a disk has 1 to {MAX_REGIONS} regions"))?;
        PlanError::check_positive("the memory", memory_bytes)?;
        PlanError::check_positive("the bit rate", self.rate.bytes_per_second())?;
        match self.replicas {
            Replicas::Count(_) => Ok(()),
            Replicas::ForLatency(seconds) => PlanError::check_positive("the latency", seconds),
        }
    }

    fn fullest(&self, scheme: Scheme, regions: u32, memory_bytes: f64) -> Option<Plan> {
        let fitting =
            |streams| self.evaluate(scheme, regions, streams).filter(|plan| plan.memory_bytes <= memory_bytes);
        fitting(search::most(MAX_STREAMS, |streams| fitting(streams).is_some())?)
    }

    /// Applies the paper's formulas. Returns `None` if the streams together are as fast as the disk.
    fn evaluate(&self, scheme: Scheme, regions: u32, streams: u32) -> Option<Plan> {
        let (r, n, rate) = (f64::from(regions), f64::from(streams), self.rate.bytes_per_second());
        let (seek_distance, periods_waited, segments_held) = match scheme {
            Scheme::Zigzag if regions > 1 => (1.0 / r, 2.0 * r, 0.5),
            Scheme::Zigzag | Scheme::Unidirectional => (1.0 / r, r, 0.5),
            Scheme::Sequential => (1.0 / (r * n), r + 1.0, 1.0),
            Scheme::Constrained | Scheme::Replicated => (1.0 / (r * n), r, 0.5),
        };
        // In a period each stream is positioned for once, and that must fit in the time that the transfers leave.
        let spare_time = 1.0 - n * rate / self.drive.slowest_bytes_per_second();
        let period = n * self.drive.worst_positioning_seconds(seek_distance) / spare_time;
        let wait = periods_waited * period;
        let replicas = match self.replicas {
            _ if scheme != Scheme::Replicated => 0,
            Replicas::Count(count) => count,
            Replicas::ForLatency(seconds) => ((wait / seconds).ceil() - 1.0) as u32,
        };
        let openings_bytes = f64::from(self.titles) * rate * wait;
        (spare_time > 0.0).then(|| Plan {
            regions,
            streams,
            segment_bytes: period * rate,
            memory_bytes: n * segments_held * period * rate,
            latency_seconds: wait / (f64::from(replicas) + 1.0),
            replicas,
            replica_bytes: openings_bytes / 2.0 * f64::from(replicas),
            instant_start_bytes: openings_bytes,
        })
    }

    fn impossible(&self, scheme: Scheme, goal: Goal) -> PlanError {
        let (streams, regions, memory_bytes) = goal.bounds();
        let needed = self.evaluate(scheme, regions, streams).map(|plan| plan.memory_bytes / MEGABYTE);
        let speed = BitRate::from_bits_per_second((self.drive.slowest_bytes_per_second() * 8.0) as u64);
        let wanted = format!("{} of {}", search::streams(streams), self.rate);
        let reason = match needed {
            Some(_) => format!("that is too little memory for {wanted}"),
            None => format!("the drive's {speed} is too slow for {wanted}"),
        };
        let fewer = self.fullest(scheme, regions, memory_bytes).map(|plan| search::streams(plan.streams));
        let more = needed.map(|megabytes| format!("{}MB of memory", search::three_digits(megabytes, f64::ceil)));
        PlanError::impossible(reason, [fewer, more])
    }
}

impl Goal {
    /// The streams, regions and memory, with the one that is not given at its easiest value.
    fn bounds(self) -> (u32, u32, f64) {
        match self {
            Self::LeastMemory { streams, regions } => (streams, regions, f64::MAX),
            Self::MostStreams { memory_bytes, regions } => (1, regions, memory_bytes),
            Self::FewestRegions { streams, memory_bytes } => (streams, MAX_REGIONS, memory_bytes),
        }
    }
}
