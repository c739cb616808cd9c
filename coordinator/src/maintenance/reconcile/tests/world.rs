//! A maintenance, a catalogue and model disks in virtual time. Every operation is checked against the rules of safety.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::ControlFlow,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId},
    timing::{MOVE_GRACE, NODE_SILENCE},
    v1::*,
};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{
    BLOCK,
    disks::{ModelDisk, outcome_of, sources_of},
};
use crate::{
    catalogue::{
        command::{Change, DrainDisks},
        groups::Group,
        requests,
        tests::{TestCatalogue, block, registration, relayout},
    },
    fleet::{Fleet, Registry, tests::node_report},
    layout::{Policy, Shape, default_copies},
    maintenance::{
        Action, Done, Maintenance, Operation, Progress,
        reconcile::map::{self, Entry, FIRST_BLOCK, Finder, Found, Walked},
    },
    placement::{self, Batch},
};

pub(super) const REPAIR_AFTER: Duration = Duration::from_secs(60);
/// The time that a block takes a disk, read or written.
pub(super) const BLOCK_TIME: Duration = Duration::from_millis(25);
const TICK: Duration = Duration::from_millis(100);

/// The term and the id under which an operation is answered.
type ReplyTo = (u64, u64);

/// A copy that was written.
pub(super) struct Copied {
    pub(super) block: BlockId,
    pub(super) from: u32,
    pub(super) to: u32,
    pub(super) is_repair: bool,
    pub(super) at: Instant,
}

pub(super) struct World {
    pub(super) bench: TestCatalogue,
    pub(super) disks: BTreeMap<u32, ModelDisk>,
    pub(super) fleet: Fleet,
    pub(super) now: Instant,
    pub(super) rng: StdRng,
    pub(super) progress: Progress,
    pub(super) copied: Vec<Copied>,
    /// The chance that an operation is reported as failed, although it may take effect much later.
    pub(super) timeout_chance: f64,
    pub(super) refused_operations: u32,
    maintenance: Maintenance,
    term: u64,
    asked: u64,
    /// By arrival and a serial number.
    in_transit: BTreeMap<(Instant, u64), (Action, Option<ReplyTo>)>,
    sent: u64,
    unmapped_at: BTreeMap<(BlockId, u32), Instant>,
}

impl World {
    /// Nodes with disks of these capacities in blocks. Nodes and disks are each numbered from 1.
    pub(super) fn new(seed: u64, nodes: &[&[u64]]) -> Self {
        let (bench, now) = (TestCatalogue::with_nodes(&[]), Instant::now());
        let mut world = Self {
            maintenance: Maintenance::new(&bench.kv, 1, REPAIR_AFTER).unwrap(),
            bench,
            disks: BTreeMap::new(),
            fleet: Fleet::new(now),
            now,
            rng: StdRng::seed_from_u64(seed),
            progress: Progress::unknown(),
            copied: Vec::new(),
            timeout_chance: 0.0,
            refused_operations: 0,
            term: 1,
            asked: 0,
            in_transit: BTreeMap::new(),
            sent: 0,
            unmapped_at: BTreeMap::new(),
        };
        (1..).zip(nodes).for_each(|(node_id, disks)| world.add_disks(node_id, "", disks));
        world.settle();
        world
    }

    pub(super) fn add_disks(&mut self, node_id: u64, domain: &str, capacities: &[u64]) {
        let labels: Vec<_> = capacities.iter().map(|_| (self.rng.random(), 0)).collect();
        let request = RegisterNodeRequest { domain: domain.into(), ..registration(node_id, "node:1", &labels) };
        for (disk_id, blocks) in
            self.bench.run(requests::register_node(request)).unwrap().disk_ids.iter().zip(capacities)
        {
            self.disks.insert(*disk_id, ModelDisk::new(node_id, blocks * u64::from(BLOCK), self.now));
        }
        self.report();
    }

    pub(super) fn disk(&mut self, disk_id: u32) -> &mut ModelDisk {
        self.disks.get_mut(&disk_id).unwrap()
    }

    /// A disk that comes up has been opened anew.
    pub(super) fn set_state(&mut self, disk_ids: &[u32], state: DiskState) {
        for &disk_id in disk_ids {
            let disk = self.disk(disk_id);
            (disk.state, disk.opening_id) = (state, disk.opening_id + u64::from(state == DiskState::Up));
        }
    }

    /// Stores an object as a client would, with the default copies.
    pub(super) fn put(&mut self, key: &str, blocks: u32, block_bytes: u32) -> BlobId {
        self.report();
        let layout = Policy::random(default_copies(self.fleet.active_disks()));
        let demand = Batch::new(layout, BlobId(self.next_title()), blocks, block_bytes);
        let places = placement::place(demand, &self.fleet, self.now, &mut self.rng).unwrap();
        let record = |disks: &Vec<DiskId>| block(block_bytes, &disks.iter().map(|id| id.0).collect::<Vec<_>>());
        let records: Vec<_> = places.iter().map(record).collect();
        let blob = BlobId(self.bench.put(key, &records));
        for (BlockRecord { length, checksum, disk_ids }, index) in records.into_iter().zip(0..) {
            let summary = BlockSummary { name: Some(BlockId { blob, index }.into()), length, checksum };
            disk_ids.into_iter().for_each(|disk_id| self.disk(disk_id).store(summary));
        }
        blob
    }

