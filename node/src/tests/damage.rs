//! Damage to the small files of a node and its disks.

use std::fs;

use super::*;

fn flip_bit(path: &Path, after: &str) {
    let mut bytes = fs::read(path).unwrap();
    let at = String::from_utf8_lossy(&bytes).find(after).unwrap() + after.len();
    // Another digit, so that the file is still valid TOML.
    bytes[at] = if bytes[at] == b'2' { b'3' } else { b'2' };
    fs::write(path, bytes).unwrap();
}

/// Leaves a state file as release 0.1.0 wrote it.
fn strip_checksum(path: &Path) {
    fs::write(path, fs::read_to_string(path).unwrap().split_once('\n').unwrap().1).unwrap();
    fs::remove_file(path.with_added_extension("spare")).unwrap();
}

#[tokio::test]
async fn a_bad_label_costs_nothing() {
    let setup = Setup::new(&["a", "b"]);
    let (node, data) = setup.start_with_block(10).await;
    node.stop().await;
    let (label, spare) = (&setup.path("a/disk.toml"), &setup.path("a/disk.toml.spare"));
    let body = || fs::read_to_string(label).unwrap().split_once('\n').unwrap().1.to_owned();
    let sound = body();
    let without_checksum = |field| {
        strip_checksum(label);
        flip_bit(label, field);
    };
    let damages: [&dyn Fn(); 7] = [
        &|| flip_bit(label, "label_id = \""),
        &|| fs::remove_file(label).unwrap(),
        &|| [label, spare].iter().for_each(|path| flip_bit(path, "cluster_id = \"")),
        &|| [label, spare].iter().for_each(|path| fs::remove_file(path).unwrap()),
        &|| without_checksum("cluster_id = \""),
        &|| without_checksum("label_id = \""),
        &|| without_checksum("disk_id = "),
    ];
    for damage in damages {
        damage();
        let node = setup.start().await;
        assert_eq!(node.read(whole(1, 1, &data)).await.unwrap(), data);
        assert!(setup.coordinator.disk(1).damage_found.contains("disk.toml"));
        assert_eq!((setup.coordinator.disk(2).state(), &*setup.coordinator.disk(2).damage_found), (DiskState::Up, ""));
        node.stop().await;
        assert_eq!((body(), fs::read(label).unwrap()), (sound.clone(), fs::read(spare).unwrap()));
    }

    strip_checksum(label);
    setup.start().await.stop().await;
    assert!(setup.coordinator.disk(1).damage_found.is_empty() && spare.exists());
}

#[tokio::test]
async fn a_node_keeps_its_disks_when_its_own_file_is_damaged_and_even_their_labels_too() {
    let setup = Setup::new(&["disk"]);
    let (node, data) = setup.start_with_block(10).await;
    node.stop().await;
    let node_id = setup.coordinator.received.lock().report.node_id;
    let both = |name: &str| [setup.path(name), setup.path(format!("{name}.spare"))];

    flip_bit(&setup.path("node/node.toml"), "generation = ");
    setup.start().await.stop().await;
    let report = setup.coordinator.received.lock().report.clone();
    assert_eq!((report.node_id, report.generation), (node_id, 0));

    for (names, disk_id) in [(&["node/node.toml"][..], 1), (&["node/node.toml", "disk/disk.toml"], 2)] {
        names.iter().flat_map(|name| both(name)).for_each(|path| flip_bit(&path, "cluster_id = \""));
        let node = setup.start().await;
        assert_eq!(node.read(whole(disk_id, 1, &data)).await.unwrap(), data);
        node.stop().await;
    }
    assert!(setup.path("node/node.toml.damaged").exists());
}

#[tokio::test]
async fn files_that_are_removed_or_replaced_in_use_are_put_back() {
    let setup = Setup::new(&["disk"]);
    let (node, data) = setup.start_with_block(100_000).await;
    fs::copy(setup.path("disk/data.00000"), setup.path("older")).unwrap();
    let damages: [(&str, &dyn Fn(PathBuf)); 3] = [
        ("data.00000", &|path| fs::remove_file(path).unwrap()),
        ("data.00000", &|path| fs::rename(setup.path("older"), path).unwrap()),
        ("index.1", &|path| fs::write(path, "").unwrap()),
    ];
    for (blob, (name, damage)) in (2..).zip(damages) {
        node.write(parts(1, blob, &data)).await.unwrap();
        let opening_id = setup.coordinator.disk(1).opening_id;
        damage(setup.path("disk").join(name));
        eventually(|| {
            let disk = setup.coordinator.disk(1);
            disk.opening_id != opening_id && disk.state() == DiskState::Up && disk.damage_found.contains(name)
        })
        .await;
    }
    node.stop().await;

    // A file that was missing at the start is not put back over the real one, when that returns.
    fs::rename(setup.path("disk/data.00000"), setup.path("aside")).unwrap();
    let node = setup.start().await;
    assert_eq!(setup.coordinator.disk(1).damaged_blocks, 4);
    fs::rename(setup.path("aside"), setup.path("disk/data.00000")).unwrap();
    eventually(|| setup.coordinator.disk(1).damage_found.contains("while in use")).await;
    for blob in 1..5 {
        assert_eq!(node.read(whole(1, blob, &data)).await.unwrap(), data);
    }
}
