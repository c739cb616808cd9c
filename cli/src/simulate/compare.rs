//! `capstan simulate compare`, which compares random placement with striping.

use anyhow::Result;
use capstan_planner::simulate::compare::{BufferRow, Comparison, Streams};
use capstan_proto::units::{BitRate, format_bytes};
use clap::Args;
use serde_json::{Value, json};

use crate::{
    cluster::Locator,
    output::{headed_table, or_absent},
    plan::{
        drives::{DRIVE_HELP, DriveSource},
        report::{Output, time, with_progress},
        values::{bytes, count, requests, seconds},
    },
};

/// Compare the streams a disk of random blocks and of striping, by buffer and by start-up
#[derive(Args)]
#[command(allow_negative_numbers = true)]
#[command(after_help = "Example:\n  capstan simulate compare --drive hdd --bitrate 8Mbps --buffer 2MiB,8MiB,32MiB")]
pub(super) struct Compare {
    #[arg(long, help = DRIVE_HELP, default_value = "barracuda-st15150w")]
    drive: DriveSource,
    /// How many disks
    #[arg(long, value_name = "N", default_value = "14", value_parser = count)]
    disks: u32,
    /// The rate of every stream
    #[arg(long, value_name = "RATE", default_value = "1.5Mbps")]
    bitrate: BitRate,
    /// Sizes of a stream's buffer
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = bytes)]
    #[arg(default_value = "256KiB,512KiB,1MiB,2MiB,4MiB,8MiB")]
    buffer: Vec<f64>,
    /// Longest waits for a start
    #[arg(long, value_name = "TIME,...", value_delimiter = ',', value_parser = seconds)]
    #[arg(default_value = "1s,2s,5s,10s,30s,100s")]
    latency: Vec<f64>,
    /// The reads from which each of 21 delay bounds is found
    #[arg(long, value_name = "N", default_value = "2e6", value_parser = requests)]
    requests: u64,
    /// The same seed gives the same output
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: Output,
}

impl Compare {
    pub(super) async fn run(self, cluster: &Locator) -> Result<()> {
        let comparison = Comparison {
            drive: self.drive.load(cluster).await?,
            disks: self.disks,
            rate: self.bitrate,
            buffers_bytes: self.buffer,
            latencies_seconds: self.latency,
            requests: self.requests,
            seed: self.seed,
        };
        let compared = with_progress(|progress| comparison.run(progress))?;
        self.output.draw(|| Ok(compared.charts()))?;
        let by_latency = || compared.by_latency.iter();
        let within = |(seconds, streams): &(f64, Streams)| json!({ "latency_s": seconds, "streams": to_json(streams) });
        let json = json!({
            "by_buffer": compared.by_buffer.iter().map(buffer_json).collect::<Vec<_>>(),
            "by_latency": by_latency().map(within).collect::<Vec<_>>(),
        });
        let methods = ["STRIPED AT WORST", "STRIPED", "RANDOM", "25% COPIED", "ALL COPIED"];
        let [a, b, c, d, e] = methods;
        let mut lines = vec!["Streams a disk, by a stream's buffer:".to_owned()];
        let headings = ["BUFFER", a, b, c, d, e, "ADMITTED STRIPED", "ADMITTED RANDOM"];
        lines.extend(headed_table(headings, compared.by_buffer.iter().map(buffer_cells)));
        lines.extend([String::new(), "By the longest start-up:".to_owned()]);
        let rows = by_latency().map(|(seconds, streams)| cells(time(*seconds), streams));
        lines.extend(headed_table(["START-UP", a, b, c, d, e], rows));
        self.output.format.print(json, lines)
    }
}

fn cells(name: String, streams: &Streams) -> [String; 6] {
    let [none, quarter, all] = streams.random.map(|streams| format!("{streams:.1}"));
    [name, streams.striped_worst.to_string(), streams.striped.to_string(), none, quarter, all]
}

fn buffer_cells(row: &BufferRow) -> [String; 8] {
    let [name, a, b, c, d, e] = cells(format_bytes(row.bytes as u64), &row.streams);
    let [striped, random] = row.admitted.map(|streams| or_absent(streams.map(|streams| format!("{streams:.1}"))));
    [name, a, b, c, d, e, striped, random]
}

fn to_json(streams: &Streams) -> Value {
    json!({
        "striped_worst": streams.striped_worst,
        "striped": streams.striped,
        "random": streams.random[0],
        "random_quarter_copied": streams.random[1],
        "random_all_copied": streams.random[2],
    })
}

fn buffer_json(row: &BufferRow) -> Value {
    json!({
        "buffer_bytes": row.bytes as u64,
        "streams": to_json(&row.streams),
        "admitted": { "striped": row.admitted[0], "random": row.admitted[1] },
    })
}
