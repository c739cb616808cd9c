//! Builds the figures and the warnings that `capstan status` shows.

use std::{collections::BTreeSet, time::Instant};

use capstan_proto::{
    ids::DiskId,
    limits::DEFAULT_COPIES,
    member::Label,
    remedy::Remedy,
    units::format_bytes,
    v1::{
        DiskReport, DiskState, DiskStatus, DriveCondition, GetStatusResponse, MaintenanceStatus, Member, NodeStatus,
        Space,
    },
    version,
};

use crate::{
    catalogue::records::{Totals, Usage},
    fleet::{Disk, Fleet, Node},
    maintenance::Progress,
    plural::counted,
};

const NEARLY_FULL: f64 = 0.9;

/// Describes the cluster, except for streams and backups, which the caller adds. `usage` is sorted by disk id.
pub(super) fn describe(
    members: Vec<Member>,
    fleet: &Fleet,
    totals: Totals,
    usage: &[(DiskId, Usage)],
    progress: &Progress,
    now: Instant,
) -> GetStatusResponse {
    let mut warnings = progress.warnings.clone();
    warnings.extend(members.iter().filter_map(member_warning));
    warnings.extend(size_warning(fleet).map(str::to_owned));
    warnings.extend(device_warnings(fleet));
    warnings.extend(domain_warning(fleet).map(str::to_owned));
    warnings.extend(fleet.nodes().filter(|node| !node.is_up(now)).map(|node| {
        let disks = fleet.disks().filter(|disk| disk.node == node.id).count();
        format!(
            "The node {} is down, with its {}; start it again, or remove it.",
            node.label(),
            counted(disks as u64, "disk")
        )
    }));
    warnings.extend(fleet.disks().filter_map(|disk| disk_warning(disk, fleet.node(disk.node)?, now)));
    warnings.extend(fleet.disks().filter_map(|disk| damage_warning(disk, fleet.node(disk.node)?)));
    warnings.extend(fleet.disks().filter_map(drive_warning));
    let mapped = |id| usage.binary_search_by_key(&id, |(id, _)| *id).map(|at| usage[at].1).unwrap_or_default();
    GetStatusResponse {
        members,
        nodes: fleet.nodes().map(|node| node_status(node, now)).collect(),
        disks: fleet.disks().map(|disk| disk_status(disk, mapped(disk.id), progress, now)).collect(),
        maintenance: Some(MaintenanceStatus { pending_deletes: totals.pending_deletes(), ..progress.status }),
        tolerance: progress.tolerance,
        buckets: totals.buckets,
        objects: totals.objects,
        object_bytes: totals.object_bytes,
        old_versions: totals.old_versions,
        old_bytes: totals.old_bytes,
        warnings,
        maintenance_delay: progress.delay.clone().unwrap_or_default(),
        ..GetStatusResponse::default()
    }
}

/// The room for objects that have `copies`, or the default number if that is 0.
pub(super) fn space(fleet: &Fleet, copies: f64) -> Space {
    let copies = if copies > 0.0 { copies } else { fleet.active_disks().clamp(1, DEFAULT_COPIES as usize) as f64 };
    let total = |bytes: fn(&Disk) -> u64| {
        (fleet.disks().filter(|disk| !disk.is_draining).map(|disk| bytes(disk) as f64).sum::<f64>() / copies) as u64
    };
    Space { capacity_bytes: total(|disk| disk.report.capacity_bytes), free_bytes: total(Disk::free_bytes) }
}

/// Warns if the members that are up run different releases. Call it once the status lists the gateways.
pub(super) fn version_warning(status: &GetStatusResponse) -> Option<String> {
    let members =
        status.members.iter().filter(|it| it.reachable).map(|it| ("coordinator", Label::from(it), &it.version));
    let nodes = status.nodes.iter().filter(|it| it.up).map(|it| ("node", Label::from(it), &it.version));
    let all = members.chain(nodes).chain(status.gateways.iter().map(|it| ("gateway", Label::from(it), &it.version)));
    version::disagreement(all.filter_map(|(role, label, stated)| Some((format!("{role} {label}"), stated.as_ref()?))))
}

