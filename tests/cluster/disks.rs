//! Disks that are missing, removed or full.

use std::fs;

use crate::harness::*;

#[test]
fn a_disk_that_is_not_mounted_is_left_empty_and_picked_up_when_it_appears() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    cluster.capstan("disk add").arg(cluster.path("extra:1GiB")).ok();
    let film = cluster.store("film", Data::new(MIB), "--copies 2");
    cluster.nodes[0].stop();
    fs::rename(cluster.path("extra"), cluster.path("unplugged")).unwrap();
    fs::create_dir(cluster.path("extra")).unwrap();
    cluster.nodes[0].restart();

    cluster.status_when("the disk is missed", |status| status["disks"][1]["state"] == "failed");
    cluster.capstan("disk add").arg(cluster.path("extra")).fails(1, "mount the disk");
    cluster.expect("film", &film);
    cluster.store("clip", Data::new(KIB), "--copies 1");
    assert_eq!(cluster.list("extra"), [""; 0]);

    fs::rename(cluster.path("unplugged"), cluster.path("extra")).unwrap();
    cluster.await_disks_up(2);
    cluster.capstan("verify").ok();
}

#[test]
fn a_removed_disk_is_closed_and_comes_back_only_as_a_new_one() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    let add = |cluster: &Cluster| cluster.capstan("disk add").arg(cluster.path("extra"));
    assert_eq!(add(&cluster).json()["id"], 2);
    cluster.capstan("disk drain 2 --wait").ok();
    cluster.capstan("disk remove 2").ok();
    wait_until("the node lets go of it", || fs::File::open(cluster.path("extra")).unwrap().try_lock().is_ok());
    add(&cluster).fails(1, "was removed");

    fs::remove_dir_all(cluster.path("extra")).unwrap();
    cluster.nodes[0].stop();
    cluster.nodes[0].restart();
    assert!(!cluster.path("extra").exists());
    assert_eq!(add(&cluster).json()["id"], 3);
}

#[test]
fn a_copy_of_another_nodes_disk_is_refused_and_silences_nobody() {
    let cluster = Cluster::start(Shape::SMALL);
    fs::create_dir(cluster.path("clone")).unwrap();
    fs::copy(cluster.path("disk-0/disk.toml"), cluster.path("clone/disk.toml")).unwrap();
    let add = format!("disk add --node {}", cluster.nodes[1].address);
    cluster.capstan(&add).arg(cluster.path("clone")).fails(1, "in use by another node");
    cluster.expect("film", &cluster.store("film", Data::new(KIB), "--copies 2"));
    assert_eq!(cluster.list("clone"), ["disk.toml"]);
}

#[test]
fn full_disks_still_read_restart_and_delete_and_then_have_room_again() {
    let mut cluster = Cluster::start(Shape { disk_size: "8MiB", ..Shape::SMALL });
    let kept = cluster.store("kept", Data::new(MIB), "--block-size 64KiB");
    cluster.store("doomed", Data::new(6 * MIB), "--block-size 64KiB");
    let refused = cluster.write("refused", Data::new(6 * MIB).variant(1));
    cluster.capstan("put refused media --block-size 64KiB").fails(6, "");
    for node in &mut cluster.nodes {
        node.kill();
        node.restart();
    }
    cluster.expect("kept", &kept);
    cluster.capstan("rm media/doomed").ok();
    wait_until("the space of the deleted and the refused object is free", || cluster.disk_total("blocks") == 2 * 16);
    cluster.capstan("put refused media --block-size 64KiB").ok();
    cluster.expect("refused", &refused);
    cluster.capstan("verify").ok();
}
