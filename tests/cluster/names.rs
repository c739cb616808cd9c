//! Members are shown by the names of their machines, and commands take those names.

use serde_json::Value;

use crate::harness::{Cluster, Data, MIB, Server, Shape, items, wait_until};

fn rename(server: &mut Server, name: &str) {
    server.stop();
    server.line += &format!(" --name {name}");
    server.restart();
}

/// Sorted, with a hyphen for none.
fn names(list: &Value, field: &str) -> Vec<String> {
    let mut names: Vec<_> = items(list).iter().map(|it| it[field].as_str().unwrap_or("-").to_owned()).collect();
    names.sort();
    names
}

#[test]
fn a_machine_that_is_down_keeps_its_name_under_a_new_leader() {
    let mut cluster = Cluster::start(Shape { coordinators: 3, gateway_options: "--name porch", ..Shape::SMALL });
    cluster.store("film", Data::new(MIB), "");
    let coordinators = ["first", "second", "third"];
    cluster.coordinators.iter_mut().zip(coordinators).for_each(|(server, name)| rename(server, name));
    cluster.nodes.iter_mut().zip(["attic", "shelf"]).for_each(|(server, name)| rename(server, name));
    let status = cluster.status_when("all have their names", |status| {
        names(&status["members"], "name") == coordinators && names(&status["gateways"], "name") == ["porch"]
    });
    assert_eq!(names(&status["nodes"], "name"), ["attic", "shelf"]);
    assert_eq!(names(&cluster.capstan("disk ls").json(), "node_name"), ["attic", "shelf"]);
    assert_eq!(names(&cluster.capstan("stat media/film").json()["disks"], "node_name"), ["attic", "shelf"]);
    for command in ["status", "disk ls", "stat media/film"] {
        assert!(cluster.capstan(command).ok().contains("  attic  "), "{command}");
    }
    assert_eq!(cluster.capstan("url media/film --gateway porch").ok().trim(), cluster.url("film"));

    // A coordinator that is examined lists the nodes that its catalogue has.
    wait_until("the names are stored", || stored_node_names(&cluster) == ["attic", "shelf"]);
    let (leader, attic) = (cluster.leader(), cluster.nodes[0].address.clone());
    cluster.nodes[0].kill();
    for coordinator in &mut cluster.coordinators {
        coordinator.kill();
    }
    for other in (0..3).filter(|&other| other != leader) {
        cluster.coordinators[other].restart();
    }
    let status = cluster.status();
    assert_eq!(names(&status["members"], "name"), coordinators);
    let (warnings, gone) = (status["warnings"].to_string(), coordinators[leader]);
    assert!(warnings.contains(&format!("The node attic at {attic} is down")), "{warnings}");
    assert!(warnings.contains(&format!("The coordinator {gone} at ")), "{warnings}");
    let verify = cluster.capstan("verify --quick").run();
    assert!(String::from_utf8_lossy(&verify.stdout).contains(&format!("disk 1 on attic at {attic}")));

    let doctor = String::from_utf8(cluster.capstan("doctor").run().stdout).unwrap();
    assert_eq!(doctor.matches(&format!("node attic at {attic} is down")).count(), 1, "{doctor}");
    for remedy in [format!("member rm {gone}"), "disk remove --node attic".to_owned()] {
        assert!(doctor.contains(&format!("`capstan {remedy}`")), "{doctor}");
        cluster.capstan(&remedy).ok();
    }
    let status = cluster.status();
    assert_eq!((names(&status["nodes"], "name"), items(&status["members"]).len()), (vec!["shelf".to_owned()], 2));
}

fn stored_node_names(cluster: &Cluster) -> Vec<String> {
    use capstan_proto::v1::{ExamineRequest, checkup_client::CheckupClient};
    use capstan_rpc::transport::Credentials;
    let examination = cluster.block_on(async {
        let channel = Credentials::new(&cluster.file()).channel(&cluster.coordinators[0].address).unwrap();
        CheckupClient::new(channel).examine(ExamineRequest::default()).await.unwrap().into_inner()
    });
    let mut names: Vec<_> = examination.nodes.into_iter().map(|node| node.name).collect();
    names.sort();
    names
}

#[test]
fn machines_that_share_a_name_are_told_apart() {
    let cluster = Cluster::start(Shape { nodes: 3, node_options: "--name clone", ..Shape::SMALL });
    let host_name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
    assert_eq!(names(&cluster.status()["members"], "name"), [host_name.trim()]);

    let (listing, refusal) = (cluster.capstan("disk ls").ok(), cluster.capstan("disk drain --node CLONE").run());
    let words: Vec<_> = cluster.nodes.iter().map(|node| format!("clone@{}", node.address)).collect();
    for word in &words {
        assert!(listing.contains(word), "{listing}");
        refusal.fails(2, word);
    }
    assert_eq!(names(&cluster.capstan("disk ls").json(), "role"), ["active"; 3]);
    let drained = cluster.capstan("disk drain --node").arg(&words[1]).json();
    assert!(items(&drained).len() == 1 && drained[0]["id"] == 2, "{drained}");

    cluster.capstan("disk drain --node").arg("no\nsuch").fails(3, r#"no node "no\nsuch"; the cluster has clone@"#);
    for name in ["<b>", "a b", "a:1", &"a".repeat(65)] {
        cluster.capstan("gateway --name").arg(name).fails(2, "cannot name a machine");
    }
}
