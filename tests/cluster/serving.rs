//! What operators see of the servers.

use rustix::process::Signal;

use crate::harness::{Cluster, Data, MIB, Shape, http, items, number, wait_until};

#[test]
fn every_role_exports_metrics() {
    let cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(2 * MIB), "--bitrate 8Mbps");
    film.expect_all(http::get(&cluster.url("film"), &[]));
    for (server, name, value, histogram) in [
        (&cluster.coordinators[0], "coordinator_object_bytes", 2 * MIB, Some("coordinator_log_sync_seconds")),
        (&cluster.nodes[0], "node_stored_bytes_total", 2 * MIB, None),
        (&cluster.gateways[0], "gateway_sent_bytes_total", 2 * MIB, Some("client_startup_seconds")),
    ] {
        wait_until(name, || server.metric(&format!("capstan_{name}")) == value as f64);
        let text = server.metrics();
        assert!(text.contains(&format!("# HELP capstan_{name} ")) && !text.contains("quantile="), "{text}");
        assert!(histogram.is_none_or(|name| text.contains(&format!("capstan_{name}_bucket{{le=\"0.25\"}}"))), "{text}");
    }
}

#[test]
fn status_describes_the_cluster_and_names_what_is_down() {
    let mut cluster = Cluster::start(Shape { gateway_options: "--memory 1GiB --link 1Gbps", ..Shape::SMALL });
    cluster.store("film", Data::new(MIB), "");
    let is_used = |disk: &serde_json::Value| number(&disk["used_bytes"]) >= MIB;
    let status = cluster.status_when("both disks hold it", |status| items(&status["disks"]).iter().all(is_used));
    for (index, disk) in items(&status["disks"]).iter().enumerate() {
        assert_eq!((number(&disk["id"]), &disk["state"]), (index as u64 + 1, &"up".into()));
        assert!(disk["path"].as_str().unwrap().ends_with(&format!("disk-{index}")), "{disk}");
        assert!((900 * MIB..=1024 * MIB).contains(&number(&disk["capacity_bytes"])), "{disk}");
        let node = items(&status["nodes"]).iter().find(|node| node["id"] == disk["node"]).unwrap();
        assert_eq!(
            (node["id"].as_str().unwrap().len(), &node["address"]),
            (16, &cluster.nodes[index].address.clone().into())
        );
    }
    let gateway = &status["gateways"][0];
    assert_eq!([&gateway["memory_bytes"], &gateway["link_bits_per_second"]].map(number), [1 << 30, 1_000_000_000]);
    let idle = [&status["streams"]["active"], &status["maintenance"]["moved_bytes"]];
    assert_eq!(idle.map(number), [0, 0]);

    cluster.nodes[1].process().signal(Signal::INT);
    cluster.nodes[1].ended().ok();
    let status = cluster.status_when("its block lacks a copy", |status| status["maintenance"]["pending_blocks"] == 1);
    assert_eq!(status["disks"][1]["state"], "down");
    let text = cluster.capstan("status").ok();
    let name = status["nodes"][0]["name"].as_str().unwrap();
    assert!(text.contains(&format!("warning: The node {name} at {} is down", cluster.nodes[1].address)), "{text}");

    cluster.nodes[1].line += " --scheduler bubble-up";
    cluster.nodes[1].restart();
    cluster.status_when("it is back", |status| {
        items(&status["nodes"]).iter().any(|node| node["scheduler"] == "bubble-up")
    });
}
