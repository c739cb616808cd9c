//! `capstan plan` with no subcommand: what to buy, what given hardware carries, or what the running cluster gains by
//! growing.

mod cameras;
mod growth;
mod protection;
mod report;
mod setup;

use anyhow::{Result, ensure};
use capstan_client::Layout;
use capstan_planner::{
    Drive,
    purchase::{Addition, Choices, Hardware, Planner, Question, Shape, Workstation},
};
use capstan_proto::{
    limits::{DEFAULT_BLOCK_BYTES, MAX_BLOCK_BYTES},
    units::{BitRate, parse_bytes},
};
use clap::{ArgGroup, Args};

use super::{
    drives::{DRIVE_HELP, DriveSource},
    report::{Output, explain, with_progress},
    values,
};
use crate::{cluster::Locator, exit::Stop, layout, values::block_bytes};

const EXAMPLES: &str = "\
Examples:
  capstan plan --viewers 500 --library 40TB                 # what to buy
  capstan plan --nodes 3 --disks 4 --bitrate 25Mbps         # what this would carry
  capstan plan --cameras 80 --keep-for 30d --viewers 20     # what to buy for recording
  capstan plan --add-disks 2                                # what the running cluster would gain";

const TODAYS_DRIVES: [&str; 4] = ["hdd", "hdd-5400", "sata-ssd", "nvme"];
const MAX_DRIVES: usize = 16;
const QUESTION: &str = "The question";
const DEMAND: &str = "The demand";
const MARKET: &str = "What is on sale";
const STORAGE: &str = "How titles are stored";

#[derive(Args)]
#[command(after_help = EXAMPLES, allow_negative_numbers = true)]
#[command(group = ArgGroup::new("growth").multiple(true).conflicts_with_all(
    ["viewers", "nodes", "library", "failures", "startup", "layout", "width", "copies", "parity"]
))]
#[command(group = ArgGroup::new("new_nodes"))]
pub(crate) struct PurchaseArgs {
    /// Find the cheapest cluster for this many at once
    #[arg(long, alias = "streams", value_name = "N", value_parser = values::count, help_heading = QUESTION)]
    #[arg(conflicts_with_all = ["nodes", "disks", "gateways"])]
    viewers: Option<u32>,
    /// Forecast a cluster of this many nodes
    #[arg(long, value_name = "N", value_parser = values::count, group = "new_nodes", help_heading = QUESTION)]
    nodes: Option<u32>,
    /// Forecast the running cluster with this many more disks in its nodes
    #[arg(long, value_name = "N", value_parser = values::count, group = "growth", help_heading = QUESTION)]
    add_disks: Option<u32>,
    /// Forecast the running cluster with this many more nodes
    #[arg(long, value_name = "N", value_parser = values::count, groups = ["growth", "new_nodes"])]
    #[arg(help_heading = QUESTION)]
    add_nodes: Option<u32>,
    /// The disks in each of --nodes or --add-nodes [default: 1]
    #[arg(long, value_name = "N", value_parser = values::count, requires = "new_nodes", help_heading = QUESTION)]
    disks: Option<u32>,
    /// With --nodes, machines that are only gateways [default: none; each node's machine runs one]
    #[arg(long, value_name = "N", value_parser = values::count, conflicts_with = "growth", help_heading = QUESTION)]
    gateways: Option<u32>,

    /// Each viewer's rate; if it varies, its peak
    #[arg(long, value_name = "RATE", default_value = "8Mbps", help_heading = DEMAND)]
    bitrate: BitRate,
    /// The longest that a start may take
    #[arg(long, alias = "latency", value_name = "TIME", value_parser = values::seconds, default_value = "2s")]
    #[arg(help_heading = DEMAND)]
    startup: f64,
    /// All titles, counted once [default: whatever fills the disks to 90%]
    #[arg(long, value_name = "SIZE", value_parser = values::bytes, help_heading = DEMAND)]
    library: Option<f64>,
    /// Machines that may be lost at once [default: 1, or 0 for one node or one copy]
    #[arg(long, value_name = "N", value_parser = failures, help_heading = DEMAND)]
    failures: Option<u32>,

