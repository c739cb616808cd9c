//! Findings about the cluster as a whole: its file, credentials, coordinators, releases and health.

use std::time::Duration;

use capstan_proto::{
    member::Label,
    names::excerpt,
    remedy::Remedy,
    v1::{DiskState, GetStatusResponse, Reason},
    version,
};

use super::report::{Report, Severity::*};
use crate::{
    admin::doctor::facts::{Facts, Kind, Unrated},
    plural::counted,
};

/// The beginnings of the leader's warnings that have findings of their own.
const COVERED: &[&str] = &[
    "The node ",
    "Disk ",
    "Disks ",
    "All disks are in one node",
    "The cluster has one disk",
    "The cluster has no disks",
    "Members run different releases",
    "No node has a backup",
    "No sound copy",
];
const NEARLY_FULL: f64 = 0.9;

pub(super) fn check(facts: &Facts, report: &mut Report) {
    match &facts.status {
        Ok(status) => {
            disks(status, report);
            health(status, report);
        }
        Err(failure) => no_status(facts, failure.reason, &failure.message, report),
    }
    file(facts, report);
    unrated(&facts.unrated, report);
    credentials(facts, report);
    coordinators(facts, report);
    let stated = facts.servers.iter().filter_map(|server| Some((server.to_string(), server.version.as_ref()?)));
    if let Some(message) = version::disagreement(stated) {
        let remedy = "Finish the upgrade: install the newest release on each machine, and restart one at a time.";
        report.add(Warning, "versions", message, remedy);
    }
}

fn unrated(Unrated { count, names, is_partial }: &Unrated, report: &mut Report) {
    if *count > 0 {
        let (bound, count) = (if *is_partial { "at least " } else { "" }, counted(*count, "object"));
        let names = names.iter().map(|name| excerpt(name)).collect::<Vec<_>>().join(", ");
        let message =
            format!("Video or audio with no bit rate plays with no promise: {bound}{count}, such as {names}.");
        report.add(Note, "bit-rate", message, Remedy::GiveBitRate);
    }
}

fn no_status(facts: &Facts, reason: Reason, cause: &str, report: &mut Report) {
    let coordinators = || facts.servers.iter().filter(|server| server.kind == Kind::Coordinator);
    let (all, answering) = (coordinators().count(), coordinators().filter(|it| it.answer.is_ok()).count());
    let recover = format!("Start more than half of the coordinators. {}", Remedy::Recover);
    let (check, remedy) = match reason {
        Reason::Unauthenticated | Reason::Forbidden => {
            ("credentials", "Give --cluster a current file of this cluster: the administrator's, or a machine's.")
        }
        Reason::Incompatible => ("versions", "Run the doctor of the release that the cluster runs."),
        _ if answering == 0 => (
            "leader",
            "Start the coordinators. If they run, they have moved or are cut off from here; copy a current cluster file.",
        ),
        _ if 2 * answering > all => ("leader", "Enough coordinators run, so mend the links between them."),
        _ => ("leader", &*recover),
    };
    let answering = format!("{answering} of {} answered", counted(all as u64, "coordinator"));
    let message =
        format!("No leader gave the status, so disks' health and gateways are unchecked ({answering}): {cause}.");
    report.add(Problem, check, message, remedy);
}

fn file(Facts { file, servers, status, .. }: &Facts, report: &mut Report) {
    let path = &file.path;
    // Only the permissions of other users are checked, since a group may have been given the file on purpose.
    if file.mode & 0o006 != 0 {
        let message = format!("Every user of this machine has access to {path:?}, and so to its credentials.");
        report.add(Warning, "cluster-file", message, Remedy::RestrictFile(path));
    }
    let coordinators: Vec<_> = servers.iter().filter(|server| server.kind == Kind::Coordinator).collect();
    let listed = coordinators.iter().filter(|it| file.coordinators.contains(&it.address)).count();
    let is_single = coordinators.len() > 1 && listed == 1 && file.coordinators.len() == 1;
    if status.is_ok() && (is_single || file.is_stale) {
        let message = if is_single {
            format!("{path:?} lists one coordinator, so commands fail here while that one is down.")
        } else {
            format!("No coordinator is where {path:?} says, so each command here must first search the network.")
        };
        let all: Vec<_> = coordinators.iter().map(|it| &it.address).collect();
        report.add(Warning, "cluster-file", message, format!("Set coordinators = {all:?} in it."));
    }
}

/// Renewal begins after a third of a certificate's life, so one in its last third has long failed to renew.
fn credentials(Facts { file, servers, .. }: &Facts, report: &mut Report) {
    let mut check = |whose: String, left_s: u64, life_s: u64, remedy: &str| {
        if life_s > 0 && left_s == 0 {
            let message = format!("The credentials {whose} have expired, by that machine's clock.");
            let remedy = format!("Check the clock first. {}", Remedy::CreateCredentials);
            report.add(Problem, "credentials", message, remedy);
        } else if left_s < life_s / 3 {
            report.add(
                Warning,
                "credentials",
                format!("The credentials {whose} expire in {}.", rough_duration(left_s)),
                remedy,
            );
        }
    };
    let remedy = &Remedy::RenewCredentials(&file.path).to_string();
    check(format!("in {:?}", file.path), file.credentials_left_s, file.credentials_life_s, remedy);
    for (server, it) in servers.iter().filter_map(|server| Some((server, server.examination()?))) {
        let remedy =
            "They renew by themselves once it reaches the leader and can write their file; its log says what fails.";
        check(format!("of the {server}"), it.credentials_left_s, it.credentials_life_s, remedy);
    }
}

