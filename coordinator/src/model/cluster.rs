//! The model's nodes and disks, and the routing of reads among them.

use std::time::{Duration, Instant};

use capstan_proto::{
    ids::{DiskId, NodeId},
    v1::{DiskProfile, DiskReport, DiskState, QueueReport, ReadChoice, ReportNodeRequest, Route, Scheduler},
};

use super::clients::Clients;
use crate::{
    Headroom,
    fleet::Fleet,
    playback::{Admission, Router, Titles},
};

/// A node whose disks are alike.
#[derive(Clone, Debug)]
pub struct Machine {
    /// How many disks the node has, up to `MAX_NODE_DISKS`.
    pub disks: u32,
    /// The size of each disk.
    pub disk_bytes: u64,
    /// The speeds that each disk would be measured at.
    pub profile: DiskProfile,
    /// The order in which each disk serves its reads.
    pub scheduler: Scheduler,
    /// The speed of the node's network link, or 0 for no limit.
    pub link_bits_per_second: u64,
}

/// What a leader knows and decides. Nodes and disks are each numbered from 1, in the order in which they are added.
pub struct Model {
    /// The instant that stands for virtual time 0. Only differences from it are used, so results are repeatable.
    zero: Instant,
    pub(super) fleet: Fleet,
    /// What each node reports when it is idle.
    reports: Vec<ReportNodeRequest>,
    pub(super) admission: Admission,
    router: Router,
    pub(super) headroom: Headroom,
    pub(super) cushion_slots: u32,
    pub(super) footprints: Titles,
    pub(super) clients: Clients,
}

impl Model {
    /// A cluster with no nodes yet.
    pub fn new(headroom: Headroom, cushion_slots: u32) -> Self {
        let zero = Instant::now();
        Self {
            zero,
            fleet: Fleet::new(zero),
            reports: Vec::new(),
            admission: Admission::new([].into(), zero),
            router: Router::default(),
            headroom,
            cushion_slots,
            footprints: Titles::new(),
            clients: Clients::default(),
        }
    }

    /// Adds a node. Like a real one, it counts as down unless it goes on to [`report`](Self::report).
    pub fn add_node(&mut self, machine: &Machine, now: f64) {
        let (node, first) = (NodeId(self.reports.len() as u64 + 1), self.fleet.disks().len() as u32 + 1);
        self.fleet.set_node(node, node.0.to_string());
        let mut disks = Vec::new();
        for disk_id in first..first + machine.disks {
            self.fleet.set_disk(DiskId(disk_id), node, String::new(), machine.disk_bytes);
            let (capacity_bytes, profile) = (machine.disk_bytes, Some(machine.profile.clone()));
            disks.push(DiskReport { disk_id, capacity_bytes, profile, ..Default::default() });
        }
        self.reports.push(ReportNodeRequest {
            node_id: node.0,
            scheduler: machine.scheduler.into(),
            link_bits_per_second: machine.link_bits_per_second,
            disks,
            ..Default::default()
        });
        self.report(node.0 as u32, |_| Some(QueueReport::default()), now);
    }

    /// Adds a node of a running cluster under its own ids, or takes a new report of it. Not for use beside
    /// [`add_node`](Self::add_node).
    pub fn copy_node(&mut self, address: &str, report: ReportNodeRequest, now: f64) {
        let node = NodeId(report.node_id);
        self.fleet.set_node(node, address.to_owned());
        for disk in &report.disks {
            self.fleet.set_disk(DiskId(disk.disk_id), node, String::new(), disk.capacity_bytes);
        }
        let _ = self.fleet.report(report, self.instant(now));
    }

    /// Takes a node's report. `queue_of` gives each of its disks' queues, or `None` for a disk that has failed.
    pub fn report(&mut self, node: u32, mut queue_of: impl FnMut(u32) -> Option<QueueReport>, now: f64) {
        let mut report = self.reports[node as usize - 1].clone();
        for disk in &mut report.disks {
            disk.queue = queue_of(disk.disk_id);
            disk.set_state(if disk.queue.is_some() { DiskState::Up } else { DiskState::Failed });
        }
        // A node with too many disks is refused, and so stays down.
        let _ = self.fleet.report(report, self.instant(now));
    }

    /// Ranks the copies of a read, best first.
    pub fn route(&mut self, read: &ReadChoice, now: f64) -> Route {
        self.router.route(read, &self.fleet, self.instant(now))
    }

    /// Ranks the copies of chunked titles' reads, which are matched to disks as one batch.
    pub fn route_together(&mut self, reads: &[ReadChoice], now: f64) -> Vec<Route> {
        self.router.route_together(reads, &self.fleet, self.instant(now))
    }

    pub(super) fn instant(&self, now: f64) -> Instant {
        self.zero + Duration::from_nanos((now * 1e9) as u64)
    }
}
