//! The coordinators are lost, and replaced from a backup or from one survivor.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
};

use capstan_client::RecordOptions;
use capstan_rpc::cluster_file::ClusterFile;
use tokio::io::AsyncWriteExt;

use crate::harness::{Cluster, Data, KIB, MIB, Server, Shape, items, wait_until};

const SMALL_BLOCKS: &str = "--block-size 64KiB";
const REPLACED: &str = "restored or recovered without";

/// The command for a coordinator in `dir`, at a new address.
fn coordinator(cluster: &Cluster, dir: &str, options: &str) -> String {
    format!("coordinator --dir {dir} --cluster {} --listen {}:0 {options}", Cluster::FILE, cluster.ip)
}

/// Starts a coordinator in place of all others, and points the commands at it.
fn replace(cluster: &mut Cluster, line: &str) {
    let server = Server::start(cluster, line);
    let file = ClusterFile { coordinators: vec![server.address.clone()], ..cluster.file() };
    file.save(&cluster.path(Cluster::FILE)).unwrap();
    cluster.coordinators.push(server);
}

fn keys(cluster: &Cluster) -> Vec<String> {
    items(&cluster.capstan("ls media").json()).iter().map(|object| object["key"].as_str().unwrap().into()).collect()
}

fn disk_ids(cluster: &Cluster) -> Vec<u64> {
    items(&cluster.status()["disks"]).iter().map(|disk| disk["id"].as_u64().unwrap()).collect()
}

fn await_backup(cluster: &Cluster) {
    cluster.status_when("every node has a current backup", |status| {
        status["backup"]["current"] == true && items(&status["backup"]["nodes"]).len() == cluster.nodes.len()
    });
}

#[test]
fn restoring_an_old_backup_discards_nothing_that_came_later() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(MIB), SMALL_BLOCKS);
    cluster.capstan("backup old.backup").ok();
    cluster.add_node("1GiB");
    let later = cluster.store("later", film.variant(1), SMALL_BLOCKS);
    fs::write(cluster.path("new.backup"), cluster.capstan("backup -").run().stdout).unwrap();

    // At the old address, where the node that the backup does not know will look.
    let restore = |cluster: &mut Cluster, name: &str| {
        let lost = cluster.coordinators.last_mut().unwrap();
        lost.kill();
        let place = format!("--dir {name} --listen {}", lost.address);
        replace(cluster, &format!("coordinator {place} --cluster {} --restore {name}.backup", Cluster::FILE));
        cluster.await_disks_up(3);
    };
    restore(&mut cluster, "old");
    assert_eq!((keys(&cluster), disk_ids(&cluster)), (vec!["film".to_owned()], vec![1, 2, 3]));
    cluster.expect("film", &film);
    cluster.expect("later", &cluster.store("later", film.variant(2), SMALL_BLOCKS));
    cluster.capstan("wait").ok();

    restore(&mut cluster, "new");
    cluster.capstan("wait").ok();
    cluster.expect("film", &film);
    cluster.expect("later", &later);
}

#[test]
fn a_recording_that_was_growing_in_a_backup_is_restored_with_what_came_later() {
    let (mut cluster, feed) = (Cluster::start(Shape::SMALL), Data::new(9 * MIB));
    let options = RecordOptions::new("40Mbps".parse().unwrap());
    let mut recorder = cluster.block_on(cluster.client().record("media", "feed", options)).unwrap();
    cluster.capstan("backup growing.backup").ok();
    cluster.block_on(recorder.write_all(&feed.to_vec())).unwrap();
    cluster.block_on(recorder.finish()).unwrap();
    cluster.coordinators[0].kill();
    let place = format!("--dir restored --listen {}", cluster.coordinators[0].address);
    replace(&mut cluster, &format!("coordinator {place} --cluster {} --restore growing.backup", Cluster::FILE));
    cluster.await_disks_up(2);
    wait_until("the leader has finished it", || cluster.capstan("stat media/feed").json()["size"] == feed.len());
    cluster.expect("feed", &feed);
    cluster.verdict().ok();
}

