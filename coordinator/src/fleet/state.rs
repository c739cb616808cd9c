//! The records of nodes and disks, and how the registry and the nodes' reports update them. Callers supply the time.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{DiskId, NodeId},
    member::{self, Label},
    timing::NODE_SILENCE,
    v1::{DiskAddress, DiskProfile, DiskReport, DiskState, ReportNodeRequest, Scheduler, Version},
};

use super::report;
use crate::{
    catalogue::{names, queries, records},
    consensus::kv::{KvError, View},
};

/// How long a new leader gives the nodes to find it before it takes their silence for absence.
pub(crate) const WARM_UP: Duration = Duration::from_secs(2);

/// A registered node.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub(crate) id: NodeId,
    pub(crate) address: String,
    /// The name of the node's machine, as last stated to any leader, or empty.
    pub(crate) name: String,
    /// The node's failure domain, such as its rack or room, or empty.
    pub(crate) domain: String,
    /// Identifies the machine: the lowest id among the nodes that share a device with this one, itself included.
    pub(crate) host: NodeId,
    /// This is `Unspecified` until the node reports.
    pub(crate) scheduler: Scheduler,
    /// The speed of the node's network link, or 0 for no limit.
    pub(crate) link_bits_per_second: u64,
    /// This is `None` until the node reports.
    pub(crate) version: Option<Version>,
    pub(crate) reported_at: Option<Instant>,
    /// When the node registered. Its next report clears this.
    registered_at: Option<Instant>,
    must_register: bool,
}

impl Node {
    pub(crate) fn label(&self) -> Label<'_> {
        Label::new(self.id.0, &self.name, &self.address)
    }

    pub(crate) fn is_up(&self, now: Instant) -> bool {
        is_recent(self.reported_at, now)
    }
}

/// A registered disk.
#[derive(Clone, Debug)]
pub(crate) struct Disk {
    pub(crate) id: DiskId,
    pub(crate) node: NodeId,
    pub(crate) path: String,
    /// Identifies the physical device: the lowest id among the node's disks on that device, this one included.
    pub(crate) device: DiskId,
    /// A draining disk gets no new blocks.
    pub(crate) is_draining: bool,
    /// The disk's last report to this leader. Until the first arrives, this has only the id and the capacity.
    pub(crate) report: DiskReport,
    pub(crate) reported_at: Option<Instant>,
}

impl Disk {
    /// The reported state, or `Down` if the reports have stopped.
    pub(crate) fn state(&self, now: Instant) -> DiskState {
        if is_recent(self.reported_at, now) { self.report.state() } else { DiskState::Down }
    }

    /// Whether the disk's blocks can be read, however slowly.
    pub(crate) fn is_readable(&self, now: Instant) -> bool {
        matches!(self.state(now), DiskState::Up | DiskState::Slow)
    }

    /// The disk's measured speeds. A disk that is up or slow has a profile, whose numbers are finite and rates
    /// positive.
    pub(crate) fn profile(&self) -> Option<&DiskProfile> {
        self.report.profile.as_ref()
    }

    pub(crate) fn free_bytes(&self) -> u64 {
        self.report.capacity_bytes.saturating_sub(self.report.used_bytes)
    }
}

fn is_recent(reported_at: Option<Instant>, now: Instant) -> bool {
    reported_at.is_some_and(|at| now.saturating_duration_since(at) < NODE_SILENCE)
}

/// What the catalogue says of nodes and disks, each in order of id.
pub(crate) struct Registry {
    nodes: Vec<(NodeId, records::Node)>,
    disks: Vec<(DiskId, records::Disk)>,
    removed: BTreeSet<DiskId>,
    drains: u64,
    names: BTreeMap<u64, String>,
}

impl Registry {
    pub(crate) fn read(view: &dyn View) -> Result<Self, KvError> {
        Ok(Self {
            nodes: queries::nodes(view)?,
            disks: queries::disks(view)?,
            removed: queries::removed_disks(view)?,
            drains: queries::totals(view)?.drains,
            names: names::all(view)?,
        })
    }
}