    /// A number that differs for each object that is stored, so that each gets copysets of its own.
    fn next_title(&self) -> u64 {
        crate::catalogue::queries::totals(&self.bench.kv).unwrap().objects
    }

    pub(super) fn put_films(&mut self, count: u32, blocks: u32) -> Vec<BlobId> {
        (0..count).map(|number| self.put(&format!("film {number}"), blocks, BLOCK)).collect()
    }

    pub(super) fn change(&mut self, change: Change) {
        self.bench.run(Ok(change)).unwrap();
    }

    pub(super) fn drain(&mut self, disk_ids: &[u32], cancel: bool) {
        self.change(Change::DrainDisks(DrainDisks { disk_ids: disk_ids.to_vec(), cancel }));
    }

    pub(super) fn set_copies(&mut self, key: &str, copies: f64) {
        self.change(relayout(&self.bench.kv, key, None, copies, self.disks.len()).unwrap());
    }

    pub(super) fn relayout(&mut self, key: &str, shape: Shape, copies: f64) {
        self.change(relayout(&self.bench.kv, key, Some(shape), copies, self.disks.len()).unwrap());
    }

    /// The old leader's operations are still on their way.
    pub(super) fn elect(&mut self) {
        self.term += 1;
        self.maintenance = Maintenance::new(&self.bench.kv, self.term, REPAIR_AFTER).unwrap();
        self.fleet = Fleet::new(self.now);
    }

    pub(super) fn pass(&mut self, time: Duration) {
        (0..time.as_millis() / TICK.as_millis()).for_each(|_| self.tick());
    }

    /// Does what `capstan wait` does.
    pub(super) fn wait(&mut self) -> Result<(), String> {
        self.pass(NODE_SILENCE);
        self.asked += 1;
        for _ in 0..3000 {
            self.tick();
            match &self.progress {
                progress if progress.answers < self.asked => {}
                Progress { is_settled: true, .. } => return Ok(()),
                Progress { obstacle: Some(obstacle), .. } => return Err(obstacle.clone()),
                _ => {}
            }
        }
        panic!("maintenance does not end: {:#?}", self.progress);
    }

    /// Waits, and checks that the working disks then hold exactly what the map says, all of it sound.
    pub(super) fn settle(&mut self) {
        assert_eq!(self.wait(), Ok(()));
        let map = self.map();
        for (disk_id, disk) in self.disks.iter().filter(|(_, disk)| disk.state == DiskState::Up) {
            let mapped = map.iter().filter(|(_, holders)| holders.contains(disk_id)).map(|(block, _)| block);
            // A deleted object's copies stay, since nothing here frees them.
            let is_live = |block: &&BlockId| map.contains_key(&BlockId { index: 0, ..**block });
            assert!(mapped.eq(disk.copies.keys().filter(is_live)), "disk {disk_id}");
            assert!(disk.copies.values().all(|copy| !copy.damaged), "disk {disk_id}");
        }
        assert_eq!(self.progress.status.pending_blocks, 0);
    }

    pub(super) fn map(&self) -> BTreeMap<BlockId, Vec<u32>> {
        let (mut map, mut cursor) = (BTreeMap::new(), FIRST_BLOCK);
        let mut note = |entry: Entry| {
            map.insert(entry.id, entry.block.disk_ids.to_vec());
            ControlFlow::Continue(())
        };
        while map::walk(&self.bench.kv, &mut cursor, &mut note).unwrap() != Walked::ToTheEnd {}
        map
    }

    pub(super) fn groups(&self) -> Vec<Group> {
        let (mut groups, mut cursor) = (Vec::new(), FIRST_BLOCK);
        let mut note = |entry: Entry| {
            groups.extend(entry.group.filter(|group| group.members[0].id == entry.id).cloned());
            ControlFlow::Continue(())
        };
        while map::walk(&self.bench.kv, &mut cursor, &mut note).unwrap() != Walked::ToTheEnd {}
        groups
    }

    /// For each block, the nodes whose working disks the map puts it on.
    pub(super) fn nodes_of_blocks(&self) -> impl Iterator<Item = (BlockId, BTreeSet<u64>)> {
        self.map().into_iter().map(|(block, holders)| {
            let disks = holders.iter().map(|disk_id| &self.disks[disk_id]);
            (block, disks.filter(|disk| disk.state == DiskState::Up).map(|disk| disk.node_id).collect())
        })
    }

    fn holders(&self, block: BlockId) -> Option<Vec<u32>> {
        match Finder::default().find(&self.bench.kv, block).unwrap() {
            Found::Current(entry) => Some(entry.block.disk_ids.to_vec()),
            _ => None,
        }
    }

    fn report(&mut self) {
        self.fleet.load(Registry::read(&self.bench.kv).unwrap());
        for (&disk_id, disk) in self.disks.iter().filter(|(_, disk)| disk.state != DiskState::Down) {
            self.fleet.report(node_report(disk.node_id, vec![disk.report(disk_id)]), self.now).unwrap();
        }
    }

