//! `capstan plan regions`, which compares the schemes that cut one disk into regions.

use anyhow::Result;
use capstan_planner::{
    MEGABYTE, PlanError,
    regions::{Disk, Goal, Plan, Replicas, Scheme},
};
use capstan_proto::units::BitRate;
use clap::{
    Args,
    builder::{PossibleValue, PossibleValuesParser, TypedValueParser},
};
use serde_json::{Value, json};

use super::{
    drives::{DRIVE_HELP, DriveSource},
    report::{Output, explain, size, time},
    values,
};
use crate::{
    cluster::Locator,
    exit::Stop,
    output::{ABSENT, counted, headed_table},
};

const EXAMPLES: &str = "\
Examples:
  capstan plan regions --bitrate 8Mbps --memory 1GB --regions 4
  capstan plan regions --drive barracuda-2hp --scheme constrained --regions 8 --streams 43 --bitrate 1.5Mbps";

/// Compare the streams, start-up wait and memory of five ways to cut a disk into regions
#[derive(Args)]
#[command(after_help = EXAMPLES, allow_negative_numbers = true)]
pub(crate) struct Regions {
    #[arg(long, help = DRIVE_HELP, default_value = "hdd")]
    drive: DriveSource,
    /// The rate of each stream
    #[arg(long, value_name = "RATE")]
    bitrate: BitRate,
    /// Only this scheme [default: all five]
    #[arg(long, value_parser = scheme())]
    scheme: Option<Scheme>,
    /// How many the disk has [default: 1; with both --streams and --memory, the fewest that will do]
    #[arg(long, value_name = "R", value_parser = values::count)]
    regions: Option<u32>,
    /// Find the least memory for so many streams
    #[arg(long, value_name = "N", value_parser = values::count)]
    streams: Option<u32>,
    /// Find the most streams for this memory
    #[arg(long, value_name = "SIZE", value_parser = values::bytes)]
    memory: Option<f64>,
    /// Replicas of each title's opening, for the replicated scheme
    #[arg(long, value_name = "M", value_parser = values::count, default_value = "25")]
    replicas: u32,
    /// Instead, as many replicas as start a stream within this time
    #[arg(long, value_name = "TIME", value_parser = values::seconds, conflicts_with = "replicas")]
    latency: Option<f64>,
    /// Titles on the disk, for the space that replicas take
    #[arg(long, value_name = "K", value_parser = values::count, default_value = "100")]
    titles: u32,
    #[command(flatten)]
    output: Output,
}

fn scheme() -> impl TypedValueParser<Value = Scheme> {
    // The paper calls the first scheme Old.
    let value = |scheme: Scheme| PossibleValue::new(scheme.name()).aliases((scheme == Scheme::Zigzag).then_some("old"));
    let named = |name: String| Scheme::ALL.into_iter().find(|scheme| scheme.name() == name).unwrap_or(Scheme::Zigzag);
    PossibleValuesParser::new(Scheme::ALL.map(value)).map(named)
}

impl Regions {
    pub(super) async fn run(self, cluster: &Locator) -> Result<()> {
        let (goal, drive) = (self.goal()?, self.drive.load(cluster).await?);
        let replicas = self.latency.map_or(Replicas::Count(self.replicas), Replicas::ForLatency);
        let disk = Disk { drive: &drive, rate: self.bitrate, titles: self.titles, replicas };
        let schemes = self.scheme.map_or(Scheme::ALL.to_vec(), |scheme| vec![scheme]);
        let mut plans: Vec<_> = schemes.into_iter().map(|scheme| (scheme, disk.plan(scheme, goal))).collect();
        // If no scheme meets the goal, report the last one's error, since that scheme comes nearest.
        if plans.iter().all(|(_, plan)| plan.is_err())
            && let Some((_, Err(error))) = plans.pop()
        {
            return Err(explain(error));
        }
        self.output.draw(|| Ok(disk.charts(goal)))?;
        let json = match plans.as_slice() {
            [only] => to_json(only),
            all => json!({ "schemes": all.iter().map(to_json).collect::<Vec<_>>() }),
        };
        self.output.format.print(json, to_text(&disk, &plans))
    }

    fn goal(&self) -> Result<Goal> {
        if self.latency.is_some() && self.scheme.is_some_and(|scheme| scheme != Scheme::Replicated) {
            return Err(Stop::usage("--latency sets the number of replicas, so it needs --scheme replicated"));
        }
        let regions = self.regions.unwrap_or(1);
        match (self.streams, self.memory, self.regions) {
            (Some(streams), None, _) => Ok(Goal::LeastMemory { streams, regions }),
            (None, Some(memory_bytes), _) => Ok(Goal::MostStreams { memory_bytes, regions }),
            (Some(streams), Some(memory_bytes), None) => Ok(Goal::FewestRegions { streams, memory_bytes }),
            (None, None, _) => Err(Stop::usage("give --streams, --memory or both")),
            _ => Err(Stop::usage("give two of --streams, --memory and --regions, and the third is worked out")),
        }
    }
}

type Outcome = (Scheme, Result<Plan, PlanError>);

fn to_text(disk: &Disk<'_>, plans: &[Outcome]) -> Vec<String> {
    let heading = format!("{} of {} on one {}", counted(disk.titles.into(), "title"), disk.rate, disk.drive.name);
    let headings =
        ["SCHEME", "REGIONS", "STREAMS", "SEGMENT", "MEMORY", "LATENCY", "REPLICAS", "ON DISK", "OR IN MEMORY"];
    let notes = plans.iter().filter_map(|outcome| note(disk, outcome)).collect();
    let sections = [vec![heading], headed_table(headings, plans.iter().filter_map(row)), notes];
    sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join(&String::new())
}

fn note(disk: &Disk<'_>, (scheme, plan): &Outcome) -> Option<String> {
    let capacity = disk.drive.capacity_bytes();
    match plan {
        Err(error) => Some(format!("{}: {error}", scheme.name())),
        Ok(plan) if plan.replica_bytes > capacity => {
            Some(format!("warning: the replicas take more than the drive's {}", size(capacity)))
        }
        Ok(_) => None,
    }
}

fn row((scheme, plan): &Outcome) -> Option<[String; 9]> {
    let plan = plan.as_ref().ok()?;
    let if_replicated = |cell: String| if *scheme == Scheme::Replicated { cell } else { ABSENT.to_owned() };
    Some([
        scheme.name().to_owned(),
        plan.regions.to_string(),
        plan.streams.to_string(),
        size(plan.segment_bytes),
        size(plan.memory_bytes),
        time(plan.latency_seconds),
        if_replicated(plan.replicas.to_string()),
        if_replicated(size(plan.replica_bytes)),
        if_replicated(size(plan.instant_start_bytes)),
    ])
}

fn to_json((scheme, plan): &Outcome) -> Value {
    match plan {
        Err(error) => json!({ "scheme": scheme.name(), "impossible": error.to_string() }),
        Ok(plan) => json!({
            "scheme": scheme.name(),
            "regions": plan.regions,
            "streams": plan.streams,
            "memory_mb": plan.memory_bytes / MEGABYTE,
            "latency_s": plan.latency_seconds,
            "segment_bytes": plan.segment_bytes.ceil() as u64,
            "replicas": plan.replicas,
            "replica_space_mb": plan.replica_bytes / MEGABYTE,
            "instant_start_memory_mb": plan.instant_start_bytes / MEGABYTE,
        }),
    }
}
