//! `capstan plan striping`, which finds the cheapest striped server and compares it with the two extremes of width.

use anyhow::Result;
use capstan_planner::{
    MEGABYTE,
    striping::{Demand, MemoryFormula, Plan, Server},
};
use capstan_proto::units::BitRate;
use clap::Args;
use serde_json::{Value, json};

use super::{
    drives::{DRIVE_HELP, DriveSource},
    prices::PriceArgs,
    report::{Output, explain, figure, percent, size, time},
    values,
};
use crate::{
    cluster::Locator,
    output::{ABSENT, counted, headed_table},
};

const EXAMPLES: &str = "\
Examples:
  capstan plan striping --bitrate 25Mbps --streams 200 --latency 10s
  capstan plan striping --drive barracuda-2hp --bitrate 15Mbps --streams 100 --latency 4s --memory-cost 35";

/// Find the cheapest disks, stripe width and memory for so many streams
#[derive(Args)]
#[command(after_help = EXAMPLES, allow_negative_numbers = true)]
pub(crate) struct Striping {
    #[arg(long, help = DRIVE_HELP, default_value = "hdd")]
    drive: DriveSource,
    /// The rate of each stream, which may be more than a disk's
    #[arg(long, value_name = "RATE")]
    bitrate: BitRate,
    /// How many play at once
    #[arg(long, value_name = "N", value_parser = values::count)]
    streams: u32,
    /// The longest wait for a stream to start
    #[arg(long, value_name = "TIME", value_parser = values::seconds)]
    latency: f64,
    #[command(flatten)]
    prices: PriceArgs,
    /// How much memory the streams need
    #[arg(long, value_name = "FORMULA", default_value = "tables")]
    memory_formula: MemoryFormula,
    #[command(flatten)]
    output: Output,
}

impl Striping {
    pub(super) async fn run(self, cluster: &Locator) -> Result<()> {
        let drive = self.drive.load(cluster).await?;
        let demand = Demand {
            drive: &drive,
            rate: self.bitrate,
            streams: self.streams,
            latency_seconds: self.latency,
            prices: self.prices.required(&drive)?,
            memory: self.memory_formula,
        };
        let plan = demand.plan().map_err(explain)?;
        self.output.draw(|| Ok(demand.charts()))?;
        self.output.format.print(to_json(&plan), to_text(&demand, &plan))
    }
}

fn to_text(demand: &Demand<'_>, plan: &Plan) -> Vec<String> {
    let heading = format!(
        "{} of {} that start within {}, on {} at {} a disk and {} a MB",
        counted(demand.streams.into(), "stream"),
        demand.rate,
        time(demand.latency_seconds),
        demand.drive.name,
        figure(demand.prices.disk),
        figure(demand.prices.megabyte),
    );
    let headings =
        ["", "DISKS", "CLUSTERS", "WIDTH", "STREAMS", "BLOCK", "MEMORY", "LATENCY", "SEEKING", "COST", "SAVED"];
    let narrowest = format!("width {}", plan.least_width);
    let servers = [("cheapest", Some(plan.best)), (&narrowest, plan.narrowest), ("one cluster", plan.widest)];
    let rows = servers.map(|(name, server)| match server {
        Some(server) => row(name, plan, &server),
        None => std::array::from_fn(|column| if column == 0 { name } else { ABSENT }.to_owned()),
    });
    [vec![heading], headed_table(headings, rows)].join(&String::new())
}

fn row(name: &str, plan: &Plan, server: &Server) -> [String; 11] {
    [
        name.to_owned(),
        server.disks().to_string(),
        server.clusters.to_string(),
        server.width.to_string(),
        server.streams.to_string(),
        size(server.block_bytes),
        size(server.memory_bytes),
        time(server.latency_seconds),
        percent(server.wasted_bandwidth),
        figure(server.cost),
        if name == "cheapest" { String::new() } else { percent(plan.saving(server)) },
    ]
}

fn to_json(plan: &Plan) -> Value {
    let extreme = |server: Server| {
        let mut json = server_json(&server);
        json["saving_percent"] = json!(plan.saving(&server) * 100.0);
        json
    };
    let mut json = server_json(&plan.best);
    json["narrowest"] = json!(plan.narrowest.map(extreme));
    json["one_cluster"] = json!(plan.widest.map(extreme));
    json
}

fn server_json(server: &Server) -> Value {
    json!({
        "disks": server.disks(),
        "clusters": server.clusters,
        "cluster_width": server.width,
        "memory_mb": server.memory_bytes / MEGABYTE,
        "cost": server.cost,
        "streams": server.streams,
        "block_bytes": server.block_bytes.ceil() as u64,
        "period_s": server.period_seconds,
        "latency_s": server.latency_seconds,
        "wasted_bandwidth_percent": server.wasted_bandwidth * 100.0,
    })
}
