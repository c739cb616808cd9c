//! Finds the cheapest striped server, after Ghandeharizadeh and Kim, *Striping in Multi-Disk Video Servers*.
//!
//! The disks form equal clusters. A block is spread over the disks of one cluster, and a title's blocks go round the
//! clusters. Wide clusters start a stream sooner, and narrow ones lose less time to seeks.

mod curves;
#[cfg(test)]
mod tests;

use capstan_proto::units::BitRate;

use crate::{Drive, PlanError, Prices, search};

/// The most disks in a plan.
pub const MAX_DISKS: u32 = 1_000_000;

/// How much memory the streams are taken to need.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum MemoryFormula {
    /// A block each and one more, as in the paper's tables
    Tables,
    /// Half a block each, as in its text
    Text,
}

/// What the server must do, and what its parts cost.
#[derive(Clone, Copy, Debug)]
pub struct Demand<'a> {
    /// The model of every disk. The plan assumes its slowest zone and its longest seek.
    pub drive: &'a Drive,
    /// The bit rate of each stream.
    pub rate: BitRate,
    /// The number of concurrent streams.
    pub streams: u32,
    /// The longest wait for a stream to start.
    pub latency_seconds: f64,
    /// The prices of disks and memory.
    pub prices: Prices,
    /// How memory is counted.
    pub memory: MemoryFormula,
}

/// One way to build the server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Server {
    /// The number of clusters, which is the paper's k.
    pub clusters: u32,
    /// The number of disks in a cluster, which is the paper's d.
    pub width: u32,
    /// The streams that the server can play, which may be a few more than were asked for.
    pub streams: u32,
    /// The size of a block, over all the disks of a cluster.
    pub block_bytes: f64,
    /// The time that a block takes to play.
    pub period_seconds: f64,
    /// The longest wait for a start: a period for each cluster.
    pub latency_seconds: f64,
    /// The memory for the streams' blocks.
    pub memory_bytes: f64,
    /// The fraction of the disks' time that goes on seeks.
    pub wasted_bandwidth: f64,
    /// The cost of the disks and the memory.
    pub cost: f64,
}

impl Server {
    /// The total number of disks, which is the paper's D.
    pub fn disks(&self) -> u32 {
        self.clusters * self.width
    }
}

/// The cheapest server, beside the cheapest at each extreme of width.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// The cheapest server of any width.
    pub best: Server,
    /// The fewest disks that are together faster than a stream.
    pub least_width: u32,
    /// The cheapest server with clusters of `least_width`, if one meets the demand.
    pub narrowest: Option<Server>,
    /// The cheapest server with all its disks in one cluster, if one meets the demand.
    pub widest: Option<Server>,
}

impl Plan {
    /// The fraction of `other`'s cost that the best server saves.
    pub fn saving(&self, other: &Server) -> f64 {
        1.0 - self.best.cost / other.cost
    }
}

/// A number of clusters, and the number of streams that each plays.
type Split = (u32, u32);

