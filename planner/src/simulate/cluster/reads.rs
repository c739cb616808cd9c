//! A read's way from its client, by the leader's router, to a disk's queue.

use capstan_proto::{
    limits::MAX_ROUTE_READS,
    timing::{GATHERING, READ_SILENCE},
    units::BitRate,
    v1::{Priority, ReadChoice},
};
use capstan_scheduler::{Class, Request};

use super::{World, events::Event, play::Piece, viewers::seat_of};

impl World<'_> {
    pub(super) fn dispatch(&mut self, piece: Piece, is_matched: bool) {
        if !is_matched {
            return self.route(piece.id, false);
        }
        self.gathered.push(piece.id);
        if piece.class == Class::Start || self.gathered.len() == MAX_ROUTE_READS {
            self.agenda.add(self.now, Event::Match);
        } else if self.gathered.len() == 1 {
            self.agenda.add(self.now + GATHERING.as_secs_f64(), Event::Match);
        }
    }

    /// Sends a read to the best copy, or on a retry to the best that works. With none its viewer is lost.
    pub(super) fn route(&mut self, id: u64, is_retry: bool) {
        let Some(mut read) = self.choice(id) else { return };
        read.disk_ids.retain(|&disk| !is_retry || self.disks[disk as usize - 1].works());
        match read.disk_ids[..] {
            [] => {
                self.outcome.failed += 1;
                self.leave(seat_of(id));
            }
            [only] => self.submit(id, only - 1),
            _ => {
                let best = self.leader.route(&read, self.now).disk_ids[0];
                self.submit(id, best - 1);
            }
        }
    }

    pub(super) fn match_gathered(&mut self) {
        let gathered = std::mem::take(&mut self.gathered);
        let (ids, reads): (Vec<_>, Vec<_>) = gathered.into_iter().filter_map(|id| Some((id, self.choice(id)?))).unzip();
        for (id, route) in ids.into_iter().zip(self.leader.route_together(&reads, self.now)) {
            self.submit(id, route.disk_ids[0] - 1);
        }
    }

    /// Has the reads that wait at a disk which has just stopped try another copy.
    pub(super) fn abandon_lost_reads(&mut self) {
        let pieces = self.seats.iter_mut().flatten().flat_map(|viewer| &mut viewer.play.pieces);
        for piece in pieces.filter(|piece| !piece.has_arrived) {
            if piece.disk.take_if(|disk| !self.disks[*disk as usize].works()).is_some() {
                self.agenda.add(self.now + READ_SILENCE.as_secs_f64(), Event::Retry(piece.id));
            }
        }
    }

    /// `None` if the read is no longer wanted.
    fn choice(&self, id: u64) -> Option<ReadChoice> {
        let viewer = self.seats[seat_of(id) as usize].as_ref()?;
        let piece = viewer.play.pieces.iter().rfind(|piece| piece.id == id)?;
        let first = piece.class == Class::Start;
        let priority = Priority { due_ms: if first { 0 } else { ((piece.deadline - self.now) * 1e3) as u32 }, first };
        Some(ReadChoice {
            disk_ids: self.shelves.all[viewer.shelf].title.blocks()[piece.block].disk_ids.clone(),
            length: piece.bytes,
            bulk: false,
            priority: viewer.play.lease.matched.then_some(priority),
        })
    }

    fn submit(&mut self, id: u64, disk: u32) {
        let Some(viewer) = &mut self.seats[seat_of(id) as usize] else { return };
        let Some(piece) = viewer.play.pieces.iter_mut().rfind(|piece| piece.id == id) else { return };
        let (shelf, target, lease) = (&self.shelves.all[viewer.shelf], &self.disks[disk as usize], viewer.play.lease);
        if !target.works() {
            return self.agenda.add(self.now + READ_SILENCE.as_secs_f64(), Event::Retry(id));
        }
        let (block, plain) = (shelf.title.block_id(piece.block), shelf.position(piece.offset));
        let Some(position) = self.scenario.hardware.platter.position(block, plain, true, &target.scheduler) else {
            return self.agenda.add(self.now, Event::Recalled(id));
        };
        piece.disk = Some(disk);
        let mut request = Request::new(id, piece.class, piece.deadline, position, piece.bytes);
        request.lease_id = lease.id;
        request.rate = BitRate::from_bits_per_second(lease.bits_per_second.div_ceil(lease.lanes.into()));
        self.enqueue(disk, request);
    }
}
