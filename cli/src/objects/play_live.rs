//! `capstan play`, for a recording that is growing.

use std::time::{Duration, Instant};

use anyhow::Result;
use capstan_client::{
    Client, Object,
    internal::{LiveCursor, RecordingName},
};
use capstan_proto::units::format_bytes;
use serde_json::json;

use super::sink::Sink;
use crate::output::{self, Format};

/// What has been played. Dropping it prints that, so that it appears even after an error or a signal.
struct Summary {
    format: Format,
    startup: Option<Duration>,
    bytes: u64,
}

/// Plays until the recording ends, from a time in it or else from now.
pub(super) async fn run(
    client: &Client,
    object: &Object,
    start: Option<Duration>,
    wait: Duration,
    format: Format,
) -> Result<()> {
    let (asked, lease) = (Instant::now(), object.reserve(wait).await?);
    let recording = client.recording(&object.info().bucket, &object.info().key).await?;
    let (first, end) = (recording.object.trimmed, recording.end);
    // There is no index until the recording ends, so a time is found by its mean rate since it began.
    let age = recording.began.elapsed().unwrap_or_default().as_secs_f64().max(1.0);
    let position_at = |time: Duration| first.saturating_add((end as f64 / age * time.as_secs_f64()) as u64).min(end);
    let mut cursor =
        LiveCursor::new(client, RecordingName::of(&recording), start.map_or(end, position_at), Some(lease));
    if start != Some(Duration::ZERO) {
        cursor = cursor.at_next_key_frame();
    }
    let (sink, mut summary) = (Sink::stdout()?, Summary { format, startup: None, bytes: 0 });
    while let Some(bytes) = cursor.chunk(u64::MAX).await? {
        summary.startup.get_or_insert_with(|| asked.elapsed());
        summary.bytes += bytes.len() as u64;
        sink.write(bytes).await?;
    }
    Ok(())
}

impl Drop for Summary {
    /// A wait for the camera cannot be told from a wait for the disks, so stalls are not counted.
    fn drop(&mut self) {
        if self.format.json {
            let startup_seconds = self.startup.map(|time| time.as_secs_f64());
            output::note(json!({ "live": true, "startup_seconds": startup_seconds, "bytes": self.bytes }));
        } else if self.startup.is_some() {
            output::note(format_args!("played {} of a growing recording", format_bytes(self.bytes)));
        }
    }
}
