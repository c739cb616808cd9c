//! A disk's files are lost, damaged or put back from older copies.

use std::{
    fs::{self, OpenOptions},
    os::unix::fs::FileExt,
};

use crate::harness::*;

const OPTIONS: &str = "--block-size 256KiB";
const INDEX_FILES: [&str; 3] = ["index.0", "index.1", "index.mirror"];

/// Objects of one short block, of a chunk and a bit, and of several blocks.
fn store_some(cluster: &Cluster, prefix: &str) -> Vec<(String, Data)> {
    let store = |length: u64| {
        let key = format!("{prefix}-{length}");
        (key.clone(), cluster.store(&key, Data::new(length).variant(prefix.len() as u64), OPTIONS))
    };
    [900, 70 * KIB, 1000 * KIB].map(store).into()
}

fn copy_folder(cluster: &Cluster, from: &str, to: &str) {
    cluster.program("cp").args(&format!("-a --sparse=always -T {from} {to}")).ok();
}

fn expect_mended(cluster: &Cluster, objects: &[(String, Data)]) {
    cluster.capstan("wait").ok();
    cluster.capstan("verify").ok();
    objects.iter().for_each(|(key, data)| cluster.expect(key, data));
}

fn expect_told(cluster: &Cluster, phrase: &str) {
    cluster.status_when("it tells of the damage", |status| status["warnings"].to_string().contains(phrase));
    let doctor = cluster.capstan("doctor").run();
    assert!(doctor.code != Some(0) && String::from_utf8_lossy(&doctor.stdout).contains(phrase));
}

#[test]
fn a_missing_or_older_data_file_or_disk_is_noticed_at_the_start_and_repaired() {
    let mut cluster = Cluster::start(Shape::SMALL);
    let mut objects = store_some(&cluster, "early");
    copy_folder(&cluster, "disk-0", "older");
    objects.extend(store_some(&cluster, "late"));
    for harm in ["older", "removed", "whole folder"] {
        cluster.nodes[0].kill();
        let path = cluster.path("disk-0/data.00000");
        match harm {
            // As long as it was, so that only its content gives it away.
            "older" => {
                let mut bytes = cluster.read("older/data.00000");
                bytes.resize(fs::metadata(&path).unwrap().len() as usize, 0);
                fs::write(path, bytes).unwrap();
            }
            "removed" => fs::remove_file(path).unwrap(),
            _ => {
                fs::remove_dir_all(cluster.path("disk-0")).unwrap();
                copy_folder(&cluster, "older", "disk-0");
            }
        }
        cluster.nodes[0].restart();
        if harm != "whole folder" {
            expect_told(&cluster, "data.00000");
        }
        expect_mended(&cluster, &objects);
    }
    cluster.nodes[1].kill();
    objects.iter().for_each(|(key, data)| cluster.expect(key, data));
}

#[test]
fn the_loss_of_the_only_data_file_is_never_called_well_and_ends_when_the_file_returns() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    let objects = store_some(&cluster, "film");
    cluster.nodes[0].kill();
    fs::rename(cluster.path("disk-0/data.00000"), cluster.path("aside")).unwrap();
    cluster.nodes[0].restart();
    cluster.capstan("verify --quick").fails(7, "3 objects");
    cluster.capstan("wait").fails(7, "no sound copy");

    cluster.nodes[0].kill();
    fs::rename(cluster.path("aside"), cluster.path("disk-0/data.00000")).unwrap();
    cluster.nodes[0].restart();
    cluster.status_when("nothing is lost", |status| status["disks"][0]["damaged_blocks"] == 0);
    expect_mended(&cluster, &objects);
}

#[test]
fn the_only_copies_outlive_any_harm_to_their_index() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    let mut objects = store_some(&cluster, "early");
    copy_folder(&cluster, "disk-0", "older");
    objects.extend(store_some(&cluster, "late"));
    let flip = |cluster: &Cluster, name: &str| {
        let file = OpenOptions::new().write(true).open(cluster.path("disk-0").join(name)).unwrap();
        file.write_all_at(&[cluster.read(&format!("disk-0/{name}"))[4096 + 70] ^ 1], 4096 + 70).unwrap();
    };
    for told in ["mended from its mirror", "had lost 1 of its", "was older than the data", "was missing"] {
        cluster.nodes[0].kill();
        for name in INDEX_FILES {
            let path = cluster.path("disk-0").join(name);
            match told {
                "mended from its mirror" if name == "index.mirror" => {}
                "was older than the data" => drop(fs::copy(cluster.path("older").join(name), path).unwrap()),
                "was missing" => fs::remove_file(path).unwrap(),
                _ => flip(&cluster, name),
            }
        }
        cluster.nodes[0].restart();
        expect_told(&cluster, told);
        expect_mended(&cluster, &objects);
        objects.extend(store_some(&cluster, &"x".repeat(objects.len())));
    }
    cluster.nodes[0].kill();
    cluster.nodes[0].restart();
    expect_mended(&cluster, &objects);
}
