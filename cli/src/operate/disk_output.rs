//! Describes disks in tables, sentences and JSON, for all the commands that show them.

use capstan_client::admin::reports::{DiskKind, DiskProfile, DiskRole, DiskState, DiskStatus, DriveHealth, NodeStatus};
use capstan_proto::{member::Label, units::format_bytes};
use serde_json::{Value, json};

use super::platter;
use crate::{
    members,
    output::{self, counted, hex, or_absent},
};

pub(super) fn loss(lost_blocks: u64) -> Option<String> {
    let blocks = counted(lost_blocks, "block");
    (lost_blocks > 0).then(|| format!("this has lost {blocks}; `capstan verify --quick` names the objects"))
}

pub(super) fn safe_to_unplug(disk: &DiskStatus, nodes: &[NodeStatus]) -> String {
    let (id, node) = (disk.id(), nodes.iter().find(|node| node.id == disk.node_id));
    let place = node.map(|node| format!(" ({:?} {})", disk.path, Label::from(node).place())).unwrap_or_default();
    format!("disk {id} is drained, and safe to unplug{place}; `capstan disk remove {id}` forgets it")
}

pub(super) fn role_name(role: DiskRole) -> &'static str {
    match role {
        DiskRole::Active | DiskRole::Unspecified => "active",
        DiskRole::Draining => "draining",
        DiskRole::Drained => "drained",
    }
}

pub(super) fn table(disks: &[DiskStatus], nodes: &[NodeStatus]) -> Vec<String> {
    let node_words = members::node_words(nodes);
    let some_bytes = |bytes: u64| or_absent((bytes > 0).then(|| format_bytes(bytes)));
    let row = |disk: &DiskStatus| {
        let report = disk.report.clone().unwrap_or_default();
        [
            report.disk_id.to_string(),
            or_absent(node_words.get(&disk.node_id)),
            state_name(report.state()).to_owned(),
            role_name(disk.role()).to_owned(),
            format_bytes(report.used_bytes),
            format!("{:.0}%", 100.0 * report.used_bytes as f64 / report.capacity_bytes.max(1) as f64),
            some_bytes(disk.arriving_bytes),
            some_bytes(disk.leaving_bytes),
            platter::to_text(&report),
            disk.path.clone(),
        ]
    };
    let headings = ["DISK", "NODE", "STATE", "ROLE", "USED", "FULL", "ARRIVING", "LEAVING", "PLATTER", "PATH"];
    output::headed_table(headings, disks.iter().map(row))
}

pub(super) fn to_json(disks: &[DiskStatus], nodes: &[NodeStatus]) -> Value {
    disks.iter().map(|disk| disk_json(disk, nodes)).collect()
}

pub(super) fn state_name(state: DiskState) -> &'static str {
    match state {
        DiskState::Up => "up",
        DiskState::Slow => "slow",
        DiskState::Failed => "failed",
        DiskState::Down => "down",
        DiskState::Unspecified => "unknown",
    }
}

fn disk_json(disk: &DiskStatus, nodes: &[NodeStatus]) -> Value {
    let report = disk.report.clone().unwrap_or_default();
    let profile = |profile: &DiskProfile| {
        json!({
            "rotational": profile.kind() == DiskKind::Rotational,
            "evidence": enum_name(profile.evidence().as_str_name(), "KIND_EVIDENCE_"),
            "read_bytes_per_second": profile.read_bytes_per_second.round() as u64,
            "write_bytes_per_second": profile.write_bytes_per_second.round() as u64,
            "near_positioning_seconds": profile.near_positioning_seconds,
            "far_positioning_seconds": profile.far_positioning_seconds,
        })
    };
    json!({
        "id": report.disk_id,
        "node": hex(disk.node_id),
        "node_name": nodes.iter().find(|node| node.id == disk.node_id).and_then(|node| Label::from(node).name()),
        "path": disk.path,
        "state": state_name(report.state()),
        "trouble": Some(&report.trouble).filter(|trouble| !trouble.is_empty()),
        "used_bytes": report.used_bytes,
        "capacity_bytes": report.capacity_bytes,
        "blocks": report.blocks,
        "role": role_name(disk.role()),
        "mapped_bytes": disk.mapped_bytes,
        "arriving_bytes": disk.arriving_bytes,
        "leaving_bytes": disk.leaving_bytes,
        "damaged_blocks": report.damaged_blocks,
        "scrubbed_fraction": report.scrubbed_fraction,
        "last_scrub_unix_ms": (report.last_scrub_unix_ms > 0).then_some(report.last_scrub_unix_ms),
        "reserved": disk.reserved,
        "queued_reads": report.queue.unwrap_or_default().reads,
        "missed_deadlines": report.missed_deadlines,
        "profile": report.profile.as_ref().map(profile),
        "platter": platter::to_json(&report),
        "device": (report.device_id != 0).then(|| hex(report.device_id)),
        "drives": report.drives.iter().map(drive_json).collect::<Value>(),
    })
}

fn drive_json(drive: &DriveHealth) -> Value {
    let text = |text: &str| (!text.is_empty()).then(|| text.to_owned());
    json!({
        "name": drive.name,
        "health": enum_name(drive.condition().as_str_name(), "DRIVE_CONDITION_"),
        "detail": text(&drive.detail),
        "model": text(&drive.model),
        "serial": text(&drive.serial),
        "temperature_celsius": drive.temperature_celsius,
        "power_on_hours": drive.power_on_hours,
    })
}

/// The name of an RPC's enum value as JSON spells it, or `None` if it is unspecified.
fn enum_name(name: &str, prefix: &str) -> Option<String> {
    name.strip_prefix(prefix).filter(|&rest| rest != "UNSPECIFIED").map(|rest| rest.to_lowercase().replace('_', "-"))
}
