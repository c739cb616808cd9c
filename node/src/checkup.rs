//! Describes the devices under a node's disks, for `capstan doctor`.

use capstan_proto::v1::DiskFooting;

use crate::{disk_set::DiskSet, topology::Topology};

/// Describes each registered disk that is open. This blocks.
pub(crate) fn describe_disks(disks: &DiskSet) -> Vec<DiskFooting> {
    let topology = Topology::read();
    let described = disks.entries().into_iter().filter(|entry| entry.known.disk_id != 0).filter_map(|entry| {
        let disk = entry.disk.ok()?;
        let backing = topology.backing(&entry.known.path.canonicalize().ok()?);
        Some(DiskFooting {
            disk_id: entry.known.disk_id,
            path: entry.known.path.to_string_lossy().into(),
            devices: backing.names(),
            system: topology.holds_system(&backing),
            volatile: backing.is_volatile(),
            drives: disk.drive_health.lock().clone(),
        })
    });
    described.collect()
}
