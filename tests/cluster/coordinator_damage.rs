//! A coordinator's files are damaged or put back from an older copy. `stored_files` harms every file, one at a time.

use std::{fs, path::Path};

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{
    CHECKOUT, Cluster, Data, KIB, Machine, Outcome, Sandbox, Server, Shape, http, items, shell, wait_for, wait_until,
};

const LOG: &str = "log/0000000000000001.raftlog";
const DISKS: &str = "--disk a:64MiB --disk b:64MiB --disk-speed 2GB/s";

/// Flips a bit at 70% of what is written in a file, and returns the new content.
fn flip(path: &Path) -> Vec<u8> {
    let mut bytes = fs::read(path).unwrap();
    let used = bytes.iter().rposition(|&byte| byte != 0).unwrap();
    bytes[used * 7 / 10] ^= 1;
    fs::write(path, &bytes).unwrap();
    bytes
}

/// The command that a refusal says to run.
fn remedy(refusal: &Outcome) -> &str {
    assert!(
        refusal.code == Some(1) && !String::from_utf8_lossy(&refusal.stdout).contains("ready"),
        "{}",
        refusal.stderr
    );
    refusal.stderr.rsplit_once("error: ").unwrap().1.split('`').nth(1).unwrap()
}

fn copy(sandbox: &Sandbox, from: &str, to: &str) {
    sandbox.program("rm").args("-rf").arg(to).ok();
    sandbox.program("cp").arg("-a").arg(from).arg(to).ok();
}

fn bucket_count(cluster: &Cluster) -> usize {
    items(&serde_json::from_str(&cluster.answered("bucket ls --json").ok()).unwrap()).len()
}

/// Waits until three coordinators vote and `holds`, and returns them.
fn await_voters(cluster: &Cluster, holds: impl Fn(&[Value]) -> bool) -> Vec<Value> {
    wait_for("three coordinators vote", || {
        let members: Vec<Value> = serde_json::from_slice(&cluster.capstan("member ls --json").run().stdout).ok()?;
        let all_vote = members.iter().all(|it| it["voter"] == true && it["reachable"] == true);
        (members.len() == 3 && all_vote && holds(&members)).then_some(members)
    })
}

fn leader(cluster: &Cluster) -> usize {
    let leader = await_voters(cluster, |_| true).into_iter().find(|member| member["leader"] == true).unwrap();
    cluster.coordinators.iter().position(|server| leader["address"] == server.address).unwrap()
}

#[test]
fn a_lone_coordinator_refuses_a_damaged_log_and_its_remedy_says_what_is_lost() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(KIB), "");
    cluster.status_when("there is a backup, and so no other for a minute", |status| status["backup"].is_object());
    (0..20).for_each(|number| drop(cluster.capstan(&format!("bucket create b{number}")).ok()));
    cluster.coordinators[0].kill();
    let damaged = flip(&cluster.path("coordinator-0").join(LOG));

    let refusal = cluster.capstan(&cluster.coordinators[0].line).run();
    assert!(refusal.stderr.contains(LOG) && refusal.stderr.contains("revoked"), "{}", refusal.stderr);
    let mut recovered = Server::start(&cluster, remedy(&refusal).strip_prefix("capstan ").unwrap());
    assert!(recovered.process().stderr().contains("entries are lost"));
    assert!(cluster.read(&format!("coordinator-0/set-aside/1/{LOG}")) == damaged);
    assert!((5..21).contains(&bucket_count(&cluster)), "the log up to the damage is used");
    cluster.await_disks_up(2);
    cluster.expect("film", &film);
}