impl Demand<'_> {
    /// Finds the cheapest server.
    pub fn plan(&self) -> Result<Plan, PlanError> {
        PlanError::check_streams(self.streams)?;
        PlanError::check_positive("the bit rate", self.rate.bytes_per_second())?;
        PlanError::check_positive("the latency", self.latency_seconds)?;
        self.prices.check()?;
        self.search().ok_or_else(|| self.impossible())
    }

    fn search(&self) -> Option<Plan> {
        let least_width = (self.disks_per_stream() as u32).saturating_add(1);
        Some(Plan {
            best: cheapest(self.splits().filter_map(|split| self.at_best_width(split)))?,
            least_width,
            narrowest: cheapest(self.splits().filter_map(|split| self.prompt_server(split, least_width))),
            widest: self.at_best_width((1, self.streams)),
        })
    }

    /// The splits worth trying. Spare clusters and slots only add cost and latency, which leaves about 2 √N for N
    /// streams.
    fn splits(&self) -> impl Iterator<Item = Split> {
        let streams = self.streams;
        let smaller_factors = 1..=streams.isqrt() + 1;
        smaller_factors.flat_map(move |few| [(few, streams.div_ceil(few)), (streams.div_ceil(few), few)])
    }

    /// Each further disk in a cluster saves less memory than the last. So the best width is next to that at which
    /// a disk costs what it saves, or else is the least that starts in time.
    fn at_best_width(&self, split: Split) -> Option<Server> {
        let (clusters, slots) = (f64::from(split.0), f64::from(split.1));
        let (busy_disks, seeking_seconds) = (slots * self.disks_per_stream(), slots * self.seek_seconds());
        let least_memory = self.blocks(split) * seeking_seconds * self.rate.bytes_per_second();
        let disks_worth = self.prices.of(0, least_memory) / self.prices.of(split.0, 0.0);
        let balanced = busy_disks + (busy_disks * disks_worth).sqrt();
        let in_time = busy_disks / (1.0 - clusters * seeking_seconds / self.latency_seconds);
        let widths = [balanced, in_time].map(|width| (width as u32).min(MAX_DISKS / split.0));
        cheapest(widths.into_iter().flat_map(|width| width..=width + 2).filter_map(|d| self.prompt_server(split, d)))
    }

    fn prompt_server(&self, split: Split, width: u32) -> Option<Server> {
        self.server(split, width).filter(|server| server.latency_seconds <= self.latency_seconds)
    }

    /// Evaluates one server. Returns `None` if a cluster cannot keep up with its streams, or there are too many disks.
    fn server(&self, split @ (clusters, slots): Split, width: u32) -> Option<Server> {
        let disks = clusters.checked_mul(width).filter(|disks| (1..=MAX_DISKS).contains(disks))?;
        let wasted_bandwidth = 1.0 - f64::from(slots) * self.disks_per_stream() / f64::from(width);
        let period_seconds = f64::from(slots) * self.seek_seconds() / wasted_bandwidth;
        let block_bytes = period_seconds * self.rate.bytes_per_second();
        let memory_bytes = self.blocks(split) * block_bytes;
        (wasted_bandwidth > 0.0).then(|| Server {
            clusters,
            width,
            streams: clusters * slots,
            block_bytes,
            period_seconds,
            latency_seconds: f64::from(clusters) * period_seconds,
            memory_bytes,
            wasted_bandwidth,
            cost: self.prices.of(disks, memory_bytes),
        })
    }

    fn blocks(&self, (clusters, slots): Split) -> f64 {
        match self.memory {
            MemoryFormula::Tables => f64::from(clusters * slots + 1),
            MemoryFormula::Text => f64::from(clusters * slots) / 2.0,
        }
    }

    fn seek_seconds(&self) -> f64 {
        self.drive.worst_positioning_seconds(1.0)
    }

    fn disks_per_stream(&self) -> f64 {
        self.rate.bytes_per_second() / self.drive.slowest_bytes_per_second()
    }

    fn impossible(&self) -> PlanError {
        let (streams, seeks) = (self.streams, f64::from(self.streams) * self.seek_seconds());
        let reason = match seeks >= self.latency_seconds {
            true => format!("no number of disks helps, as a start may wait {seeks:.3}s for {streams} streams' seeks"),
            false => format!("that takes more than {MAX_DISKS} disks"),
        };
        let fewer = search::most(streams, |streams| Self { streams, ..*self }.search().is_some());
        let widest = self.splits().filter_map(|split| self.server(split, MAX_DISKS / split.0));
        let later = widest.map(|server| server.latency_seconds).reduce(f64::min);
        PlanError::impossible(reason, [fewer.map(search::streams), later.map(search::latency)])
    }
}

fn cheapest(servers: impl Iterator<Item = Server>) -> Option<Server> {
    servers.min_by(|a, b| a.cost.total_cmp(&b.cost))
}
