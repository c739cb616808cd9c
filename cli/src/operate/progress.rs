//! How far maintenance has got, as every command says it.

use std::time::Duration;

use capstan_proto::{units::format_bytes, v1::MaintenanceStatus};
use serde_json::{Value, json};

use crate::output::{clock, counted};

pub(super) fn to_text(status: &MaintenanceStatus) -> String {
    let mut text = match status.pending_blocks {
        0 => "no blocks pending".to_owned(),
        blocks => format!("{} pending", counted(blocks, "block")),
    };
    if status.pending_bytes > 0 {
        let time = clock(Duration::from_millis(status.time_left_ms));
        text += &format!(", {} to copy in about {time}", format_bytes(status.pending_bytes));
    }
    if status.pending_deletes > 0 {
        text += &format!(", {} pending", counted(status.pending_deletes, "delete"));
    }
    if status.moved_bytes > 0 {
        text += &format!(", {} moved in all", format_bytes(status.moved_bytes));
    }
    text + if status.paused { "; rebalancing is paused" } else { "" }
}

pub(super) fn to_json(status: &MaintenanceStatus) -> Value {
    json!({
        "pending_blocks": status.pending_blocks,
        "pending_bytes": status.pending_bytes,
        "seconds_left": status.time_left_ms.div_ceil(1000),
        "moved_bytes": status.moved_bytes,
        "paused": status.paused,
        "endangered_blocks": status.endangered_blocks,
        "unreadable_blocks": status.unreadable_blocks,
        "lost_blocks": status.lost_blocks,
        "pending_deletes": status.pending_deletes,
    })
}
