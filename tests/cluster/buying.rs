//! Bare `capstan plan`: its commands make the cluster that it describes, and its forecasts come true.

use std::{collections::HashMap, fs};

use serde_json::{Value, json};

use crate::harness::{Cluster, Data, MIB, Sandbox, Server, Shape, http, items, number, wait_for};

const SOLID_STATE: &str = include_str!("../../node/src/tests/solid-state.toml");

fn commands(plan: &Value) -> impl Iterator<Item = (&str, &str)> {
    let commands = items(&plan["setup"]).iter().flat_map(|step| items(&step["commands"]));
    commands.map(|it| (it["host"].as_str().unwrap(), it["command"].as_str().unwrap().strip_prefix("capstan ").unwrap()))
}

/// A plan takes all disks to be alike. If these were measured, the load here would make them unlike.
fn stock_disk(sandbox: &Sandbox, name: &str) -> String {
    fs::create_dir(sandbox.path(name)).unwrap();
    fs::write(sandbox.path(name).join("profile.toml"), SOLID_STATE).unwrap();
    format!("{name}:256MiB")
}

/// Makes a command for `host` one for the sandbox.
fn localised(sandbox: &Sandbox, host: &str, command: &str) -> String {
    let word = |word: &str| match word {
        _ if word.starts_with(&format!("{host}:")) => format!("{}:0", sandbox.ip),
        _ if word.starts_with("/mnt/") => stock_disk(sandbox, &format!("{host}{}", word.replace('/', "-"))),
        _ if word.starts_with('/') => format!("{host}{}", word.replace('/', "-")),
        "node" => "node --disk-speed 2GB/s".to_owned(),
        _ => word.to_owned(),
    };
    command.split(' ').map(word).collect::<Vec<_>>().join(" ")
}

/// Runs a plan's commands, checks the cluster against it, and returns the room that it had while it was empty.
fn set_up(options: &str) -> (Value, u64) {
    let sandbox = Sandbox::new();
    let (plan, film) = (sandbox.capstan("plan").args(options).json(), sandbox.write("film.mp4", Data::new(3 * MIB)));
    let status = || sandbox.capstan("status --bitrate 1Mbps --cluster cluster.toml").json();
    let is_up = |status: &Value| {
        let count =
            |list: &str, is_ready: fn(&Value) -> bool| items(&status[list]).iter().filter(|it| is_ready(it)).count();
        plan["coordinators"] == count("members", |member| member["voter"] == true)
            && plan["nodes"] == count("nodes", |node| node["state"] == "up")
            && plan["disks"] == count("disks", |disk| disk["state"] == "up")
            && plan["gateways"] == count("gateways", |_| true)
    };
    let (mut servers, mut empty) = (Vec::new(), Value::Null);
    for (host, command) in commands(&plan) {
        let line = localised(&sandbox, host, command);
        if command.contains("--listen") {
            servers.push(Server::start(&sandbox, &line));
            fs::copy(sandbox.path("10.0.0.1-var-lib-capstan/cluster.toml"), sandbox.path("cluster.toml")).unwrap();
        } else {
            empty = wait_for("the cluster is as planned", || Some(status()).filter(is_up));
            sandbox.capstan(&line).ok();
        }
    }
    assert_eq!(empty["streams"]["headroom"], plan["failures"] != 0);
    assert_eq!(empty["gateways"][0]["memory_bytes"], plan["gateway_buffer_bytes"]);
    let stored = sandbox.capstan("stat media/film.mp4 --cluster cluster.toml").json();
    assert_eq!((stored["copies"].as_f64(), &stored["layout"]["name"]), (plan["copies"].as_f64(), &plan["layout"]));
    film.expect_all(http::get(&format!("{}/media/film.mp4", servers.last().unwrap().address), &[]));
    (plan, number(&empty["streams"]["room"]))
}

#[test]
fn the_cheapest_plan_comes_up_with_room_for_its_viewers() {
    let (plan, room) = set_up("--viewers 15 --bitrate 1Mbps --link 20Mbps --library 1TB --drive sata-ssd");
    assert_eq!([&plan["machines"], &plan["nodes"], &plan["coordinators"]], [3, 3, 3]);
    // Admission holds back a node's link but not a gateway's, so it finds the one that rounding takes from those.
    assert_eq!((number(&plan["viewers"]), plan["limited_by"].as_str()), (16, Some("gateway_links")));
    assert!((16..=17).contains(&room), "{room}");
}

#[test]
fn so_does_given_hardware_with_stripes_and_a_gateway_of_its_own() {
    let (plan, room) = set_up("--nodes 1 --disks 2 --gateways 1 --layout striped --bitrate 1Mbps --link 25Mbps");
    assert_eq!((number(&plan["viewers"]), room), (21, 21));
}

