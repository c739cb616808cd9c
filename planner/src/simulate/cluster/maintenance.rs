//! Failures and growth, and the copying that follows them.
//!
//! The leader's placement says where blocks belong, and each disk's scheduler says when it has time for them. The order
//! of the copies is simpler than a cluster's: title by title, the most popular first.

use capstan_proto::{timing::NODE_SILENCE, v1::ReadChoice};
use capstan_scheduler::{Class, Request};

use super::{
    Incident,
    events::Event,
    state::{Job, Maintenance, World},
};

/// The copies that are in progress at once, for each disk of the cluster.
const COPIES_PER_DISK: usize = 2;

impl Maintenance {
    pub(super) fn unfinished_titles(&self) -> usize {
        self.unchecked.len() + self.damaged.len() + self.moving.keys().filter(|it| !self.damaged.contains(it)).count()
    }
}

impl World<'_> {
    pub(super) fn apply_incident(&mut self, incident: Incident) {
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
        for (id, (disk, _)) in std::mem::take(&mut self.maintenance).running {
            self.disks[disk as usize].scheduler.cancel(id);
        }
        self.maintenance.unchecked = 0..self.titles.all.len();
        self.events.add(survey_at, Event::Reconcile);
    }

    /// Starts copies up to the limit, unless a lost disk is still within the time that it is waited for.
    pub(super) fn copy(&mut self) {
        if self.disks.iter().filter_map(|disk| disk.lost_at).any(|lost_at| self.now < lost_at + self.time_limit()) {
            return;
        }
        while self.maintenance.running.len() < COPIES_PER_DISK * self.disks.len() {
            if let Some(job) = self.maintenance.waiting.pop_front() {
                let block = &self.titles.all[job.rank].title.blocks()[job.block];
                let disk_ids =
                    block.disk_ids.iter().copied().filter(|&id| self.disks[id as usize - 1].works()).collect();
                let read = ReadChoice { disk_ids, length: block.bytes, bulk: true, priority: None };
                let source = self.leader.route(&read, self.now).disk_ids[0] - 1;
                self.submit_copy(source, job);
            } else if let Some(rank) = self.maintenance.unchecked.next() {
                self.plan_copies(rank);
            } else {
                return;
            }
        }
    }

    /// Moves a copy on when its disk operation ends. A read is followed by the write, and a title's last write
    /// publishes its new placement.
    pub(super) fn advance_copy(&mut self, id: u64) {
        let Some((disk, job)) = self.maintenance.running.remove(&id) else { return };
        if disk != job.target {
            return self.submit_copy(job.target, job);
        }
        let stored = &mut self.titles.all[job.rank];
        self.outcome.copied_bytes += u64::from(stored.title.blocks()[job.block].bytes);
        if let Some((title, lacking)) = self.maintenance.moving.remove(&job.rank) {
            if lacking > 1 {
                self.maintenance.moving.insert(job.rank, (title, lacking - 1));
            } else {
                self.leader.publish(&title);
                stored.title = title;
            }
        }
        self.copy();
    }

    /// How long a lost disk is waited for. It cannot be given up before the leader has noticed its silence.
    fn time_limit(&self) -> f64 {
        self.scenario.repair_after_seconds.max(2.0 * NODE_SILENCE.as_secs_f64())
    }

    fn plan_copies(&mut self, rank: usize) {
        let gone: Vec<_> = (1..).zip(&self.disks).filter(|(_, disk)| !disk.works()).map(|(id, _)| id).collect();
        let old = &self.titles.all[rank].title;
        // With too few disks left for its copies, a title stays as it is.
        let repaired = self.leader.place_again(old, &gone, &mut self.rng, self.now);
        let blocks = repaired.as_ref().unwrap_or(old).blocks();
        if blocks.iter().flat_map(|block| &block.disk_ids).any(|id| gone.contains(id)) {
            self.maintenance.damaged.insert(rank);
        }
        let Ok(new) = repaired else { return };
        for (block, (old, new)) in old.blocks().iter().zip(new.blocks()).enumerate() {
            let class =
                if old.disk_ids.iter().any(|id| gone.contains(id)) { Class::Repair } else { Class::Maintenance };
            let targets = new.disk_ids.iter().filter(|id| !old.disk_ids.contains(id));
            self.maintenance.waiting.extend(targets.map(|id| Job { rank, block, target: id - 1, class }));
        }
        if !self.maintenance.waiting.is_empty() {
            self.maintenance.moving.insert(rank, (new, self.maintenance.waiting.len()));
        }
    }

    fn submit_copy(&mut self, disk: u32, job: Job) {
        let (id, stored) = (self.new_id(), &self.titles.all[job.rank]);
        let (block, scheduler) = (&stored.title.blocks()[job.block], &self.disks[disk as usize].scheduler);
        let (name, plain) = (stored.title.block_id(job.block), stored.position(block.offset));
        let position = self.scenario.hardware.platter.position(name, plain, false, scheduler).unwrap_or(plain);
        // These ids count down from the top, so that they differ from those of viewers' reads.
        let request = Request::new(u64::MAX - id, job.class, 0.0, position, block.bytes);
        self.maintenance.running.insert(request.id, (disk, job));
        self.enqueue(disk, request);
    }
}
