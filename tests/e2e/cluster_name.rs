//! The gateways share one name by mDNS, which outlives any of them. All multicast stays in the tests' own namespaces.

use std::{
    collections::BTreeSet,
    fs, iter,
    net::{Ipv4Addr, UdpSocket},
    time::Duration,
};

use crate::{
    harness::{Data, MIB, Server, items, wait_for, wait_until},
    rigs::Network,
};

const MACHINES: [&str; 3] = ["attic", "shelf", "study"];
const MDNS_GROUP: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 251);
const MDNS_PORT: u16 = 5353;
const TYPE_A: u16 = 1;
const SILENCE: Duration = Duration::from_millis(300);

/// An A record.
struct Record {
    ip: Ipv4Addr,
    ttl_seconds: u32,
}

/// The A records among a DNS message's answers.
fn records(message: &[u8]) -> Vec<Record> {
    let number = |at: usize| u16::from_be_bytes([message[at], message[at + 1]]);
    let four = |at: usize| <[u8; 4]>::try_from(&message[at..at + 4]).unwrap();
    // A name ends with an empty label, or with a pointer to an earlier name.
    let after_name = |mut at: usize| loop {
        match message[at] {
            0 => break at + 1,
            0xc0.. => break at + 2,
            length => at += 1 + usize::from(length),
        }
    };
    let mut at = (0..number(4)).fold(12, |at, _| after_name(at) + 4);
    let mut records = Vec::new();
    for _ in 0..number(6) {
        at = after_name(at);
        if number(at) == TYPE_A {
            records.push(Record { ip: four(at + 10).into(), ttl_seconds: u32::from_be_bytes(four(at + 4)) });
        }
        at += 10 + usize::from(number(at + 8));
    }
    records
}

/// The A records that arrive before the socket falls silent.
fn receive(socket: &UdpSocket) -> Vec<Record> {
    let mut message = [0; 9000];
    socket.set_read_timeout(Some(SILENCE)).unwrap();
    iter::from_fn(|| socket.recv(&mut message).ok().map(|length| records(&message[..length]))).flatten().collect()
}

/// Sends one query from the desk, as a resolver with no cache does, and returns every address that it is given.
fn resolve(network: &Network, host: &str) -> BTreeSet<Ipv4Addr> {
    let mut query = vec![0, 7, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0];
    for label in host.split('.') {
        query.extend(iter::once(label.len() as u8).chain(label.bytes()));
    }
    query.extend([0, 0, 1, 0, 1]);
    let socket = network.on("desk", || UdpSocket::bind((network.hosts["desk"].ip, 0)).unwrap());
    socket.send_to(&query, (MDNS_GROUP, MDNS_PORT)).unwrap();
    receive(&socket).into_iter().map(|record| record.ip).collect()
}

#[track_caller]
fn await_answers(network: &Network, host: &str, machines: &[&str]) -> BTreeSet<Ipv4Addr> {
    let expected = machines.iter().map(|&name| network.hosts[name].ip).collect();
    wait_for(&format!("{host} is {machines:?}"), || Some(resolve(network, host)).filter(|found| *found == expected))
}

/// Fetches a link from the desk, as if its host had resolved to `ip`.
fn plays(network: &Network, link: &str, ip: Ipv4Addr, film: &Data) {
    let options = format!("--silent --fail --noproxy * --connect-to ::{ip}:");
    let fetch = || network.on("desk", || network.switch.program("curl").args(&options).arg(link).run());
    let fetched = wait_for("the link serves the film", || Some(fetch()).filter(|it| it.code == Some(0)));
    film.expect_all(&fetched.stdout[..]);
}

