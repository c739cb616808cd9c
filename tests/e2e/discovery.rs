//! A cluster whose every address has changed finds itself by mDNS. All multicast stays in the tests' own namespaces.

use std::{
    fs,
    io::{ErrorKind, Read},
    net::{TcpListener, TcpStream},
    time::Duration,
};

use capstan_rpc::{cluster_file::ClusterFile, discovery::Announcement};
use serde_json::Value;

use crate::{
    harness::{Data, Library, MIB, Sandbox, Server, http, items, wait_for, wait_until},
    rigs::Network,
};

const MACHINES: [&str; 3] = ["attic", "shelf", "study"];
/// The first byte of a TLS handshake.
const HANDSHAKE: u8 = 0x16;

fn hosts(others: &[&str]) -> Vec<String> {
    MACHINES.iter().chain(others).map(|&name| name.to_owned()).collect()
}

fn up(name: &str) -> String {
    format!("up --name {name} --dir {name} --disk {name}-disk:1GiB --disk-speed 2GB/s --stop-grace 0s")
}

/// Gives a host an address in `10.SUBNET.0.0/24` in place of its own. There is no router.
fn renumber(network: &Network, host: &str, subnet: u8) {
    network.ip(host, "-4 address flush dev eth0");
    network.ip(host, &format!("address add 10.{subnet}.0.{}/24 dev eth0", network.hosts[host].ip.octets()[3]));
}

/// Waits until a command with the first cluster file finds so many members of each role at work in a subnet.
#[track_caller]
fn await_cluster(client: &Sandbox, subnet: u8, counts: [usize; 3]) {
    wait_until(&format!("the cluster is whole in subnet {subnet}"), || {
        let status = client.capstan("status --json --cluster stale.toml").run().stdout;
        let Ok(status) = serde_json::from_slice::<Value>(&status) else { return false };
        let count = |role: &str, field: &str| {
            let works = |it: &&Value| it["reachable"] != false && it["voter"] != false && it["state"] != "down";
            let is_there = |it: &&Value| it[field].as_str().unwrap().contains(&format!("10.{subnet}.0."));
            items(&status[role]).iter().filter(works).filter(is_there).count()
        };
        [count("members", "address"), count("nodes", "address"), count("gateways", "url")] == counts
    });
}

fn plays(network: &Network, gateway: &str, film: &Data) {
    network.on("desk", || {
        wait_until("the gateway listens", || TcpStream::connect(gateway).is_ok());
        let get = || Some(http::get(&format!("http://{gateway}/media/film"), &[])).filter(|it| it.status == 200);
        film.expect_all(wait_for("it serves the film", get));
    });
}

#[test]
fn a_cluster_that_is_renumbered_while_it_runs_finds_itself() {
    Network::run(&hosts(&["desk", "late"]), |network| {
        let founder = Server::start(&network.with_mdns("attic"), &up("attic"));
        let desk = network.with_mdns("desk");
        fs::write(desk.path("invitation"), &founder.printed[0]).unwrap();
        let join = |name| Server::start(&network.with_mdns(name), &format!("{} --join invitation", up(name)));
        let _others = [join("shelf"), join("study")];
        fs::copy(desk.path("attic/cluster.toml"), desk.path("stale.toml")).unwrap();
        await_cluster(&desk, 0, [3, 3, 3]);
        let _gateway = Server::start(&desk, "gateway --cluster stale.toml --listen 127.0.0.1:7400 --cache 0");
        let film = desk.write("film", Data::new(MIB));
        desk.capstan("put film media --cluster stale.toml").ok();
        plays(network, "127.0.0.1:7400", &film);

        network.hosts.keys().for_each(|host| renumber(network, host, 1));
        await_cluster(&desk, 1, [3, 3, 3]);
        plays(network, "10.1.0.2:7400", &film);
        plays(network, "127.0.0.1:7400", &film);
        desk.capstan("put film media/again --cluster stale.toml").ok();
        let library = network.on("desk", || Library::connect(&desk.path("stale.toml")));
        assert_eq!(library.block_on(library.client.stat("media", "again")).unwrap().size, MIB);
        let doctor = String::from_utf8(desk.capstan("doctor --cluster stale.toml").run().stdout).unwrap();
        assert!(doctor.contains("No coordinator is where") && doctor.contains("\"10.1.0.3:7410\""), "{doctor}");
        network.hosts["desk"].capstan("status --cluster stale.toml").fails(4, "10.0.0.");

        // The invitation has only the founder's old address.
        let _late = join("late");
        await_cluster(&desk, 1, [3, 4, 4]);
    });
}

