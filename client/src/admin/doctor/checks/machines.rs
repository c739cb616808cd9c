//! Findings about the machines that members run on: limits, sharing and clocks.

use std::collections::BTreeMap;

use capstan_proto::{remedy::Remedy, v1::Examination};

use super::{
    cluster::rough_duration,
    report::{Report, Severity::*, some_of},
};
use crate::admin::doctor::facts::{Clock, Facts, Kind, Server};

/// Each viewer, connection and data file takes a file descriptor.
const ENOUGH_OPEN_FILES: u64 = 8192;
/// Dates and expiries are kept to the second.
const NOTABLE_SKEW_MS: i64 = 5000;
/// Invitations and sign-in links may last only minutes, and S3 refuses signatures that are 15 minutes off.
const HARMFUL_SKEW_MS: i64 = 60_000;

pub(super) fn check(facts: &Facts, report: &mut Report) {
    facts.servers.iter().for_each(|server| open_files(server, report));
    copies(facts, report);
    quorum(facts, report);
    clocks(facts, report);
}

pub(super) fn examined(facts: &Facts, kind: Kind) -> impl Iterator<Item = (&Server, &Examination)> {
    let of_kind = facts.servers.iter().filter(move |server| server.kind == kind);
    of_kind.filter_map(|server| Some((server, server.examination()?)))
}

/// Groups the servers of one kind by machine, with each machine's host name. Servers on unknown machines are left out.
fn by_machine(facts: &Facts, kind: Kind) -> Vec<(&str, Vec<&Server>)> {
    let mut machines = BTreeMap::<u64, (&str, Vec<&Server>)>::new();
    for (server, it) in examined(facts, kind).filter(|(_, it)| it.machine_id != 0) {
        machines.entry(it.machine_id).or_insert((&it.host_name, Vec::new())).1.push(server);
    }
    machines.into_values().collect()
}

fn open_files(server: &Server, report: &mut Report) {
    let (limit, open) = (server.open_files_limit, server.examination().map_or(0, |it| it.open_files));
    let remedy = "Raise its hard limit and restart it: LimitNOFILE=1048576 for systemd, --ulimit nofile=1048576 for \
                  Docker, or nofile in /etc/security/limits.conf.";
    if limit > 0 && open >= limit / 5 * 4 {
        let message = format!("The {server} has {open} file descriptors open, of the {limit} that it may.");
        report.add(Problem, "open-files", message, remedy);
    } else if (1..ENOUGH_OPEN_FILES).contains(&limit) {
        let message = format!("The {server} may open only {limit} file descriptors; it wants {ENOUGH_OPEN_FILES}.");
        report.add(Warning, "open-files", message, remedy);
    }
}

/// Checks that copies survive the loss of a machine. A block's copies go to different domains if there are any, and
/// otherwise to different nodes.
fn copies(facts: &Facts, report: &mut Report) {
    let add_one = &*Remedy::AddMachine.to_string();
    let nodes: Vec<_> = facts.servers.iter().filter(|server| server.kind == Kind::Node).collect();
    if let [only] = nodes[..] {
        let message = format!("All copies of every block are on one machine, in the {only}.");
        report.add(Warning, "shared-machine", message, add_one);
    }
    for (host, together) in by_machine(facts, Kind::Node).into_iter().filter(|(_, together)| together.len() > 1) {
        let domain = &together[0].domain;
        let is_one_domain = !domain.is_empty() && together.iter().all(|node| node.domain == *domain);
        let (harm, remedy) = if together.len() == nodes.len() {
            ("all copies of every block are lost with it", add_one)
        } else if !is_one_domain || nodes.iter().all(|node| node.domain == *domain) {
            let remedy = "Run one node on each machine, with all of its disks; or give each machine's nodes a --domain \
                          of their own.";
            ("both copies of a block may be lost with it", remedy)
        } else {
            continue;
        };
        let names = some_of(together.iter().map(|node| node.label().noun()));
        let message = format!("The nodes {names} share the machine {host:?}, so {harm}.");
        report.add(Warning, "shared-machine", message, remedy);
    }
}

fn quorum(facts: &Facts, report: &mut Report) {
    let all = facts.servers.iter().filter(|server| server.kind == Kind::Coordinator).count();
    for (host, together) in by_machine(facts, Kind::Coordinator) {
        if together.len() > 1 && 2 * together.len() >= all {
            let names = some_of(together.iter().map(|coordinator| coordinator.label().noun()));
            let message = format!("The coordinators {names} share the machine {host:?}, so the cluster stops with it.");
            let remedy = format!(
                "Start coordinators on other machines first. Then only one of these is needed, and not the last. {}",
                Remedy::RemoveCoordinator(&facts.word(together[together.len() - 1]))
            );
            report.add(Warning, "shared-machine", message, remedy);
        }
    }
}

/// Compares each clock with the median, so that the odd one out is blamed, even if that is this machine's.
fn clocks(facts: &Facts, report: &mut Report) {
    let read = facts.servers.iter().filter_map(|server| Some((format!("the {server}"), server.clock()?)));
    let mut clocks: Vec<_> = read.collect();
    clocks.push(("this machine".to_owned(), Clock::default()));
    clocks.sort_by_key(|(_, clock)| clock.ahead_ms);
    let (reference, middle) = &clocks[clocks.len() / 2];
    for (whose, clock) in &clocks {
        let ahead_ms = clock.ahead_ms.saturating_sub(middle.ahead_ms);
        let severity = match ahead_ms.saturating_abs() - clock.uncertainty_ms - middle.uncertainty_ms {
            HARMFUL_SKEW_MS.. => Problem,
            NOTABLE_SKEW_MS.. => Warning,
            _ => continue,
        };
        let (gap, side) =
            (rough_duration(ahead_ms.unsigned_abs() / 1000), if ahead_ms > 0 { "ahead of" } else { "behind" });
        let message = format!("The clock of {whose} is {gap} {side} that of {reference}.");
        let remedy = "Keep every machine's clock by NTP. Links, invitations and certificates expire by it.";
        report.add(severity, "clock", message, remedy);
    }
}
