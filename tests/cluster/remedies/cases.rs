//! Each case makes a trouble, does what the doctor says, and checks that it has helped.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use capstan_proto::{member, remedy::Remedy};
use capstan_rpc::cluster_file::ClusterFile;
use rustix::process::Signal;

use super::Doctor;
use crate::harness::{Cluster, Data, KIB, MIB, Machine, Sandbox, Server, Shape, items, shell, wait_until};

const DISK: &str = "disk:64MiB";
const ONE_NODE: Shape = Shape { nodes: 1, ..Shape::SMALL };

fn new_folder(sandbox: &Sandbox) -> String {
    format!("{}:64MiB", sandbox.path("new").display())
}

fn ready(sandbox: &Sandbox, line: &str) -> Machine {
    let mut machine = Machine { sandbox: sandbox.clone(), line: line.to_owned(), running: None };
    machine.restart();
    machine.ready();
    machine
}

/// What the doctor calls one of several members that share the host's name.
fn on_this_host(server: &Server) -> String {
    format!("{}@{}", member::own_name(), server.address)
}

pub(super) fn a_cluster_is_started(doctor: &Doctor) {
    let sandbox = Sandbox::new();
    let [up] = doctor.advises((&sandbox, &[]), Remedy::StartCluster, &[("PATH", DISK)]);
    ready(&sandbox, &up).store();
}

pub(super) fn a_cluster_gets_its_first_disk(doctor: &Doctor) {
    let mut machine = ready(&Sandbox::new(), "capstan up");
    let [up] = doctor.advises((&machine, &[]), Remedy::AddFirstDisk, &[("PATH", DISK)]);
    machine.end(Signal::TERM).ok();
    ready(&machine, &up).store();
}

pub(super) fn a_full_disk_gets_a_neighbour(doctor: &Doctor) {
    let cluster = Cluster::start(Shape { disk_size: "8MiB", ..ONE_NODE });
    cluster.store("film", Data::new(7 * MIB), "--block-size 64KiB --copies 1");
    let remedy = Remedy::AddDisk(member::own_name());
    let [add] = doctor.advises((&cluster, &[]), remedy, &[("PATH", &new_folder(&cluster))]);
    shell(&cluster, &add).ok();
    cluster.store("sequel", Data::new(4 * MIB), "--block-size 64KiB --copies 1");
}

pub(super) fn a_disk_that_an_older_node_folder_lacks_is_added_again(doctor: &Doctor) {
    let mut cluster = Cluster::start(ONE_NODE);
    let (address, path) = (cluster.nodes[0].address.clone(), cluster.path("new").display().to_string());
    let older = ["node-0/node.toml", "node-0/node.toml.spare"].map(|name| (cluster.path(name), cluster.read(name)));
    cluster.capstan(&format!("disk add --node {address}")).arg(new_folder(&cluster)).ok();
    let film = cluster.store("film", Data::new(2 * MIB), "--block-size 64KiB --copies 1");
    cluster.nodes[0].kill();
    older.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    cluster.nodes[0].restart();
    let [add, _if_dead] = doctor.advises((&cluster, &[]), Remedy::AddDiskAgain(&path, &address), &[]);
    shell(&cluster, &add).ok();
    cluster.await_disks_up(2);
    cluster.expect("film", &film);
}

pub(super) fn a_machines_only_disk_leaves_its_device(doctor: &Doctor) {
    let mut first = ready(&Sandbox::new(), &format!("capstan up --disk {DISK}"));
    let mut second = Machine::join(&first.invitation(), &format!("--disk {DISK}"));
    second.ready();
    let film = first.store();
    // It is on the system's device, or else on one device with the first machine's disk.
    let [replace] = doctor.advises((&first, &[]), Remedy::ReplaceDisk(2), &[("PATH", &new_folder(&second))]);
    shell(&first, &replace).ok();
    doctor.no_longer_advises((&first, &[]), Remedy::ReplaceDisk(2));
    second.end(Signal::TERM).ok();
    second.restart();
    second.plays(&film);
    first.capstan("verify").ok();
}

