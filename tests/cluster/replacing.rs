//! `capstan disk replace`, and the removal of a machine's last disk.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::*;

const UP: &str = "capstan up --disk disk:64MiB --disk-speed 2GB/s";

fn replace(sandbox: &Sandbox, id: u32, folder: &str) -> Capstan {
    sandbox.capstan(&format!("disk replace {id}")).arg(sandbox.path(format!("{folder}:64MiB")))
}

fn disks(sandbox: &Sandbox) -> Value {
    items(&sandbox.capstan("disk ls").json()).iter().map(|disk| json!([disk["id"], disk["state"]])).collect()
}

#[test]
fn a_clusters_only_disk_is_replaced_and_the_old_command_line_still_starts() {
    let mut machine = Machine::start(UP);
    machine.ready();
    let film = machine.store();
    replace(&machine, 1, "disk").fails(1, "is disk 1 itself");
    replace(&machine, 1, "absent/new").fails(1, "does not exist");
    replace(&machine, 7, "new").fails(3, "there is no disk 7");
    machine.capstan("disk replace 1 relative").fails(2, "absolute");
    assert_eq!(disks(&machine), json!([[1, "up"]]));

    for _ in 0..2 {
        let done = replace(&machine, 1, "new").json();
        assert_eq!([&done["id"], &done["replaced"], &done["lost_blocks"]], [2, 1, 0]);
    }
    // The old folder is first still there, then gone, and then another cluster's.
    let mut stranger = Machine::start(UP);
    stranger.ready();
    stranger.end(Signal::TERM).ok();
    let fates: [&dyn Fn(&Sandbox); 3] = [&|_| {}, &|it| fs::remove_dir_all(it.path("disk")).unwrap(), &|it| {
        assert!(!it.path("disk").exists());
        fs::rename(stranger.path("disk"), it.path("disk")).unwrap();
    }];
    for fate in fates {
        assert!(!machine.end(Signal::TERM).stderr.contains("mount the disk"));
        fate(&machine);
        machine.restart();
        machine.plays(&film);
        assert_eq!(disks(&machine), json!([[2, "up"]]));
    }
    machine.capstan("verify").ok();
}

#[test]
fn an_interrupted_replacement_is_finished_by_the_next() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(4 * MIB), "--block-size 64KiB");
    let add = format!("disk add --node {}", cluster.nodes[0].address);
    cluster.capstan(&add).arg(cluster.path("other:64MiB")).ok();
    replace(&cluster, 1, "other").fails(1, "is in service as disk 3");

    let first_run = replace(&cluster, 1, "new").spawn();
    cluster.status_when("the new disk is there", |status| items(&status["disks"]).iter().any(|disk| disk["id"] == 4));
    drop(first_run);
    cluster.nodes[0].kill();
    cluster.nodes[0].restart();
    assert_eq!(replace(&cluster, 1, "new").json()["id"], 4);
    assert_eq!(disks(&cluster), json!([[2, "up"], [3, "up"], [4, "up"]]));
    cluster.nodes[1].kill();
    cluster.expect("film", &film);

    cluster.await_disks_up(2);
    replace(&cluster, 2, "another").fails(4, "which is down");
}

#[test]
fn a_dead_disk_is_replaced_at_its_own_path_and_gives_up_blocks_only_by_force() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(MIB), "--block-size 64KiB");
    cluster.store("unique", Data::new(MIB), "--block-size 64KiB --copies 1");
    cluster.nodes[0].kill();
    fs::remove_dir_all(cluster.path("disk-0")).unwrap();
    fs::create_dir(cluster.path("disk-0")).unwrap();
    cluster.nodes[0].restart();

    replace(&cluster, 1, "disk-0").fails(1, "would lose");
    assert!(number(&replace(&cluster, 1, "disk-0").arg("--force").json()["lost_blocks"]) > 0);
    cluster.nodes[0].kill();
    cluster.nodes[0].restart();
    assert_eq!(disks(&cluster), json!([[2, "up"], [3, "up"]]));
    cluster.nodes[1].kill();
    cluster.expect("film", &film);
}

#[test]
fn a_running_machine_loses_its_last_disk_only_when_it_is_named() {
    let mut first = Machine::start(UP);
    let mut second = Machine::join(&first.invitation(), "--disk disk:64MiB");
    second.ready();
    first.capstan("disk drain 2 --wait").ok();
    let refusal = first.capstan("disk remove 2 --force").run();
    refusal.fails(1, "capstan disk replace 2 PATH");
    second.capstan("ls").ok();

    let retire = refusal.stderr.split('`').nth(3).unwrap();
    assert!(shell(&first, retire).ok().contains("has left the cluster"));
    assert!(second.ended().stderr.contains("revoked"));
}
