//! `capstan status`.

use anyhow::Result;
use capstan_proto::{
    member::Label,
    units::{BitRate, format_bytes},
    v1::{DiskKind, DiskProfile, DiskRole, DiskState, DiskStatus, DriveHealth, GetStatusResponse, NodeStatus, Outlet},
};
use clap::Args;
use serde_json::{Value, json};

use super::{backup, disk, member, platter, progress};
use crate::{
    cluster::Locator,
    members,
    output::{self, Format, counted, headed_table, hex, or_absent},
    values::scheduler_name,
};

/// Show the cluster's health, its disks, and how many more viewers fit
#[derive(Args)]
#[command(after_help = "Examples:\n  capstan status --bitrate 25Mbps\n  capstan status --json | jq .streams.room")]
pub(crate) struct Status {
    /// Count the viewers that still fit at this rate [default: 8Mbps]
    #[arg(long, value_name = "RATE")]
    bitrate: Option<BitRate>,
    #[command(flatten)]
    format: Format,
}

impl Status {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let status = cluster.operator()?.status(self.bitrate).await?;
        self.format.print(to_json(&status), to_text(&status))
    }
}

fn to_text(status: &GetStatusResponse) -> Vec<String> {
    let node_words = members::node_words(&status.nodes);
    let disks = status.disks.iter().map(|disk| disk_row(disk, node_words.get(&disk.node_id)));
    let tables = [
        member::table(&status.members),
        headed_table(
            ["NODE", "ID", "ADDRESS", "STATE", "SCHEDULER", "LINK", "DOMAIN", "RELEASE"],
            status.nodes.iter().map(node_row),
        ),
        headed_table(["DISK", "NODE", "STATE", "USED", "CAPACITY", "READS", "RESERVED", "PLATTER", "PATH"], disks),
        headed_table(["GATEWAY", "URL", "MEMORY", "LINK", "RELEASE"], status.gateways.iter().map(gateway_row)),
    ];
    let warnings: Vec<_> = status.warnings.iter().map(|warning| format!("warning: {warning}")).collect();
    let mut sections = vec![summary(status)];
    sections.extend(tables.into_iter().filter(|table| table.len() > 1));
    sections.extend((!warnings.is_empty()).then_some(warnings));
    sections.join(&String::new())
}

fn summary(status: &GetStatusResponse) -> Vec<String> {
    let (streams, maintenance) = (status.streams.clone().unwrap_or_default(), status.maintenance.unwrap_or_default());
    let (objects, buckets) = (counted(status.objects, "object"), counted(status.buckets, "bucket"));
    let rate = BitRate::from_bits_per_second;
    let mut room = format!("{} at {}", counted(streams.room.into(), "more viewer"), rate(streams.room_bits_per_second));
    if streams.headroom {
        room += ", even if a node is lost";
    }
    let (playing, reserved) = (streams.active, rate(streams.reserved_bits_per_second));
    let facts = [
        ("stored", format!("{objects} in {buckets}, {}", format_bytes(status.object_bytes))),
        ("streams", format!("{playing} playing ({reserved}), {} waiting", streams.waiting)),
        ("room for", room),
        ("limited by", streams.limited_by),
        ("maintenance", progress::to_text(&maintenance, &status.maintenance_delay)),
        ("backup", backup::to_text(status.backup.as_ref())),
    ];
    output::table(facts.into_iter().filter(|(_, fact)| !fact.is_empty()).map(|(name, fact)| [name.to_owned(), fact]))
}

fn node_row(node: &NodeStatus) -> [String; 8] {
    let scheduler = or_absent(scheduler_name(node.scheduler()));
    [
        or_absent(Label::from(node).name()),
        hex(node.id),
        node.address.clone(),
        node_state(node).to_owned(),
        scheduler,
        link(node.link_bits_per_second),
        or_absent(domain(node)),
        member::release(&node.version),
    ]
}

fn disk_row(disk: &DiskStatus, node: Option<&String>) -> [String; 9] {
    let report = disk.report.clone().unwrap_or_default();
    let speed = |profile: &DiskProfile| format!("{}/s", format_bytes(profile.read_bytes_per_second as u64));
    [
        report.disk_id.to_string(),
        or_absent(node),
        match disk.role() {
            DiskRole::Draining | DiskRole::Drained => {
                format!("{}, {}", disk_state(report.state()), disk::role_name(disk.role()))
            }
            _ => disk_state(report.state()).to_owned(),
        },
        format_bytes(report.used_bytes),
        format_bytes(report.capacity_bytes),
        or_absent(report.profile.as_ref().map(speed)),
        format!("{:.0}%", disk.reserved * 100.0),
        platter::to_text(&report),
        disk.path.clone(),
    ]
}