pub(super) fn a_dead_disk_is_replaced(doctor: &Doctor) {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(MIB), "");
    cluster.nodes[0].kill();
    fs::remove_dir_all(cluster.path("disk-0")).unwrap();
    cluster.nodes[0].restart();
    let [replace] = doctor.advises((&cluster, &[]), Remedy::ReplaceDeadDisk(1), &[("PATH", &new_folder(&cluster))]);
    shell(&cluster, &replace).ok();
    cluster.nodes[1].kill();
    cluster.expect("film", &film);
}

pub(super) fn machines_are_added(doctor: &Doctor) {
    let first = ready(&Sandbox::new(), &format!("capstan up --disk {DISK}"));
    // The advice is given, and followed, a second time with the first invitation still lying there.
    let _others = [(); 2].map(|()| {
        let ([invite, up], there) =
            (doctor.advises((&first, &[]), Remedy::AddMachine, &[("PATH", DISK)]), Sandbox::new());
        shell(&first, &invite).ok();
        fs::copy(first.path("invitation"), there.path("invitation")).unwrap();
        ready(&there, &up)
    });
    first.await_voters(3);
    assert_eq!(items(&first.capstan("disk ls").json()).len(), 3);
}

pub(super) fn a_lost_node_is_removed(doctor: &Doctor) {
    let mut cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    let film = cluster.store("film", Data::new(MIB), "--block-size 64KiB");
    cluster.nodes[0].kill();
    cluster.await_disks_up(2);
    let node = on_this_host(&cluster.nodes[0]);
    let remedy = Remedy::RemoveNode(&node);
    let [remove] = doctor.advises((&cluster, &[]), remedy, &[]);
    shell(&cluster, &remove).ok();
    doctor.no_longer_advises((&cluster, &[]), remedy);
    cluster.expect("film", &film);
}

pub(super) fn a_lost_coordinator_is_removed(doctor: &Doctor) {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::REPLICATED });
    cluster.status_when("all vote", |status| items(&status["members"]).iter().all(|it| it["voter"] == true));
    let follower = (cluster.leader() + 1) % 3;
    cluster.coordinators[follower].kill();
    let coordinator = on_this_host(&cluster.coordinators[follower]);
    let remedy = Remedy::RemoveCoordinator(&coordinator);
    let [remove] = doctor.advises((&cluster, &[]), remedy, &[]);
    shell(&cluster, &remove).ok();
    doctor.no_longer_advises((&cluster, &[]), remedy);
}

pub(super) fn the_last_coordinator_recovers(doctor: &Doctor) {
    let mut first = ready(&Sandbox::new(), &format!("capstan up --disk {DISK}"));
    let others = [(); 2].map(|()| Machine::join(&first.invitation(), ""));
    first.await_voters(3);
    let film = first.store();
    drop(others);
    let [recover] = doctor.advises((&first, &[]), Remedy::Recover, &[]);
    first.end(Signal::TERM).ok();
    shell(&first, &format!("{recover} --disk {DISK} --listen {}", first.ip)).ok();
    first.restart();
    first.plays(&film);
}

pub(super) fn lost_objects_are_named(doctor: &Doctor) {
    let mut cluster = Cluster::start(Shape::SMALL);
    cluster.capstan("wait").ok();
    let film = cluster.store("film", Data::new(KIB), "--copies 1");
    let id = cluster.capstan("stat media/film").json()["disks"][0]["id"].as_u64().unwrap();
    cluster.nodes[id as usize - 1].kill();
    wait_until("the disk is given up", || cluster.capstan(&format!("disk remove {id} --force")).run().code == Some(0));
    let [verify] = doctor.advises((&cluster, &[]), Remedy::ListLostObjects, &[]);
    assert!(cluster.status()["warnings"].to_string().contains(&Remedy::ListLostObjects.to_string()));
    let verdict = shell(&cluster, &verify).run();
    assert!(
        verdict.code != Some(0) && String::from_utf8_lossy(&verdict.stdout).contains("media/film"),
        "{}",
        verdict.stderr
    );
    cluster.store("film", film, "");
    doctor.no_longer_advises((&cluster, &[]), Remedy::ListLostObjects);
}

