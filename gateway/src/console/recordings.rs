//! Converts the list of recordings into the JSON that the page shows.

use std::time::{SystemTime, UNIX_EPOCH};

use capstan_client::RecordingInfo;
use capstan_proto::recording::IDLE_WRITER;
use serde_json::{Value, json};

/// A longer table would be of no use to a reader. `capstan status` lists the rest.
const MAX_ROWS: usize = 500;

/// Lists those that need attention first.
pub(super) fn describe(mut recordings: Vec<RecordingInfo>) -> Value {
    recordings.sort_by_key(|it| (it.idle < IDLE_WRITER, it.gap_count == 0));
    let unix_ms = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
    let row = |it: &RecordingInfo| {
        json!({
            "bucket": it.object.bucket,
            "key": it.object.key,
            "bits_per_second": it.bit_rate.bits_per_second(),
            "bytes": it.end - it.object.trimmed,
            "began_unix_ms": unix_ms(it.began),
            "silent_ms": (it.idle >= IDLE_WRITER).then_some(it.idle.as_millis() as u64),
            "gap_count": it.gap_count,
            "last_gap": it.gaps.last().map(|gap| json!({ "unix_ms": unix_ms(gap.began), "ms": gap.length.as_millis() as u64 })),
        })
    };
    json!({
        "recordings": recordings.iter().take(MAX_ROWS).map(row).collect::<Value>(),
        "unlisted": recordings.len().saturating_sub(MAX_ROWS),
    })
}
