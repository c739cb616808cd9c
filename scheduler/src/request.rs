//! What a scheduler is told, and what it answers.

use capstan_proto::{units::BitRate, v1::DiskProfile};

use crate::disk::DiskModel;

/// What an operation is owed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// A playing stream's read: the deadline is firm.
    Stream,
    /// The opening of a stream or of a seek: at once unless that endangers playing streams, else by the deadline.
    Start,
    /// A small awaited read with no lease. Like a start, but it yields to starts.
    Prompt,
    /// A read that uses the slack, and is never starved outright.
    Bulk,
    /// A write that uses the slack, and is never starved outright.
    Write,
    /// Makes earlier writes durable.
    Sync,
    /// Copies a block that is short of copies. It has a turn in the slack, and in the share that admission keeps.
    Repair,
    /// Uses what all the others leave, or the share that it has been guaranteed.
    Maintenance,
}

impl Class {
    /// Repair and maintenance count as reading.
    pub fn is_read(self) -> bool {
        !matches!(self, Self::Write | Self::Sync)
    }
}

/// An operation that wants the disk. Times are seconds on any one clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// The caller's name for it, unlike any other that waits.
    pub id: u64,
    /// What it is owed.
    pub class: Class,
    /// When it should be complete. Only streams and starts have one.
    pub deadline: f64,
    /// Where it begins, as a fraction of the device.
    pub position: f64,
    /// What it transfers.
    pub bytes: u32,
    /// The lease of its stream, or 0.
    pub lease_id: u64,
    /// The rate of its stream, or 0.
    pub rate: BitRate,
}

impl Request {
    /// A request of no stream.
    pub fn new(id: u64, class: Class, deadline: f64, position: f64, bytes: u32) -> Self {
        Self { id, class, deadline, position, bytes, lease_id: 0, rate: BitRate::from_bits_per_second(0) }
    }

    /// Its expected time once the arm is there.
    pub fn transfer_seconds(&self, profile: &DiskProfile) -> f64 {
        let reading = f64::from(self.bytes) / profile.bytes_per_second_at(self.position);
        match self.class {
            Class::Sync => profile.sync_seconds,
            Class::Write => reading * profile.read_bytes_per_second / profile.write_bytes_per_second,
            _ => reading,
        }
    }
}

/// What a free disk should do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Next {
    /// This, which no longer waits.
    Serve(Request),
    /// Ask again at this time, or when a request arrives.
    WaitUntil(f64),
    /// Nothing waits.
    Idle,
}
