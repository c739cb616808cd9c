//! Fuzz targets: see docs/design/testing.md.

use std::path::Path;

use super::Topology;

#[test]
fn mount_tables() {
    let root = tempfile::tempdir().unwrap();
    let seed = "1 0 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 0:9 / /mnt/a\\040b rw - zfs tank/a rw\n\
                3 1 0:8 / /mnt rw shared:1 - overlay overlay rw,upperdir=/\n4 3 0:7 / /mnt/c rw - fuse.bindfs / rw";
    capstan_fuzz::run_text("mount_tables", &[seed], |table| {
        let topology = Topology::new(table, root.path());
        for path in ["/", "/mnt/a b", "/mnt/c/d"] {
            let backing = topology.backing(Path::new(path));
            assert!(backing.overlaps(&backing));
        }
    });
}