    #[arg(long = "drive", value_name = "DRIVE", help_heading = MARKET)]
    #[arg(help = format!("{DRIVE_HELP}. Repeat it to compare [default: today's presets with --viewers, hdd with \
                          --nodes, else cluster]"))]
    drives: Vec<DriveSource>,
    /// The size of a disk [default: the drive's]
    #[arg(long, value_name = "SIZE", value_parser = values::bytes, help_heading = MARKET)]
    disk_size: Option<f64>,
    /// The price of a disk [default: the drive's, unless its size is changed]
    #[arg(long, value_name = "PRICE", value_parser = values::price, help_heading = MARKET)]
    disk_cost: Option<f64>,
    /// The price of a machine with no disks or memory
    #[arg(long, value_name = "PRICE", value_parser = values::price, default_value = "1000", help_heading = MARKET)]
    node_cost: f64,
    /// The price of a megabyte of memory
    #[arg(long, value_name = "PRICE", value_parser = values::price, default_value = "0.004", help_heading = MARKET)]
    memory_cost: f64,
    /// The most disks that a machine takes
    #[arg(long, value_name = "N", value_parser = values::count, default_value = "8", help_heading = MARKET)]
    bays: u32,
    /// The most memory that a machine takes
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes, default_value = "128GiB", help_heading = MARKET)]
    max_memory: u64,
    /// A machine's network link
    #[arg(long, value_name = "RATE", default_value = "10Gbps", help_heading = MARKET)]
    link: BitRate,

    /// How blocks are spread over the disks [default: the cheapest with --viewers, else random]
    #[arg(long, value_parser = ["random", "striped", "chunked"], help_heading = STORAGE)]
    layout: Option<String>,
    /// The disks in a stripe [default: the cheapest with --viewers, else 2]
    #[arg(long, value_name = "N", value_parser = values::count, help_heading = STORAGE)]
    width: Option<u32>,
    /// From 64KiB to 32MiB; if striped, of a whole stripe [default: the cheapest with --viewers, else as in `put`]
    #[arg(long, value_name = "SIZE", value_parser = block_bytes, help_heading = STORAGE)]
    block_size: Option<u32>,
    /// Whole copies of each block [default: one more than the failures]
    #[arg(long, value_name = "N", value_parser = values::count, help_heading = STORAGE)]
    copies: Option<u32>,
    /// Groups of K blocks with M parity blocks, in place of copies
    #[arg(long, value_name = "K+M", value_parser = layout::parity, conflicts_with_all = ["layout", "width", "copies"])]
    #[arg(help_heading = STORAGE)]
    parity: Option<Layout>,

    #[command(flatten)]
    cameras: cameras::CameraArgs,
    #[command(flatten)]
    output: Output,
}

fn failures(text: &str) -> Result<u32> {
    text.trim().parse().map_err(|_| anyhow::anyhow!("use a whole number, such as 0, 1 or 2"))
}

pub(super) async fn run(mut args: PurchaseArgs, cluster: &Locator) -> Result<()> {
    if args.cameras.cameras().is_some() && args.nodes.is_none() {
        args.viewers.get_or_insert(1);
    }
    if let Some(viewers) = args.viewers {
        let is_one_drive = args.disk_cost.is_some() || args.disk_size.is_some();
        let defaults = if is_one_drive { &TODAYS_DRIVES[..1] } else { &TODAYS_DRIVES };
        let planner = args.planner(args.drives(defaults, cluster).await?)?;
        let plans = with_progress(|progress| planner.buy(viewers, progress))?;
        args.output.draw(|| Ok(vec![with_progress(|progress| planner.cost_chart(viewers, progress))?]))?;
        report::print(args.output.format, &planner, Some(viewers), &plans)
    } else if let Some(nodes) = args.nodes {
        let planner = args.planner(vec![args.one_drive("hdd", cluster).await?])?;
        let (node_disks, gateway_machines) = (args.disks.unwrap_or(1), args.gateways.unwrap_or(0));
        let hardware = Hardware { nodes, node_disks, gateway_machines };
        let plan = planner.forecast(hardware).map_err(explain)?;
        args.output.draw(|| Ok(vec![planner.viewers_chart(hardware)]))?;
        report::print(args.output.format, &planner, None, &[plan])
    } else if args.add_disks.is_some() || args.add_nodes.is_some() {
        let addition = Addition {
            disks: args.add_disks.unwrap_or(0),
            nodes: args.add_nodes.unwrap_or(0),
            node_disks: args.disks.unwrap_or(1),
            drive: args.one_drive("cluster", cluster).await?,
            workstation: args.workstation(),
            block_bytes: args.block_size.unwrap_or(DEFAULT_BLOCK_BYTES),
            rate: args.bitrate,
        };
        let status = cluster.admin().await?.status_at(args.bitrate).await?;
        let growth = addition.forecast(&status).map_err(explain)?;
        args.output.draw(|| Ok(vec![with_progress(|progress| Ok(addition.chart(&status, progress)))?]))?;
        growth::print(args.output.format, &addition, &growth)
    } else {
        Err(Stop::usage("give --viewers, --cameras, --nodes, --add-disks or --add-nodes; see `capstan plan --help`"))
    }
}

