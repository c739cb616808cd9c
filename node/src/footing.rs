//! What lies under a node's disks, for `capstan doctor`.

use capstan_proto::v1::DiskFooting;

use crate::{disk::DiskSet, topology::Topology};

/// Blocks.
pub(crate) fn survey(disks: &DiskSet) -> Vec<DiskFooting> {
    let topology = Topology::read();
    let footings = disks.slots().into_iter().filter(|slot| slot.known.disk_id != 0).filter_map(|slot| {
        let disk = slot.disk.ok()?;
        let backing = topology.backing(&slot.known.path.canonicalize().ok()?);
        Some(DiskFooting {
            disk_id: slot.known.disk_id,
            path: slot.known.path.to_string_lossy().into(),
            devices: backing.names(),
            system: topology.holds_system(&backing),
            volatile: backing.is_volatile(),
            drives: disk.drive_health.lock().clone(),
        })
    });
    footings.collect()
}