#[test]
fn a_lone_coordinator_that_has_lost_its_snapshot_recovers_all_from_a_backup_and_its_log() {
    let mut cluster = Cluster::start(Shape::SMALL);
    cluster.status_when("there is a backup", |status| status["backup"].is_object());
    wait_until("the nodes are remembered", || cluster.path("coordinator-0/nodes").exists());
    let film = cluster.store("film", Data::new(KIB), "");
    cluster.coordinators[0].kill();
    fs::remove_dir_all(cluster.path("coordinator-0/snapshots")).unwrap();

    let refusal = cluster.capstan(&cluster.coordinators[0].line).run();
    let mut recovered = Server::start(&cluster, remedy(&refusal).strip_prefix("capstan ").unwrap());
    let log = recovered.process().stderr();
    assert!(log.contains("the newest backup") && !log.contains("are lost"), "{log}");
    cluster.await_disks_up(2);
    cluster.expect("film", &film);
}

#[test]
fn a_damaged_or_outdated_follower_joins_again_under_a_new_id() {
    let mut cluster = Cluster::start(Shape { coordinators: 3, ..Shape::SMALL });
    for is_put_back in [false, true] {
        let at = (leader(&cluster) + 1) % 3;
        let (dir, address) = (format!("coordinator-{at}"), cluster.coordinators[at].address.clone());
        let id = |members: &[Value]| members.iter().find(|it| it["address"] == address).map(|it| it["id"].clone());
        let old_id = id(&await_voters(&cluster, |_| true));
        cluster.coordinators[at].stop();
        copy(&cluster, &dir, "older");
        cluster.coordinators[at].restart();
        // With the other follower away, this one must acknowledge the change.
        let other = (at + 1) % 3;
        cluster.coordinators[other].stop();
        cluster.answered(&format!("bucket create {is_put_back}")).ok();
        cluster.coordinators[other].restart();
        cluster.coordinators[at].kill();
        if is_put_back {
            copy(&cluster, "older", &dir);
        } else {
            flip(&cluster.path(&dir).join(LOG));
        }
        cluster.coordinators[at].restart();
        await_voters(&cluster, |members| id(members) != old_id);
        assert!(cluster.path(&dir).join("set-aside/1").join(LOG).exists());
    }
    assert_eq!(bucket_count(&cluster), 3);
}

#[test]
fn a_member_that_is_put_back_helps_no_laggard_to_lead() {
    let mut cluster = Cluster::start(Shape { coordinators: 3, ..Shape::SMALL });
    let leader = leader(&cluster);
    let [forgetful, laggard] = [1, 2].map(|step| (leader + step) % 3);
    let dir = format!("coordinator-{forgetful}");
    cluster.coordinators[forgetful].stop();
    copy(&cluster, &dir, "older");
    cluster.coordinators[forgetful].restart();
    cluster.coordinators[laggard].stop();
    for name in ["first", "second"] {
        let before = cluster.read("node-0/checkpoint");
        cluster.answered(&format!("bucket create {name}")).ok();
        wait_until("a node has a later checkpoint", || cluster.read("node-0/checkpoint") != before);
    }
    [leader, forgetful].into_iter().for_each(|at| cluster.coordinators[at].kill());
    copy(&cluster, "older", &dir);

    [forgetful, laggard].into_iter().for_each(|at| cluster.coordinators[at].restart());
    wait_until("they wait", || cluster.coordinators[forgetful].process().stderr().contains("waiting for one that has"));
    cluster.coordinators[leader].restart();
    await_voters(&cluster, |_| true);
    assert_eq!(bucket_count(&cluster), 3);
}