impl PurchaseArgs {
    fn planner(&self, drives: Vec<Drive>) -> Result<Planner> {
        let is_alone = self.nodes == Some(1) || self.copies == Some(1);
        let question = Question {
            rate: self.bitrate,
            startup_seconds: self.startup,
            library_bytes: self.library,
            cameras: self.cameras.cameras(),
            failures: self.failures.unwrap_or(if is_alone { 0 } else { 1 }),
            drives,
            workstation: self.workstation(),
            choices: self.choices()?,
        };
        Planner::new(question).map_err(explain)
    }

    fn workstation(&self) -> Workstation {
        let (bays, link) = (self.bays, self.link);
        Workstation {
            bays,
            memory_bytes: self.max_memory,
            link,
            price: self.node_cost,
            megabyte_price: self.memory_cost,
        }
    }

    fn choices(&self) -> Result<Choices> {
        let Choices { mut shapes, block_sizes, .. } = Choices::default();
        match (self.layout.as_deref(), self.width) {
            (name, None) => shapes.retain(|shape| name.is_none_or(|name| shape.name() == name)),
            (Some("striped") | None, Some(width)) => shapes = vec![Shape::striped(width)],
            (_, Some(_)) => return Err(Stop::usage("--width is only for --layout striped")),
        }
        if let Some(Layout::Parity { data, parity }) = self.parity {
            shapes = vec![Shape::parity(data, parity)];
        }
        let block_sizes = match (self.block_size, self.viewers, shapes[0].stripe_width()) {
            (Some(bytes), ..) => vec![bytes],
            // As in `put`, a stripe has a default block on each disk.
            (None, None, Some(width)) => vec![DEFAULT_BLOCK_BYTES.saturating_mul(width).min(MAX_BLOCK_BYTES)],
            _ => block_sizes,
        };
        Ok(Choices { shapes, block_sizes, copies: self.copies })
    }

    async fn one_drive(&self, default: &str, cluster: &Locator) -> Result<Drive> {
        ensure!(self.drives.len() <= 1, Stop::Usage("only --viewers compares drives; give one --drive".to_owned()));
        Ok(self.drives(&[default], cluster).await?.remove(0))
    }

    /// Loads each `--drive`, or `defaults` if none was given, and applies `--disk-size` and `--disk-cost`.
    async fn drives(&self, defaults: &[&str], cluster: &Locator) -> Result<Vec<Drive>> {
        if self.drives.len() > MAX_DRIVES {
            return Err(Stop::usage(format!("at most {MAX_DRIVES} drives can be compared")));
        } else if self.drives.len() > 1 && self.disk_cost.or(self.disk_size).is_some() {
            return Err(Stop::usage("--disk-cost and --disk-size are for one drive; put them in the drives' files"));
        }
        let defaults = defaults.iter().map(|name| name.parse()).collect::<Result<Vec<DriveSource>>>()?;
        let mut drives = Vec::new();
        for source in if self.drives.is_empty() { &defaults } else { &self.drives } {
            let mut drive = source.load(cluster).await?;
            if let Some(bytes) = self.disk_size {
                let scale = bytes / drive.capacity_bytes();
                drive.zones.iter_mut().for_each(|zone| zone.bytes *= scale);
                drive.price = None;
            }
            drives.push(Drive { price: self.disk_cost.or(drive.price), ..drive });
        }
        Ok(drives)
    }
}
