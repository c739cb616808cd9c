//! Forecasts what a running cluster would carry with more disks or nodes.

use std::collections::HashMap;

use capstan_coordinator::{
    Headroom,
    model::{DEFAULT_CUSHION_SLOTS, Model, Shape, Storage},
};
use capstan_proto::{
    limits::{DEFAULT_COPIES, MAX_COPIES},
    units::BitRate,
    v1::{DiskReport, DiskRole, DiskState, GetStatusResponse, NodeStatus, ReportNodeRequest},
};
use rand::{SeedableRng, rngs::StdRng};

use super::{MOST_FULL, Workstation, hardware::node_bytes};
use crate::{
    Drive, PlanError,
    plot::{Axis, Chart},
    search::around,
};

/// The most disks that a cluster may have once it has grown.
const MAX_DISKS: u32 = 1024;
/// The library is modelled by a sample with this many blocks for each disk, and at least `LEAST_BLOCKS` in all.
const DISK_BLOCKS: u64 = 256;
const LEAST_BLOCKS: u64 = 2048;
/// A library's mean number of copies is rounded to a twentieth.
const COPY_STEPS: f64 = 20.0;

/// What is to be added to a running cluster, and what is watched on it.
#[derive(Clone, Debug)]
pub struct Addition {
    /// The number of disks to add to existing nodes, smallest node first.
    pub disks: u32,
    /// The number of new nodes.
    pub nodes: u32,
    /// The number of disks in each new node.
    pub node_disks: u32,
    /// The model of every new disk.
    pub drive: Drive,
    /// The bays of all nodes, and the price and link of new ones.
    pub workstation: Workstation,
    /// The block size of the stored titles.
    pub block_bytes: u32,
    /// The bit rate of each viewer.
    pub rate: BitRate,
}

/// What a cluster carries once its disks are in balance.
#[derive(Clone, Debug, PartialEq)]
pub struct Capacity {
    /// The number of nodes with a working disk.
    pub nodes: u32,
    /// The number of disks that work and are not draining.
    pub disks: u32,
    /// The mean number of copies of a block.
    pub copies: f64,
    /// The viewers that admission would let in, including any who are playing now.
    pub viewers: u32,
    /// The resource that keeps out the next viewer, in the words of `capstan status`.
    pub limited_by: String,
    /// The viewers that admission would let in if there were enough gateways.
    pub storage_viewers: u32,
    /// Whether the viewers would play on if any one node were lost.
    pub has_headroom: bool,
    /// The size of library at which the first disk would be full.
    pub space_bytes: f64,
}

/// The effect of an [`Addition`].
#[derive(Clone, Debug, PartialEq)]
pub struct Growth {
    /// The capacity without the addition.
    pub now: Capacity,
    /// The capacity with the addition.
    pub after: Capacity,
    /// What must be copied to bring the disks into balance.
    pub moved_bytes: f64,
    /// For each disk that goes to an old node, the node's address and how many disks that then has.
    pub disk_nodes: Vec<(String, u32)>,
    /// The memory of each new node's machine.
    pub node_memory_bytes: u64,
    /// The cost of the addition, if the drive has a price.
    pub cost: Option<f64>,
}

/// Nodes by address, with what they would report.
type Nodes = Vec<(String, ReportNodeRequest)>;

