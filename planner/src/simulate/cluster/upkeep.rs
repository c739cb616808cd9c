//! Failures and growth, and the copying that follows them.
//!
//! The leader's placement says where blocks belong, and each disk's scheduler says when it has time for them. The order
//! of the copies is simpler than a cluster's: title by title, the most popular first.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use capstan_coordinator::model::Title;
use capstan_proto::{timing::NODE_SILENCE, v1::ReadChoice};
use capstan_scheduler::{Class, Request};

use super::{Incident, World, events::Event};

/// Copies under way for each disk of the cluster.
const COPIES_PER_DISK: usize = 2;

#[derive(Default)]
pub(super) struct Upkeep {
    /// The titles that have not been looked at since the cluster last changed.
    unseen: std::ops::Range<usize>,
    /// By shelf: where a title is going, and the copies that it lacks there.
    moving: BTreeMap<usize, (Title, usize)>,
    /// The shelves whose titles cannot be made whole.
    damaged: BTreeSet<usize>,
    waiting: VecDeque<Job>,
    /// By the id of the operation, with the disk that has it.
    running: BTreeMap<u64, (u32, Job)>,
}

impl Upkeep {
    pub(super) fn unfinished_titles(&self) -> usize {
        self.unseen.len() + self.damaged.len() + self.moving.keys().filter(|it| !self.damaged.contains(it)).count()
    }
}

/// One new copy of a block.
#[derive(Clone, Copy)]
struct Job {
    shelf: usize,
    block: usize,
    target: u32,
    class: Class,
}

impl World<'_> {
    pub(super) fn suffer(&mut self, incident: Incident) {
        let per_node = self.machine.disks as usize;
        let lost = match incident {
            Incident::AddNode => {
                self.add_node();
                None
            }
            Incident::LoseDisk => self.disks.iter().rposition(|disk| disk.works()).map(|disk| disk..disk + 1),
            Incident::LoseNode => self.is_node_up.iter().position(|&is_up| is_up).map(|node| {
                self.is_node_up[node] = false;
                node * per_node..(node + 1) * per_node
            }),
        };
        let survey_at = self.now + if lost.is_some() { self.time_limit() } else { 0.0 };
        lost.into_iter().flatten().for_each(|disk| _ = self.disks[disk].lost_at.get_or_insert(self.now));
        self.abandon_lost_reads();
        for (id, (disk, _)) in std::mem::take(&mut self.upkeep).running {
            self.disks[disk as usize].scheduler.cancel(id);
        }
        self.upkeep.unseen = 0..self.shelves.all.len();
        self.agenda.add(survey_at, Event::Survey);
    }

    /// Keeps copies under way, unless a lost disk is still waited for.
    pub(super) fn copy(&mut self) {
        if self.disks.iter().filter_map(|disk| disk.lost_at).any(|lost_at| self.now < lost_at + self.time_limit()) {
            return;
        }
        while self.upkeep.running.len() < COPIES_PER_DISK * self.disks.len() {
            if let Some(job) = self.upkeep.waiting.pop_front() {
                let block = &self.shelves.all[job.shelf].title.blocks()[job.block];
                let disk_ids =
                    block.disk_ids.iter().copied().filter(|&id| self.disks[id as usize - 1].works()).collect();
                let read = ReadChoice { disk_ids, length: block.bytes, bulk: true, priority: None };
                let source = self.leader.route(&read, self.now).disk_ids[0] - 1;
                self.operate(source, job);
            } else if let Some(shelf) = self.upkeep.unseen.next() {
                self.plan_copies(shelf);
            } else {
                return;
            }
        }
    }

    /// After a block has been read it is written, and after that it counts.
    pub(super) fn carry_on(&mut self, id: u64) {
        let Some((disk, job)) = self.upkeep.running.remove(&id) else { return };
        if disk != job.target {
            return self.operate(job.target, job);
        }
        let shelf = &mut self.shelves.all[job.shelf];
        self.outcome.copied_bytes += u64::from(shelf.title.blocks()[job.block].bytes);
        if let Some((title, lacking)) = self.upkeep.moving.remove(&job.shelf) {
            if lacking > 1 {
                self.upkeep.moving.insert(job.shelf, (title, lacking - 1));
            } else {
                self.leader.publish(&title);
                shelf.title = title;
            }
        }
        self.copy();
    }

    /// A disk cannot be given up before the leader has noticed its silence.
    fn time_limit(&self) -> f64 {
        self.scenario.repair_after_seconds.max(2.0 * NODE_SILENCE.as_secs_f64())
    }

    fn plan_copies(&mut self, shelf: usize) {
        let gone: Vec<_> = (1..).zip(&self.disks).filter(|(_, disk)| !disk.works()).map(|(id, _)| id).collect();
        let old = &self.shelves.all[shelf].title;
        // With too few disks left for its copies, a title stays as it is.
        let mended = self.leader.mend(old, &gone, &mut self.chance, self.now);
        let blocks = mended.as_ref().unwrap_or(old).blocks();
        if blocks.iter().flat_map(|block| &block.disk_ids).any(|id| gone.contains(id)) {
            self.upkeep.damaged.insert(shelf);
        }
        let Ok(new) = mended else { return };
        for (block, (old, new)) in old.blocks().iter().zip(new.blocks()).enumerate() {
            let class =
                if old.disk_ids.iter().any(|id| gone.contains(id)) { Class::Repair } else { Class::Maintenance };
            let targets = new.disk_ids.iter().filter(|id| !old.disk_ids.contains(id));
            self.upkeep.waiting.extend(targets.map(|id| Job { shelf, block, target: id - 1, class }));
        }
        if !self.upkeep.waiting.is_empty() {
            self.upkeep.moving.insert(shelf, (new, self.upkeep.waiting.len()));
        }
    }

    fn operate(&mut self, disk: u32, job: Job) {
        let (id, shelf) = (self.new_id(), &self.shelves.all[job.shelf]);
        let (block, scheduler) = (&shelf.title.blocks()[job.block], &self.disks[disk as usize].scheduler);
        let (name, plain) = (shelf.title.block_id(job.block), shelf.position(block.offset));
        let position = self.scenario.hardware.platter.position(name, plain, false, scheduler).unwrap_or(plain);
        // Apart from every viewer's.
        let request = Request::new(u64::MAX - id, job.class, 0.0, position, block.bytes);
        self.upkeep.running.insert(request.id, (disk, job));
        self.enqueue(disk, request);
    }
}