/// Formats a time in its two largest units.
pub(super) fn rough_duration(seconds: u64) -> String {
    let text = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    text.split(' ').take(2).collect::<Vec<_>>().join(" ")
}

fn coordinators(facts: &Facts, report: &mut Report) {
    // Coordinators without ids are known only from the cluster file, and may not be members.
    let members: Vec<_> = facts.servers.iter().filter(|it| it.kind == Kind::Coordinator && it.id != 0).collect();
    match members.len() {
        count @ (1 | 2) => report.add(
            Warning,
            "coordinators",
            format!("The cluster has {}, so it stops if one fails.", counted(count as u64, "coordinator")),
            format!("It takes three machines, or three coordinators. {}", Remedy::AddMachine),
        ),
        count if count > 0 && count % 2 == 0 => {
            let message =
                format!("The cluster has {count} coordinators, which survive no more failures than {}.", count - 1);
            // Suggest a coordinator that is down, if any. Removing a working one instead would leave the cluster
            // weaker.
            let spare = members.iter().find(|it| it.answer.is_err()).unwrap_or(&members[count - 1]);
            let remedy = format!(
                "Add one, or else the {spare} is not needed. {}",
                Remedy::RemoveCoordinator(&facts.word(spare))
            );
            report.add(Warning, "coordinators", message, remedy);
        }
        _ => {}
    }
}

fn disks(status: &GetStatusResponse, report: &mut Report) {
    if status.disks.is_empty() {
        report.add(Problem, "disk", "The cluster has no disks, so it can store nothing.", Remedy::AddFirstDisk);
    }
    for disk in &status.disks {
        // A node that is down has a finding of its own.
        let Some(node) = status.nodes.iter().find(|node| node.id == disk.node_id && node.up) else { continue };
        let state = disk.report.clone().unwrap_or_default();
        let id = state.disk_id;
        if !state.damage_found.is_empty() {
            let place = Label::from(node).place();
            let message = format!("Disk {id} ({:?} {place}) has had damage: {}.", disk.path, state.damage_found);
            let remedy = format!("{} Unless you know the cause, replace the disk.", Remedy::Wait);
            report.add(Warning, "damage", message, remedy);
        }
        let replace = format!("Mount it again. {}", Remedy::ReplaceDeadDisk(id));
        let (severity, condition, remedy) = match state.state() {
            DiskState::Failed => (Problem, "has failed", replace),
            DiskState::Down => {
                let add = Remedy::AddDiskAgain(&disk.path, &node.address);
                (Problem, "is missing from its node", format!("{add} {}", Remedy::ReplaceDeadDisk(id)))
            }
            DiskState::Slow => (
                Warning,
                "is slow",
                format!("Stop what else uses it, or else it is failing. {}", Remedy::ReplaceDisk(id)),
            ),
            _ if state.used_bytes as f64 >= NEARLY_FULL * state.capacity_bytes as f64 => (
                Warning,
                "is nearly full",
                format!("{} Or remove objects.", Remedy::AddDisk(&Label::from(node).word(&status.nodes))),
            ),
            _ => continue,
        };
        let cause = state.trouble.trim_end_matches('.');
        let cause = if cause.is_empty() { String::new() } else { format!(": {cause}") };
        let message = format!("Disk {id} ({:?} {}) {condition}{cause}.", disk.path, Label::from(node).place());
        report.add(severity, "disk", message, remedy);
    }
}

fn health(status: &GetStatusResponse, report: &mut Report) {
    let lost = status.maintenance.unwrap_or_default().lost_blocks;
    if lost > 0 {
        let message = format!("No sound copy is left of {}.", counted(lost, "block"));
        report.add(Problem, "data", message, Remedy::ListLostObjects);
    }
    let backup = &format!("It is made by itself while a node works and has room in its --dir. {}", Remedy::BackUp);
    if status.backup.is_none() && status.objects > 0 {
        let message = "No working node has a backup of the catalogue, without which the blocks mean nothing.";
        report.add(Warning, "backup", message, backup);
    }
    for warning in status.warnings.iter().filter(|warning| !COVERED.iter().any(|start| warning.starts_with(start))) {
        match warning {
            _ if warning.starts_with("The coordinator ") && warning.contains(" is unreachable") => {}
            _ if warning.starts_with("The coordinator ") && warning.contains(" out of space") => {
                let remedy = "Delete other files from the file system that holds its --dir. It needs no restart.";
                report.add(Problem, "coordinators", warning, remedy);
            }
            _ if warning.starts_with("The catalogue's backup") => report.add(Warning, "backup", warning, backup),
            _ if warning.contains(" cannot be read, ") => {
                report.add(Problem, "data", warning, "Bring back the nodes and disks that are down.");
            }
            _ if warning.starts_with("All disks are on one device") => {
                let node = status.nodes.iter().find(|node| node.up).map(|node| Label::from(node).word(&status.nodes));
                report.add(Warning, "shared-device", warning, Remedy::AddDisk(node.as_deref().unwrap_or("NODE")));
            }
            _ if warning.contains("--domain") => {
                report.add(Warning, "status", warning, "Give every node a --domain, or none.");
            }
            _ => {
                let remedy = format!("Mend the other findings first. {}", Remedy::Wait);
                report.add(Warning, "status", warning, remedy);
            }
        }
    }
}
