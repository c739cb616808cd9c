//! Machines unlike the usual: hard disks under other file systems, subvolumes of one drive, and virtual links.

use std::{
    collections::HashMap,
    fs,
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
    thread,
};

use serde_json::Value;

use crate::{
    harness::{Cluster, Data, MIB, Sandbox, Server, Shape, items, number, shell, wait_for},
    rigs::{Network, Spindle, sandbox_for_spindles},
};

const NO_NODES: Shape = Shape { nodes: 0, ..Shape::SMALL };
/// What release 0.1.0 saved for a hard disk whose reads a cache answered.
const WRONG_PROFILE: &str = include_str!("../../node/src/tests/solid-state.toml");

/// A file system that is unmounted when this is dropped, or the test is killed.
struct Mounted(Child);

impl Mounted {
    /// `script` mounts something at the new folder `name`.
    fn at(sandbox: &Sandbox, name: &str, script: &str) -> Self {
        fs::create_dir(sandbox.path(name)).unwrap();
        let unmount = r#"cat >/dev/null; for _ in $(seq 100); do umount "$0" && exit; sleep 0.2; done; exit 1"#;
        let mut command = Command::new("sh");
        command.args(["-c", unmount]).arg(sandbox.path(name)).process_group(0);
        let mounted = Self(command.stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap());
        shell(sandbox, script).ok();
        mounted
    }

    /// A FUSE file system that has no FIEMAP, and leaves what it reads in the cache of the one below.
    fn passthrough(sandbox: &Sandbox, name: &str, lower: &str) -> Self {
        Self::at(sandbox, name, &format!("mkdir -p {lower}; bindfs \"$PWD/{lower}\" {name} >/dev/null"))
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        assert!(self.0.wait().is_ok_and(|status| status.success()) || thread::panicking(), "it is still mounted");
    }
}

fn start_node(cluster: &Cluster, name: &str, disks: &str) -> Server {
    Server::start(cluster, &format!("node --dir node-{name} --disk {disks} --listen {}:0", cluster.ip))
}

/// Asserts that the only disk is taken for a hard disk, with about the room of one.
#[track_caller]
fn expect_hard_disk(cluster: &Cluster) -> Value {
    cluster.await_disks_up(1);
    let status = cluster.status();
    let (profile, room) = (&status["disks"][0]["profile"], number(&status["streams"]["room"]));
    eprintln!("room for {room}: {profile}");
    assert!(profile["rotational"] == true && (10..=130).contains(&room), "{status}");
    profile.clone()
}