/// Every node and disk, as one leader knows them.
#[derive(Clone, Debug)]
pub(crate) struct Fleet {
    nodes: BTreeMap<NodeId, Node>,
    /// Each disk is behind an `Arc`, so that cloning the fleet is cheap.
    disks: BTreeMap<DiskId, Arc<Disk>>,
    removed: BTreeSet<DiskId>,
    /// How many drains the catalogue had recorded when it was last loaded.
    pub(crate) drains: u64,
    pub(crate) led_since: Instant,
}

impl Fleet {
    pub(crate) fn new(now: Instant) -> Self {
        Self { nodes: BTreeMap::new(), disks: BTreeMap::new(), removed: BTreeSet::new(), drains: 0, led_since: now }
    }

    /// Brings the fleet up to date with the catalogue, and keeps the reports that still apply.
    pub(crate) fn load(&mut self, Registry { nodes, disks, removed, drains, mut names }: Registry) {
        self.nodes.retain(|id, _| nodes.binary_search_by_key(id, |(id, _)| *id).is_ok());
        self.disks.retain(|id, _| !removed.contains(id));
        (self.removed, self.drains) = (removed, drains);
        for (id, node) in nodes {
            self.set_node(id, node.address);
            self.nodes
                .entry(id)
                .and_modify(|known| (known.domain, known.must_register) = (node.domain, node.must_register));
        }
        for node in self.nodes.values_mut().filter(|node| node.name.is_empty()) {
            node.name = names.remove(&node.id.0).unwrap_or_default();
        }
        for (id, disk) in disks {
            self.set_disk(id, NodeId(disk.node_id), disk.path, disk.capacity_bytes);
            self.disks.entry(id).and_modify(|known| Arc::make_mut(known).is_draining = disk.drain.is_some());
        }
        self.group_by_device();
    }

    /// Records a node, or its new address.
    pub(crate) fn set_node(&mut self, id: NodeId, address: String) {
        let scheduler = Scheduler::Unspecified;
        let new = Node {
            id,
            address: String::new(),
            name: String::new(),
            domain: String::new(),
            host: id,
            scheduler,
            link_bits_per_second: 0,
            version: None,
            reported_at: None,
            registered_at: None,
            must_register: false,
        };
        self.nodes.entry(id).or_insert(new).address = address;
    }

    /// Records a disk of a known node, or its new place. A disk that moved is down until it is reported there.
    pub(crate) fn set_disk(&mut self, id: DiskId, node: NodeId, path: String, capacity_bytes: u64) {
        match self.disks.get_mut(&id) {
            Some(disk) if disk.node == node => Arc::make_mut(disk).path = path,
            _ => {
                let report = DiskReport { disk_id: id.0, capacity_bytes, ..DiskReport::default() };
                // Until the disk reports, it is taken to be on a device that its node has already.
                let device = self.disks().find(|other| other.node == node).map_or(id, |other| other.device);
                self.disks.insert(
                    id,
                    Arc::new(Disk { id, node, path, device, is_draining: false, report, reported_at: None }),
                );
            }
        }
    }

    /// Takes in a report. Returns false if the node must register again.
    pub(crate) fn report(&mut self, mut request: ReportNodeRequest, now: Instant) -> Result<bool, Failure> {
        report::check(&request)?;
        request.disks.retain(|disk| !self.removed.contains(&DiskId(disk.disk_id)));
        // A node whose disks have all been removed has nothing to register.
        let Some(node) = self.nodes.get_mut(&NodeId(request.node_id)) else { return Ok(request.disks.is_empty()) };
        node.scheduler = request.scheduler();
        node.version = Some(Version::as_stated(request.version.take()));
        if !member::as_stated(&request.name).is_empty() {
            node.name = std::mem::take(&mut request.name);
        }
        node.link_bits_per_second = request.link_bits_per_second;
        // A node that says it is leaving counts as down at once, without the wait for its silence.
        let reported_at = if request.leaving { now.checked_sub(NODE_SILENCE) } else { Some(now) };
        node.reported_at = reported_at;
        node.registered_at = None;
        let (mut is_registered, mut has_new_device) = (!node.must_register, false);
        for reported in request.disks {
            match self.disks.get_mut(&DiskId(reported.disk_id)).filter(|disk| disk.node == node.id) {
                Some(disk) => {
                    let disk = Arc::make_mut(disk);
                    has_new_device |= disk.report.device_id != reported.device_id;
                    disk.report = report::clean(reported, disk.report.capacity_bytes);
                    disk.reported_at = reported_at;
                }
                // A disk that was pulled out may be in another node by now, and must not be claimed back.
                None => is_registered &= reported.state() == DiskState::Failed,
            }
        }
        if has_new_device {
            self.group_by_device();
        }
        Ok(is_registered)
    }

