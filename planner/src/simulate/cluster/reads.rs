//! Takes a simulated read from its client, through the leader's router, to a disk's queue.

use capstan_proto::{
    limits::MAX_ROUTE_READS,
    timing::{GATHERING, READ_SILENCE},
    units::BitRate,
    v1::{Priority, ReadChoice},
};
use capstan_scheduler::{Class, Request};

use super::{
    events::Event,
    play::Read,
    state::{World, viewer_of},
};

impl World<'_> {
    /// Holds a chunked title's read, so that the leader can match it to a disk together with others.
    pub(super) fn gather(&mut self, read: Read) {
        self.gathered.push(read.id);
        if read.class == Class::Start || self.gathered.len() == MAX_ROUTE_READS {
            self.events.add(self.now, Event::Match);
        } else if self.gathered.len() == 1 {
            self.events.add(self.now + GATHERING.as_secs_f64(), Event::Match);
        }
    }

    /// Sends a read to the best copy, or on a retry to the best that works. Returns false if there is no such copy.
    pub(super) fn route(&mut self, id: u64, is_retry: bool) -> bool {
        let Some(mut read) = self.choice(id) else { return true };
        read.disk_ids.retain(|&disk| !is_retry || self.disks[disk as usize - 1].works());
        let best = match read.disk_ids[..] {
            [] => return false,
            [only] => only,
            _ => self.leader.route(&read, self.now).disk_ids[0],
        };
        self.submit(id, best - 1);
        true
    }

    pub(super) fn match_gathered(&mut self) {
        let gathered = std::mem::take(&mut self.gathered);
        let (ids, reads): (Vec<_>, Vec<_>) = gathered.into_iter().filter_map(|id| Some((id, self.choice(id)?))).unzip();
        for (id, route) in ids.into_iter().zip(self.leader.route_together(&reads, self.now)) {
            self.submit(id, route.disk_ids[0] - 1);
        }
    }

    /// Schedules a retry for each read that was waiting at a disk which has just been lost.
    pub(super) fn abandon_lost_reads(&mut self) {
        let reads = self.viewers.iter_mut().flatten().flat_map(|viewer| &mut viewer.play.reads);
        for read in reads.filter(|read| !read.has_arrived) {
            if read.disk.take_if(|disk| !self.disks[*disk as usize].works()).is_some() {
                self.events.add(self.now + READ_SILENCE.as_secs_f64(), Event::Retry(read.id));
            }
        }
    }

    /// What the router is asked about a read, or `None` if the read is no longer wanted.
    fn choice(&self, id: u64) -> Option<ReadChoice> {
        let viewer = self.viewers[viewer_of(id) as usize].as_ref()?;
        let read = viewer.play.reads.iter().rfind(|read| read.id == id)?;
        let first = read.class == Class::Start;
        let priority = Priority { due_ms: if first { 0 } else { ((read.deadline - self.now) * 1e3) as u32 }, first };
        Some(ReadChoice {
            disk_ids: self.titles.all[viewer.rank].title.blocks()[read.block].disk_ids.clone(),
            length: read.bytes,
            bulk: false,
            priority: viewer.play.lease.matched.then_some(priority),
        })
    }

    fn submit(&mut self, id: u64, disk: u32) {
        let Some(viewer) = &mut self.viewers[viewer_of(id) as usize] else { return };
        let Some(read) = viewer.play.reads.iter_mut().rfind(|read| read.id == id) else { return };
        let (stored, target, lease) = (&self.titles.all[viewer.rank], &self.disks[disk as usize], viewer.play.lease);
        if !target.works() {
            return self.events.add(self.now + READ_SILENCE.as_secs_f64(), Event::Retry(id));
        }
        let (block, plain) = (stored.title.block_id(read.block), stored.position(read.offset));
        let Some(position) = self.scenario.hardware.platter.position(block, plain, true, &target.scheduler) else {
            return self.events.add(self.now, Event::ReadFromMemory(id));
        };
        read.disk = Some(disk);
        let mut request = Request::new(id, read.class, read.deadline, position, read.bytes);
        request.lease_id = lease.id;
        request.rate = BitRate::from_bits_per_second(lease.bits_per_second.div_ceil(lease.lanes.into()));
        self.enqueue(disk, request);
    }
}
