//! Machines of `capstan up` that find their own addresses, and are given others while they run.

use crate::{
    harness::{Data, MIB, Server, http, items, wait_for, wait_until},
    rigs::Network,
};

#[test]
fn machines_follow_the_only_coordinator_to_its_new_address() {
    Network::run(&["first".to_owned(), "second".to_owned()], |network| {
        let (first, second) = (&network.hosts["first"], &network.hosts["second"]);
        let ip = |host, line| network.ip(host, line);
        // Each has a bridge for containers, whose address is of no use to the other.
        for host in ["first", "second"] {
            ip(host, "link add name a-bridge index 1000 up type bridge");
            ip(host, "address add 172.17.0.1/16 dev a-bridge");
        }
        ip("first", "route add default via 10.0.0.254");
        let up = |name: &str| format!("up --dir {name} --disk {name}-disk:1GiB --disk-speed 2GB/s --stop-grace 0s");
        let founder = Server::start(first, &up("first"));
        std::fs::write(first.path("invitation"), &founder.printed[0]).unwrap();
        let joiner = Server::start(second, &format!("{} --join invitation", up("second")));
        assert_eq!([&founder.address, &joiner.address], ["http://10.0.0.1:7400", "http://10.0.0.2:7400"]);
        let film = second.write("film", Data::new(MIB));
        second.capstan("put film media --cluster second/cluster.toml").ok();

        ip("first", "address del 10.0.0.1/24 dev eth0");
        ip("first", "address add 10.0.0.101/24 dev eth0");
        wait_until("both nodes are up, one at the new address", || {
            let status = second.capstan("status --json --cluster second/cluster.toml").run().stdout;
            serde_json::from_slice::<serde_json::Value>(&status).is_ok_and(|status| {
                let is_up =
                    |at| items(&status["nodes"]).iter().any(|node| node["address"] == at && node["state"] == "up");
                is_up("10.0.0.101:7420") && is_up("10.0.0.2:7420")
            })
        });
        for host in ["10.0.0.2", "10.0.0.101"] {
            wait_until("its gateway listens", || std::net::TcpStream::connect((host, 7400)).is_ok());
            let get = || Some(http::get(&format!("http://{host}:7400/media/film"), &[])).filter(|it| it.status == 200);
            film.expect_all(wait_for("it serves the film", get));
        }
    });
}