    /// Whether this leader is so new that a node may be up without having reported yet.
    pub(crate) fn is_warming_up(&self, now: Instant) -> bool {
        now < self.led_since + WARM_UP && self.nodes().any(|node| node.reported_at.is_none())
    }

    /// Whether enough nodes have reported for streams to be priced. One node may have died with the last leader, so
    /// newcomers do not wait long for it. Should it be alive, its reads are counted on the other copies meanwhile.
    pub(crate) fn can_be_priced(&self, now: Instant) -> bool {
        let silent = || self.nodes().filter(|node| node.reported_at.is_none()).count();
        !self.is_warming_up(now) || (now >= self.led_since + NODE_SILENCE && silent() == 1 && self.nodes.len() > 1)
    }

    /// Notes that a node has just registered, so that its report is on the way.
    pub(crate) fn expect_report(&mut self, id: NodeId, now: Instant) {
        self.nodes.entry(id).and_modify(|node| node.registered_at = Some(now));
    }

    /// Whether a moment's wait may show more disks to be up.
    pub(crate) fn expects_reports(&self, now: Instant) -> bool {
        self.is_warming_up(now) || self.nodes().any(|node| is_recent(node.registered_at, now))
    }

    pub(crate) fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(&id)
    }

    pub(crate) fn disk(&self, id: DiskId) -> Option<&Disk> {
        self.disks.get(&id).map(Arc::as_ref)
    }

    /// The nodes, in order of id.
    pub(crate) fn nodes(&self) -> impl ExactSizeIterator<Item = &Node> {
        self.nodes.values()
    }

    /// The disks, in order of id.
    pub(crate) fn disks(&self) -> impl ExactSizeIterator<Item = &Disk> {
        self.disks.values().map(Arc::as_ref)
    }

    /// Whether every readable disk has been reported after `moment`.
    pub(crate) fn has_reports_since(&self, moment: Instant, now: Instant) -> bool {
        self.disks().all(|disk| !disk.is_readable(now) || disk.reported_at > Some(moment))
    }

    /// How many disks are not draining, whatever their state.
    pub(crate) fn active_disks(&self) -> usize {
        self.disks().filter(|disk| !disk.is_draining).count()
    }

    /// Returns the `disk_ids` that were removed from the cluster.
    pub(crate) fn removed_among(&self, disk_ids: impl IntoIterator<Item = u32>) -> Vec<u32> {
        disk_ids.into_iter().filter(|&id| self.removed.contains(&DiskId(id))).collect()
    }

    /// Where a disk can be reached.
    pub(crate) fn address(&self, id: DiskId) -> Option<DiskAddress> {
        let node = self.node(self.disk(id)?.node)?;
        Some(DiskAddress {
            disk_id: id.0,
            node_id: node.id.0,
            address: node.address.clone(),
            node_name: node.name.clone(),
        })
    }

    /// Groups the disks by the device that they report. Draining disks and unknown devices are left out.
    pub(crate) fn by_device(&self) -> BTreeMap<u64, Vec<&Disk>> {
        let mut devices = BTreeMap::<_, Vec<_>>::new();
        for disk in self.disks().filter(|disk| disk.report.device_id != 0 && !disk.is_draining) {
            devices.entry(disk.report.device_id).or_default().push(disk);
        }
        devices
    }

    /// Works out which disks and nodes would be lost together, and updates each disk's `device` and each node's `host`.
    ///
    /// The evidence is the id that each disk reports for its device. Those ids change when a machine restarts, and a new
    /// leader learns them only from reports. Neither must make placement move blocks, so a group is named by its lowest
    /// member, and a disk whose device is unknown makes no new group.
    fn group_by_device(&mut self) {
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
