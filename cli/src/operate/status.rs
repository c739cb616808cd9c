//! `capstan status`.

use anyhow::Result;
use capstan_client::{
    RecordingInfo,
    admin::reports::{self, DiskProfile, DiskRole, DiskStatus, GatewayStatus, NodeStatus},
};
use capstan_proto::{
    member::Label,
    units::{BitRate, format_bytes},
};
use clap::Args;
use serde_json::{Value, json};

use super::{backup, disk_output, member, platter, progress};
use crate::{
    cluster::Locator,
    cluster_url, layout, members,
    output::{self, Format, counted, headed_table, hex, or_absent},
    recordings,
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
        let admin = cluster.admin().await?;
        let status = match self.bitrate {
            Some(rate) => admin.status_at(rate).await?,
            None => admin.status().await?,
        };
        let recordings = match admin.recordings().await {
            // A node's credentials allow the status, but not the names of objects.
            Err(capstan_client::Error::Forbidden(_)) => Vec::new(),
            listed => listed?,
        };
        self.format.print(to_json(&status, &recordings), to_text(&status, &recordings))
    }
}

fn to_text(status: &reports::Status, recordings: &[RecordingInfo]) -> Vec<String> {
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
        recordings::table(recordings),
    ];
    let warnings: Vec<_> = warnings(status, recordings).iter().map(|warning| format!("warning: {warning}")).collect();
    let mut sections = vec![summary(status, recordings)];
    sections.extend(tables.into_iter().filter(|table| table.len() > 1));
    sections.extend((!warnings.is_empty()).then_some(warnings));
    sections.join(&String::new())
}

fn warnings(status: &reports::Status, recordings: &[RecordingInfo]) -> Vec<String> {
    status
        .warnings
        .iter()
        .cloned()
        .chain(cluster_url::warning(&status.gateways))
        .chain(recordings::warnings(recordings))
        .collect()
}

fn summary(status: &reports::Status, recordings: &[RecordingInfo]) -> Vec<String> {
    let (streams, maintenance) = (status.streams.clone().unwrap_or_default(), status.maintenance.unwrap_or_default());
    let (objects, buckets) = (counted(status.objects, "object"), counted(status.buckets, "bucket"));
    let rate = BitRate::from_bits_per_second;
    let mut room = format!("{} at {}", counted(streams.room.into(), "more viewer"), rate(streams.room_bits_per_second));
    if status.room_survives_a_node() {
        room += ", even if a node is lost";
    }
    let held = if streams.held > 0 { format!(" and {} holding a place", streams.held) } else { String::new() };
    let (playing, reserved) = (streams.active, rate(streams.reserved_bits_per_second));
    let trash = format!("{}, {}", counted(status.old_versions, "old version"), format_bytes(status.old_bytes));
    let facts = [
        ("stored", format!("{objects} in {buckets}, {}", format_bytes(status.object_bytes))),
        ("in the trash", if status.old_versions > 0 { trash } else { String::new() }),
        ("with parity", progress::parity_to_text(&maintenance)),
        ("can lose", status.tolerance_in_words().unwrap_or_default()),
        ("streams", format!("{playing} playing{held} ({reserved}), {} waiting", streams.waiting)),
        ("recordings", recordings::summary(recordings)),
        ("room for", room),
        ("limited by", streams.limited_by),
        ("maintenance", progress::to_text(&maintenance, &status.maintenance_delay)),
        ("backup", backup::to_text(status.backup.as_ref())),
        ("cluster URL", cluster_url::to_text(&status.gateways)),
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
                format!("{}, {}", disk_output::state_name(report.state()), disk_output::role_name(disk.role()))
            }
            _ => disk_output::state_name(report.state()).to_owned(),
        },
        format_bytes(report.used_bytes),
        format_bytes(report.capacity_bytes),
        or_absent(report.profile.as_ref().map(speed)),
        format!("{:.0}%", disk.reserved * 100.0),
        platter::to_text(&report),
        disk.path.clone(),
    ]
}

fn gateway_row(gateway: &GatewayStatus) -> [String; 5] {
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

/// Converts a limit from a report, in which 0 means that there is none.
fn limit(value: u64) -> Option<u64> {
    (value > 0).then_some(value)
}

fn domain(node: &NodeStatus) -> Option<&String> {
    Some(&node.domain).filter(|domain| !domain.is_empty())
}

fn node_state(node: &NodeStatus) -> &'static str {
    if node.up { "up" } else { "down" }
}

fn to_json(status: &reports::Status, recordings: &[RecordingInfo]) -> Value {
    let (streams, maintenance) = (status.streams.clone().unwrap_or_default(), status.maintenance.unwrap_or_default());
    json!({
        "members": member::to_json(&status.members),
        "nodes": status.nodes.iter().map(node_json).collect::<Value>(),
        "disks": disk_output::to_json(&status.disks, &status.nodes),
        "gateways": status.gateways.iter().map(gateway_json).collect::<Value>(),
        "streams": {
            "active": streams.active,
            "held": streams.held,
            "waiting": streams.waiting,
            "reserved_bits_per_second": streams.reserved_bits_per_second,
            "room": streams.room,
            "room_bits_per_second": streams.room_bits_per_second,
            "limited_by": streams.limited_by,
            "headroom": streams.headroom,
        },
        "recordings": recordings.iter().map(recordings::to_json).collect::<Value>(),
        "maintenance": progress::to_json(&maintenance, &status.maintenance_delay),
        "backup": status.backup.as_ref().map(backup::to_json),
        "can_lose": status.tolerance.map(layout::tolerance_to_json),
        "spare_coordinators": status.spare_coordinators(),
        "buckets": status.buckets,
        "objects": status.objects,
        "object_bytes": status.object_bytes,
        "old_versions": status.old_versions,
        "old_bytes": status.old_bytes,
        "cluster_url": cluster_url::choose(&status.gateways).ok(),
        "warnings": warnings(status, recordings),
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

fn gateway_json(gateway: &GatewayStatus) -> Value {
    json!({
        "name": Label::from(gateway).name(),
        "url": gateway.url,
        "cluster_url": Some(&gateway.cluster_url).filter(|url| !url.is_empty()),
        "memory_bytes": limit(gateway.memory_bytes),
        "link_bits_per_second": limit(gateway.link_bits_per_second),
        "release": gateway.version.as_ref().map(|version| &version.release),
        "protocol": gateway.version.as_ref().map(|version| version.protocol),
    })
}
