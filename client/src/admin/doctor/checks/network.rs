//! Findings about who reaches whom, and how fast.

use std::net::IpAddr;

use capstan_proto::{failure::Failure, remedy::Remedy, units::BitRate, v1::Reason};
use http::Uri;

use super::report::{Report, Severity::*, some_of};
use crate::admin::doctor::facts::{Facts, Kind, Server};

const OPEN_PORT: &str =
    "Open its port in the firewalls between them, and check that --advertise gives an address that all can reach.";
const ADVERTISE: &str = "Start it with --listen and --advertise set to an address of its machine on the network.";

pub(super) fn check(facts: &Facts, report: &mut Report) {
    let spans_machines = facts.servers.iter().any(|it| it.kind != Kind::Gateway && !is_loopback(&it.address));
    for server in &facts.servers {
        let is_hidden = spans_machines && is_loopback(&server.address);
        let remedy = if is_hidden { ADVERTISE } else { OPEN_PORT };
        let blocked = blocked_from(server, facts);
        let from_members = blocked.first().map(|(_, trouble)| {
            let names = some_of(blocked.iter().map(|(other, _)| format!("the {other}")));
            format!("The {server} cannot be reached from {names}: {trouble}.")
        });
        match &server.answer {
            Err(failure) => unanswered(server, &facts.word(server), failure, remedy, report),
            Ok(_) if server.is_heard == Some(false) => {
                let message = format!("The {server} runs, but the leader does not hear from it.");
                let remedy =
                    "Its log says why: it must reach the coordinators' ports, with credentials that are valid.";
                report.add(Problem, "unreachable", message, remedy);
            }
            Ok(_) => {}
        }
        // A stopped server has a finding already, so its peers' failure to reach it is not reported too.
        if let Some(message) = from_members.filter(|_| server.answer.is_ok() || server.is_heard == Some(true)) {
            report.add(Problem, "link", message, remedy);
        }
        if is_hidden {
            let message = format!("The {server} advertises a loopback address, which no other machine can use.");
            report.add(Warning, "loopback", message, ADVERTISE);
        }
    }
    assumed_speeds(facts, report);
    if !facts.tried_links && facts.servers.iter().any(|server| server.answer.is_ok()) {
        let remedy = "Run the doctor with the administrator's cluster file, which every coordinator has.";
        report.add(Note, "link", "The links between members were not tried.", remedy);
    }
}

fn assumed_speeds(facts: &Facts, report: &mut Report) {
    let gateways = facts.status.iter().flat_map(|status| &status.gateways).filter(|gateway| gateway.link_assumed);
    for server in &facts.servers {
        let of_gateway = gateways.clone().find(|it| it.url == server.address).map(|it| it.link_bits_per_second);
        let of_node = server.examination().map(|it| it.assumed_link_bits_per_second).filter(|&bits| bits > 0);
        if let Some(speed) = of_node.or(of_gateway).map(BitRate::from_bits_per_second) {
            let message = format!(
                "The {server} has no physical link that states its speed, so viewers are let in as if it had {speed}."
            );
            report.add(Warning, "link-speed", message, "Start it with --link set to the real speed, such as 10Gbps.");
        }
    }
}

/// The members that failed to ping `server`, and why.
fn blocked_from<'a>(server: &Server, facts: &'a Facts) -> Vec<(&'a Server, &'a str)> {
    let complaint = |other: &'a Server| {
        let unreached = other.examination()?.unreached.iter().find(|unreached| unreached.id == server.id)?;
        Some((other, unreached.trouble.as_str()))
    };
    facts.servers.iter().filter_map(complaint).collect()
}

/// Reports a server that did not answer. `word` is the name by which a command finds it.
fn unanswered(server: &Server, word: &str, failure: &Failure, network_remedy: &str, report: &mut Report) {
    let forget = match server.kind {
        Kind::Node => format!(" {}", Remedy::RemoveNode(word)),
        // A coordinator that is known only from the cluster file may not be a member at all.
        Kind::Coordinator if server.id != 0 => format!(" {}", Remedy::RemoveCoordinator(word)),
        _ => String::new(),
    };
    let start_again = format!("Start it again, or mend its network.{forget}");
    let (check, remedy) = match failure.reason {
        // TLS cannot tell a certificate that has run out from a clock that is far ahead.
        _ if failure.message.to_lowercase().contains("expired") => (
            "clock",
            "Compare the clocks of both machines, and correct the wrong one. If both are right, its credentials or those \
             in use here have run out: join again with a new invitation.",
        ),
        Reason::Unauthenticated | Reason::Forbidden => {
            ("credentials", "Give --cluster a current file of this cluster: the administrator's, or a machine's.")
        }
        Reason::Incompatible => ("versions", "Upgrade whichever is older, one release at a time."),
        _ if server.is_heard == Some(true) => ("unreachable", network_remedy),
        _ => ("unreachable", &*start_again),
    };
    let state = match server.is_heard {
        Some(true) => "is heard by the leader, but cannot be reached from here",
        Some(false) => "is down or cut off",
        None => "does not answer",
    };
    // A gateway's URL is for viewers, who may have a way to it that this machine lacks.
    let severity = if server.kind == Kind::Gateway { Warning } else { Problem };
    report.add(severity, check, format!("The {server} {state}: {failure}."), remedy);
}

/// Takes `HOST:PORT` or a URL.
fn is_loopback(address: &str) -> bool {
    let Ok(uri) = address.parse::<Uri>() else { return false };
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
}