pub(super) fn a_film_of_an_unknown_kind_is_given_a_rate(doctor: &Doctor) {
    let cluster = Cluster::start(ONE_NODE);
    cluster.write("film.mp4", Data::new(2 * MIB));
    for key in ["film.mp4", "archive.zip", "0001.m4s"] {
        cluster.capstan(&format!("put film.mp4 media/{key}")).ok();
    }
    let blanks = [("FILE", "film.mp4"), ("BUCKET/KEY", "media/film.mp4"), ("RATE", "8Mbps")];
    let [put] = doctor.advises((&cluster, &[]), Remedy::GiveBitRate, &blanks);
    let report = String::from_utf8(cluster.capstan("doctor").run().stdout).unwrap();
    assert!(report.contains("1 object") && report.contains("media/film.mp4"), "{report}");
    shell(&cluster, &put).ok();
    doctor.no_longer_advises((&cluster, &[]), Remedy::GiveBitRate);
}

pub(super) fn the_catalogue_is_backed_up(doctor: &Doctor) {
    let mut cluster = Cluster::start(ONE_NODE);
    let film = cluster.store("film", Data::new(KIB), "");
    cluster.nodes[0].kill();
    let [back_up] = doctor.advises((&cluster, &[]), Remedy::BackUp, &[("FILE", "saved")]);
    shell(&cluster, &back_up).ok();
    cluster.coordinators[0].kill();
    let (file, address) = (Cluster::FILE, &cluster.coordinators[0].address);
    let _heir =
        Server::start(&cluster, &format!("coordinator --dir heir --cluster {file} --restore saved --listen {address}"));
    cluster.nodes[0].restart();
    cluster.await_disks_up(1);
    cluster.expect("film", &film);
}

pub(super) fn repairs_are_awaited(doctor: &Doctor) {
    let mut cluster = Cluster::start(Shape::SMALL);
    cluster.store("film", Data::new(KIB), "");
    cluster.nodes[0].kill();
    let [wait] = doctor.advises((&cluster, &[]), Remedy::Wait, &[]);
    cluster.nodes[0].restart();
    shell(&cluster, &wait).ok();
    doctor.no_longer_advises((&cluster, &[]), Remedy::Wait);
}

pub(super) fn ageing_credentials_are_renewed(doctor: &Doctor) {
    let cluster = Cluster::start(ONE_NODE);
    let path = cluster.path("desk.toml");
    let expiry = || ClusterFile::load(&path).unwrap().secret.holder().expires_unix_s;
    // The doctor speaks only in the last third of their life, which must be long enough to act in.
    cluster.capstan("credentials create desk --role gateway --life 21s --out desk.toml").ok();
    let (first_expiry, options) = (expiry(), &["--cluster", path.to_str().unwrap()]);
    let [renew] = doctor.advises((&cluster, options), Remedy::RenewCredentials(&path), &[]);
    shell(&cluster, &renew).ok();
    assert!(expiry() > first_expiry);
}

pub(super) fn expired_credentials_are_replaced(doctor: &Doctor) {
    let cluster = Cluster::start(ONE_NODE);
    cluster.capstan("credentials create desk --role gateway --life 3s --out desk.toml").ok();
    let blanks = [("NAME", "desk"), ("ROLE", "gateway"), ("FILE", "new.toml")];
    let [create] = doctor.advises((&cluster, &["--cluster", "desk.toml"]), Remedy::CreateCredentials, &blanks);
    shell(&cluster, &create).ok();
    cluster.capstan("ls --cluster new.toml").ok();
}

pub(super) fn an_open_cluster_file_is_closed(doctor: &Doctor) {
    let cluster = Cluster::start(ONE_NODE);
    let path = cluster.path("Amélie's $HOME.toml");
    fs::copy(cluster.path(Cluster::FILE), &path).unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
    let options = &["--cluster", path.to_str().unwrap()];
    let [chmod] = doctor.advises((&cluster, options), Remedy::RestrictFile(&path), &[]);
    shell(&cluster, &chmod).ok();
    doctor.no_longer_advises((&cluster, options), Remedy::RestrictFile(&path));
}
