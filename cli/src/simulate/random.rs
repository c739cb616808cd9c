//! `capstan simulate random`, which measures the delay of reads of randomly placed blocks.

use anyhow::Result;
use capstan_planner::simulate::queues::{self, MISS_CHANCE, Queues};
use clap::Args;
use serde_json::json;

use crate::{
    output::table,
    plan::{
        report::{Output, figure, with_progress},
        values::{count, fraction, requests},
    },
};

/// Find the delay that one read in a million passes, when blocks are placed at random
#[derive(Args)]
#[command(allow_negative_numbers = true)]
#[command(after_help = "Example:\n  capstan simulate random --disks 14 --load 0.9 --replication 25% --requests 2e7")]
pub(super) struct Random {
    /// How many disks
    #[arg(long, value_name = "N", default_value = "14", value_parser = count)]
    disks: u32,
    /// The fraction of the disks' time that the reads take, up to 0.99
    #[arg(long, value_name = "FRACTION", default_value = "0.9", value_parser = fraction)]
    load: f64,
    /// The fraction of blocks that have a second copy
    #[arg(long, value_name = "FRACTION", default_value = "0", value_parser = fraction)]
    replication: f64,
    /// How many reads
    #[arg(long, value_name = "N", default_value = "2e7", value_parser = requests)]
    requests: u64,
    /// The same seed gives the same output
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: Output,
}

impl Random {
    pub(super) fn run(self) -> Result<()> {
        let Self { disks, load, replication, requests, seed, .. } = self;
        let delays = with_progress(|progress| Queues { disks, load, replication, requests, seed }.run(progress))?;
        self.output.draw(|| Ok(vec![queues::tail(&delays)]))?;
        let (bound, sampled) = (queues::delay_bound(&delays), delays.bound(MISS_CHANCE));
        let json = json!({
            "disks": disks,
            "load": load,
            "replication": replication,
            "requests": requests,
            "seed": seed,
            "delay_bound": bound,
            "sampled_bound": sampled,
            "mean_delay": delays.mean(),
            "longest_delay": delays.most(),
        });
        let rows = [
            ("Delay bound", format!("{} mean service times (passed by one read in a million)", figure(bound))),
            ("Among these reads", figure(sampled)),
            ("One in a thousand", figure(delays.bound(1e-3))),
            ("Mean delay", figure(delays.mean())),
            ("Longest delay", figure(delays.most())),
        ];
        self.output.format.print(json, table(rows.map(|(name, value)| [name.to_owned(), value])))
    }
}
