//! Finds the physical drives under a folder, through partitions, volumes, arrays, pools and stacked file systems.
//!
//! Folders that have a drive in common fail together and share its time, whatever their file systems are called. All
//! of this is read from files that any user may read: the mount table, sysfs and udev's database.

mod dedicated;
#[cfg(test)]
mod fuzz;
mod mounts;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

pub(crate) use dedicated::is_dedicated_file_system;
pub(crate) use mounts::device_number;
use mounts::{Mount, mount_of};

/// In a container `/` is an overlay, but its `/etc/hostname` comes from the host's own device.
const SYSTEM_PATHS: [&str; 3] = ["/", "/usr", "/etc/hostname"];
/// Devices are followed through this many layers, such as those of a volume on an encrypted array of partitions.
const MAX_LAYERS: u32 = 8;

/// A whole block device with none below it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Drive {
    /// The kernel's name for the drive, such as `sda`.
    pub(crate) name: String,
    /// The device number, as `MAJOR:MINOR`.
    number: String,
    /// Whether the drive states a speed of rotation. The kernel's `rotational` flag is no proof, as it is the default.
    states_rotation: bool,
    states_solid_state: bool,
}

impl Drive {
    fn at(folder: &Path) -> Self {
        let name = folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
        // SCSI's page of block device characteristics: values above 0x400 are revolutions a minute.
        let characteristics = fs::read(folder.join("device/vpd_pgb1")).unwrap_or_default();
        Self {
            number: read_line(&folder.join("dev")).unwrap_or_else(|| name.clone()),
            name,
            states_rotation: characteristics.get(4).is_some_and(|&high_byte| high_byte > 4),
            states_solid_state: read_line(&folder.join("queue/rotational")).is_some_and(|flag| flag == "0"),
        }
    }
}

/// The drives and the file system that hold a folder's files.
#[derive(Clone, Debug, Default)]
pub(crate) struct Backing {
    /// The drives, or none if they are not known.
    pub(crate) drives: BTreeSet<Drive>,
    /// The type of the lowest file system that is known.
    kind: String,
    /// That file system's number, or its pool's name.
    label: String,
    /// Whether the drives, or all those that the folder could be on, say that they are solid-state.
    pub(crate) states_solid_state: bool,
}

impl Backing {
    /// Returns the drives' names, or else one name for the file system.
    pub(crate) fn names(&self) -> Vec<String> {
        match self.drives.is_empty() {
            true => vec![format!("{} {}", self.kind, self.label)],
            false => self.drives.iter().map(|drive| drive.name.clone()).collect(),
        }
    }

    /// Returns a key that is equal for folders on the same drives, in any process, until the machine restarts.
    pub(crate) fn key(&self) -> String {
        let numbers: Vec<_> = self.drives.iter().map(|drive| drive.number.as_str()).collect();
        if numbers.is_empty() { self.label.clone() } else { numbers.join(" ") }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.names().iter().any(|name| other.names().contains(name))
    }

    pub(crate) fn states_rotation(&self) -> bool {
        self.drives.iter().any(|drive| drive.states_rotation)
    }

    pub(crate) fn is_volatile(&self) -> bool {
        ["tmpfs", "ramfs"].contains(&self.kind.as_str())
    }

    /// Says whether the file system may read from memory and sync to a separate log, so quick answers prove nothing.
    pub(crate) fn hides_its_drives(&self) -> bool {
        ["zfs", "nfs", "nfs4", "cifs", "smb3"].contains(&self.kind.as_str())
    }
}

/// A machine's mounts and block devices.
pub(crate) struct Topology {
    /// The mounts, in the order in which they were made.
    mounts: Vec<Mount>,
    /// The root of the file tree: `/`, or a test's imitation of it.
    root: PathBuf,
}

impl Topology {
    pub(crate) fn read() -> Self {
        Self::new(&mounts::read_table(), Path::new("/"))
    }

    fn new(mount_table: &str, root: &Path) -> Self {
        Self { mounts: mounts::parse(mount_table), root: root.to_owned() }
    }

