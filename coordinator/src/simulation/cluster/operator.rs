//! The operator, who adds, drains and removes disks, and changes objects' copies and layouts.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use capstan_proto::{
    failure::Failure,
    ids::DiskId,
    limits::DEFAULT_BLOCK_BYTES,
    v1::{CreateBucketRequest, DiskState},
};
use rand::{Rng, seq::IteratorRandom};

use super::{CLIENTS, Cluster, Proposer, TIMEOUT, clients::Client};
use crate::{
    catalogue::{
        command::{Change, DrainDisks, Reply},
        requests,
        tests::{BUCKET, registration, relayout},
    },
    fleet::Registry,
    layout::Shape,
    maintenance::{
        reconcile::tests::disks::ModelDisk,
        safety::{self, StoredData},
    },
    simulation::{Outcome, workload::Phase},
};

const FIRST_NODES: u64 = 4;
const MOST_NODES: u64 = 6;
const MOST_DISKS: usize = 8;
/// This many nodes are always kept, since an object may need this many copies on different nodes.
const LEAST_NODES: usize = 3;
/// The widest group that so few nodes can hold.
pub(super) const PARITY: Shape = Shape::parity(2, 1);

/// A change that is repeated until it is answered.
struct Request {
    change: Change,
    /// The node and capacity of the new disk, if the change registers one.
    disk: Option<(u64, u64)>,
    due: Instant,
}

#[derive(Default)]
pub(super) struct Operator {
    requests: BTreeMap<u64, Request>,
    /// The disks that cannot be counted on to stay, because they were destroyed or may be draining.
    expendable: BTreeSet<u32>,
    pub(super) is_founded: bool,
    /// Whether the final disk has been added. That follows all changes to objects, so the run must end in balance.
    has_closed: bool,
}

impl Operator {
    pub(super) fn is_done(&self) -> bool {
        self.has_closed && self.requests.is_empty()
    }
}

impl Cluster {
    pub(super) fn found(&mut self) {
        let change = requests::create_bucket(
            CreateBucketRequest { request_id: 1, name: BUCKET.into(), public: false, ..Default::default() },
            0,
        );
        self.operator.requests.insert(1, Request { change: change.unwrap(), disk: None, due: self.now });
        self.operator.requests.insert(2, Request { change: Change::RunDeferred(()), disk: None, due: self.now });
        (1..=FIRST_NODES).for_each(|node_id| self.register(node_id));
    }

    fn register(&mut self, node_id: u64) {
        let label_id = self.random.random();
        let capacity_bytes = self.random.random_range(400..800) * u64::from(DEFAULT_BLOCK_BYTES);
        let mut request = registration(node_id, "node:1", &[(label_id, 0)]);
        request.disks[0].capacity_bytes = capacity_bytes;
        let (change, disk) = (requests::register_node(request).unwrap(), Some((node_id, capacity_bytes)));
        self.operator.requests.insert(label_id, Request { change, disk, due: self.now });
    }

    /// Adds a disk to a new node or to an existing node.
    pub(super) fn add_disk(&mut self) {
        if self.nodes.disks.len() + self.operator.requests.len() < MOST_DISKS {
            let node_id = self.random.random_range(1..=MOST_NODES);
            self.register(node_id);
        }
    }

    pub(super) fn operate(&mut self, term: u64) {
        let is_over = self.phase == Phase::Healed && self.clients.iter().all(Client::is_resting);
        if is_over && !std::mem::replace(&mut self.operator.has_closed, true) {
            self.register(MOST_NODES + 1);
        }
        let mut due = Vec::new();
        for (&id, request) in self.operator.requests.iter_mut().filter(|(_, request)| request.due <= self.now) {
            request.due = self.now + TIMEOUT;
            due.push((id, request.change.clone()));
        }
        due.into_iter().for_each(|(id, change)| self.request(term, change, Proposer::Operator { id }));
        if self.random.random_ratio(1, 8) {
            self.remove_a_disk(term);
        }
    }

    pub(super) fn answer_operator(&mut self, id: u64, reply: Result<Reply, Failure>) -> Outcome {
        let reply = reply.map_err(|refusal| format!("the operator was refused: {refusal}"))?;
        if let Some((node_id, capacity_bytes)) = self.operator.requests.remove(&id).and_then(|request| request.disk) {
            let mut disk = ModelDisk::new(node_id, capacity_bytes, self.now);
            if self.nodes.rebooting.contains_key(&node_id) {
                disk.state = DiskState::Down;
            }
            self.nodes.disks.insert(reply.disk_ids[0], disk);
            for leader in self.leaders.values_mut() {
                leader.fleet.load(leader.store.read(Registry::read).unwrap());
            }
        }
        self.operator.is_founded |= self.operator.requests.is_empty();
        Ok(())
    }

    /// Marks a disk as one that may be destroyed or drained. Returns false instead if too few nodes would be left.
    pub(super) fn mark_expendable(&mut self, disk_id: u32) -> bool {
        let others = self.nodes.living().filter(|(id, _)| *id != disk_id && !self.operator.expendable.contains(id));
        let can_go = others.map(|(_, disk)| disk.node_id).collect::<BTreeSet<_>>().len() >= LEAST_NODES;
        self.operator.expendable.extend(can_go.then_some(disk_id));
        can_go
    }

    pub(super) fn drain(&mut self, disk_id: u32) {
        let Some(term) = self.find_leader() else { return };
        let leader = &self.leaders[&term];
        let cancel = leader.fleet.disk(DiskId(disk_id)).is_some_and(|disk| disk.is_draining);
        let stock = leader.store.read(StoredData::read).unwrap();
        let is_allowed = safety::check_drain(&[DiskId(disk_id)].into(), &stock, &leader.fleet, self.now).is_ok();
        if cancel || is_allowed && self.mark_expendable(disk_id) {
            self.propose(term, Change::DrainDisks(DrainDisks { disk_ids: vec![disk_id], cancel }), Proposer::Nobody);
        }
    }

    pub(super) fn change_copies(&mut self) {
        let Some(term) = self.find_leader() else { return };
        let key = self.clients[self.random.random_range(0..CLIENTS)].key.clone();
        let shapes = [Shape::RANDOM, Shape::striped(2), Shape::chunked(0, 0), PARITY];
        let shape = shapes.into_iter().choose(&mut self.random);
        let copies = if shape == Some(PARITY) { 0.0 } else { self.random.random_range(2..=3).into() };
        let leader = &self.leaders[&term];
        if let Ok(change) = leader.store.read(|view| relayout(view, &key, shape, copies, leader.fleet.active_disks())) {
            self.propose(term, change, Proposer::Nobody);
        }
    }

    /// Never removes a disk by force, nor a disk that is only away for a while.
    fn remove_a_disk(&mut self, term: u64) {
        let expendable = self.operator.expendable.difference(&self.nodes.unplugged);
        let Some(&disk_id) = expendable.choose(&mut self.random) else { return };
        let leader = &self.leaders[&term];
        let checked =
            safety::check_removal(&[DiskId(disk_id)].into(), false, &leader.progress, &leader.fleet, self.now);
        if let Ok((command, _)) = checked
            && command.dead_disk_ids.iter().all(|id| self.nodes.destroyed.contains(id))
        {
            self.propose(term, Change::RemoveDisks(command), Proposer::Nobody);
        }
    }
}
