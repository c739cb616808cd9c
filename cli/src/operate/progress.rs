//! Shows how far maintenance has got: as a sentence, as JSON, and as a progress bar.

use std::time::{Duration, Instant};

use capstan_client::admin::reports::{MaintenanceStatus, Progress};
use capstan_proto::units::format_bytes;
use indicatif::ProgressBar;
use serde_json::{Value, json};

use crate::output::{self, clock, counted};

/// A delay that lasts this long is worth a line.
const NOTABLE_DELAY: Duration = Duration::from_secs(15);

/// The progress bar of a command that waits for maintenance. The bar vanishes when this is dropped.
pub(super) struct Meter {
    bar: ProgressBar,
    /// The leader's total of moved bytes when the wait began.
    moved_before: Option<u64>,
    delay: String,
    /// When `delay` began. It is `None` once the delay has been reported.
    delayed_since: Option<Instant>,
}

impl Meter {
    pub(super) fn new() -> Self {
        Self { bar: output::progress(Some(0)), moved_before: None, delay: String::new(), delayed_since: None }
    }

    pub(super) fn show(&mut self, progress: &Progress) {
        if self.delay != progress.delay {
            self.delay.clone_from(&progress.delay);
            self.delayed_since = (!self.delay.is_empty()).then(Instant::now);
        }
        if self.delayed_since.take_if(|since| since.elapsed() >= NOTABLE_DELAY).is_some() {
            self.bar.suspend(|| output::note(&self.delay));
        }
        let status = progress.status.unwrap_or_default();
        let moved_bytes = status.moved_bytes.saturating_sub(*self.moved_before.get_or_insert(status.moved_bytes));
        self.bar.set_length(moved_bytes + status.pending_bytes);
        self.bar.set_position(moved_bytes);
    }
}

/// `delay` is what the work is waiting for, or empty.
pub(super) fn to_text(status: &MaintenanceStatus, delay: &str) -> String {
    let mut text = match status.pending_blocks {
        0 => "no blocks pending".to_owned(),
        blocks => format!("{} pending", counted(blocks, "block")),
    };
    if status.pending_bytes > 0 {
        text += &format!(", {} to copy", format_bytes(status.pending_bytes));
        if status.time_left_ms > 0 {
            text += &format!(" in about {}", clock(Duration::from_secs(status.time_left_ms.div_ceil(1000))));
        }
    }
    if status.pending_deletes > 0 {
        text += &format!(", {} pending", counted(status.pending_deletes, "delete"));
    }
    if status.moved_bytes > 0 {
        text += &format!(", {} moved in all", format_bytes(status.moved_bytes));
    }
    if !delay.is_empty() {
        text += &format!("; {delay}");
    }
    text + if status.paused { "; rebalancing is paused" } else { "" }
}

/// Says how much is stored with parity, and in what room. It is empty if nothing is.
pub(super) fn parity_to_text(status: &MaintenanceStatus) -> String {
    let MaintenanceStatus { grouped_bytes, parity_bytes, ungrouped_bytes, .. } = *status;
    let room = (grouped_bytes + parity_bytes) as f64 / grouped_bytes as f64;
    let facts =
        [(grouped_bytes, format!("in {room:.2} times the room")), (ungrouped_bytes, "still in copies".to_owned())];
    let facts =
        facts.iter().filter(|(bytes, _)| *bytes > 0).map(|(bytes, fact)| format!("{} {fact}", format_bytes(*bytes)));
    facts.collect::<Vec<_>>().join(", and ")
}

pub(super) fn to_json(status: &MaintenanceStatus, delay: &str) -> Value {
    json!({
        "pending_blocks": status.pending_blocks,
        "pending_bytes": status.pending_bytes,
        "seconds_left": status.time_left_ms.div_ceil(1000),
        "delay": Some(delay).filter(|delay| !delay.is_empty()),
        "moved_bytes": status.moved_bytes,
        "paused": status.paused,
        "endangered_blocks": status.endangered_blocks,
        "unreadable_blocks": status.unreadable_blocks,
        "lost_blocks": status.lost_blocks,
        "pending_deletes": status.pending_deletes,
        "grouped_bytes": status.grouped_bytes,
        "parity_bytes": status.parity_bytes,
        "ungrouped_bytes": status.ungrouped_bytes,
    })
}
