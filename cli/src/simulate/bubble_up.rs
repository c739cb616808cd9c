//! `capstan simulate bubble-up`, which runs the slot-by-slot simulation once for each combination of its list options.

use anyhow::Result;
use capstan_planner::simulate::slots::{self, Outcome, Reads, Slots};
use clap::Args;
use serde_json::{Value, json};

use crate::{
    output::headed_table,
    plan::{
        report::{Output, figure, time, with_progress},
        values::{count, seconds},
    },
};

/// Count hiccups and time starts on a full server of chunked titles, matched to disks slot by slot
#[derive(Args)]
#[command(allow_negative_numbers = true)]
#[command(after_help = "Examples:
  capstan simulate bubble-up --copies 1,2 --cushion 0,1,2,4,10,20 --plot hiccups.svg
  capstan simulate bubble-up --batch 1,3,5,10")]
pub(super) struct BubbleUp {
    /// How many disks
    #[arg(long, value_name = "N", default_value = "10", value_parser = count)]
    disks: u32,
    /// The slots of 150 ms in a cycle, which is the time that a block plays for
    #[arg(long, value_name = "N", default_value = "40", value_parser = count)]
    slots: u32,
    /// Copies of each popular title
    #[arg(long, value_name = "N,...", default_value = "2", value_delimiter = ',', value_parser = count)]
    copies: Vec<u32>,
    /// Slots of each disk that no stream is let in for
    #[arg(long, value_name = "N,...", default_value = "2", value_delimiter = ',')]
    cushion: Vec<u32>,
    /// Viewers who are replaced by newcomers at one moment of each cycle
    #[arg(long, value_name = "N,...", default_value = "5", value_delimiter = ',', value_parser = count)]
    batch: Vec<u32>,
    /// What a stream holds and reads
    #[arg(long, value_enum, default_value = "whole")]
    reads: Reads,
    /// How long each run lasts
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = seconds)]
    duration: f64,
    /// The same seed gives the same output
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: Output,
}

impl BubbleUp {
    pub(super) fn run(self) -> Result<()> {
        let Self { disks, slots, reads, duration: seconds, seed, .. } = self;
        let pairs = self.copies.iter().flat_map(|&copies| self.cushion.iter().map(move |&cushion| (copies, cushion)));
        let runs = pairs.flat_map(|(copies, cushion)| {
            self.batch.iter().map(move |&batch| Slots { disks, slots, cushion, copies, batch, reads, seconds, seed })
        });
        let runs: Vec<_> = runs.take(slots::MAX_RUNS + 1).collect();
        let outcomes = with_progress(|progress| slots::run(&runs, progress))?;
        self.output.draw(|| Ok(slots::charts(&runs, &outcomes)))?;
        let json = json!({ "runs": runs.iter().zip(&outcomes).map(to_json).collect::<Vec<_>>() });
        let headings = ["COPIES", "CUSHION", "BATCH", "STREAMS", "HICCUPS", "FRACTION", "MEAN START", "WORST START"];
        self.output.format.print(json, headed_table(headings, runs.iter().zip(&outcomes).map(row)))
    }
}

fn row((run, outcome): (&Slots, &Outcome)) -> [String; 8] {
    let [copies, cushion, batch, streams] =
        [run.copies, run.cushion, run.batch, run.streams()].map(|it| it.to_string());
    let [mean, worst] = [outcome.startups.mean(), outcome.startups.most()].map(time);
    [copies, cushion, batch, streams, outcome.hiccups.to_string(), figure(outcome.hiccup_fraction), mean, worst]
}

fn to_json((run, outcome): (&Slots, &Outcome)) -> Value {
    json!({
        "copies": run.copies,
        "cushion_slots": run.cushion,
        "batch": run.batch,
        "streams": run.streams(),
        "hiccups": outcome.hiccups,
        "hiccup_fraction": outcome.hiccup_fraction,
        "startup_mean_s": outcome.startups.mean(),
        "startup_max_s": outcome.startups.most(),
    })
}
