//! What lies under a node's disks, for `capstan doctor`.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

use capstan_proto::v1::DiskFooting;

use crate::disk::DiskSet;

/// In a container `/` is an overlay, but its `/etc/hostname` comes from the host's own device.
const SYSTEM_PATHS: [&str; 3] = ["/", "/usr", "/etc/hostname"];
/// Such as a volume on an encrypted array of partitions.
const MAX_LAYERS: u32 = 8;

/// Blocks. Empty where the kernel does not list its mounts.
pub(crate) fn survey(disks: &DiskSet) -> Vec<DiskFooting> {
    let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
    let table = String::from_utf8_lossy(&table);
    let system = Layout::new(&table, Path::new("/sys"));
    let working = disks.slots().into_iter().filter(|slot| slot.disk.is_ok() && slot.known.disk_id != 0);
    let footings = working.filter_map(|slot| {
        let footing = system.footing(&slot.known.path.canonicalize().ok()?)?;
        Some(DiskFooting { disk_id: slot.known.disk_id, path: slot.known.path.to_string_lossy().into(), ..footing })
    });
    footings.collect()
}

struct Mount<'a> {
    /// `MAJOR:MINOR`.
    number: &'a str,
    point: PathBuf,
    kind: &'a str,
    source: &'a str,
}

impl<'a> Mount<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (front, back) = line.split_once(" - ")?;
        let (mut front, mut back) = (front.split(' '), back.split(' '));
        let (number, point) = (front.nth(2)?, front.nth(1)?);
        let escapes = [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")];
        let point = escapes.iter().fold(point.to_owned(), |point, (escape, plain)| point.replace(escape, plain));
        Some(Self { number, point: point.into(), kind: back.next()?, source: back.next()? })
    }
}

/// A machine's mounts and block devices.
struct Layout<'a> {
    mounts: Vec<Mount<'a>>,
    sys: &'a Path,
}

impl<'a> Layout<'a> {
    fn new(mount_table: &'a str, sys: &'a Path) -> Self {
        Self { mounts: mount_table.lines().filter_map(Mount::parse).collect(), sys }
    }

    fn footing(&self, path: &Path) -> Option<DiskFooting> {
        let mount = self.mount_of(path)?;
        let devices = self.devices(mount);
        let mut system_mounts = SYSTEM_PATHS.iter().filter_map(|path| self.mount_of(Path::new(path)));
        Some(DiskFooting {
            system: system_mounts.any(|system| !self.devices(system).is_disjoint(&devices)),
            volatile: ["tmpfs", "ramfs"].contains(&mount.kind),
            devices: devices.into_iter().collect(),
            ..DiskFooting::default()
        })
    }

    /// Of mounts at one point, the last hides the others.
    fn mount_of(&self, path: &Path) -> Option<&Mount<'a>> {
        let above = self.mounts.iter().filter(|mount| path.starts_with(&mount.point));
        above.max_by_key(|mount| mount.point.as_os_str().len())
    }

    fn devices(&self, mount: &Mount) -> BTreeSet<String> {
        // Btrfs has a number of its own, and names its device only as the source.
        let source = mount.source.strip_prefix("/dev/").map(|name| self.sys.join("class/block").join(name));
        let mut names = BTreeSet::new();
        for device in [self.sys.join("dev/block").join(mount.number)].into_iter().chain(source) {
            physical(&device, MAX_LAYERS, &mut names);
        }
        if names.is_empty() {
            let pool = mount.source.split('/').next().filter(|_| mount.kind == "zfs");
            names.insert(format!("{} {}", mount.kind, pool.unwrap_or(mount.number)));
        }
        names
    }
}

/// Adds the whole devices at the bottom of one in sysfs.
fn physical(device: &Path, layers: u32, names: &mut BTreeSet<String>) {
    let Ok(mut device) = device.canonicalize() else { return };
    if device.join("partition").exists() {
        device.pop();
    }
    let below: Vec<_> = fs::read_dir(device.join("slaves")).into_iter().flatten().flatten().collect();
    if below.is_empty() || layers == 0 {
        names.extend(device.file_name().map(|name| name.to_string_lossy().into_owned()));
    } else {
        below.iter().for_each(|lower| physical(&lower.path(), layers - 1, names));
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn the_system_is_found_under_partitions_volumes_and_subvolumes() {
        let root = tempfile::tempdir().unwrap();
        let sys = root.path();
        for folder in ["sda/sda1/partition", "sda/sda2/partition", "sdb/sdb1/partition", "dm-0/slaves"] {
            fs::create_dir_all(sys.join(folder)).unwrap();
        }
        for (link, target) in [
            ("dev/block/253:0", "dm-0"),
            ("dm-0/slaves/sda1", "sda/sda1"),
            ("class/block/sda2", "sda/sda2"),
            ("dev/block/8:17", "sdb/sdb1"),
        ] {
            fs::create_dir_all(sys.join(link).parent().unwrap()).unwrap();
            symlink(sys.join(target), sys.join(link)).unwrap();
        }
        let table = "\
1 0 253:0 / / rw shared:1 - ext4 /dev/mapper/root rw
2 1 0:33 /home /home rw - btrfs /dev/sda2 rw
3 1 8:17 / /mnt/my\\040disk rw - xfs /dev/sdb1 rw
4 1 0:40 / /tmp rw - tmpfs tmpfs rw";
        for (path, device, system, volatile) in [
            ("/mnt/my", "sda", true, false),
            ("/home/films", "sda", true, false),
            ("/mnt/my disk/capstan", "sdb", false, false),
            ("/tmp/d", "tmpfs 0:40", false, true),
        ] {
            let expected = DiskFooting { devices: vec![device.into()], system, volatile, ..DiskFooting::default() };
            assert_eq!(Layout::new(table, sys).footing(Path::new(path)), Some(expected), "{path}");
        }
    }
}