fn findings(sandbox: &Sandbox, check: &str) -> Vec<String> {
    let report: Value = serde_json::from_slice(&sandbox.capstan("doctor --json").run().stdout).unwrap();
    let found = items(&report["findings"]).iter().filter(|finding| finding["check"] == check);
    found.map(|finding| finding["message"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_hard_disk_behind_a_cache_is_told_by_its_seeks_and_a_wrong_profile_is_corrected() {
    let sandbox = sandbox_for_spindles();
    let spindle = Spindle::mount(&sandbox, "spindle", "2G");
    // The drive lies, too.
    shell(&sandbox, "echo 0 >/sys/block/$(basename $(findmnt -no SOURCE spindle))/queue/rotational").ok();
    let _fuse = Mounted::passthrough(&sandbox, "fuse", "spindle/lower");
    let cluster = Cluster::start_in(sandbox, HashMap::new(), NO_NODES);
    let mut node = start_node(&cluster, "a", "fuse/disk");
    assert_eq!(expect_hard_disk(&cluster)["evidence"], "writes");

    // Every read now comes from the cache, for longer than it takes a node to doubt that it has a hard disk.
    let film = cluster.store("film", Data::new(8 * MIB), "--bitrate 8Mbps");
    cluster.capstan("play media/film").ok();
    (0..3).for_each(|_| cluster.expect("film", &film));
    expect_hard_disk(&cluster);

    node.stop();
    fs::write(cluster.path("fuse/disk/profile.toml"), WRONG_PROFILE).unwrap();
    node.restart();
    expect_hard_disk(&cluster);

    node.stop();
    spindle.set_slowness(0);
    fs::write(cluster.path("fuse/disk/solid-state"), "").unwrap();
    node.restart();
    cluster.status_when("the operator is believed", |status| status["disks"][0]["profile"]["rotational"] == false);
}

#[test]
fn a_hard_disk_is_told_under_xfs_and_btrfs_and_a_quick_disk_under_fuse_is_not_taken_for_one() {
    let sandbox = sandbox_for_spindles();
    let spindle = Spindle::mount(&sandbox, "spindle", "2G");
    let cluster_on = |disk: &str| {
        let cluster = Cluster::start(NO_NODES);
        let node = start_node(&cluster, "a", sandbox.path(disk).to_str().unwrap());
        (node, cluster)
    };
    // Without direct I/O a loop device reads from the page cache, as a virtual disk does from its host's.
    for (name, kind, direct) in [("xfs", "xfs", "on"), ("btrfs", "btrfs", "on"), ("virtual", "xfs", "off")] {
        spindle.set_slowness(0);
        let script = format!(
            "fallocate -l 600M spindle/{name}; mkfs.{kind} -q -K spindle/{name} >/dev/null
             device=$(losetup --find --show --direct-io={direct} spindle/{name})
             trap 'losetup --detach $device' EXIT; mount $device {name}"
        );
        let _mounted = Mounted::at(&sandbox, name, &script);
        spindle.set_slowness(1);
        let (_node, cluster) = cluster_on(&format!("{name}/disk"));
        cluster.await_disks_up(1);
        let profile = &cluster.status()["disks"][0]["profile"];
        assert_eq!(profile["rotational"], true, "{name}: {profile}");
        assert_eq!(profile["evidence"], if direct == "on" { "reads" } else { "writes" }, "{name}");
        spindle.set_slowness(0);
    }
    let _fuse = Mounted::passthrough(&sandbox, "fuse", "lower");
    let (_node, cluster) = cluster_on("fuse/disk");
    cluster.await_disks_up(1);
    assert_eq!(cluster.status()["disks"][0]["profile"]["rotational"], false);
    assert_eq!(findings(&cluster, "disk-kind").len(), 1);
}

#[test]
fn subvolumes_of_one_drive_are_one_device_for_viewers_copies_and_smartctl() {
    let sandbox = Sandbox::new();
    let script = "truncate -s 1G image; mkfs.btrfs -q image; mount -o loop image drive
                  btrfs subvolume create drive/a; btrfs subvolume create drive/b";
    let _drive = Mounted::at(&sandbox, "drive", script);
    // The real smartctl is asked about this test's loop device, and about no other.
    let real = shell(&sandbox, "type -ap smartctl | tail -n 1").ok();
    let device = shell(&sandbox, "findmnt -no SOURCE drive").ok();
    let (real, device) = (real.trim(), device.trim());
    fs::write(sandbox.path("smartctl.sh"), format!("case \"$*\" in *\" {device}\") exec {real} \"$@\";; esac"))
        .unwrap();
    let cluster = Cluster::start_in(sandbox, HashMap::new(), NO_NODES);
    let _node = start_node(&cluster, "a", "drive/a:128MiB drive/b:128MiB");
    let film = cluster.store("film", Data::new(2 * MIB), "--block-size 64KiB");
    let status = cluster.status();
    assert_eq!(status["disks"][0]["device"], status["disks"][1]["device"]);
    assert!(status["warnings"].to_string().contains("All disks are on one device"), "{status}");
    assert_eq!(findings(&cluster, "shared-device").len(), 2);
    let note = wait_for("smartctl has answered", || findings(&cluster, "drive-health").pop());
    assert!(note.contains(&format!("{device}: Unable to detect device type")), "{note}");

    // Once there is a second device, it gets a copy of every block, old or new.
    cluster.capstan("disk add").arg(cluster.path("elsewhere:128MiB")).ok();
    cluster.capstan("wait").ok();
    cluster.store("sequel", Data::new(2 * MIB), "--block-size 64KiB");
    for key in ["film", "sequel"] {
        let stat = cluster.capstan(&format!("stat media/{key} --blocks")).json();
        assert!(items(&stat["map"]).iter().all(|block| items(&block["disks"]).contains(&3.into())), "{stat}");
    }
    assert!(cluster.status()["warnings"].to_string().contains("Disks 1 and 2 are on one device"));
    cluster.expect("film", &film);
}

#[test]
fn a_virtual_link_gets_the_default_speed_and_a_warning_until_its_speed_is_given() {
    let setups = [
        ("veth", "ip address add 10.9.0.1/32 dev eth0"),
        ("tun", "ip tuntap add name top mode tun; ip address add 10.9.0.1/32 dev top; ip link set top up"),
        ("bridge", "ip link add top up type bridge; ip link set eth0 master top; ip address add 10.9.0.1/32 dev top"),
    ];
    for (name, setup) in setups {
        Network::run(&[name.to_owned()], |network| {
            // The host sees its own interfaces in sysfs, as a container does.
            let mut host = network.hosts[name].clone();
            fs::write(host.path("own-sysfs"), "mount -t sysfs sysfs /sys && exec \"$@\"").unwrap();
            (host.launcher, host.ip) =
                (format!("{} unshare --mount sh own-sysfs", host.launcher), [10, 9, 0, 1].into());
            network.on(name, || shell(&host, setup).ok());
            let mut up = Server::start(&host, "up --disk disk:64MiB --listen 10.9.0.1 --stop-grace 0s");
            let speeds = || {
                let status = host.capstan("status").json();
                ["nodes", "gateways"].map(|role| status[role][0]["link_bits_per_second"].as_u64())
            };
            wait_for("both have the default", || (speeds() == [Some(1_000_000_000); 2]).then_some(()));
            assert_eq!(findings(&host, "link-speed").len(), 2, "{name}");

            up.stop();
            up.line += " --link 10Gbps";
            up.restart();
            wait_for("both have the given speed", || (speeds() == [Some(10_000_000_000); 2]).then_some(()));
            assert_eq!(findings(&host, "link-speed"), [""; 0], "{name}");
        });
    }
}
