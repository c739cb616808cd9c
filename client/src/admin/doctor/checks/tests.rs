use capstan_proto::{failure::Failure, v1::*};

use super::{Severity::*, *};
use crate::admin::doctor::facts::{Answer, Clock, FileFacts, Kind, Server};

const NODE: usize = 3;
const DAY_S: u64 = 24 * 3600;

/// Three machines, each with a coordinator and a node, and nothing wrong.
fn sound() -> Facts {
    let server = |id: u64| {
        let (kind, machine_id, port) = if id < 4 { (Kind::Coordinator, id, 7410) } else { (Kind::Node, id - 3, 7420) };
        let disk =
            DiskFooting { disk_id: machine_id as u32, devices: vec![format!("sd{machine_id}")], ..Default::default() };
        let disks = if kind == Kind::Node { vec![disk] } else { Vec::new() };
        let examination = Examination { id, machine_id, open_files: 100, disks, ..Default::default() };
        Server {
            is_heard: Some(true),
            version: Some(Version::own()),
            open_files_limit: 65_536,
            answer: Ok(Answer { examination: Some(examination), clock: Some(Clock::default()) }),
            ..Server::new(kind, id, &format!("10.0.0.{machine_id}:{port}"))
        }
    };
    let report = DiskReport { disk_id: 1, state: DiskState::Up.into(), capacity_bytes: 100, ..Default::default() };
    let status = GetStatusResponse {
        nodes: vec![NodeStatus { id: 4, up: true, ..Default::default() }],
        disks: vec![DiskStatus { node_id: 4, report: Some(report), ..Default::default() }],
        backup: Some(BackupStatus::default()),
        objects: 1,
        ..Default::default()
    };
    let file = FileFacts { mode: 0o640, ..Default::default() };
    Facts {
        file,
        status: Ok(status),
        servers: (1..=6).map(server).collect(),
        tried_links: true,
        unrated: Default::default(),
    }
}

fn answer(facts: &mut Facts, at: usize) -> &mut Answer {
    facts.servers[at].answer.as_mut().unwrap()
}

fn seen(facts: &mut Facts, at: usize) -> &mut Examination {
    answer(facts, at).examination.as_mut().unwrap()
}

fn status(facts: &mut Facts) -> &mut GetStatusResponse {
    facts.status.as_mut().unwrap()
}

fn block(facts: &mut Facts, from: usize, to: usize) {
    let id = facts.servers[to].id;
    seen(facts, from).unreached.push(Unreached { id, trouble: "no answer".into() });
}

/// Asserts exactly these findings, each by a phrase of its message or remedy.
#[track_caller]
fn finds(change: impl FnOnce(&mut Facts), expected: &[(Severity, &str, &str)]) {
    let mut facts = sound();
    change(&mut facts);
    let found = findings(&facts);
    assert_eq!(found.len(), expected.len(), "{found:#?}");
    for (finding, &(severity, check, phrase)) in found.iter().zip(expected) {
        assert_eq!((finding.severity, finding.check), (severity, check), "{found:#?}");
        assert!(format!("{} {}", finding.message, finding.remedy).contains(phrase), "{finding:#?}");
        assert!(include_str!("../../../../../docs/reference/doctor.md").contains(&format!("| `{check}` |")), "{check}");
    }
}

#[test]
fn a_sound_cluster_has_no_findings() {
    finds(|_| {}, &[]);
    finds(|facts| facts.tried_links = false, &[(Note, "link", "administrator's cluster file")]);
}

