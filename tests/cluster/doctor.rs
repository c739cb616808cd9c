//! `capstan doctor` on clusters with real troubles, and members of different releases.

use std::{
    fs::{self, Permissions},
    net::TcpListener,
    os::unix::fs::{MetadataExt, PermissionsExt},
};

use capstan_proto::{
    v1::{Contact, Envelope, ExamineRequest, StepRequest, checkup_client::CheckupClient, peer_client::PeerClient},
    version::{PROTOCOL, RELEASE},
};
use capstan_rpc::{cluster_file::ClusterFile, transport::Credentials};
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Cluster, Sandbox, Server, Shape, items, wait_for};

/// The report with this exit code and these findings, each a check and a phrase. On a busy machine members come and go.
#[track_caller]
fn doctor(sandbox: &Sandbox, options: &str, code: i32, expected: &[(&str, &str)]) -> Value {
    wait_for(&format!("the doctor exits with {code} and finds {expected:?}"), || {
        let outcome = sandbox.capstan("doctor --json").args(options).run();
        let report: Value = serde_json::from_slice(&outcome.stdout).unwrap();
        eprintln!("{}", report["findings"]);
        let is_expected = expected.iter().all(|(check, phrase)| has(&report, check, phrase));
        (outcome.code == Some(code) && is_expected).then_some(report)
    })
}

fn has(report: &Value, check: &str, phrase: &str) -> bool {
    items(&report["findings"]).iter().any(|it| it["check"] == check && it["message"].as_str().unwrap().contains(phrase))
}

#[test]
fn it_examines_every_member_with_or_without_a_leader() {
    doctor(&Sandbox::new(), "", 1, &[("cluster-file", "no usable cluster file")]);

    let mut cluster = Cluster::start(Shape { nodes: 2, ..Shape::REPLICATED });
    let report = doctor(&cluster, "", 8, &[("shared-machine", "all copies of every block")]);
    if fs::metadata(cluster.path("disk-0")).unwrap().dev() == fs::metadata("/").unwrap().dev() {
        assert!(has(&report, "system-disk", "disk-0"));
    }
    assert!(items(&report["members"]).len() == 6 && !has(&report, "clock", ""));
    for member in items(&report["members"]) {
        assert!(member["release"] == RELEASE && member["clock_ahead_seconds"].is_number(), "{member}");
    }

    // This node reports to the leader, but gives out an address at which nobody listens.
    let wrong = TcpListener::bind((cluster.ip, 0)).unwrap().local_addr().unwrap();
    let line = format!("node --dir n --disk d:64MiB --disk-speed 2GB/s --listen {}:0 --advertise {wrong}", cluster.ip);
    let _astray = Server::start(&cluster, &line);
    fs::write(cluster.path("limited"), "ulimit -n 300; exec \"$@\"").unwrap();
    for server in [&mut cluster.nodes[0], &mut cluster.gateways[0]] {
        server.kill();
        server.sandbox.launcher = "sh limited".to_owned();
        server.restart();
    }
    fs::set_permissions(cluster.path(Cluster::FILE), Permissions::from_mode(0o644)).unwrap();
    let limited = |server: &Server| format!("{} may open only 300", server.address);
    let limited_node = limited(&cluster.nodes[0]);
    let expected: &[(&str, &str)] = &[
        ("unreachable", &format!("{wrong} is heard by the leader, but cannot be reached from here")),
        ("link", &format!("{wrong} cannot be reached from the coordinator ")),
        ("open-files", &limited_node),
        ("open-files", &limited(&cluster.gateways[0])),
        ("cluster-file", "Every user"),
    ];
    doctor(&cluster, "", 1, expected);
    let text = String::from_utf8(cluster.capstan("doctor").run().stdout).unwrap();
    assert!(text.starts_with("problem: ") && text.contains("\n  mend: Raise its hard limit"), "{text}");

    // Other credentials see as much, but cannot send members to addresses of their choosing.
    cluster.capstan("credentials create watcher --role gateway --out watcher.toml").ok();
    doctor(&cluster, "--cluster watcher.toml", 1, &[("open-files", &limited_node), ("link", "were not tried")]);
    let file = ClusterFile::load(&cluster.path("watcher.toml")).unwrap();
    let refusal = cluster.block_on(async {
        let mut node = CheckupClient::new(Credentials::new(&file).channel(&cluster.nodes[0].address).unwrap());
        node.examine(ExamineRequest { peers: vec![Contact { id: 1, address: wrong.to_string() }] }).await.unwrap_err()
    });
    assert_eq!(refusal.code(), tonic::Code::PermissionDenied);

    cluster.coordinators[1..].iter_mut().for_each(Server::kill);
    cluster.nodes[1].process().signal(Signal::STOP);
    let expected: &[(&str, &str)] = &[
        ("leader", "1 of 3 coordinators answered"),
        ("unreachable", &format!("{} does not answer", cluster.coordinators[1].address)),
        ("unreachable", &format!("{} does not answer", cluster.nodes[1].address)),
        ("open-files", &limited_node),
    ];
    doctor(&cluster, "", 1, expected);
}

#[test]
fn an_older_coordinator_is_shown_and_does_not_hold_up_a_catalogue_that_is_past_it() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::REPLICATED });
    let differ = |status: &Value| status["warnings"].to_string().contains("Members run different releases");
    let is_current = |member: &Value| member["protocol"] == PROTOCOL;
    let are_current = |status: &Value| items(&status["members"]).iter().all(is_current);
    let status = cluster.status_when("the leader has heard from all", are_current);
    for member in ["members", "nodes", "gateways"].iter().flat_map(|role| items(&status[role])) {
        assert!(member["release"] == RELEASE && member["protocol"] == PROTOCOL, "{member}");
    }
    assert!(!differ(&status) && cluster.capstan("status").ok().matches(&format!(" {RELEASE}\n")).count() == 5);

    // The test takes a follower's place, and speaks as the release before versions were stated did.
    let follower = (cluster.leader() + 1) % 3;
    cluster.coordinators[follower].kill();
    let address = cluster.coordinators[follower].address.clone();
    let id = |address: &str| {
        let member = items(&status["members"]).iter().find(|member| member["address"] == address).unwrap();
        u64::from_str_radix(member["id"].as_str().unwrap(), 16).unwrap()
    };
    let greet_all = |cluster: &Cluster| {
        for other in cluster.coordinators.iter().filter(|server| server.is_running()) {
            let (from_id, to_id) = (id(&address), id(&other.address));
            let envelope = Envelope { from_id, from_address: address.clone(), to_id, ..Envelope::default() };
            cluster.block_on(async {
                let mut peer = PeerClient::new(Credentials::new(&cluster.file()).channel(&other.address).unwrap());
                peer.step(StepRequest { envelope: Some(envelope), messages: Vec::new() }).await.unwrap();
            });
        }
    };
    let mixed = cluster.status_when("the releases differ", |status| {
        greet_all(&cluster);
        differ(status)
    });
    let name = mixed["members"][0]["name"].as_str().unwrap();
    let old = format!("unknown (protocol 0) on the coordinator {name} at {address}");
    assert!(mixed["warnings"].to_string().contains(&old));
    // This cluster began in the new format. tests/e2e/upgrade.rs has one that did not, and must wait.
    cluster.capstan("invite").ok();

    cluster.coordinators[follower].restart();
    let upgraded = cluster.status_when("it is upgraded", are_current);
    assert!(!differ(&upgraded));
}