#[test]
fn a_lone_machine_whose_folder_is_put_back_refuses_and_frees_nothing() {
    let mut machine = Machine::start(&format!("capstan up {DISKS}"));
    machine.ready();
    let film = machine.store();
    machine.end(Signal::TERM).ok();
    copy(&machine, Machine::DIR, "older");
    for copies in [1, 2] {
        machine.restart();
        machine.ready();
        machine.capstan("put film.mp4 media/later").ok();
        machine.capstan(&format!("copies media/film.mp4 {copies}")).ok();
        machine.capstan("wait").ok();
        machine.end(Signal::TERM).ok();
    }
    copy(&machine, Machine::DIR, "newer");
    copy(&machine, "older", Machine::DIR);

    let usual = format!("{DISKS} --listen {}", machine.ip);
    for _also_when_it_is_tried_again in 0..2 {
        let refusal = machine.capstan("up").args(&usual).run();
        assert!(refusal.stderr.contains("an older copy") && remedy(&refusal) == "capstan up --recover");
    }
    assert!(machine.capstan("up --recover").args(&usual).run().stderr.contains("entries are lost"));
    machine.restart();
    machine.plays(&film);
    for copies in [1, 2] {
        machine.capstan(&format!("copies media/film.mp4 {copies}")).ok();
        machine.capstan("wait").ok();
    }
    assert!(machine.capstan("verify").json()["unknown_blocks"].as_u64() >= Some(2));

    // So the right copy can still be put back.
    machine.end(Signal::TERM).ok();
    copy(&machine, "newer", Machine::DIR);
    let refusal = machine.capstan("up").args(&usual).run();
    machine.capstan(remedy(&refusal).strip_prefix("capstan ").unwrap()).args(&usual).ok();
    machine.restart();
    machine.plays(&film);
    machine.capstan("wait").ok();
    film.expect_all(&machine.capstan("get media/later -").run().stdout[..]);
}

#[test]
fn a_lone_machine_or_a_dev_cluster_that_loses_its_coordinators_folder_recovers_from_the_nodes() {
    for command in ["up", "dev"] {
        let sandbox = Sandbox::new();
        let options =
            if command == "up" { format!("{DISKS} --listen {}", sandbox.ip) } else { "--port 0 --nodes 1".to_owned() };
        let line = format!("{command} --dir own {options}");
        let mut server = Server::start(&sandbox, &line);
        let film = sandbox.write("film", Data::new(KIB));
        sandbox.capstan("put film media --cluster own/cluster.toml").ok();
        // A new leader makes a backup at once.
        server.stop();
        server.restart();
        wait_until("the backup is current", || {
            let status = sandbox.capstan("status --json --cluster own/cluster.toml").run().stdout;
            serde_json::from_slice::<Value>(&status).is_ok_and(|status| status["backup"]["current"] == true)
        });
        server.kill();
        fs::remove_dir_all(sandbox.path("own/coordinator")).unwrap();
        flip(&sandbox.path(format!("own/{command}.toml")));

        let refusal = sandbox.capstan(&line).run();
        let usual = if command == "up" { format!("--dir own {options}") } else { String::new() };
        shell(&sandbox, &format!("{} {usual}", remedy(&refusal))).ok();
        server.restart();
        film.expect_all(http::get(&format!("{}/media/film", server.address), &[]));
    }
}

#[test]
fn a_failed_sync_of_the_log_is_named_and_has_its_own_exit_code() {
    let mut sandbox = Sandbox::new();
    sandbox.program("cc").args("-shared -fPIC -o shim.so").arg(format!("{CHECKOUT}/tests/cluster/failing_sync.c")).ok();
    sandbox.launcher = "env LD_PRELOAD=./shim.so".to_owned();
    let mut coordinator = Server::start(&sandbox, &format!("coordinator --dir own --init --listen {}:0", sandbox.ip));
    sandbox.capstan("bucket create kept --cluster own/cluster.toml").ok();
    fs::write(sandbox.path("fail"), "").unwrap();
    let refused = sandbox.capstan("bucket create doubtful --cluster own/cluster.toml").spawn();
    for outcome in [coordinator.ended(), sandbox.capstan(&coordinator.line).run()] {
        outcome.fails(9, &format!("{LOG}\": Input/output error"));
    }
    assert_eq!(refused.finish().code, Some(4));

    fs::remove_file(sandbox.path("fail")).unwrap();
    coordinator.restart();
    assert!(sandbox.capstan("bucket ls --cluster own/cluster.toml").ok().contains("kept"));
}