#[test]
fn each_way_to_be_unreachable_is_told_apart() {
    let fail = |facts: &mut Facts, why: &str| facts.servers[NODE].answer = Err(Failure::unavailable(why));
    let stopped = |facts: &mut Facts| {
        fail(facts, "refused");
        facts.servers[NODE].is_heard = Some(false);
        block(facts, 0, NODE);
        status(facts).warnings.push("The node at 10.0.0.1:7420 is down".into());
    };
    finds(stopped, &[(Problem, "unreachable", "10.0.0.1:7420 is down or cut off: refused. Start it")]);
    finds(|facts| fail(facts, "refused"), &[(Problem, "unreachable", "cannot be reached from here")]);
    finds(|facts| facts.servers[NODE].is_heard = Some(false), &[(Problem, "unreachable", "runs, but")]);
    finds(|facts| block(facts, 1, NODE), &[(Problem, "link", "from the coordinator at 10.0.0.2:7410: no answer")]);
    finds(|facts| fail(facts, "the server's certificate has expired"), &[(Problem, "clock", "Compare the clocks")]);
    for address in ["127.0.0.1:7420", "[::1]:7420", "localhost:7420"] {
        let hidden = |facts: &mut Facts| {
            facts.servers[NODE].address = address.into();
            block(facts, 1, NODE);
        };
        finds(hidden, &[(Problem, "link", "--listen and --advertise"), (Warning, "loopback", address)]);
    }
    let leaderless = |facts: &mut Facts| {
        facts.status = Err(Failure::unavailable("no leader"));
        facts.servers.iter_mut().for_each(|server| server.is_heard = None);
        facts.servers[..2].iter_mut().for_each(|server| server.answer = Err(Failure::unavailable("refused")));
    };
    let silent = (Problem, "unreachable", "member rm");
    finds(leaderless, &[(Problem, "leader", "--recover"), silent, silent]);
}

#[test]
fn nodes_may_share_a_machine_only_within_a_domain() {
    let with = |domains: [&'static str; 3]| {
        move |facts: &mut Facts| {
            seen(facts, NODE + 1).machine_id = 1;
            facts.servers[NODE..].iter_mut().zip(domains).for_each(|(node, domain)| node.domain = domain.into());
        }
    };
    for domains in [["", "", ""], ["a", "b", "c"], ["a", "a", "a"]] {
        finds(with(domains), &[(Warning, "shared-machine", "10.0.0.1:7420 and 10.0.0.2:7420 share")]);
    }
    finds(with(["a", "a", "b"]), &[]);
    let one_drive = |facts: &mut Facts| {
        with(["a", "a", "b"])(facts);
        seen(facts, NODE + 1).disks[0].devices = vec!["sd1".into()];
    };
    finds(one_drive, &[(Warning, "shared-device", "with disk 1")]);
    finds(|facts| facts.servers.truncate(NODE + 1), &[(Warning, "shared-machine", "All copies")]);
    finds(|facts| seen(facts, 1).machine_id = 1, &[(Warning, "shared-machine", "the cluster stops")]);
    finds(|facts| (0..6).for_each(|at| seen(facts, at).machine_id = 0), &[]);
}

#[test]
fn the_odd_clock_is_blamed_and_a_slow_answer_is_not() {
    let set = |facts: &mut Facts, at, ahead_ms, uncertainty_ms| {
        answer(facts, at).clock = Some(Clock { ahead_ms, uncertainty_ms })
    };
    finds(|facts| set(facts, NODE, -7000, 10), &[(Warning, "clock", "node at 10.0.0.1:7420 is 7s behind")]);
    finds(|facts| set(facts, NODE, 7000, 2500), &[]);
    let all_behind = |facts: &mut Facts| (0..6).for_each(|at| set(facts, at, -3_600_000, 10));
    finds(all_behind, &[(Problem, "clock", "this machine is 1h ahead")]);
}