#[test]
fn backups_from_before_and_after_a_conversion_to_parity_both_give_every_byte_and_leak_nothing() {
    let mut cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    let film = cluster.store("film", Data::new(2 * MIB), SMALL_BLOCKS);
    for line in ["backup copies.backup", "relayout media/film --parity 2+1", "wait", "backup parity.backup"] {
        cluster.capstan(line).ok();
    }
    for (name, blocks) in [("copies", 64), ("parity", 48)] {
        let lost = cluster.coordinators.last_mut().unwrap();
        lost.kill();
        let place = format!("--dir {name} --listen {}", lost.address);
        replace(&mut cluster, &format!("coordinator {place} --cluster {} --restore {name}.backup", Cluster::FILE));
        cluster.await_disks_up(3);
        cluster.capstan("wait").ok();
        cluster.capstan("verify").ok();
        assert_eq!(cluster.disk_total("blocks"), blocks, "{name}");
    }
    cluster.nodes[0].kill();
    cluster.expect("film", &film);
}

#[test]
fn unknown_blocks_go_only_by_their_exact_count_and_take_nothing_else_along() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(MIB), SMALL_BLOCKS);
    cluster.capstan("backup old.backup").ok();
    cluster.store("forgotten", film.variant(1), SMALL_BLOCKS);
    cluster.coordinators[0].kill();
    let place = format!("--dir restored --listen {}", cluster.coordinators[0].address);
    replace(&mut cluster, &format!("coordinator {place} --cluster {} --restore old.backup", Cluster::FILE));
    cluster.await_disks_up(2);
    cluster.capstan("wait").ok();
    let (upload, mut unsent) = (film.variant(2), film.variant(2));
    let mut put = cluster.capstan("put - media/upload").args(SMALL_BLOCKS).spawn();
    put.feed(unsent.split_to(MIB / 2));
    wait_until("the upload is on the disks", || cluster.disk_total("blocks") > 2 * 32);

    assert_eq!(cluster.capstan("verify").json()["unknown_blocks"], 32);
    cluster.capstan("verify --discard-unknown 31").fails(1, "nothing was discarded");
    assert_eq!(cluster.capstan("verify --discard-unknown 32").json()["unknown_blocks"], 0);
    put.feed(unsent);
    put.finish().ok();
    cluster.expect("film", &film);
    cluster.expect("upload", &upload);
    cluster.capstan("verify").ok();
    wait_until("only the two objects are left", || cluster.disk_total("blocks") == 2 * 32);
}

#[test]
fn the_newest_sound_backup_on_any_node_replaces_every_coordinator() {
    let mut cluster = Cluster::start(Shape::SMALL);
    cluster.coordinators[0].stop();
    cluster.coordinators[0].line += " --backup-every 100ms";
    cluster.coordinators[0].restart();
    await_backup(&cluster);
    let film = cluster.store("film", Data::new(MIB), "");
    await_backup(&cluster);
    cluster.coordinators[0].kill();

    // The node that is named has only an older one that is sound, which leads to the other node.
    let newest = format!(
        "node-0/backups/{}",
        cluster.list("node-0/backups").iter().rfind(|it| it.ends_with(".backup")).unwrap()
    );
    let mut bytes = cluster.read(&newest);
    bytes[40] ^= 1;
    fs::write(cluster.path(newest), bytes).unwrap();
    let line = coordinator(&cluster, "restored", &format!("--restore-from {}", cluster.nodes[0].address));
    replace(&mut cluster, &line);
    wait_until("the node has set it aside", || cluster.path("node-0/backups/damaged").exists());
    cluster.await_disks_up(2);
    cluster.expect("film", &film);
    let sequel = cluster.store("sequel", film.variant(1), "");

    // The nodes remember through a restart which coordinator is the later one, even while that is away.
    wait_until("the nodes have saved the generation", || {
        (0..2)
            .all(|n| !String::from_utf8_lossy(&cluster.read(&format!("node-{n}/node.toml"))).contains("generation = 0"))
    });
    cluster.coordinators[1].kill();
    cluster.nodes.iter_mut().for_each(Server::kill);
    cluster.nodes.iter_mut().for_each(Server::restart);
    assert!(cluster.capstan(&cluster.coordinators[0].line).run().stderr.contains(REPLACED));
    cluster.capstan(&cluster.coordinators[0].line).fails(1, REPLACED);

    let restored = &mut cluster.coordinators[1];
    restored.line = format!("coordinator --dir restored --listen {}", restored.address);
    restored.restart();
    cluster.await_disks_up(2);
    cluster.expect("sequel", &sequel);
}

