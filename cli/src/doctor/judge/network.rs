//! Findings about who reaches whom, and how fast.

use std::net::IpAddr;

use capstan_proto::{failure::Failure, remedy::Remedy, units::BitRate, v1::Reason};
use hyper::Uri;

use super::{Report, Severity::*, some_of};
use crate::doctor::facts::{Facts, Kind, Patient};

const OPEN_THE_WAY: &str =
    "Open its port in the firewalls between them, and check that --advertise gives an address that all can reach.";
const ADVERTISE: &str = "Start it with --listen and --advertise set to an address of its machine on the network.";

pub(super) fn judge(facts: &Facts, report: &mut Report) {
    let spans_machines = facts.patients.iter().any(|it| it.kind != Kind::Gateway && !is_loopback(&it.address));
    for patient in &facts.patients {
        let is_hidden = spans_machines && is_loopback(&patient.address);
        let remedy = if is_hidden { ADVERTISE } else { OPEN_THE_WAY };
        let blocked = blocked_from(patient, facts);
        let from_members = blocked.first().map(|(_, trouble)| {
            let names = some_of(blocked.iter().map(|(other, _)| format!("the {other}")));
            format!("The {patient} cannot be reached from {names}: {trouble}.")
        });
        match &patient.visit {
            Err(failure) => unanswered(patient, &facts.word(patient), failure, remedy, report),
            Ok(_) if patient.is_heard == Some(false) => {
                let message = format!("The {patient} runs, but the leader does not hear from it.");
                let remedy =
                    "Its log says why: it must reach the coordinators' ports, with credentials that are valid.";
                report.add(Problem, "unreachable", message, remedy);
            }
            Ok(_) => {}
        }
        // That nobody reaches a stopped member is no news.
        if let Some(message) = from_members.filter(|_| patient.visit.is_ok() || patient.is_heard == Some(true)) {
            report.add(Problem, "link", message, remedy);
        }
        if is_hidden {
            let message = format!("The {patient} advertises a loopback address, which no other machine can use.");
            report.add(Warning, "loopback", message, ADVERTISE);
        }
    }
    assumed_speeds(facts, report);
    if !facts.tried_links && facts.patients.iter().any(|patient| patient.visit.is_ok()) {
        let remedy = "Run the doctor with the administrator's cluster file, which every coordinator has.";
        report.add(Note, "link", "The links between members were not tried.", remedy);
    }
}

fn assumed_speeds(facts: &Facts, report: &mut Report) {
    let gateways = facts.status.iter().flat_map(|status| &status.gateways).filter(|gateway| gateway.link_assumed);
    for patient in &facts.patients {
        let of_gateway = gateways.clone().find(|it| it.url == patient.address).map(|it| it.link_bits_per_second);
        let of_node = patient.examination().map(|it| it.assumed_link_bits_per_second).filter(|&bits| bits > 0);
        if let Some(speed) = of_node.or(of_gateway).map(BitRate::from_bits_per_second) {
            let message = format!(
                "The {patient} has no physical link that states its speed, so viewers are let in as if it had {speed}."
            );
            report.add(Warning, "link-speed", message, "Start it with --link set to the real speed, such as 10Gbps.");
        }
    }
}

/// The members that failed to ping `patient`, and why.
fn blocked_from<'a>(patient: &Patient, facts: &'a Facts) -> Vec<(&'a Patient, &'a str)> {
    let complaint = |other: &'a Patient| {
        let unreached = other.examination()?.unreached.iter().find(|unreached| unreached.id == patient.id)?;
        Some((other, unreached.trouble.as_str()))
    };
    facts.patients.iter().filter_map(complaint).collect()
}

/// `word` is what a command takes for the member.
fn unanswered(patient: &Patient, word: &str, failure: &Failure, open_the_way: &str, report: &mut Report) {
    let forget = match patient.kind {
        Kind::Node => format!(" {}", Remedy::RemoveNode(word)),
        // One that is known only from the cluster file may not be a member at all.
        Kind::Coordinator if patient.id != 0 => format!(" {}", Remedy::RemoveCoordinator(word)),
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
        _ if patient.is_heard == Some(true) => ("unreachable", open_the_way),
        _ => ("unreachable", &*start_again),
    };
    let state = match patient.is_heard {
        Some(true) => "is heard by the leader, but cannot be reached from here",
        Some(false) => "is down or cut off",
        None => "does not answer",
    };
    // A gateway's URL is for viewers, who may have a way to it that this machine lacks.
    let severity = if patient.kind == Kind::Gateway { Warning } else { Problem };
    report.add(severity, check, format!("The {patient} {state}: {failure}."), remedy);
}

/// Of `HOST:PORT` or a URL.
fn is_loopback(address: &str) -> bool {
    let Ok(uri) = address.parse::<Uri>() else { return false };
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
}
