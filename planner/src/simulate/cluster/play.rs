//! Models a client from one start or seek onwards: which reads it asks for, when, and whether its viewer stalls.

use std::collections::VecDeque;

use capstan_coordinator::model::Title;
use capstan_proto::{
    timing::{DELIVERY_MARGIN, PREROLL, START_TIMEOUT},
    v1::Lease,
};
use capstan_scheduler::Class;

/// Times that differ by less than this count as equal, which absorbs floating-point error.
pub(super) const INSTANT: f64 = 1e-7;

/// A start that is abandoned after this long counts as a stall. No scheduler keeps one waiting so long by design.
const STARVED_START_SECONDS: f64 = 10.0;

/// A read that has been asked for, and not yet played.
#[derive(Clone, Copy)]
pub(super) struct Read {
    pub(super) id: u64,
    pub(super) block: usize,
    pub(super) offset: u64,
    pub(super) bytes: u32,
    pub(super) class: Class,
    pub(super) deadline: f64,
    /// The disk at which the read waits, once it has been routed.
    pub(super) disk: Option<u32>,
    pub(super) has_arrived: bool,
    /// The playing time of the media before this read, and then of the read itself.
    from_seconds: f64,
    seconds: f64,
}

impl Read {
    fn end(&self) -> u64 {
        self.offset + u64::from(self.bytes)
    }
}

pub(super) enum Step {
    /// Ask for everything before this offset.
    Ask(u64),
    /// Wait until this time, which may be infinite, or until a read arrives.
    Wait(f64),
    Ended,
}

pub(super) enum Arrival {
    /// The whole opening has arrived, this long after it was asked for.
    Started(f64),
    /// The read was late, and the viewer waited this long for it.
    Stalled(f64),
    InTime,
}

pub(super) struct Play {
    pub(super) lease: Lease,
    pub(super) reads: VecDeque<Read>,
    asked_at: f64,
    /// A striped stream reads nothing before its time slot.
    slot_at: f64,
    /// When the first byte was played, plus the stalls since.
    began_at: Option<f64>,
    first: u64,
    /// The end of what has been asked for. The next fields are the block and the playing time at that offset.
    requested: u64,
    block: usize,
    requested_seconds: f64,
}

impl Play {
    pub(super) fn new(lease: Lease, title: &Title, offset: u64, now: f64) -> Self {
        Self {
            lease,
            reads: VecDeque::new(),
            asked_at: now,
            slot_at: now,
            began_at: None,
            first: offset,
            requested: offset,
            block: title.blocks().partition_point(|block| block.offset <= offset) - 1,
            requested_seconds: 0.0,
        }
    }

    pub(super) fn wait_for_slot(&mut self, seconds: f64) {
        self.slot_at += seconds;
    }

    pub(super) fn next_block(&self) -> u32 {
        self.block as u32
    }

    /// What the client does next. A stream holds two reads for each lane, times its depth, beyond what its player has
    /// taken.
    pub(super) fn step(&mut self, title: &Title, buffer_seconds: f64, now: f64) -> Step {
        let wait = |time: f64, then| if time > now + INSTANT { Step::Wait(time) } else { then };
        let Lease { lanes, depth, read_bytes, .. } = self.lease;
        let end = self.unit_end(title);
        // The buffer has room for the next read only once the player has taken everything before this offset.
        let taken = end.saturating_sub(2 * u64::from(lanes * depth) * u64::from(read_bytes)).min(self.requested);
        let Some(began) = self.began_at else {
            let is_opening = self.peak_seconds(self.requested - self.first) < PREROLL.as_secs_f64();
            let may_ask = is_opening && end > self.requested && taken <= self.first;
            return if may_ask { wait(self.slot_at, Step::Ask(end)) } else { Step::Wait(f64::INFINITY) };
        };
        let is_played = |read: &mut Read| read.has_arrived && began + read.from_seconds + read.seconds <= now + INSTANT;
        while self.reads.pop_front_if(is_played).is_some() {}
        let (needed, early, then) = match end > self.requested {
            true => (taken, buffer_seconds, Step::Ask(end)),
            false => (end, 0.0, Step::Ended),
        };
        let mut ready_at = now;
        for read in self.reads.iter().take_while(|read| read.offset < needed) {
            if !read.has_arrived {
                return Step::Wait(f64::INFINITY);
            }
            let part = (needed.min(read.end()) - read.offset) as f64 / f64::from(read.bytes);
            ready_at = began + read.from_seconds + read.seconds * part - early;
        }
        wait(ready_at, then)
    }

