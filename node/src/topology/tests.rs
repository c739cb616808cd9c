use std::os::unix::fs::symlink;

use tempfile::TempDir;

use super::*;

const MOUNTS: &str = "\
1 0 253:0 / / rw shared:1 - ext4 /dev/mapper/main-root rw
2 1 0:33 /home /home rw - btrfs /dev/sda2 rw
3 1 8:17 / /mnt/my\\040disk rw - xfs /dev/sdb1 rw
4 1 0:40 / /tmp rw - tmpfs tmpfs rw
5 1 253:1 / /mnt/volume rw - ext4 /dev/mapper/media-a rw
6 1 0:41 /a /mnt/subvolume rw - btrfs /dev/mapper/media-b rw
7 1 0:42 / /mnt/mirror rw - btrfs /dev/sdc rw
8 1 0:43 / /tank rw - zfs tank rw
9 8 0:44 / /tank/films rw - zfs tank/films rw
10 1 0:45 / /other rw - zfs other/data rw
11 1 0:46 / /mnt/passthrough rw - fuse /mnt/my\\040disk/lower rw
12 1 0:47 / /mnt/opaque rw - fuse.mergerfs /mnt/volume:/mnt/mirror rw";

/// The files that the kernel and udev show on a machine with the mounts above.
fn machine() -> TempDir {
    let root = tempfile::tempdir().unwrap();
    let place = |path: &str| {
        let path = root.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    };
    let link = |path: &str, device: &str| symlink(place(&format!("sys/devices/{device}")), place(path)).unwrap();
    let write = |path: &str, content: &[u8]| fs::write(place(path), content).unwrap();
    let devices = "sda=8:0 sda/sda1=8:1 sda/sda2=8:2 sdb=8:16 sdb/sdb1=8:17 sdb/sdb2=8:18 sdc=8:32 sdd=8:48 \
                   sde=8:64 sde/sde1=8:65 dm-0=253:0 dm-1=253:1 dm-2=253:2";
    for (device, number) in devices.split(' ').filter_map(|pair| pair.split_once('=')) {
        write(&format!("sys/devices/{device}/dev"), number.as_bytes());
        link(&format!("sys/dev/block/{number}"), device);
        link(&format!("sys/class/block/{}", device.rsplit('/').next().unwrap()), device);
        if device.contains('/') {
            write(&format!("sys/devices/{device}/partition"), b"1");
        } else if device.starts_with("sd") {
            let is_hard_disk = device == "sde";
            write(&format!("sys/devices/{device}/queue/rotational"), if is_hard_disk { b"1\n" } else { b"0\n" });
            let rate = if is_hard_disk { 7200_u16 } else { 1 }.to_be_bytes();
            write(&format!("sys/devices/{device}/device/vpd_pgb1"), &[0, 0xb1, 0, 0x3c, rate[0], rate[1]]);
        }
    }
    for (volume, name, below) in [(0, "main-root", "sda/sda1"), (1, "media-a", "sdb/sdb2"), (2, "media-b", "sdb/sdb2")]
    {
        write(&format!("sys/devices/dm-{volume}/dm/name"), name.as_bytes());
        link(&format!("sys/devices/dm-{volume}/slaves/{}", &below[4..]), below);
    }
    link("sys/fs/btrfs/1f0c/devices/sdc", "sdc");
    link("sys/fs/btrfs/1f0c/devices/sdd", "sdd");
    write("run/udev/data/b8:65", b"S:disk/by-label/tank\nE:ID_FS_LABEL=tank\nE:ID_FS_TYPE=zfs_member\n");
    write("run/udev/data/b8:17", b"E:ID_FS_LABEL=tank\nE:ID_FS_TYPE=xfs\n");
    write("mnt/my disk/lower/file", b"");
    root
}

#[test]
fn drives_are_found_under_partitions_volumes_subvolumes_pools_and_passthroughs() {
    let root = machine();
    let topology = Topology::new(MOUNTS, root.path());
    for (path, names, key, holds_system) in [
        ("/mnt/my", "sda", "8:0", true),
        ("/home/films", "sda", "8:0", true),
        ("/mnt/my disk/capstan", "sdb", "8:16", false),
        ("/mnt/volume", "sdb", "8:16", false),
        ("/mnt/subvolume/nested", "sdb", "8:16", false),
        ("/mnt/passthrough/disk", "sdb", "8:16", false),
        ("/mnt/mirror", "sdc sdd", "8:32 8:48", false),
        ("/tank/music", "sde", "8:64", false),
        ("/tank/films", "sde", "8:64", false),
        ("/other", "zfs other", "other", false),
        ("/mnt/opaque", "fuse.mergerfs 0:47", "0:47", false),
        ("/tmp/d", "tmpfs 0:40", "0:40", false),
    ] {
        let found = topology.backing(Path::new(path));
        assert_eq!((&*found.names().join(" "), &*found.key()), (names, key), "{path}");
        assert_eq!((topology.holds_system(&found), found.is_volatile()), (holds_system, path == "/tmp/d"), "{path}");
    }
}

#[test]
fn a_mount_point_that_is_not_utf8_or_a_broken_line_hides_no_other_mount() {
    let odd = String::from_utf8_lossy(b"13 1 0:48 / /mnt/\xff rw - tmpfs none rw\nbroken\n");
    let (root, table) = (machine(), format!("{odd}{MOUNTS}"));
    assert_eq!(Topology::new(&table, root.path()).backing(Path::new("/mnt/my disk")).names(), ["sdb"]);
}

#[test]
fn a_pool_is_solid_state_only_if_every_drive_that_it_could_be_on_is() {
    let root = machine();
    let stated = |path| {
        let found = Topology::new(MOUNTS, root.path()).backing(Path::new(path));
        (found.states_rotation(), found.states_solid_state)
    };
    assert_eq!(["/tank", "/other", "/mnt/mirror"].map(stated), [(true, false), (false, false), (false, true)]);
    fs::remove_file(root.path().join("sys/class/block/sde")).unwrap();
    assert_eq!(stated("/other"), (false, true));
}
