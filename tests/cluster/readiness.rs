//! The probes, `capstan health`, and what systemd is told.

use std::{net::TcpListener, os::unix::net::UnixDatagram};

use rustix::process::Signal;

use crate::harness::{Cluster, Data, MIB, Server, Shape, TIMEOUT, http, wait_until};

fn probe(address: &str, path: &str) -> (u16, String) {
    let response = http::get(&format!("http://{address}{path}"), &[]);
    (response.status, String::from_utf8(response.bytes()).unwrap())
}

#[test]
fn servers_are_ready_only_while_they_serve_and_reach_a_leader() {
    let mut cluster = Cluster::start(Shape { coordinators: 2, nodes: 1, ..Shape::SMALL });
    let addresses: Vec<_> = cluster.servers().map(|server| server.probe_address().to_owned()).collect();
    for address in &addresses {
        assert_eq!(cluster.capstan("health --wait 2m").arg(address).ok(), "ready\n");
    }
    assert_eq!(cluster.nodes[0].metric("capstan_ready"), 1.0);
    let gateway = cluster.gateways[0].address.clone();
    cluster.capstan("health").arg(gateway).fails(1, "give the server's --metrics address");

    cluster.coordinators[0].kill();
    cluster.capstan("health --live").arg(&addresses[0]).fails(1, "cannot ask");
    for address in &addresses[1..] {
        let is_leaderless = |(status, body): (u16, String)| status == 503 && body.contains("the cluster has no leader");
        wait_until("it is not ready", || is_leaderless(probe(address, "/readyz")));
        assert_eq!(probe(address, "/healthz"), (200, "alive\n".to_owned()));
    }
    assert_eq!(cluster.nodes[0].metric("capstan_ready"), 0.0);
    cluster.capstan("health").env("CAPSTAN_METRICS", &addresses[2]).fails(1, "is not ready: ");
    assert_eq!(cluster.capstan("health --live").arg(&addresses[2]).ok(), "alive\n");

    // A gateway does not serve before the leader knows of it.
    let free = TcpListener::bind((cluster.ip, 0)).unwrap().local_addr().unwrap().to_string();
    let starting = cluster.capstan(&format!("gateway --listen {}:0 --metrics {free}", cluster.ip)).spawn();
    cluster.capstan("health --live --wait 2m").arg(&free).ok();
    assert_eq!(probe(&free, "/readyz"), (503, "not ready: it is starting\n".to_owned()));
    drop(starting);

    cluster.coordinators[0].restart();
    for address in &addresses[1..] {
        wait_until("it is ready again", || probe(address, "/readyz") == (200, "ready\n".to_owned()));
    }
}

#[test]
fn systemd_hears_of_the_start_and_a_stop_ends_readiness_at_once() {
    let cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    cluster.store("film", Data::new(24 * MIB), "");
    // A socket's path is short.
    let folder = tempfile::tempdir().unwrap();
    let systemd = UnixDatagram::bind(folder.path().join("notify")).unwrap();
    systemd.set_read_timeout(Some(TIMEOUT)).unwrap();
    let hear = || {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let mut host = (*cluster).clone();
    host.launcher = format!("env NOTIFY_SOCKET={}", folder.path().join("notify").display());
    let mut gateway = Server::start(&host, &format!("gateway --listen {0}:0 --metrics {0}:0 --stop-grace 1m", host.ip));
    assert_eq!(hear(), "READY=1");
    wait_until("it is ready", || probe(gateway.probe_address(), "/readyz").0 == 200);

    // A download that is not read keeps the gateway from finishing its stop.
    let download = http::get(&format!("{}/media/film", gateway.address), &[]);
    assert_eq!(download.status, 200);
    gateway.process().signal(Signal::TERM);
    assert_eq!(hear(), "STOPPING=1");
    assert_eq!(probe(gateway.probe_address(), "/readyz"), (503, "not ready: it is stopping\n".to_owned()));
    assert_eq!(probe(gateway.probe_address(), "/healthz").0, 200);
    drop(download);
    gateway.ended().ok();
}
