//! A disk as placement sees it: its capacity, and the device, node and failure domain that it could be lost with.

use capstan_proto::ids::{DiskId, NodeId};

use crate::{
    fingerprint::fingerprint,
    fleet::{Disk, Fleet},
};

/// Uploads begin to spare a disk when less than this fraction of it is free.
const NEARLY_FULL_FREE_PART: f64 = 0.2;

/// A failure domain: the disks of a named rack or room, or else of one node and any nodes that share a device with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Domain(pub(crate) u64);

/// Where a disk is. The copies of a block go to as many nodes and as many domains as they can.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Site {
    pub(crate) domain: Domain,
    pub(crate) node: NodeId,
}

/// A disk that may take copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Candidate {
    pub(crate) site: Site,
    /// The disks of a node that are on one device have the same value here, and no other disks do.
    pub(crate) device: DiskId,
    pub(crate) disk: DiskId,
    pub(crate) capacity_bytes: u64,
}

impl Candidate {
    pub(crate) fn of(disk: &Disk, fleet: &Fleet) -> Self {
        let (name, host) = fleet.node(disk.node).map_or(("", disk.node), |node| (&node.domain, node.host));
        let domain = Domain(if name.is_empty() { host.0 } else { fingerprint(name.bytes()) });
        Self {
            site: Site { domain, node: disk.node },
            device: disk.device,
            disk: disk.id,
            capacity_bytes: disk.report.capacity_bytes,
        }
    }

    /// A nearly full disk counts for less, so that the disks run out together. Otherwise chance leaves the last of the
    /// free space on too few of them to take a block's copies. The square pulls an uneven disk back into line.
    pub(super) fn for_upload(disk: &Disk, fleet: &Fleet) -> Self {
        let whole = Self::of(disk, fleet);
        let room = disk.free_bytes() as f64 / (NEARLY_FULL_FREE_PART * whole.capacity_bytes as f64);
        let capacity_bytes = (whole.capacity_bytes as f64 * room.min(1.0).powi(2)).ceil() as u64;
        Self { capacity_bytes, ..whole }
    }
}

/// Identifies these disks and their sites, in this order. It is never 0, which the catalogue uses for none.
pub(crate) fn fingerprint_of(disks: &[Candidate]) -> u64 {
    let words = disks.iter().flat_map(|disk| [disk.disk.0.into(), disk.site.node.0, disk.site.domain.0]);
    fingerprint(words.flat_map(u64::to_le_bytes)).max(1)
}