    pub(super) fn tick(&mut self) {
        self.now += TICK;
        while let Some(first) = self.in_transit.first_entry().filter(|first| first.key().0 <= self.now) {
            let (action, reply_to) = first.remove();
            let answer = self.carry_out(action);
            self.refused_operations +=
                u32::from(answer.as_ref().is_err_and(|failure| failure.reason == Reason::Conflict));
            if let Some((_, id)) = reply_to.filter(|&(term, _)| term == self.term) {
                self.maintenance.finish(id, answer, self.now);
            }
        }
        self.report();
        self.maintenance.ask(self.asked);
        self.maintenance.observe(&self.fleet, self.now);
        for _ in 0..100 {
            let operations = self.maintenance.step(&self.bench.kv, self.now, &mut self.rng).unwrap();
            operations.into_iter().for_each(|operation| self.send(operation));
            if !self.maintenance.has_more_work() {
                break;
            }
        }
        assert!(!self.maintenance.has_more_work(), "maintenance never rests");
        self.progress = self.maintenance.progress(&self.bench.kv, self.now).unwrap();
    }

    fn send(&mut self, Operation { id, action }: Operation) {
        let (now, mut arrival, mut reply_to) = (self.now, self.now, Some((self.term, id)));
        if let Action::Copy(_, request) = &action {
            // The source reads it when it is free, and then the destination writes it.
            let first = request.sources.first().map(|source| vec![source.disk_id]);
            let sources = first.unwrap_or_else(|| sources_of(request, &self.disks).unwrap_or_default());
            for disk_ids in [sources, vec![request.disk_id]] {
                arrival += BLOCK_TIME;
                for disk_id in disk_ids {
                    let disk = self.disk(disk_id);
                    disk.busy_until = disk.busy_until.max(now) + BLOCK_TIME;
                    arrival = arrival.max(disk.busy_until);
                }
            }
        }
        if self.rng.random_bool(self.timeout_chance) {
            self.maintenance.finish(id, Err(Failure::unavailable("no answer")), self.now);
            (arrival, reply_to) = (arrival + Duration::from_millis(self.rng.random_range(0..20_000)), None);
        }
        self.sent += 1;
        self.in_transit.insert((arrival, self.sent), (action, reply_to));
    }

    fn carry_out(&mut self, action: Action) -> Result<Done, Failure> {
        match action {
            Action::List(_, request) => self.disks[&request.disk_id].list(request).map(Done::List),
            Action::Copy(_, request) => self.copy(request),
            Action::Drop(_, DropBlocksRequest { fence, disk_id, blocks }) => {
                self.disk(disk_id).admit(fence, true)?;
                for block in blocks.into_iter().map(BlockId::from) {
                    assert!(self.holders(block).is_none_or(|holders| !holders.contains(&disk_id)), "{block} is wanted");
                    let had_it = self.disk(disk_id).copies.remove(&block).is_some();
                    let left_at = self.unmapped_at.get(&(block, disk_id)).filter(|_| had_it);
                    assert!(left_at.is_none_or(|&at| self.now >= at + MOVE_GRACE), "{block} was dropped too soon");
                }
                Ok(Done::Drop)
            }
            Action::Commit(change) => {
                let Change::Remap(remap) = &*change else { panic!("maintenance only remaps") };
                let moves = remap.relocations.iter().chain(remap.regroupings.iter().flat_map(|it| &it.relocations));
                let blocks = moves.map(|moved| BlockId { blob: BlobId(moved.blob_id), index: moved.index });
                let before: Vec<_> = blocks.filter_map(|block| Some((block, self.holders(block)?))).collect();
                self.change(*change);
                for (block, old) in before {
                    let new = self.holders(block).unwrap_or_default();
                    for disk_id in new.iter().filter(|disk_id| !old.contains(disk_id)) {
                        assert!(
                            self.disks[disk_id].copies.contains_key(&block),
                            "{block} was mapped before it was copied"
                        );
                    }
                    let vacated = old.into_iter().filter(|disk_id| !new.contains(disk_id));
                    self.unmapped_at.extend(vacated.map(|disk_id| ((block, disk_id), self.now)));
                }
                Ok(Done::Commit)
            }
        }
    }

    fn copy(&mut self, request: CopyBlockRequest) -> Result<Done, Failure> {
        let ((summary, response), to) = (outcome_of(&request), request.disk_id);
        let block = summary.name.unwrap().into();
        self.disk(to).admit(request.fence, false)?;
        self.disk(to).refusal.clone().map_or(Ok(()), Err)?;
        if self.disks[&to].has_sound(block) {
            return Ok(Done::Copy(CopyBlockResponse { copied_bytes: 0, ..response }));
        }
        let from = sources_of(&request, &self.disks)?[0];
        self.disk(to).store(summary);
        assert!(self.disks[&to].used_bytes() <= self.disks[&to].capacity_bytes);
        self.copied.push(Copied { block, from, to, is_repair: request.repair, at: self.now });
        Ok(Done::Copy(response))
    }
}