    /// Finds what holds `path`, which must be absolute and have no links in it.
    pub(crate) fn backing(&self, path: &Path) -> Backing {
        let mut mount = mount_of(&self.mounts, path);
        // Stacked file systems are followed downwards. Only an earlier mount can lie below, so the loop ends.
        while let Some(folder) = mount.and_then(|at| self.mounts[at].lower_folder.as_deref())
            && self.inside(folder).is_dir()
            && let Some(lower) = mount_of(&self.mounts[..mount.unwrap_or(0)], folder)
        {
            mount = Some(lower);
        }
        // In a chroot the table may lack the folder's mount.
        let unlisted = || Mount { number: device_number(&self.inside(path)).unwrap_or_default(), ..Mount::default() };
        let Mount { number, kind, source, .. } = mount.map_or_else(unlisted, |at| self.mounts[at].clone());
        let pool = source.split('/').next().filter(|_| kind == "zfs");
        let devices = match pool {
            Some(pool) => self.pool_members(pool),
            None if kind == "btrfs" => self.btrfs_members(&source),
            None => [self.root.join("sys/dev/block").join(&number)].into_iter().chain(self.named(&source)).collect(),
        };
        let mut drives = BTreeSet::new();
        devices.iter().for_each(|device| collect_drives(device, MAX_LAYERS, &mut drives));
        // A container does not see udev's database, but a pool can only be on drives that the machine has.
        let possible = if drives.is_empty() && pool.is_some() { self.hardware_drives() } else { drives.clone() };
        let states_solid_state = !possible.is_empty() && possible.iter().all(|drive| drive.states_solid_state);
        Backing { drives, label: pool.map_or(number, str::to_owned), kind, states_solid_state }
    }

    pub(crate) fn holds_system(&self, backing: &Backing) -> bool {
        SYSTEM_PATHS.iter().any(|path| self.backing(Path::new(path)).overlaps(backing))
    }

    fn inside(&self, path: &Path) -> PathBuf {
        self.root.join(path.strip_prefix("/").unwrap_or(path))
    }

    /// Returns the folder in sysfs of a device such as `/dev/sda1` or `/dev/mapper/pool-films`. A service may be unable
    /// to see `/dev`, so a mapped device is found by its name in sysfs.
    fn named(&self, source: &str) -> Option<PathBuf> {
        let devices = self.root.join("sys/class/block");
        if let Some(name) = source.strip_prefix("/dev/mapper/") {
            return children(&devices).find(|it| read_line(&it.join("dm/name")).is_some_and(|other| other == name));
        }
        let node = self.inside(Path::new(source.starts_with("/dev/").then_some(source)?));
        Some(devices.join(node.canonicalize().unwrap_or(node).file_name()?))
    }

    /// Finds all the devices of a btrfs. Each subvolume has a number of its own, and the mount names only one device.
    fn btrfs_members(&self, source: &str) -> Vec<PathBuf> {
        let Some(named) = self.named(source) else { return Vec::new() };
        let mut lists = children(&self.root.join("sys/fs/btrfs")).map(|file_system| file_system.join("devices"));
        let own = lists.find(|list| named.file_name().is_some_and(|name| list.join(name).exists()));
        own.map_or_else(|| vec![named], |list| children(&list).collect())
    }

    /// Finds a ZFS pool's devices. Only ZFS's own tools list them, but udev has read the pool's name from each label.
    fn pool_members(&self, pool: &str) -> Vec<PathBuf> {
        let member = |record: PathBuf| {
            let number = record.file_name()?.to_str()?.strip_prefix('b')?;
            let text = fs::read_to_string(&record).ok()?;
            let has = |key: &str, value: &str| text.lines().any(|line| line.strip_prefix(key) == Some(value));
            let is_member = has("E:ID_FS_TYPE=", "zfs_member") && has("E:ID_FS_LABEL=", pool);
            is_member.then(|| self.root.join("sys/dev/block").join(number))
        };
        children(&self.root.join("run/udev/data")).filter_map(member).collect()
    }

    fn hardware_drives(&self) -> BTreeSet<Drive> {
        let devices = children(&self.root.join("sys/class/block"));
        devices.filter(|device| device.join("device").exists()).map(|device| Drive::at(&device)).collect()
    }
}

/// Adds to `drives` the whole devices that lie at the bottom of `device`, which is a folder in sysfs.
fn collect_drives(device: &Path, layers: u32, drives: &mut BTreeSet<Drive>) {
    let Ok(mut device) = device.canonicalize() else { return };
    if device.join("partition").exists() {
        device.pop();
    }
    let below: Vec<_> = children(&device.join("slaves")).collect();
    if below.is_empty() || layers == 0 {
        drives.insert(Drive::at(&device));
    } else {
        below.iter().for_each(|lower| collect_drives(lower, layers - 1, drives));
    }
}

fn children(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn read_line(path: &Path) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim().to_owned())
}
