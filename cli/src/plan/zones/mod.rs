//! `capstan plan zones`, which searches for the best arrangement of one disk's zones.

mod comparison;

use anyhow::Result;
use capstan_planner::{
    drive::parse_speed,
    zones::{Blocks, Demand, Library, Search},
};
use capstan_proto::units::BitRate;
use clap::{ArgGroup, Args, ValueEnum};

use self::comparison::Comparison;
use super::{
    drives::{DRIVE_HELP, DriveSource},
    prices::PriceArgs,
    report::{Output, with_progress},
    values,
};
use crate::{cluster::Locator, exit::Stop};

/// The part of the drive that must be usable, unless a working set is given.
const WORKING_SET_FRACTION: f64 = 0.8;
const MAX_T_ZONES: u32 = 8;
const EXAMPLES: &str = "\
Examples:
  capstan plan zones --bitrate 8Mbps --latency 30s --working-set 15TB
  capstan plan zones --drive hp-c2247 --bitrate 1.5Mbps --streams 12 --search exhaustive";

/// Arrange a disk's zones so that it plays more streams than its slowest zone could
#[derive(Args)]
#[command(after_help = EXAMPLES, allow_negative_numbers = true)]
#[command(group = ArgGroup::new("demand").args(["streams", "latency"]).required(true).multiple(true))]
pub(crate) struct Zones {
    #[arg(long, help = DRIVE_HELP, default_value = "hdd")]
    drive: DriveSource,
    /// The rate of each stream
    #[arg(long, value_name = "RATE")]
    bitrate: BitRate,
    /// Find the least memory for so many streams [default: find the most streams]
    #[arg(long, value_name = "N", value_parser = values::count)]
    streams: Option<u32>,
    /// The longest wait for a stream to start
    #[arg(long, value_name = "TIME", value_parser = values::seconds)]
    latency: Option<f64>,
    /// What must fit on the disk [default: 80% of it]
    #[arg(long, value_name = "SIZE", value_parser = values::bytes)]
    working_set: Option<f64>,
    /// Only this kind of blocks [default: both]
    #[arg(long)]
    scheme: Option<Blocks>,
    /// Which arrangements to try [default: maxt down to 10 zones, and minw]
    #[arg(long)]
    search: Option<Method>,
    /// How many zones maxt merges down to [default: 8]
    #[arg(long, value_name = "M", value_parser = values::count)]
    zones: Option<u32>,
    /// One worst seek for every zone, a turn included [default: from the drive and the zones' width]
    #[arg(long, value_name = "TIME", value_parser = values::seconds)]
    zone_seek: Option<f64>,
    #[command(flatten)]
    prices: PriceArgs,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    tertiary: Tertiary,
}

#[derive(Args)]
#[command(next_help_heading = "Titles on slower storage")]
struct Tertiary {
    /// All the titles, the working set included
    #[arg(long, value_name = "SIZE", value_parser = values::bytes, requires_all = ["title_size", "tertiary_rate"])]
    library: Option<f64>,
    /// The mean size of a title
    #[arg(long, value_name = "SIZE", value_parser = values::bytes, requires = "library")]
    title_size: Option<f64>,
    /// How fast a title that is not on the disk is fetched
    #[arg(long, value_name = "SPEED", value_parser = parse_speed, requires = "library")]
    tertiary_rate: Option<f64>,
    /// The fraction of requests that are for the working set
    #[arg(long, value_name = "P", default_value = "0.9", requires = "library")]
    working_set_share: f64,
}

#[derive(Clone, Copy, ValueEnum)]
enum Method {
    /// Every way to leave out and merge up to 14 zones
    Exhaustive,
    /// The same, after merging zones with the least loss of rate
    Maxt,
    /// Split zones to waste the least space
    Minw,
}

impl Zones {
    pub(super) async fn run(self, cluster: &Locator) -> Result<()> {
        let (search, drive) = (self.search()?, self.drive.load(cluster).await?);
        let demand = Demand {
            drive: &drive,
            rate: self.bitrate,
            streams: self.streams,
            latency_seconds: self.latency,
            working_set_bytes: self.working_set.unwrap_or(drive.capacity_bytes() * WORKING_SET_FRACTION),
            library: self.tertiary.library(),
            zone_seek_seconds: self.zone_seek,
        };
        let kinds = self.scheme.as_ref().map_or(Blocks::value_variants(), std::slice::from_ref);
        let found = with_progress(|progress| demand.plan(kinds, search, progress))?;
        self.output.draw(|| Ok(demand.charts(&found.plans[0])))?;
        let comparison = Comparison::new(&demand, kinds, found, self.prices.known(&drive));
        self.output.format.print(comparison.to_json(), comparison.to_text())
    }

    fn search(&self) -> Result<Search> {
        match (self.search, self.zones) {
            (None, None) => Ok(Search::Combined),
            (Some(Method::Exhaustive), None) => Ok(Search::Exhaustive),
            (Some(Method::Minw), None) => Ok(Search::MinW),
            (Some(Method::Maxt) | None, zones) => Ok(Search::MaxT(zones.unwrap_or(MAX_T_ZONES) as usize)),
            _ => Err(Stop::usage("--zones goes only with --search maxt")),
        }
    }
}

impl Tertiary {
    fn library(&self) -> Option<Library> {
        Some(Library {
            bytes: self.library?,
            title_bytes: self.title_size?,
            working_set_share: self.working_set_share,
            bytes_per_second: self.tertiary_rate?,
        })
    }
}
