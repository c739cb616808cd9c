//! Decides which tails may grow into whole blocks, which are written twice. The writers of the others cut short blocks.
//!
//! Each logged byte is a debt that falls due seconds later, so a disk that waited to see a backlog would learn too late.

use capstan_proto::v1::DiskProfile;
use capstan_scheduler::recording::write_budget;
use tokio::time::Instant;

/// The averages follow a change in about this long.
const MEMORY_SECONDS: f64 = 2.0;

#[derive(Default)]
pub(super) struct Budget {
    /// Where the last block was stored, as a fraction of the device.
    pub(super) position: Option<f64>,
    /// The bytes of short blocks that have come since the last `review`.
    pub(super) short_bytes: u64,
    short_bytes_per_second: f64,
    stream_share: f64,
    /// When that was, and how long the disk had spent on streams by then.
    reviewed: Option<(Instant, f64)>,
    /// `None` if there is no limit.
    bytes_per_second: Option<f64>,
}

impl Budget {
    pub(super) fn review(&mut self, disk: &DiskProfile, stream_seconds: f64, now: Instant) {
        if let Some((then, seconds_then)) = self.reviewed.replace((now, stream_seconds)) {
            let span = (now - then).as_secs_f64();
            let blend = |mean: f64, amount: f64| (mean * MEMORY_SECONDS + amount) / (MEMORY_SECONDS + span);
            self.stream_share = blend(self.stream_share, stream_seconds - seconds_then);
            self.short_bytes_per_second =
                blend(self.short_bytes_per_second, std::mem::take(&mut self.short_bytes) as f64);
        }
        self.bytes_per_second = write_budget(disk, self.position, self.stream_share);
    }

    /// Whether the disk has time for this much writing besides its short blocks.
    pub(super) fn covers(&self, bytes_per_second: f64) -> bool {
        self.bytes_per_second.is_none_or(|most| self.short_bytes_per_second + bytes_per_second <= most)
    }
}