#[test]
fn one_survivor_recovers_and_the_majority_that_returns_stops() {
    let mut cluster = Cluster::start(Shape { coordinators: 3, ..Shape::SMALL });
    // With one member gone, both others have every acknowledged change.
    cluster.coordinators[2].kill();
    cluster.await_disks_up(2);
    let film = cluster.store("film", Data::new(MIB), "");
    let leader = cluster.leader();
    let recover = coordinator(&cluster, &format!("coordinator-{}", 1 - leader), "--recover");
    cluster.coordinators[1 - leader].kill();
    cluster.capstan(&recover).fails(1, "is running; stop every one first");
    cluster.coordinators[leader].kill();

    replace(&mut cluster, &recover);
    cluster.await_disks_up(2);
    cluster.expect("film", &film);
    let sequel = cluster.store("sequel", film.variant(1), "");

    // Together these two could elect a leader that has never heard of the sequel.
    let returned = [leader, 2].map(|at| cluster.capstan(&cluster.coordinators[at].line).spawn());
    for outcome in returned.map(|process| process.finish()) {
        assert!(outcome.stderr.contains(REPLACED), "{}", outcome.stderr);
    }
    // Nor can their stale folders be recovered by mistake, with a file that does not list the new coordinator.
    let stale = format!("coordinator --dir coordinator-2 --listen {}:0 --recover", cluster.ip);
    cluster.capstan(&stale).fails(1, &format!("{} is running", cluster.coordinators[3].address));

    let _joiner = Server::start(&cluster, &coordinator(&cluster, "joiner", ""));
    assert_eq!(items(&cluster.capstan("member ls").json()).len(), 2);
    cluster.expect("film", &film);
    cluster.expect("sequel", &sequel);
}

#[test]
fn only_proof_of_a_later_generation_or_two_nodes_that_agree_stop_a_coordinator() {
    let mut cluster = Cluster::start(Shape { nodes: 3, ..Shape::SMALL });
    let status = cluster.status();
    let revoked = items(&status["nodes"]).iter().find(|node| node["address"] == cluster.nodes[0].address).unwrap();
    cluster.capstan("credentials revoke").arg(revoked["id"].as_str().unwrap()).ok();
    // With no checksum, as release 0.1.0 would write it, so that the node believes it.
    let tell = |cluster: &mut Cluster, node: usize, generation: i64| {
        cluster.nodes[node].kill();
        let path = cluster.path(format!("node-{node}/node.toml"));
        let text = fs::read_to_string(&path).unwrap();
        let text =
            text[text.find("version").unwrap()..].replace("generation = 0", &format!("generation = {generation}"));
        fs::write(path, text).unwrap();
        cluster.nodes[node].restart();
    };
    tell(&mut cluster, 0, 7);
    for generation in [7, i64::MAX] {
        tell(&mut cluster, 1, generation);
        wait_until("the node is corrected", || {
            String::from_utf8_lossy(&cluster.read("node-1/node.toml")).contains("generation = 0")
        });
        cluster.await_disks_up(3);
    }

    // This is all that nodes of that release can show of a real restore.
    cluster.coordinators[0].stop();
    (1..3).for_each(|node| tell(&mut cluster, node, 9));
    let refusal = cluster.capstan(&cluster.coordinators[0].line).run();
    let names_them = cluster.nodes[1..].iter().all(|node| refusal.stderr.contains(&node.address));
    assert!(refusal.code == Some(1) && refusal.stderr.contains(REPLACED) && names_them, "{}", refusal.stderr);
}