fn gateway_row(gateway: &Outlet) -> [String; 5] {
    [
        or_absent(Label::from(gateway).name()),
        gateway.url.clone(),
        or_absent(limit(gateway.memory_bytes).map(format_bytes)),
        link(gateway.link_bits_per_second),
        member::release(&gateway.version),
    ]
}

fn link(bits_per_second: u64) -> String {
    or_absent(limit(bits_per_second).map(BitRate::from_bits_per_second))
}

/// The RPCs say 0 for no limit.
fn limit(value: u64) -> Option<u64> {
    (value > 0).then_some(value)
}

fn domain(node: &NodeStatus) -> Option<&String> {
    Some(&node.domain).filter(|domain| !domain.is_empty())
}

fn node_state(node: &NodeStatus) -> &'static str {
    if node.up { "up" } else { "down" }
}

pub(super) fn disk_state(state: DiskState) -> &'static str {
    match state {
        DiskState::Up => "up",
        DiskState::Slow => "slow",
        DiskState::Failed => "failed",
        DiskState::Down => "down",
        DiskState::Unspecified => "unknown",
    }
}

fn to_json(status: &GetStatusResponse) -> Value {
    let (streams, maintenance) = (status.streams.clone().unwrap_or_default(), status.maintenance.unwrap_or_default());
    json!({
        "members": member::to_json(&status.members),
        "nodes": status.nodes.iter().map(node_json).collect::<Value>(),
        "disks": disk::to_json(&status.disks, &status.nodes),
        "gateways": status.gateways.iter().map(gateway_json).collect::<Value>(),
        "streams": {
            "active": streams.active,
            "waiting": streams.waiting,
            "reserved_bits_per_second": streams.reserved_bits_per_second,
            "room": streams.room,
            "room_bits_per_second": streams.room_bits_per_second,
            "limited_by": streams.limited_by,
            "headroom": streams.headroom,
        },
        "maintenance": progress::to_json(&maintenance, &status.maintenance_delay),
        "backup": status.backup.as_ref().map(backup::to_json),
        "buckets": status.buckets,
        "objects": status.objects,
        "object_bytes": status.object_bytes,
        "warnings": status.warnings,
    })
}

fn node_json(node: &NodeStatus) -> Value {
    json!({
        "id": hex(node.id),
        "name": Label::from(node).name(),
        "address": node.address,
        "state": node_state(node),
        "domain": domain(node),
        "scheduler": scheduler_name(node.scheduler()),
        "link_bits_per_second": limit(node.link_bits_per_second),
        "release": node.version.as_ref().map(|version| &version.release),
        "protocol": node.version.as_ref().map(|version| version.protocol),
    })
}

pub(super) fn disk_json(disk: &DiskStatus, nodes: &[NodeStatus]) -> Value {
    let report = disk.report.clone().unwrap_or_default();
    let profile = |profile: &DiskProfile| {
        json!({
            "rotational": profile.kind() == DiskKind::Rotational,
            "evidence": last_words(profile.evidence().as_str_name(), "KIND_EVIDENCE_"),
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
        "state": disk_state(report.state()),
        "trouble": Some(&report.trouble).filter(|trouble| !trouble.is_empty()),
        "used_bytes": report.used_bytes,
        "capacity_bytes": report.capacity_bytes,
        "blocks": report.blocks,
        "role": disk::role_name(disk.role()),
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
        "health": last_words(drive.condition().as_str_name(), "DRIVE_CONDITION_"),
        "detail": text(&drive.detail),
        "model": text(&drive.model),
        "serial": text(&drive.serial),
        "temperature_celsius": drive.temperature_celsius,
        "power_on_hours": drive.power_on_hours,
    })
}

/// The name of an RPC's enum value as JSON spells it, or `None` if it is unspecified.
fn last_words(name: &str, prefix: &str) -> Option<String> {
    name.strip_prefix(prefix).filter(|&rest| rest != "UNSPECIFIED").map(|rest| rest.to_lowercase().replace('_', "-"))
}

fn gateway_json(gateway: &Outlet) -> Value {
    json!({
        "name": Label::from(gateway).name(),
        "url": gateway.url,
        "memory_bytes": limit(gateway.memory_bytes),
        "link_bits_per_second": limit(gateway.link_bits_per_second),
        "release": gateway.version.as_ref().map(|version| &version.release),
        "protocol": gateway.version.as_ref().map(|version| version.protocol),
    })
}