impl Addition {
    /// Asks placement and admission about the cluster as it is and as it would be.
    pub fn forecast(&self, status: &GetStatusResponse) -> Result<Growth, PlanError> {
        self.workstation.check()?;
        self.workstation.check_bays(self.node_disks)?;
        self.drive.price.map_or(Ok(()), |price| PlanError::check_price("the cost of a disk", price))?;
        let old: Nodes = status.nodes.iter().filter_map(|node| working(status, node)).collect();
        PlanError::ensure(!old.is_empty(), "the cluster has no disk that is up; `capstan status` shows its disks")?;
        let new_disks = u64::from(self.disks) + u64::from(self.nodes) * u64::from(self.node_disks);
        let complaint = format!("growth is forecast for up to {MAX_DISKS} disks in all; --nodes has no such limit");
        PlanError::ensure(u64::from(count_disks(&old)) + new_disks <= MAX_DISKS.into(), complaint)?;

        let mut grown = old.clone();
        let disk_nodes = self.add_to(&mut grown, status)?;
        let (copies, mapped) = (copies(status, count_disks(&old)), mapped_bytes(status));
        let has_spare_copies = old.len() > 1 && copies >= 2.0;
        let keeps_none = has_spare_copies && status.streams.as_ref().is_some_and(|streams| !streams.headroom);
        let headroom = if keeps_none { Headroom::None } else { Headroom::Node };
        // What was stored on a lone disk gets its second copy as soon as there is another.
        let later_copies = if count_disks(&old) == 1 && new_disks > 0 { DEFAULT_COPIES.into() } else { copies };
        let (now, _) = self.capacity(old, status, copies, headroom)?;
        let (after, shares) = self.capacity(grown, status, later_copies, headroom)?;
        let gain = |(id, share): (&u32, &f64)| share * stored_bytes(status) - mapped.get(id).unwrap_or(&0.0);
        let moved_bytes = shares.iter().map(gain).filter(|&bytes| bytes > 0.0).fold(0.0, |sum, bytes| sum + bytes);

        let disk_blocks = self.drive.capacity_bytes() * MOST_FULL / f64::from(self.block_bytes);
        let node_memory_bytes = self.workstation.memory_for(node_bytes(self.node_disks, disk_blocks));
        let machine_cost = self.workstation.price + self.workstation.memory_cost(node_memory_bytes as f64);
        let cost = self.drive.price.map(|price| price * new_disks as f64 + machine_cost * f64::from(self.nodes));
        Ok(Growth { now, after, moved_bytes: moved_bytes.round(), disk_nodes, node_memory_bytes, cost })
    }

    /// The viewers as up to twice as much is added. `progress` is told each further fraction that is done.
    pub fn chart(&self, status: &GetStatusResponse, mut progress: impl FnMut(f64)) -> Chart {
        let steps = self.disks.max(self.nodes).max(1);
        let (counts, mut capacities) = (around(steps, MAX_DISKS), Vec::new());
        for (done, &step) in counts.iter().enumerate() {
            let part = |count: u32| (u64::from(count) * u64::from(step) / u64::from(steps)) as u32;
            if let Ok(growth) =
                (Self { disks: part(self.disks), nodes: part(self.nodes), ..self.clone() }).forecast(status)
            {
                capacities.extend((done == 0).then_some(growth.now).into_iter().chain([growth.after]));
            }
            progress(1.0 / counts.len() as f64);
        }
        let line =
            |viewers: fn(&Capacity) -> u32| capacities.iter().map(move |it| (it.disks.into(), viewers(it).into()));
        Chart::new(format!("Viewers at {}", self.rate), Axis::linear("disks"), Axis::linear("viewers"))
            .line("with gateways enough", line(|it| it.storage_viewers))
            .line("with today's gateways", line(|it| it.viewers))
    }

    fn add_to(&self, nodes: &mut Nodes, status: &GetStatusResponse) -> Result<Vec<(String, u32)>, PlanError> {
        let mut disk_id = mapped_bytes(status).into_keys().max().unwrap_or(0);
        let mut new_disk = || {
            disk_id += 1;
            let (capacity_bytes, profile) = (self.drive.capacity_bytes() as u64, Some(self.drive.profile()));
            DiskReport { disk_id, capacity_bytes, profile, state: DiskState::Up.into(), ..Default::default() }
        };
        let (bays, mut disk_nodes) = (self.workstation.bays, Vec::new());
        for placed in 0..self.disks {
            let with_room = nodes.iter_mut().filter(|(_, node)| node.disks.len() < bays as usize);
            let size =
                |node: &ReportNodeRequest| node.disks.iter().map(|it| u128::from(it.capacity_bytes)).sum::<u128>();
            let Some((address, node)) = with_room.min_by_key(|(_, node)| size(node)) else {
                let reason = format!("the nodes have no room for {} more disks in {bays} bays each", self.disks);
                let nearest = format!("{placed} would fit; add nodes, or say with --bays how many they have");
                return Err(PlanError::Impossible { reason, nearest });
            };
            node.disks.push(new_disk());
            disk_nodes.push((address.clone(), node.disks.len() as u32));
        }
        let (scheduler, link_bits_per_second) = (nodes[0].1.scheduler, self.workstation.link.bits_per_second());
        let free_ids = (1..).filter(|&id| status.nodes.iter().all(|node| node.id != id));
        for (number, node_id) in (1..=self.nodes).zip(free_ids) {
            let disks = (0..self.node_disks).map(|_| new_disk()).collect();
            let report = ReportNodeRequest { node_id, scheduler, link_bits_per_second, disks, ..Default::default() };
            nodes.push((format!("new-{number}"), report));
        }
        Ok(disk_nodes)
    }