#[test]
fn other_users_can_read_neither_a_backup_nor_a_coordinators_folder() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    let mode = |cluster: &Cluster, name: &str| fs::metadata(cluster.path(name)).unwrap().permissions().mode() & 0o777;
    let open = |cluster: &Cluster, name: &str| fs::set_permissions(cluster.path(name), Permissions::from_mode(0o755));
    for _new_and_then_replacing in 0..2 {
        cluster.capstan("backup saved").ok();
        assert_eq!(mode(&cluster, "saved"), 0o600);
        open(&cluster, "saved").unwrap();
    }
    assert_eq!(mode(&cluster, "coordinator-0"), 0o700);

    // As an earlier release left them.
    let folders = ["log", "snapshots", "state"].map(|name| format!("coordinator-0/{name}"));
    cluster.coordinators[0].stop();
    folders.iter().for_each(|name| open(&cluster, name).unwrap());
    cluster.coordinators[0].restart();
    assert_eq!(folders.map(|name| mode(&cluster, &name)), [0o700; 3]);
}

#[test]
fn unusable_backups_are_refused_and_nothing_is_written() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    let film = cluster.store("film", Data::new(KIB), "");
    cluster.capstan("backup good").ok();
    cluster.capstan("backup node-0").fails(2, "is a folder");
    cluster.capstan("backup nowhere/file").fails(1, "nowhere/file");
    let _other = Server::start(&cluster, &format!("coordinator --dir other --init --listen {}:0", cluster.ip));
    // The second has no change to wait for.
    (0..2).for_each(|_| drop(cluster.capstan("backup foreign --cluster other/cluster.toml").ok()));
    let refused = |cluster: &Cluster, options: &str, complaint: &str| {
        cluster.capstan(&coordinator(cluster, "fresh", options)).fails(1, complaint);
        assert!(!cluster.path("fresh").exists() || cluster.list("fresh").is_empty(), "{options}");
    };
    refused(&cluster, "--restore good", "is running; stop every one first");
    cluster.coordinators[0].stop();

    let good = cluster.read("good");
    let flipped = |at: usize| [&good[..at], &[good[at] ^ 2], &good[at + 1..]].concat();
    for (bytes, complaint) in [
        (Vec::new(), "is damaged or cut short"),
        (good[..good.len() / 2].to_vec(), "is damaged or cut short"),
        (good[..good.len() - 8].to_vec(), "is damaged or cut short"),
        (flipped(good.len() / 2), "is damaged or cut short"),
        (flipped(8), "was written by a newer release"),
        (film.to_vec(), "is not a backup"),
    ] {
        fs::write(cluster.path("bad"), bytes).unwrap();
        refused(&cluster, "--restore bad", complaint);
    }
    refused(&cluster, "--restore foreign", "is a backup of cluster");
    refused(&cluster, "--restore missing", "cannot be read");
    refused(&cluster, &format!("--restore-from {}", cluster.coordinators[0].address), "found no backup");
    refused(&cluster, "--recover", "holds no catalogue");
    cluster.capstan(&coordinator(&cluster, "fresh", "--recover --restore good")).fails(2, "cannot be used with");
    cluster.capstan(&coordinator(&cluster, "coordinator-0", "--restore good")).fails(1, "holds a coordinator already");

    cluster.coordinators[0].restart();
    cluster.await_disks_up(1);
    cluster.expect("film", &film);
}

#[test]
fn an_empty_coordinator_at_the_old_address_costs_the_nodes_nothing() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let film = cluster.store("film", Data::new(MIB), "");
    cluster.coordinators[0].kill();
    let line = format!("coordinator --dir empty --init --listen {}", cluster.coordinators[0].address);
    let mut empty = Server::start(&cluster, &line);
    wait_until("a node has met it", || cluster.nodes[0].process().stderr().contains("another cluster"));

    // Not even an operator who hands a node the new cluster's file.
    cluster.nodes[1].stop();
    cluster.capstan(&cluster.nodes[1].line).args("--cluster empty/cluster.toml").fails(1, "belongs to another cluster");
    assert!(items(&cluster.capstan("status --cluster empty/cluster.toml").json()["disks"]).is_empty());

    empty.stop();
    cluster.coordinators[0].restart();
    cluster.nodes[1].restart();
    cluster.await_disks_up(2);
    assert_eq!(cluster.disk_total("blocks"), 2);
    cluster.expect("film", &film);
}
