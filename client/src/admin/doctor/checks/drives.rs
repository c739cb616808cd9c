//! Findings about what lies under the nodes' disks: which devices, of what kind, and in what health.

use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::{
    remedy::Remedy,
    v1::{DiskFooting, DriveCondition, Examination, KindEvidence},
};

use super::{
    machines::examined,
    report::{Report, Severity::*, some_of},
};
use crate::admin::doctor::facts::{Facts, Kind, Server};

pub(super) fn check(facts: &Facts, report: &mut Report) {
    // The disks seen so far, each with its machine's id, since two nodes may share a machine. A node that does not know
    // its machine is taken to have one to itself.
    let mut earlier = Vec::<(u64, &DiskFooting)>::new();
    for (server, examination) in examined(facts, Kind::Coordinator).chain(examined(facts, Kind::Node)) {
        if !examination.trouble.is_empty() {
            let message = format!("The {server} could not look at its storage: {}.", examination.trouble);
            report.add(Problem, "disk", message, "Look for a hung or failing disk in that machine's kernel log.");
        }
        let machine = if examination.machine_id == 0 { server.id } else { examination.machine_id };
        for disk in &examination.disks {
            let neighbours = earlier.iter().filter(|(other, _)| *other == machine).map(|(_, disk)| *disk);
            device(server, disk, neighbours, report);
            health(server, disk, report);
            earlier.push((machine, disk));
        }
        unchecked_health(server, examination, report);
    }
    assumed_kinds(facts, report);
}

fn name(server: &Server, disk: &DiskFooting) -> String {
    format!("Disk {} ({:?} {})", disk.disk_id, disk.path, server.label().place())
}

fn device<'a>(
    server: &Server,
    disk: &DiskFooting,
    mut neighbours: impl Iterator<Item = &'a DiskFooting>,
    report: &mut Report,
) {
    let (name, replace) = (name(server, disk), Remedy::ReplaceDisk(disk.disk_id));
    let perhaps_unmounted = format!("If a drive should be mounted there, it is not. {replace}");
    if disk.volatile {
        let message = format!("{name} is in memory, and is lost at a restart.");
        report.add(Problem, "memory-disk", message, perhaps_unmounted);
    } else if disk.system {
        let harm = "so other programs' reads and writes can stall its viewers";
        let message = format!("{name} is on the system's device, {}, {harm}.", some_of(&disk.devices));
        report.add(Warning, "system-disk", message, perhaps_unmounted);
    } else if let Some(other) = neighbours.find(|other| other.devices.iter().any(|it| disk.devices.contains(it))) {
        let message = format!("{name} is on one device with disk {}, so they fail together.", other.disk_id);
        report.add(Warning, "shared-device", message, replace);
    }
}

fn health(server: &Server, disk: &DiskFooting, report: &mut Report) {
    for drive in &disk.drives {
        let (severity, condition) = match drive.condition() {
            DriveCondition::Failing => (Problem, "failing"),
            DriveCondition::Worn => (Warning, "worn"),
            _ => continue,
        };
        // The operator needs the serial number to find the drive in the machine.
        let label =
            if drive.serial.is_empty() { String::new() } else { format!(" ({} {})", drive.model, drive.serial) };
        let (name, detail) = (name(server, disk), &drive.detail);
        let message = format!("{name} is on the drive {}{label}, which is {condition}: {detail}.", drive.name);
        let array =
            if disk.drives.len() > 1 { "Swap that drive in its array or pool, if it has redundancy. " } else { "" };
        report.add(severity, "drive-health", message, format!("{array}{}", Remedy::ReplaceDisk(disk.disk_id)));
    }
}

/// Adds one note for all of a node's drives whose health could not be read for the same reason.
fn unchecked_health(server: &Server, examination: &Examination, report: &mut Report) {
    let mut unchecked = BTreeMap::<_, BTreeSet<&str>>::new();
    for drive in examination.disks.iter().flat_map(|disk| &disk.drives) {
        let remedy = match drive.condition() {
            DriveCondition::NoTool => "Install smartmontools there, with smartctl on the node's PATH.",
            DriveCondition::Denied => {
                "Give smartctl permission to open the drives, as docs/reference/disks.md describes, or watch them with smartd."
            }
            DriveCondition::Unknown => "A virtual disk's health is known only to its host; watch it there.",
            _ => continue,
        };
        unchecked.entry((remedy, &drive.detail)).or_default().insert(&drive.name);
    }
    for ((remedy, cause), names) in unchecked {
        let message = format!("The {server} cannot read the health of {}: {cause}.", some_of(names));
        report.add(Note, "drive-health", message, remedy);
    }
}

fn assumed_kinds(facts: &Facts, report: &mut Report) {
    for disk in facts.status.iter().flat_map(|status| &status.disks) {
        let Some(state) = &disk.report else { continue };
        let Some(profile) = &state.profile else { continue };
        if profile.evidence() == KindEvidence::Writes && !profile.is_rotational() {
            let message = format!(
                "Disk {} ({:?}) is taken for a solid-state disk because its syncs are quick. Its file system may answer \
                 reads from a cache, so they prove nothing.",
                state.disk_id, disk.path
            );
            let remedy = "Nothing, unless that file system ignores syncs, which makes it unsafe for data. The node \
                          changes its mind as soon as reads show seeks.";
            report.add(Note, "disk-kind", message, remedy);
        } else if profile.evidence() == KindEvidence::Assumed {
            let message = format!(
                "Disk {} ({:?}) is taken for a hard disk, which is the safe guess: a cache hides its seeks, and its \
                 drives do not say what they are.",
                state.disk_id, disk.path
            );
            let remedy = "If it has no hard disk under it, create an empty file named solid-state in that folder and \
                          restart its node, which then lets in more viewers.";
            report.add(Warning, "disk-kind", message, remedy);
        }
    }
}