fn node_status(node: &Node, now: Instant) -> NodeStatus {
    NodeStatus {
        id: node.id.0,
        name: node.name.clone(),
        address: node.address.clone(),
        up: node.is_up(now),
        scheduler: node.scheduler.into(),
        link_bits_per_second: node.link_bits_per_second,
        domain: node.domain.clone(),
        version: node.version.clone(),
    }
}

fn disk_status(disk: &Disk, mapped: Usage, progress: &Progress, now: Instant) -> DiskStatus {
    let mut report = DiskReport { state: disk.state(now).into(), ..disk.report.clone() };
    if report.state() == DiskState::Down {
        (report.trouble, report.queue) = ("its node does not report it".to_owned(), None);
    }
    // An unreadable disk would look empty, so show what the block map says it holds.
    if !disk.is_readable(now) && report.blocks == 0 {
        (report.blocks, report.used_bytes) = (mapped.blocks, mapped.bytes);
    }
    let progress = progress.disks.get(&disk.id).copied().unwrap_or_default();
    DiskStatus {
        node_id: disk.node.0,
        path: disk.path.clone(),
        report: Some(report),
        role: progress.role(disk.is_draining).into(),
        mapped_bytes: mapped.bytes,
        arriving_bytes: progress.arriving_bytes,
        leaving_bytes: progress.leaving_bytes,
        ..DiskStatus::default()
    }
}

fn member_warning(member: &Member) -> Option<String> {
    let label = Label::from(member);
    if !member.reachable && !member.leader {
        return Some(format!("The coordinator {label} is unreachable; start it again, or remove it."));
    }
    if member.space_is_low {
        return Some(format!("The coordinator {label} is nearly out of space; free some where its --dir is."));
    }
    (!member.voter).then(|| format!("The coordinator {label} is catching up, and does not vote yet."))
}

fn size_warning(fleet: &Fleet) -> Option<&'static str> {
    let nodes: BTreeSet<_> = fleet.disks().filter(|disk| !disk.is_draining).map(|disk| disk.node).collect();
    match (fleet.active_disks(), nodes.len()) {
        (0, _) => Some("The cluster has no disks, so it can store nothing; start a node."),
        (1, _) => Some("The cluster has one disk, so objects have one copy and are lost with it; add a disk."),
        (_, 1) => Some("All disks are in one node, so nothing plays while it is down; add a node."),
        _ => None,
    }
}

/// Warns of disks on one device, whose copies fail together whatever file systems and nodes they are in.
fn device_warnings(fleet: &Fleet) -> Vec<String> {
    let describe = |disks: Vec<&Disk>| {
        if disks.len() == fleet.active_disks() {
            return "All disks are on one device, so every copy is lost with it; add a disk on another drive."
                .to_owned();
        }
        let mut ids: Vec<_> = disks.iter().map(|disk| disk.id.to_string()).collect();
        let last = ids.pop().unwrap_or_default();
        format!("Disks {} and {last} are on one device, so they share its speed and fail together.", ids.join(", "))
    };
    fleet.by_device().into_values().filter(|disks| disks.len() > 1).map(describe).collect()
}

fn drive_warning(disk: &Disk) -> Option<String> {
    let worst = disk.report.drives.iter().max_by_key(|drive| drive.condition())?;
    let condition = match worst.condition() {
        DriveCondition::Failing => "failing",
        DriveCondition::Worn => "worn",
        _ => return None,
    };
    Some(format!(
        "Disk {} is on a drive that is {condition}: {}. {}",
        disk.id,
        worst.detail,
        Remedy::ReplaceDisk(disk.id.0)
    ))
}

fn domain_warning(fleet: &Fleet) -> Option<&'static str> {
    let domains: BTreeSet<_> = fleet.nodes().map(|node| node.domain.as_str()).collect();
    (domains.len() > 1 && domains.contains(""))
        .then_some("Some nodes name no --domain, so each of them is taken to be in a domain of its own.")
}

