//! `capstan simulate cluster`, which simulates a whole cluster once for each number of viewers.

use anyhow::Result;
use capstan_planner::simulate::cluster::{self, Incident, Outcome, Scenario};
use capstan_proto::units::format_bytes;
use clap::Args;
use serde_json::{Value, json};

use super::scenario::{AudienceArgs, HardwareArgs, LibraryArgs};
use crate::{
    cluster::Locator,
    output::{counted, headed_table},
    plan::{
        report::{Output, percent, time, with_progress},
        values::{moment, seconds},
    },
};

/// Run a whole cluster and its viewers
#[derive(Args)]
#[command(allow_negative_numbers = true)]
#[command(after_help = "Examples:
  capstan simulate cluster --nodes 4 --disks 4 --viewers 2500 --lose-node 5m
  capstan simulate cluster --layout chunked --scheduler bubble-up --batch 10 --watch 10m --seek-every 2m
  capstan simulate cluster --viewers 200,400,600,800 --plot crowd.svg")]
pub(super) struct Cluster {
    /// How long the run lasts
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = seconds)]
    duration: f64,
    /// The same seed gives the same output
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    hardware: HardwareArgs,
    #[command(flatten)]
    library: LibraryArgs,
    #[command(flatten)]
    audience: AudienceArgs,
    #[command(flatten)]
    changes: Changes,
}

#[derive(Args)]
#[command(next_help_heading = "Failures and growth")]
struct Changes {
    /// When a node falls silent
    #[arg(long, value_name = "TIME,...", value_delimiter = ',', value_parser = moment)]
    lose_node: Vec<f64>,
    /// When a disk fails
    #[arg(long, value_name = "TIME,...", value_delimiter = ',', value_parser = moment)]
    lose_disk: Vec<f64>,
    /// When a node joins, and is given its share of the blocks
    #[arg(long, value_name = "TIME,...", value_delimiter = ',', value_parser = moment)]
    add_node: Vec<f64>,
    /// How long a lost disk is waited for before its copies are replaced
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = moment)]
    repair_after: f64,
}

impl Changes {
    fn incidents(&self) -> Vec<(f64, Incident)> {
        let kinds = [
            (&self.lose_node, Incident::LoseNode),
            (&self.lose_disk, Incident::LoseDisk),
            (&self.add_node, Incident::AddNode),
        ];
        kinds.into_iter().flat_map(|(times, kind)| times.iter().map(move |&time| (time, kind))).collect()
    }
}

impl Cluster {
    pub(super) async fn run(self, locator: &Locator) -> Result<()> {
        let (library, hardware) = (self.library.library()?, self.hardware.load(locator).await?);
        let scenario = |audience| Scenario {
            hardware: hardware.clone(),
            library: library.clone(),
            audience,
            incidents: self.changes.incidents(),
            repair_after_seconds: self.changes.repair_after,
            seconds: self.duration,
            seed: self.seed,
        };
        let scenarios: Vec<_> = self.audience.audiences(self.duration).map(scenario).collect();
        let outcomes = with_progress(|progress| cluster::run(&scenarios, progress))?;
        self.output.draw(|| Ok(cluster::charts(&scenarios, &outcomes)))?;
        let runs = || scenarios.iter().zip(&outcomes);
        let headings =
            ["VIEWERS", "AT ONCE", "REFUSED", "STALLED", "FAILED", "START P50", "START P99", "DISKS BUSY", "BUSIEST"];
        let lines = headed_table(headings, runs().map(row)).into_iter().chain(runs().flat_map(remarks));
        self.output.format.print(json!({ "runs": runs().map(to_json).collect::<Vec<_>>() }), lines)
    }
}

fn row((scenario, outcome): (&Scenario, &Outcome)) -> [String; 9] {
    [
        scenario.audience.viewers.to_string(),
        outcome.most_watching.to_string(),
        outcome.refused.to_string(),
        outcome.stalled.to_string(),
        outcome.failed.to_string(),
        time(outcome.startups.bound(0.5)),
        time(outcome.startups.bound(0.01)),
        percent(outcome.mean_busy),
        percent(outcome.most_busy),
    ]
}

fn remarks((scenario, outcome): (&Scenario, &Outcome)) -> impl Iterator<Item = String> {
    let remarks = [
        outcome.first_refusal.as_ref().map(|words| format!("the first to be refused was told that {words}")),
        (outcome.stalls > 0)
            .then(|| format!("{} took {}", counted(outcome.stalls, "stall"), time(outcome.stall_seconds))),
        (!scenario.incidents.is_empty()).then(|| {
            let (copied, left) =
                (format_bytes(outcome.copied_bytes), counted(outcome.unfinished_titles as u64, "title"));
            format!("maintenance copied {copied}, and had {left} still to see to")
        }),
    ];
    let viewers = counted(scenario.audience.viewers.into(), "viewer");
    remarks.into_iter().flatten().map(move |remark| format!("With {viewers}, {remark}."))
}

fn to_json((scenario, outcome): (&Scenario, &Outcome)) -> Value {
    json!({
        "viewers": scenario.audience.viewers,
        "most_watching": outcome.most_watching,
        "admitted": outcome.admitted,
        "refused": outcome.refused,
        "first_refusal": outcome.first_refusal,
        "stalled": outcome.stalled,
        "stalls": outcome.stalls,
        "stalled_s": outcome.stall_seconds,
        "failed": outcome.failed,
        "seeks": outcome.seeks,
        "startup_mean_s": outcome.startups.mean(),
        "startup_p50_s": outcome.startups.bound(0.5),
        "startup_p99_s": outcome.startups.bound(0.01),
        "startup_max_s": outcome.startups.most(),
        "reads": outcome.reads,
        "late_reads": outcome.late_reads,
        "disks_busy": outcome.mean_busy,
        "busiest_disk": outcome.most_busy,
        "copied_bytes": outcome.copied_bytes,
        "unfinished_titles": outcome.unfinished_titles,
    })
}
