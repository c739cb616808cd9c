//! How far maintenance has got, as every command says it.

use std::time::Duration;

use capstan_proto::{units::format_bytes, v1::MaintenanceStatus};
use serde_json::{Value, json};

use crate::output::{clock, counted};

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
    })
}