fn damage_warning(disk: &Disk, node: &Node) -> Option<String> {
    let found = &disk.report.damage_found;
    (!found.is_empty())
        .then(|| format!("Disk {} ({:?} {}) has had damage: {found}.", disk.id, disk.path, node.label().place()))
}

fn disk_warning(disk: &Disk, node: &Node, now: Instant) -> Option<String> {
    let DiskReport { trouble, used_bytes, capacity_bytes, .. } = &disk.report;
    let because = if trouble.is_empty() { String::new() } else { format!(": {}", trouble.trim_end_matches('.')) };
    let condition = match disk.state(now) {
        // The warning that its node is down covers this disk.
        DiskState::Down if !node.is_up(now) => return None,
        DiskState::Down => "is missing from its node".to_owned(),
        DiskState::Failed => format!("has failed{because}"),
        DiskState::Slow => format!("is slow{because}"),
        _ if *used_bytes as f64 >= NEARLY_FULL * *capacity_bytes as f64 => {
            format!("is nearly full, with {} free; delete objects or add a disk", format_bytes(disk.free_bytes()))
        }
        _ => return None,
    };
    Some(format!("Disk {} ({:?} {}) {condition}.", disk.id, disk.path, node.label().place()))
}

#[cfg(test)]
mod tests {
    use capstan_proto::timing::NODE_SILENCE;

    use super::*;
    use crate::fleet::tests::{disk_report, fleet_of, node_report};

    fn warnings(fleet: &Fleet, now: Instant) -> Vec<String> {
        describe(Vec::new(), fleet, Totals::default(), &[], &Progress::default(), now).warnings
    }

    #[test]
    fn only_a_cluster_too_small_to_be_safe_is_warned_of() {
        let now = Instant::now();
        let cases: [(&[&[u64]], _); 3] = [(&[], "no disks"), (&[&[9]], "one copy"), (&[&[9, 9]], "one node")];
        for (nodes, phrase) in cases {
            assert!(matches!(&warnings(&fleet_of(nodes, now), now)[..], [only] if only.contains(phrase)));
        }
        assert_eq!(warnings(&fleet_of(&[&[9], &[9]], now), now), [""; 0]);
    }

    #[test]
    fn each_trouble_gets_one_sentence() {
        let start = Instant::now();
        let (mut fleet, now) = (fleet_of(&[&[100; 4], &[100; 2]], start), start + NODE_SILENCE);
        let disks = vec![
            DiskReport { state: DiskState::Slow.into(), ..disk_report(1, 100) },
            DiskReport { state: DiskState::Failed.into(), trouble: "not\nmounted".into(), ..disk_report(2, 100) },
            DiskReport { used_bytes: 95, ..disk_report(3, 100) },
        ];
        fleet.report(node_report(1, disks), now).unwrap();
        let lost = Member { address: "c:1".into(), voter: true, ..Member::default() };
        let progress = Progress { warnings: vec!["Blocks are in trouble.".into()], ..Progress::default() };
        let usage = [(DiskId(5), Usage { blocks: 2, bytes: 70, current_bytes: 70, pinned_bytes: 0 })];
        let status = describe(vec![lost], &fleet, Totals::default(), &usage, &progress, now);
        let expected = [
            "Blocks are in trouble.",
            "The coordinator at c:1 is unreachable; start it again, or remove it.",
            "The node at node2:1 is down, with its 2 disks; start it again, or remove it.",
            "Disk 1 (\"/d1\" at node1:1) is slow.",
            "Disk 2 (\"/d2\" at node1:1) has failed: not mounted.",
            "Disk 3 (\"/d3\" at node1:1) is nearly full, with 5 B free; delete objects or add a disk.",
            "Disk 4 (\"/d4\" at node1:1) is missing from its node.",
        ];
        assert_eq!(status.warnings, expected);
        let away = status.disks[4].report.as_ref().unwrap();
        assert_eq!((away.state(), away.used_bytes), (DiskState::Down, 70));
    }
}