#[test]
fn growth_turns_out_as_forecast() {
    let sandbox = Sandbox::new();
    stock_disk(&sandbox, "disk-0");
    stock_disk(&sandbox, "disk-1");
    let shape = Shape { disk_size: "256MiB", node_options: "--link 20Mbps", ..Shape::SMALL };
    let cluster = Cluster::start_in(sandbox, HashMap::new(), shape);
    cluster.store("film", Data::new(24 * MIB), "--bitrate 1Mbps --block-size 64KiB");
    cluster.capstan("wait").ok();
    let status = || cluster.capstan("status --bitrate 1Mbps").json();
    let options = "--bitrate 1Mbps --block-size 64KiB --link 20Mbps --disk-cost 50";
    let plan = cluster.capstan("plan --add-disks 2 --add-nodes 1 --disks 2").args(options).json();
    assert_eq!((&plan["now"]["viewers"], &plan["now"]["copies"]), (&status()["streams"]["room"], &json!(2.0)));
    let text = cluster.capstan("plan --add-disks 1 --plot grown.svg").args(options).ok();
    assert!(text.contains("capstan disk add /mnt/disk2 --node ") && cluster.read("grown.svg").starts_with(b"<svg"));

    fs::copy(cluster.path(Cluster::FILE), cluster.path("cluster.toml")).unwrap();
    cluster.capstan("rebalance pause").ok();
    let mut servers = Vec::new();
    for (index, (host, command)) in commands(&plan).enumerate() {
        if command.starts_with("node") {
            servers.push(Server::start(&cluster, &localised(&cluster, host, command)));
        } else {
            let disk = cluster.path(stock_disk(&cluster, &format!("added-{index}"))).display().to_string();
            let word = |word| if word == "/mnt/disk2" { disk.as_str() } else { word };
            command.split(' ').map(word).fold(cluster.capstan(""), |line, word| line.arg(word)).ok();
        }
    }
    cluster.await_disks_up(6);
    cluster.capstan("rebalance resume").ok();
    let is_near = |found: &Value, forecast: &Value| number(found).abs_diff(number(forecast)) <= number(forecast) / 10;
    let has_moved = |it: &Value| it["maintenance"]["moved_bytes"] != 0 && it["maintenance"]["pending_bytes"] == 0;
    let forecast = format!("{} bytes have moved and {} viewers fit", plan["moved_bytes"], plan["after"]["viewers"]);
    wait_for(&forecast, || {
        let status = Some(status()).filter(has_moved)?;
        let moved_as_forecast = is_near(&status["maintenance"]["moved_bytes"], &plan["moved_bytes"]);
        (moved_as_forecast && is_near(&status["streams"]["room"], &plan["after"]["viewers"])).then_some(())
    });
    assert!(number(&plan["after"]["viewers"]) > number(&plan["now"]["viewers"]) * 3 / 2, "{plan}");
}

#[test]
fn a_plan_has_runners_up_and_a_plot() {
    let sandbox = Sandbox::new();
    let line = "plan --viewers 500 --library 40TB --drive hdd --drive nvme --block-size 4MiB --bays 4";
    let plan = sandbox.capstan(line).json();
    let others = items(&plan["runners_up"]);
    assert!(plan["drive"] == "hdd" && others.iter().any(|other| other["drive"] == "nvme"), "{plan}");
    assert!(others.iter().all(|it| number(&it["viewers"]) >= 500 && it["cost"].as_f64() >= plan["cost"].as_f64()));
    let text = sandbox.capstan(line).args("--layout random --plot cost.svg").ok();
    assert!(text.contains("LIMITED BY") && text.contains("capstan coordinator --dir"), "{text}");
    assert!(String::from_utf8(sandbox.read("cost.svg")).unwrap().contains(">nvme<"));
}

#[test]
fn absurd_wishes_are_refused_with_their_cause() {
    let sandbox = Sandbox::new();
    for (options, code, phrase) in [
        ("--bitrate 8Mbps", 2, "give --viewers"),
        ("--viewers 0", 2, "from 1 to"),
        ("--viewers -5", 2, "from 1 to"),
        ("--viewers 99999999999", 2, "from 1 to"),
        ("--viewers 5 --library 40", 2, "with a unit"),
        ("--viewers 5 --failures 5", 2, "at most 4 failures"),
        ("--viewers 5 --failures 2 --copies 2", 2, "one more than the failures"),
        ("--viewers 5 --node-cost 1e300", 2, "cost of a machine"),
        ("--viewers 5 --max-memory 1MiB", 2, "memory must be"),
        ("--viewers 5 --drive spindle", 2, "no price"),
        ("--viewers 5 --width 1000", 2, "wide"),
        ("--viewers 5 --nodes 3", 2, "cannot be used with"),
        ("--viewers 5 --bitrate 20Gbps", 1, "cannot carry one stream"),
        ("--viewers 5 --startup 1ms --drive hdd", 1, "a start-up time of"),
        ("--nodes 3 --disks 9", 2, "8 bays"),
        ("--nodes 2 --failures 2", 2, "3 copies need 3 nodes"),
        ("--nodes 2 --library 1PB", 1, "does not fit"),
        ("--add-disks 2", 4, "found no cluster"),
    ] {
        sandbox.capstan("plan").args(options).fails(code, phrase);
    }
}

#[test]
fn parity_is_weighed_against_copies() {
    let sandbox = Sandbox::new();
    let plan = sandbox.capstan("plan --nodes 6 --disks 2").json();
    let protections = items(&plan["protections"]);
    let find = |room: f64| protections.iter().find(|it| it["room"] == room).unwrap();
    let (copies, parity) = (find(2.0), find(1.5));
    assert_eq!(copies["viewers"], plan["viewers"]);
    assert_eq!((number(&copies["can_lose"]["disks"]), number(&parity["can_lose"]["nodes"])), (1, 2));
    assert_eq!(3 * number(&parity["space_bytes"]), 4 * number(&copies["space_bytes"]));
    assert!((1..number(&copies["viewers"])).contains(&number(&parity["viewers"])));

    let cost = |options: &str| {
        sandbox.capstan(&format!("plan --viewers 100 --library 900TB --drive hdd {options}")).json()["cost"].as_f64()
    };
    assert!(cost("--parity 4+2") < cost("--copies 2"));
    assert!(sandbox.capstan("plan --nodes 3 --disks 2 --parity 4+2").ok().contains("media --parity 4+2"));
    sandbox.capstan("plan --nodes 2 --disks 3 --parity 4+2").fails(2, "survives the loss of 0, not 1");
}
