//! What is simulated: the machines, the library, the viewers and what goes wrong.

use capstan_coordinator::{Headroom, model::Storage};
use capstan_proto::{
    limits::{MAX_NODE_DISKS, MAX_OBJECT_BLOCKS, MIN_BLOCK_BYTES},
    timing::REPORT_INTERVAL,
    units::BitRate,
    v1::Scheduler,
};

use super::Platter;
use crate::{
    Drive, PlanError,
    simulate::{MAX_DISKS, check_range},
};

const MAX_TITLES: u32 = 100_000;
const MAX_LIBRARY_BLOCKS: f64 = 4e6;
const MAX_BUFFER_SECONDS: f64 = 60.0;
/// The least length of a title, a visit or the time between seeks. With much less, virtual time would not advance.
const MIN_SECONDS: f64 = 0.001;
/// About how often a viewer who is refused asks again.
const RETRY_SECONDS: f64 = 2.0;

/// One run.
#[derive(Clone, Debug)]
pub struct Scenario {
    /// The nodes.
    pub hardware: Hardware,
    /// The titles.
    pub library: Library,
    /// The viewers.
    pub audience: Audience,
    /// Failures and growth, each with its time.
    pub incidents: Vec<(f64, Incident)>,
    /// How long a lost disk is waited for before its copies are replaced.
    pub repair_after_seconds: f64,
    /// How long the run lasts.
    pub seconds: f64,
    /// The seed of all random choices.
    pub seed: u64,
}

/// Equal nodes, and their coordinator's settings.
#[derive(Clone, Debug)]
pub struct Hardware {
    /// The number of nodes at the start.
    pub nodes: u32,
    /// The number of disks in each node.
    pub disks: u32,
    /// The model of disk.
    pub drive: Drive,
    /// The order of each disk's reads.
    pub scheduler: Scheduler,
    /// Where blocks lie on each disk.
    pub platter: Platter,
    /// Each node's network link, if that has a limit.
    pub link: Option<BitRate>,
    /// What admission holds back.
    pub headroom: Headroom,
    /// The slots of each disk that admission keeps free for chunked titles.
    pub cushion_slots: u32,
}

/// The titles that are watched.
#[derive(Clone, Debug)]
pub struct Library {
    /// The number of titles.
    pub titles: u32,
    /// How long each title plays at its peak rate.
    pub title_seconds: f64,
    /// Peak rates, which the titles take in turn.
    pub rates: Vec<BitRate>,
    /// Each read plays slower than the peak by a random fraction, up to this.
    pub variation: f64,
    /// The titles' layout, copies and block size.
    pub storage: Storage,
    /// The fraction of the titles, from the most popular, that have one more copy.
    pub boosted: f64,
    /// The fraction of each disk that holds data. The titles are spread over it, among others that nobody watches.
    pub fill: f64,
}

/// Who watches, and how.
#[derive(Clone, Debug)]
pub struct Audience {
    /// The number of viewers who want to watch.
    pub viewers: u32,
    /// The time over which they first arrive.
    pub ramp_seconds: f64,
    /// How many arrive at one moment.
    pub batch: u32,
    /// The title of rank r is chosen in proportion to 1 / r to this power.
    pub zipf: f64,
    /// Whether viewers begin at the start of their first title too, instead of anywhere in it.
    pub from_start: bool,
    /// The mean time until a viewer leaves, to come back for another title. If it is given, refused viewers try again.
    pub watch_seconds: Option<f64>,
    /// The mean time between a viewer's seeks.
    pub seek_seconds: Option<f64>,
    /// The media that a player takes before it is due.
    pub buffer_seconds: f64,
}

/// A change in the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Incident {
    /// The first node that still works falls silent.
    LoseNode,
    /// The last disk that still works fails.
    LoseDisk,
    /// A node like the others joins, and is given its share of the blocks.
    AddNode,
}

impl Scenario {
    pub(super) fn check(&self) -> Result<(), PlanError> {
        let Self { hardware, library, audience, .. } = self;
        check_range("the disks in a node", hardware.disks, 1..=MAX_NODE_DISKS as u32)?;
        check_range("the number of nodes", hardware.nodes, 1..=MAX_DISKS)?;
        check_range("the number of disks in all", self.most_disks(), 1..=MAX_DISKS.into())?;
        hardware.platter.check(hardware.scheduler, &hardware.drive)?;
        PlanError::check_positive("the time", self.seconds)?;
        let is_in_time = |time: f64| (0.0..self.seconds).contains(&time);
        let end = format!("before the run ends at {} s", self.seconds);
        PlanError::ensure(is_in_time(audience.ramp_seconds), format!("the viewers must all have arrived {end}"))?;
        let is_seen = self.incidents.iter().all(|(time, _)| is_in_time(*time));
        PlanError::ensure(is_seen, format!("each failure and each new node must come {end}"))?;
        PlanError::check_streams(audience.viewers)?;
        PlanError::check_streams(audience.batch)?;
        check_range("the Zipf exponent", audience.zipf, 0.0..=10.0)?;
        check_range("the seconds in a player's buffer", audience.buffer_seconds, 0.0..=MAX_BUFFER_SECONDS)?;
        let mut times = audience.watch_seconds.iter().chain(&audience.seek_seconds).chain([&library.title_seconds]);
        times.try_for_each(|&seconds| {
            PlanError::check_positive("a time", seconds)?;
            PlanError::ensure(seconds >= MIN_SECONDS, "a title, a visit and the time between seeks need at least 1 ms")
        })?;
        check_range("the number of titles", library.titles, 1..=MAX_TITLES)?;
        check_range("the variation", library.variation, 0.0..=0.99)?;
        check_range("the fraction of titles with a further copy", library.boosted, 0.0..=1.0)?;
        check_range("the fill", library.fill, 0.01..=1.0)?;
        PlanError::ensure(!library.rates.is_empty(), "the titles need a bit rate")?;
        let blocks = (self.blocks_per_second() * library.title_seconds).ceil();
        check_range("the blocks in a title", blocks, 1.0..=MAX_OBJECT_BLOCKS.into())?;
        check_range("the blocks of all titles", blocks * f64::from(library.titles), 1.0..=MAX_LIBRARY_BLOCKS)
    }

    /// A rough upper bound on the reads, starts and reports in the run.
    pub(super) fn steps(&self) -> f64 {
        let Audience { viewers, watch_seconds, seek_seconds, .. } = self.audience;
        let gaps = [watch_seconds, seek_seconds, Some(self.library.title_seconds)].into_iter().flatten();
        let each = self.blocks_per_second() + gaps.fold(RETRY_SECONDS, f64::min).recip();
        self.seconds * (f64::from(viewers) * each + self.most_disks() as f64 / REPORT_INTERVAL.as_secs_f64())
    }

    fn most_disks(&self) -> u64 {
        let added = self.incidents.iter().filter(|(_, incident)| *incident == Incident::AddNode).count();
        (u64::from(self.hardware.nodes) + added as u64) * u64::from(self.hardware.disks)
    }

    /// An upper bound on the blocks that the fastest title plays in a second.
    fn blocks_per_second(&self) -> f64 {
        let rate = self.library.rates.iter().max().map_or(0.0, |rate| rate.bytes_per_second());
        let Storage { shape, block_bytes, .. } = self.library.storage;
        let width = shape.stripe_width().map_or(1, |width| width.max(2));
        rate / f64::from((block_bytes / width).max(MIN_BLOCK_BYTES))
    }
}