#[test]
fn a_cluster_that_restarts_among_strangers_finds_itself_and_tells_them_nothing() {
    Network::run(&hosts(&["desk", "stranger"]), |network| {
        let (desk, stranger) = (network.with_mdns("desk"), network.with_mdns("stranger"));
        let coordinator = |(name, origin): (&str, &str)| {
            let host = network.with_mdns(name);
            Server::start(&host, &format!("coordinator --dir {name} --listen {}:7410 {origin}", host.ip))
        };
        let joining = "--cluster attic/cluster.toml";
        let mut servers = Vec::from([("attic", "--init"), ("shelf", joining), ("study", joining)].map(coordinator));
        fs::copy(desk.path("attic/cluster.toml"), desk.path("stale.toml")).unwrap();
        let node = "node --cluster stale.toml --dir node --disk disk:1GiB --disk-speed 2GB/s --listen 10.0.0.4:7420";
        servers.push(Server::start(&desk, node));
        servers.push(Server::start(&desk, "gateway --cluster stale.toml --listen 10.0.0.4:7400"));
        let film = desk.write("film", Data::new(MIB));
        desk.capstan("bucket create media --public --cluster stale.toml").ok();
        desk.capstan("put film media --cluster stale.toml").ok();
        servers.iter_mut().for_each(Server::kill);

        // Another cluster has been given the first coordinator's old address, and everybody can reach it there.
        for host in network.hosts.keys() {
            renumber(network, host, 2);
            network.ip(host, "route add 10.0.0.0/24 dev eth0");
        }
        network.ip("stranger", "address add 10.0.0.1/24 dev eth0");
        let _other =
            Server::start(&stranger, "coordinator --dir other --init --listen 0.0.0.0:7410 --advertise 10.2.0.5:7410");
        // That cluster, and a port that only listens, are both announced as coordinators of this one.
        let file = ClusterFile::load(&desk.path("stale.toml")).unwrap();
        let (bystander, _false_announcements) = network.on("stranger", || {
            let announce = |address| Announcement::of_coordinator(file.id, address).unwrap();
            (TcpListener::bind("10.2.0.5:7411").unwrap(), ["10.2.0.5:7410", "10.2.0.5:7411"].map(announce))
        });
        assert_ne!(desk.capstan("status --cluster stale.toml").run().code, Some(0));

        for server in &mut servers {
            server.line = server.line.replace("10.0.0.", "10.2.0.");
            if server.line.starts_with("gateway") {
                await_cluster(&desk, 2, [3, 1, 0]);
            }
            server.restart();
        }
        await_cluster(&desk, 2, [3, 1, 1]);
        plays(network, "10.2.0.4:7400", &film);
        let other = stranger.capstan("status --cluster other/cluster.toml").json();
        assert_eq!((items(&other["members"]).len(), items(&other["nodes"]).len()), (1, 0));

        let heard = first_words(&bystander);
        assert!(!heard.is_empty(), "the false announcement was tried");
        for bytes in heard {
            let record_bytes = 5 + usize::from(u16::from_be_bytes([bytes[3], bytes[4]]));
            assert!(bytes[0] == HANDSHAKE && bytes.len() == record_bytes, "more than a TLS hello was sent");
        }
    });
}

/// All that each waiting caller has sent, to a port that never answered.
fn first_words(listener: &TcpListener) -> Vec<Vec<u8>> {
    listener.set_nonblocking(true).unwrap();
    let read = |mut caller: TcpStream| {
        let mut bytes = Vec::new();
        caller.set_read_timeout(Some(Duration::from_millis(10))).unwrap();
        let outcome = caller.read_to_end(&mut bytes).map_err(|error| error.kind());
        assert!(matches!(outcome, Ok(_) | Err(ErrorKind::WouldBlock | ErrorKind::ConnectionReset)), "{outcome:?}");
        bytes
    };
    listener.incoming().map_while(Result::ok).map(read).filter(|bytes| !bytes.is_empty()).collect()
}

#[test]
fn no_multicast_is_sent_for_a_cluster_on_loopback_or_with_mdns_off() {
    Network::run(&["only".to_owned()], |network| {
        let host = network.with_mdns("only");
        let nft = |line: &str| network.on("only", || network.switch.program("nft").args(line).ok());
        nft("add table inet watch");
        nft("add chain inet watch leaving { type filter hook output priority 0 ; }");
        nft("add rule inet watch leaving udp dport 5353 counter");
        let has_sent = || !nft("list table inet watch").contains("packets 0 ");

        // Each cluster is also left with no coordinator, which is when a search would begin.
        let mut dev = Server::start(&host, "dev --dir dev --port 0");
        dev.stop();
        host.capstan("status --cluster dev/cluster.toml").fails(4, "coordinator");
        let mut coordinator = Server::start(&host, "coordinator --dir c --init --listen 10.0.0.1:7410 --no-mdns");
        let _gateway = Server::start(&host, "gateway --cluster c/cluster.toml --no-mdns");
        coordinator.stop();
        // The harness sets `CAPSTAN_NO_MDNS` for this one.
        network.hosts["only"].capstan("status --cluster c/cluster.toml").fails(4, "coordinator");
        assert!(!has_sent());

        coordinator.line = coordinator.line.replace(" --no-mdns", "");
        coordinator.restart();
        wait_until("it announces itself", has_sent);
    });
}
