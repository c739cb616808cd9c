//! The benchmark of scale, which `run` builds and runs. `docs/reference/scale.md` gives its method and figures.

mod library;
mod map;
mod node;
mod probe;
mod routing;
mod server;
mod stand_ins;

use std::{fmt::Display, path::PathBuf, time::Duration};

use anyhow::Result;
use capstan_proto::units::parse_duration;
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Run {
    /// A coordinator that audits, rebalances and backs up 25 million blocks in a million objects
    Map,
    /// The same coordinator, killed and stopped
    Restart,
    /// A coordinator on one core, routing among 1,000 disks
    Routing,
    /// A node with 5 million blocks
    Node,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Size {
    Tenth = 10,
    Full = 1,
}

impl Size {
    fn of(self, full: u64) -> u64 {
        full / self as u64
    }
}

/// Measures Capstan's servers with a large catalogue, many disks and a full disk
#[derive(Parser)]
#[command(name = "scale", args_override_self = true)]
struct Options {
    #[arg(default_values = ["map", "restart", "routing", "node"])]
    runs: Vec<Run>,
    #[arg(long = "size", value_name = "SIZE", default_values = ["tenth", "full"])]
    sizes: Vec<Size>,
    /// The program to measure
    #[arg(long, default_value = "target/release/capstan")]
    capstan: PathBuf,
    /// Where the servers run, and generated backups are kept for the next time; it needs 6 GB
    #[arg(long, default_value = "target/scale")]
    dir: PathBuf,
    /// How long a phase may last before the next begins without it
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_duration)]
    time_limit: Duration,
}

#[tokio::main]
async fn main() -> Result<()> {
    let options = Options::parse();
    std::fs::create_dir_all(&options.dir)?;
    for &run in &options.runs {
        for &size in &options.sizes {
            let scratch = tempfile::tempdir_in(&options.dir)?;
            match run {
                Run::Map => map::maintain(&options, size, scratch.path()).await?,
                Run::Restart => map::restart(&options, size, scratch.path()).await?,
                Run::Routing => routing::run(&options, size, scratch.path()).await?,
                Run::Node => node::run(&options, size, scratch.path())?,
            }
        }
    }
    Ok(())
}

fn show(what: &str, figure: impl Display) {
    println!("  {what:<44} {figure}");
}

fn seconds(time: Duration) -> String {
    format!("{:.2} s", time.as_secs_f64())
}
