//! A disk that has a file system to itself, on each kind that the kernel can mount.

use std::{
    fs::{self, File},
    path::Path,
};

use rustix::fs::{FallocateFlags, IFlags, fallocate, ioctl_getflags, statvfs};
use serde_json::Value;

use crate::{
    harness::{Cluster, MIB, Server, Shape, Stock, items, number},
    rigs::Mount,
};

const KINDS: [&str; 8] = ["ext2", "ext3", "ext4", "xfs", "btrfs", "tmpfs", "overlay", "fuse"];
/// A second btrfs, whose files are as release 0.1.0 made them.
const OLD_BTRFS: &str = "old-btrfs";
const BLOCK_BYTES: u64 = 2 * MIB;

fn available_bytes(dir: &Path) -> u64 {
    let space = statvfs(dir).unwrap();
    space.f_bavail * space.f_frsize
}

fn is_overwritten_in_place(path: &Path) -> bool {
    ioctl_getflags(File::open(path).unwrap()).unwrap().contains(IFlags::NOCOW)
}

/// Gives an empty disk copy-on-write files, with most of the space preallocated.
fn make_copy_on_write(dir: &Path) {
    for name in ["index.0", "index.1"] {
        let content = fs::read(dir.join(name)).unwrap();
        fs::remove_file(dir.join(name)).unwrap();
        fs::write(dir.join(name), content).unwrap();
    }
    let data = File::create_new(dir.join("data.00000")).unwrap();
    fallocate(data, FallocateFlags::empty(), 0, available_bytes(dir) / MIB * 3 / 4 * MIB).unwrap();
}

/// One of each disk's figures, in order of id.
fn figures(cluster: &Cluster, field: &str) -> Vec<u64> {
    items(&cluster.status()["disks"]).iter().map(|disk| number(&disk[field])).collect()
}

/// Puts objects until the cluster is full, and returns what each disk then holds.
fn fill(cluster: &Cluster, stock: &mut Stock) -> Vec<u64> {
    let before = stock.bytes();
    while stock.put(cluster, 8 * BLOCK_BYTES, BLOCK_BYTES) && stock.bytes() - before < 512 * MIB {}
    while stock.put(cluster, BLOCK_BYTES, BLOCK_BYTES) {}
    figures(cluster, "used_bytes")
}

#[test]
fn every_file_system_holds_its_capacity_again_after_it_is_emptied() {
    let known = fs::read_to_string("/proc/filesystems").unwrap();
    let is_known = |name: &&str| known.split_whitespace().any(|kind| kind == name.trim_start_matches("old-"));
    let (names, unknown): (Vec<_>, Vec<_>) = KINDS.into_iter().chain([OLD_BTRFS]).partition(is_known);
    println!("the kernel lacks {unknown:?}");
    assert!(names.contains(&"ext4"));

    let mut cluster = Cluster::start(Shape { nodes: 0, ..Shape::SMALL });
    let mount = |name: &&str| Mount::new(name.trim_start_matches("old-"), &cluster.path(name));
    let _mounts: Vec<_> = names.iter().map(mount).collect();
    for &name in &names {
        let line = format!("node --dir {name}.node --disk {name}/disk --disk-speed 2GB/s --listen {}:0", cluster.ip);
        let mut node = Server::start(&cluster, &line);
        if name == OLD_BTRFS {
            node.stop();
            make_copy_on_write(&cluster.path(name).join("disk"));
            node.restart();
        }
        cluster.nodes.push(node);
    }
    cluster.await_disks_up(names.len());
    let promised = figures(&cluster, "capacity_bytes");

    let mut stock = Stock::new(1, 0);
    let first = fill(&cluster, &mut stock);
    stock.delete(&cluster, || true);
    let is_back = |(disk, held): (&Value, &u64)| number(&disk["capacity_bytes"]) + BLOCK_BYTES >= *held;
    cluster.status_when("the space is back", |status| items(&status["disks"]).iter().zip(&first).all(is_back));
    let second = fill(&cluster, &mut stock);
    for (n, name) in names.iter().enumerate() {
        println!("{name}: a capacity of {}, filled to {} and then to {}", promised[n], first[n], second[n]);
    }
    for (n, name) in names.iter().enumerate() {
        // btrfs takes room for its own records from the free space, in steps that are large for so small a one.
        let slack_bytes = 2 * BLOCK_BYTES + if name.ends_with("btrfs") { 32 * MIB } else { 0 };
        assert!(promised[n] > 64 * MIB && first[n] + slack_bytes >= promised[n], "{name}");
        assert!(second[n] + 2 * BLOCK_BYTES >= first[n], "{name}");
        // Root could write more on the ext file systems, into the blocks that are reserved for it.
        assert!(available_bytes(&cluster.path(name)) > 0, "{name} is full to the last byte");
    }
    for name in names.iter().filter(|name| name.ends_with("btrfs")) {
        let disk = cluster.path(name).join("disk");
        assert!(["index.0", "index.1"].iter().all(|file| is_overwritten_in_place(&disk.join(file))), "{name}");
        assert_eq!(is_overwritten_in_place(&disk.join("data.00000")), *name != OLD_BTRFS);
    }

    for node in &mut cluster.nodes {
        node.kill();
        node.restart();
    }
    cluster.await_disks_up(names.len());
    stock.expect_all(&cluster);
    cluster.capstan("verify").ok();
    cluster.nodes.clear();
}
