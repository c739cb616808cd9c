//! Works out, from the ids that disks report for their devices, which of them would be lost together.
//!
//! Those ids change when a machine restarts, and a new leader learns them only from reports. Placement must not move
//! blocks for that, so a group is named by its lowest member, and a disk whose device is unknown makes no new group.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use capstan_proto::ids::{DiskId, NodeId};

use super::{Disk, Fleet};

impl Fleet {
    /// The disks on each device that is known, draining ones left out.
    pub(crate) fn by_device(&self) -> BTreeMap<u64, Vec<&Disk>> {
        let mut devices = BTreeMap::<_, Vec<_>>::new();
        for disk in self.disks().filter(|disk| disk.report.device_id != 0 && !disk.is_draining) {
            devices.entry(disk.report.device_id).or_default().push(disk);
        }
        devices
    }

    /// Brings each disk's `device` and each node's `host` up to date.
    pub(super) fn group_by_device(&mut self) {
        let mut devices_of = BTreeMap::<NodeId, Vec<(DiskId, u64)>>::new();
        for disk in self.disks() {
            devices_of.entry(disk.node).or_default().push((disk.id, disk.report.device_id));
        }
        // Nodes that have a device in common are on one machine.
        let mut hosts = Vec::<(BTreeSet<u64>, Vec<NodeId>)>::new();
        for (&node, disks) in &devices_of {
            let mut known = disks.iter().map(|&(_, device)| device).filter(|&device| device != 0).peekable();
            let fallback = known.peek().copied().unwrap_or(0);
            let or_fallback = |device| if device == 0 { fallback } else { device };
            for &(id, device) in disks {
                let first =
                    disks.iter().find(|other| or_fallback(other.1) == or_fallback(device)).map_or(id, |it| it.0);
                if let Some(disk) = self.disks.get_mut(&id).filter(|disk| disk.device != first) {
                    Arc::make_mut(disk).device = first;
                }
            }
            let (mut devices, mut nodes): (BTreeSet<_>, _) = (known.collect(), vec![node]);
            let shared: Vec<_> = hosts.extract_if(.., |(other, _)| !other.is_disjoint(&devices)).collect();
            for (their_devices, their_nodes) in shared {
                devices.extend(their_devices);
                nodes.extend(their_nodes);
            }
            hosts.extend((!devices.is_empty()).then_some((devices, nodes)));
        }
        self.nodes.values_mut().for_each(|node| node.host = node.id);
        // With a single machine there is nowhere better for a copy, and each node stays a domain of its own.
        for (_, nodes) in hosts.iter().filter(|_| hosts.len() > 1) {
            let lowest = *nodes.iter().min().expect("a host has a node");
            for &id in nodes {
                self.nodes.entry(id).and_modify(|node| node.host = lowest);
            }
        }
    }
}