    /// The end of the stripe or read that comes next.
    fn unit_end(&self, title: &Title) -> u64 {
        let (blocks, width) = (title.blocks(), self.lease.width as usize);
        let Some(block) = blocks.get(self.block) else { return self.requested };
        if width > 1 {
            return blocks.get((self.block + 1).next_multiple_of(width)).map_or(title.bytes(), |next| next.offset);
        }
        let within = (self.requested - block.offset + 1).next_multiple_of(self.lease.read_bytes.into());
        block.offset + within.min(block.bytes.into())
    }

    /// The time until the next byte to ask for is played. A client knows only the peak rate.
    pub(super) fn due_in(&self, now: f64) -> f64 {
        let played = match (self.reads.front(), self.began_at) {
            (Some(read), Some(began)) if read.has_arrived => {
                let part = ((now - began - read.from_seconds) / read.seconds).clamp(0.0, 1.0);
                read.offset + (f64::from(read.bytes) * part) as u64
            }
            (read, _) => read.map_or(self.requested, |read| read.offset),
        };
        self.peak_seconds(self.requested - played)
    }

    /// Asks for the next block's part of the bytes before `end`. They play at `pace` times the peak rate.
    pub(super) fn ask(
        &mut self,
        id: u64,
        title: &Title,
        end: u64,
        (due_in, pace): (f64, f64),
        now: f64,
    ) -> Option<Read> {
        let block = title.blocks().get(self.block).filter(|_| self.requested < end)?;
        let block_end = block.offset + u64::from(block.bytes);
        let bytes = end.min(block_end) - self.requested;
        let (class, deadline) = match self.began_at {
            Some(_) => (Class::Stream, now + (due_in - DELIVERY_MARGIN.as_secs_f64()).max(0.0)),
            None => (Class::Start, now + START_TIMEOUT.as_secs_f64()),
        };
        let read = Read {
            id,
            block: self.block,
            offset: self.requested,
            bytes: bytes as u32,
            class,
            deadline,
            disk: None,
            has_arrived: false,
            from_seconds: self.requested_seconds,
            seconds: self.peak_seconds(bytes) / pace,
        };
        (self.requested, self.requested_seconds) = (read.end(), read.from_seconds + read.seconds);
        self.block += usize::from(self.requested == block_end);
        self.reads.push_back(read);
        Some(read)
    }

    /// Records a read's arrival. Returns `None` if the read is no longer wanted.
    pub(super) fn arrive(&mut self, id: u64, now: f64) -> Option<Arrival> {
        let is_next = self.reads.iter().find(|read| !read.has_arrived)?.id == id;
        let read = self.reads.iter_mut().find(|read| read.id == id)?;
        read.has_arrived = true;
        let from_seconds = read.from_seconds;
        Some(match self.began_at {
            None if self.reads.iter().all(|read| read.has_arrived) => {
                self.began_at = Some(now);
                Arrival::Started(now - self.asked_at)
            }
            Some(began) if is_next && now > began + from_seconds + INSTANT => {
                self.began_at = Some(now - from_seconds);
                Arrival::Stalled(now - began - from_seconds)
            }
            _ => Arrival::InTime,
        })
    }

    /// How long the viewer has been stalled for want of a read, or `None` if it is not stalled.
    pub(super) fn starved_for(&self, now: f64) -> Option<f64> {
        let missing = self.reads.iter().find(|read| !read.has_arrived)?;
        match self.began_at {
            Some(began) => Some(now - began - missing.from_seconds).filter(|&seconds| seconds > INSTANT),
            None => Some(now - self.slot_at).filter(|&seconds| seconds > STARVED_START_SECONDS),
        }
    }

    fn peak_seconds(&self, bytes: u64) -> f64 {
        bytes as f64 * 8.0 / self.lease.bits_per_second as f64
    }
}