#[test]
fn a_link_with_the_clusters_name_outlives_the_machine_that_served_it() {
    Network::run(&["attic", "shelf", "study", "annex", "desk"].map(String::from), |network| {
        let desk = &network.hosts["desk"];
        let up = |name: &str, more: &str| {
            let disk = format!("--disk {name}-disk:1GiB --disk-speed 2GB/s");
            Server::start(&network.with_mdns(name), &format!("up --name {name} --dir {name} {disk} {more}"))
        };
        let mut attic = up("attic", "");
        fs::write(desk.path("invitation"), &attic.printed[0]).unwrap();
        let _others = [up("shelf", "--join invitation"), up("study", "--join invitation")];
        let capstan = |line: &str| desk.capstan(&format!("{line} --cluster attic/cluster.toml"));
        wait_until("three coordinators vote", || {
            items(&capstan("status").json()["members"]).iter().filter(|member| member["voter"] == true).count() == 3
        });
        let film = desk.write("film", Data::new(MIB));
        capstan("put film media").ok();
        // This gateway could not serve the others' URL, so it must not answer for their name.
        let annex = "gateway --cluster attic/cluster.toml --listen 0.0.0.0:8400";
        let _annex = Server::start(&network.with_mdns("annex"), annex);

        let base = capstan("status").json()["cluster_url"].as_str().unwrap().to_owned();
        let host = base.strip_prefix("http://").and_then(|rest| rest.strip_suffix(":7400")).unwrap();
        assert!(host.starts_with("capstan-") && host.ends_with(".local"), "{host}");
        assert!(capstan("status").ok().contains(&format!("{base} (3 of 4 gateways)")));
        assert_eq!(capstan("url media/film").ok().trim(), "http://10.0.0.1:7400/media/film");
        let link = capstan("url media/film --any-gateway --expires 1h").ok().trim().to_owned();
        assert!(link.starts_with(&format!("{base}/_link/")), "{link}");

        await_answers(network, &host.replace(".local", "-8400.local"), &["annex"]);
        let first = await_answers(network, host, &MACHINES).pop_first().unwrap();
        assert_eq!(first, attic.sandbox.ip);
        plays(network, &link, first, &film);
        attic.kill();
        for ip in await_answers(network, host, &MACHINES[1..]) {
            plays(network, &link, ip, &film);
        }
        // A machine that finds the name in use joins in, and nobody is renamed.
        attic.restart();
        await_answers(network, host, &MACHINES);
    });
}

#[test]
fn a_chosen_name_is_cached_briefly_and_a_gateway_that_stops_says_goodbye() {
    Network::run(&["attic", "shelf", "desk"].map(String::from), |network| {
        let (attic, desk) = (&network.hosts["attic"], &network.hosts["desk"]);
        let _coordinator = Server::start(attic, "coordinator --dir c --init --listen 10.0.0.1:7410");
        let gateway = |host: &str, more: &str| {
            Server::start(&network.with_mdns(host), &format!("gateway --cluster c/cluster.toml {more}"))
        };
        let cache = network.on("desk", || UdpSocket::bind((MDNS_GROUP, MDNS_PORT)).unwrap());
        cache.join_multicast_v4(&MDNS_GROUP, &desk.ip).unwrap();
        let hears = |ttl_seconds| receive(&cache).iter().any(|it| (it.ip, it.ttl_seconds) == (attic.ip, ttl_seconds));

        let mut named = gateway("attic", "--listen 10.0.0.1:7400 --cluster-url films.local");
        wait_until("it announces its address for 10 s", || hears(10));
        let _other_port = gateway("shelf", "--listen 10.0.0.2:8400 --cluster-url films.local:7400");
        await_answers(network, "films.local", &["attic"]);
        let status = || desk.capstan("status --cluster c/cluster.toml").json();
        assert_eq!(status()["cluster_url"], "http://films.local:7400");

        named.stop();
        wait_until("it has said goodbye", || hears(0));
        assert_eq!(resolve(network, "films.local"), BTreeSet::new());

        let _balanced = gateway("attic", "--listen 10.0.0.1:7400 --cluster-url https://media.example.com");
        assert_eq!(status()["gateways"][0]["cluster_url"], "https://media.example.com");
    });
}