    /// The capacity of `nodes`, and the fraction of the library that each disk has a copy of.
    fn capacity(
        &self,
        mut nodes: Nodes,
        status: &GetStatusResponse,
        copies: f64,
        headroom: Headroom,
    ) -> Result<(Capacity, HashMap<u32, f64>), PlanError> {
        let mut model = Model::new(headroom, DEFAULT_CUSHION_SLOTS);
        nodes.iter().for_each(|(address, report)| model.copy_node(address, report.clone(), 0.0));
        let (disks, block_bytes) = (count_disks(&nodes), self.block_bytes);
        let blocks = (u64::from(disks) * DISK_BLOCKS).max(LEAST_BLOCKS);
        let (storage, mut rng) = (Storage { shape: Shape::RANDOM, copies, block_bytes }, StdRng::seed_from_u64(0));
        let title = model.store(storage, blocks * u64::from(block_bytes), &mut rng, 0.0)?;
        let mut shares = HashMap::<u32, f64>::new();
        for &disk_id in title.blocks().iter().flat_map(|block| &block.disk_ids) {
            *shares.entry(disk_id).or_default() += 1.0 / blocks as f64;
        }

        let (mapped, mut space_bytes) = (mapped_bytes(status), f64::INFINITY);
        for (address, report) in &mut nodes {
            for disk in &mut report.disks {
                let disk_space = disk.capacity_bytes as f64 / shares.get(&disk.disk_id).unwrap_or(&0.0);
                space_bytes = space_bytes.min(disk_space);
                // A new disk fills from its rim. An old one's remaining blocks stay where they are.
                if !mapped.contains_key(&disk.disk_id) {
                    disk.profile = Some(self.drive.profile_filled(stored_bytes(status) / disk_space));
                }
            }
            model.copy_node(address, report.clone(), 0.0);
        }
        let storage_viewers = model.status(&title, self.rate, 0.0).room;
        status.gateways.iter().for_each(|gateway| model.add_gateway(gateway.clone(), 0.0));
        let streams = model.status(&title, self.rate, 0.0);
        let (viewers, limited_by, has_headroom) = (streams.room, streams.limited_by, streams.headroom);
        let nodes = nodes.len() as u32;
        Ok((Capacity { nodes, disks, copies, viewers, limited_by, storage_viewers, has_headroom, space_bytes }, shares))
    }
}

/// A node with those of its disks that work and are to stay, as if they were empty and idle.
fn working(status: &GetStatusResponse, node: &NodeStatus) -> Option<(String, ReportNodeRequest)> {
    let staying = status.disks.iter().filter(|disk| !matches!(disk.role(), DiskRole::Draining | DiskRole::Drained));
    let reports = staying.filter(|disk| disk.node_id == node.id).filter_map(|disk| disk.report.clone());
    let up = reports.filter(|report| report.state() == DiskState::Up);
    let report = ReportNodeRequest {
        node_id: node.id,
        scheduler: node.scheduler,
        link_bits_per_second: node.link_bits_per_second,
        disks: up.map(|report| DiskReport { used_bytes: 0, queue: None, ..report }).collect(),
        ..Default::default()
    };
    (!report.disks.is_empty()).then(|| (node.address.clone(), report))
}

fn count_disks(nodes: &Nodes) -> u32 {
    nodes.iter().map(|(_, node)| node.disks.len() as u32).sum()
}

/// The bytes that the catalogue places on each disk of the cluster, by disk id.
fn mapped_bytes(status: &GetStatusResponse) -> HashMap<u32, f64> {
    status.disks.iter().filter_map(|disk| Some((disk.report.as_ref()?.disk_id, disk.mapped_bytes as f64))).collect()
}

/// The sizes of all that the disks must hold, counting one copy.
fn stored_bytes(status: &GetStatusResponse) -> f64 {
    (status.object_bytes + status.old_bytes) as f64
}

fn copies(status: &GetStatusResponse, disks: u32) -> f64 {
    let mapped: f64 = status.disks.iter().map(|disk| disk.mapped_bytes as f64).sum();
    let stored = (mapped / stored_bytes(status) * COPY_STEPS).round() / COPY_STEPS;
    let copies = if stored.is_finite() && stored >= 1.0 { stored } else { DEFAULT_COPIES.into() };
    copies.min(disks.min(MAX_COPIES).into())
}