#[test]
fn limits_and_devices_are_judged() {
    finds(|facts| facts.servers[0].open_files_limit = 1024, &[(Warning, "open-files", "LimitNOFILE")]);
    finds(|facts| facts.servers[0].open_files_limit = 0, &[]);
    finds(|facts| seen(facts, 0).open_files = 60_000, &[(Problem, "open-files", "60000")]);
    finds(|facts| seen(facts, NODE).disks[0].system = true, &[(Warning, "system-disk", "device, sd1,")]);
    finds(|facts| seen(facts, NODE).disks[0].volatile = true, &[(Problem, "memory-disk", "Disk 1")]);
    finds(|facts| seen(facts, NODE).disks.extend_from_within(..), &[(Warning, "shared-device", "with disk 1")]);
    finds(|facts| seen(facts, NODE).trouble = "hung".into(), &[(Problem, "disk", "kernel log")]);
    let failed = |facts: &mut Facts| status(facts).disks[0].report.as_mut().unwrap().state = DiskState::Failed.into();
    finds(failed, &[(Problem, "disk", "disk replace 1 PATH")]);
}

#[test]
fn drives_and_what_is_only_assumed_are_judged() {
    let drive = |condition: DriveCondition| {
        move |facts: &mut Facts| {
            let (name, detail) = ("sdb".into(), "because".into());
            let health = DriveHealth { name, detail, condition: condition.into(), ..Default::default() };
            seen(facts, NODE).disks[0].drives.push(health);
        }
    };
    finds(drive(DriveCondition::Good), &[]);
    finds(drive(DriveCondition::Worn), &[(Warning, "drive-health", "sdb, which is worn: because")]);
    finds(drive(DriveCondition::Failing), &[(Problem, "drive-health", "disk replace 1 PATH")]);
    finds(drive(DriveCondition::Denied), &[(Note, "drive-health", "permission")]);
    finds(drive(DriveCondition::NoTool), &[(Note, "drive-health", "smartmontools")]);
    let assumed = Some(DiskProfile { evidence: KindEvidence::Assumed.into(), ..Default::default() });
    let assume = |facts: &mut Facts| status(facts).disks[0].report.as_mut().unwrap().profile = assumed;
    finds(assume, &[(Warning, "disk-kind", "solid-state")]);
    let guess = |facts: &mut Facts| seen(facts, NODE).assumed_link_bits_per_second = 1_000_000_000;
    finds(guess, &[(Warning, "link-speed", "--link")]);
}

#[test]
fn the_cluster_as_a_whole_is_judged() {
    finds(|facts| facts.file.mode = 0o644, &[(Warning, "cluster-file", "chmod")]);
    finds(|facts| facts.file.coordinators = vec!["10.0.0.1:7410".into()], &[(Warning, "cluster-file", "10.0.0.3")]);
    finds(|facts| drop(facts.servers.remove(0)), &[(Warning, "coordinators", "stops if one fails")]);
    let four = |facts: &mut Facts| {
        let answer = Ok(Answer::default());
        facts.servers.push(Server { answer, ..Server::new(Kind::Coordinator, 9, "10.0.0.9:7410") });
    };
    finds(four, &[(Warning, "coordinators", "no more failures than 3")]);
    let newer = Some(Version { release: "9.0.0".into(), protocol: 9 });
    finds(|facts| facts.servers[NODE].version = newer, &[(Warning, "versions", "9.0.0 (protocol 9) on the node at")]);
    let left = |days: u64| {
        move |facts: &mut Facts| {
            let it = seen(facts, NODE);
            (it.credentials_left_s, it.credentials_life_s) = (days * DAY_S, 365 * DAY_S);
        }
    };
    finds(left(240), &[]);
    finds(left(20), &[(Warning, "credentials", "expire in 20days")]);
    finds(left(0), &[(Problem, "credentials", "have expired")]);
    finds(|facts| status(facts).backup = None, &[(Warning, "backup", "capstan backup")]);
    let lost = Some(MaintenanceStatus { lost_blocks: 2, ..Default::default() });
    finds(|facts| status(facts).maintenance = lost, &[(Problem, "data", "2 blocks")]);
    finds(|facts| status(facts).warnings.push("Something new.".into()), &[(Warning, "status", "Something new.")]);
}
