//! S3 secrets in backups.

use capstan_gateway::store::AccessKeys;
use std::fs;

use capstan_rpc::cluster_file::ClusterFile;
use serde_json::Value;

use crate::harness::{Cluster, Library, Server, Shape, wait_for, wait_until};

fn shows(backup: &[u8], key: &Value, field: &str) -> bool {
    let text = key[field].as_str().unwrap().as_bytes();
    backup.windows(text.len()).any(|window| window == text)
}

/// The backups on the first node that hold a key, by name.
fn backups_with(cluster: &Cluster, key: &Value) -> Vec<(String, Vec<u8>)> {
    let files = fs::read_dir(cluster.path("node-0/backups")).into_iter().flatten().flatten();
    let all = files.filter_map(|file| Some((file.file_name().into_string().ok()?, fs::read(file.path()).ok()?)));
    all.filter(|(name, bytes)| name.ends_with(".backup") && shows(bytes, key, "access_key")).collect()
}

#[test]
fn no_backup_shows_a_secret_and_the_latest_cluster_file_restores_each() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    cluster.coordinators[0].stop();
    cluster.coordinators[0].line += " --backup-every 1s";
    cluster.coordinators[0].restart();
    cluster.await_disks_up(1);
    let key = cluster.capstan("key create studio").json();
    cluster.capstan("backup before.backup").ok();
    let held = wait_for("the node has a backup of the key", || backups_with(&cluster, &key).pop());

    fs::copy(cluster.path(Cluster::FILE), cluster.path("old.toml")).unwrap();
    cluster.capstan("secret rotate").ok();
    wait_until("the backup that the old secret opens is replaced", || {
        let now = backups_with(&cluster, &key);
        !now.is_empty() && !now.contains(&held)
    });
    cluster.capstan("backup after.backup").ok();
    for backup in [held.1, cluster.read("before.backup"), cluster.read("after.backup")] {
        assert!(shows(&backup, &key, "access_key") && !shows(&backup, &key, "secret_key"));
    }

    let from_nodes = format!("--restore-from {}", cluster.nodes[0].address);
    for (round, source) in [&from_nodes, "--restore after.backup", "--restore before.backup"].into_iter().enumerate() {
        cluster.coordinators[0].kill();
        let line = format!("coordinator --dir restored-{round} --listen {}:0 {source} --cluster", cluster.ip);
        if source.contains("after") {
            cluster.capstan(&line).arg("old.toml").fails(1, "after a rotation");
        }
        cluster.coordinators[0] = Server::start(&cluster, &format!("{line} {}", Cluster::FILE));
        let file = ClusterFile { coordinators: vec![cluster.coordinators[0].address.clone()], ..cluster.file() };
        file.save(&cluster.path(Cluster::FILE)).unwrap();
        cluster.await_disks_up(1);
        let library = Library::connect(&cluster.path(Cluster::FILE));
        let found = library.block_on(AccessKeys::new(library.client.clone()).find(key["access_key"].as_str().unwrap()));
        assert_eq!(found.unwrap().unwrap().secret_key, key["secret_key"], "{source}");
    }
    cluster.capstan("secret rotate").ok();
}
