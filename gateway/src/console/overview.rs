//! Converts the leader's status into the JSON that the page shows.

use std::collections::HashMap;

use capstan_proto::{
    member::Label,
    v1::{DiskReport, DiskRole, DiskState, DiskStatus, GetStatusResponse, Member, NodeStatus},
};
use serde_json::{Value, json};

pub(super) fn describe(status: &GetStatusResponse) -> Value {
    let (streams, maintenance) = (status.streams.clone().unwrap_or_default(), status.maintenance.unwrap_or_default());
    let mut disks = HashMap::<u64, Vec<Value>>::new();
    for disk in &status.disks {
        disks.entry(disk.node_id).or_default().push(describe_disk(disk));
    }
    let describe_node = |node: &NodeStatus| {
        json!({
            "id": format!("{:016x}", node.id),
            "name": Label::from(node).name(),
            "label": Label::from(node).word(&status.nodes),
            "address": node.address,
            "domain": node.domain,
            "is_up": node.up,
            "disks": disks.remove(&node.id).unwrap_or_default(),
        })
    };
    json!({
        "nodes": status.nodes.iter().map(describe_node).collect::<Value>(),
        "coordinators": status.members.iter().map(describe_member).collect::<Value>(),
        "gateways": status.gateways.iter().map(|gateway| gateway.url.as_str()).collect::<Value>(),
        "gateway_names": status.gateways.iter().map(|it| (&it.url, Label::from(it).name())).collect::<Value>(),
        "streams": {
            "active": streams.active,
            "held": streams.held,
            "waiting": streams.waiting,
            "reserved_bits_per_second": streams.reserved_bits_per_second,
            "room": streams.room,
            "room_bits_per_second": streams.room_bits_per_second,
            "limited_by": streams.limited_by,
            "headroom": status.room_survives_a_node(),
        },
        "maintenance": {
            "pending_blocks": maintenance.pending_blocks,
            "pending_bytes": maintenance.pending_bytes,
            "endangered_blocks": maintenance.endangered_blocks,
            "moved_bytes": maintenance.moved_bytes,
            "time_left_ms": maintenance.time_left_ms,
            "paused": maintenance.paused,
        },
        "can_lose": status.tolerance_in_words(),
        "buckets": status.buckets,
        "objects": status.objects,
        "object_bytes": status.object_bytes,
        "old_versions": status.old_versions,
        "old_bytes": status.old_bytes,
    })
}

/// How close a disk has come to missing a deadline. It is `None` for a disk that is down, whose last report is stale.
pub(super) fn slack_ms(disk: &DiskReport) -> Option<i32> {
    disk.least_slack_ms.filter(|_| matches!(disk.state(), DiskState::Up | DiskState::Slow))
}

fn describe_disk(disk: &DiskStatus) -> Value {
    let absent = DiskReport::default();
    let report = disk.report.as_ref().unwrap_or(&absent);
    let state = match report.state() {
        DiskState::Up => "up",
        DiskState::Slow => "slow",
        DiskState::Failed => "failed",
        DiskState::Down | DiskState::Unspecified => "down",
    };
    let role = match disk.role() {
        DiskRole::Active | DiskRole::Unspecified => "active",
        DiskRole::Draining => "draining",
        DiskRole::Drained => "drained",
    };
    json!({
        "id": report.disk_id,
        "path": disk.path,
        "state": state,
        "role": role,
        "trouble": report.trouble,
        "used_bytes": report.used_bytes,
        "capacity_bytes": report.capacity_bytes,
        "mapped_bytes": disk.mapped_bytes,
        "reserved": disk.reserved,
        "queued_reads": report.queue.map(|queue| queue.reads),
        "slack_ms": slack_ms(report),
        "missed_deadlines": report.missed_deadlines,
    })
}

fn describe_member(member: &Member) -> Value {
    let state = match member {
        Member { leader: true, .. } => "leader",
        Member { reachable: false, .. } => "unreachable",
        Member { voter: false, .. } => "catching up",
        _ => "follower",
    };
    json!({ "name": Label::from(member).name(), "address": member.address, "state": state })
}
