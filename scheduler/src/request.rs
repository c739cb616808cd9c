//! The requests that a scheduler takes, and the decisions that it returns.

use capstan_proto::{units::BitRate, v1::DiskProfile};

use crate::disk::DiskModel;

/// The class of an operation, which decides its priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// A playing stream's read: the deadline is firm.
    Stream,
    /// The first reads of a stream or of a seek. They go at once unless that endangers playing streams, and otherwise
    /// by their deadline.
    Start,
    /// A small read with no lease that someone is waiting for. It is treated like a start, but yields to starts.
    Prompt,
    /// A read that uses the slack, and is never starved outright.
    Bulk,
    /// A write that uses the slack, and is never starved outright.
    Write,
    /// A sync, which makes earlier writes durable.
    Sync,
    /// A read or write for a block that is short of copies. It takes turns with bulk reads and writes.
    Repair,
    /// Rebalancing, draining or scrubbing. It uses the time that all other classes leave, or its guaranteed share.
    Maintenance,
    /// A recording's write, or with no bytes its sync. It has reserved time, so it goes before all best-effort work, and
    /// from its deadline on before streams too.
    Record,
}

impl Class {
    pub(crate) fn has_deadline(self) -> bool {
        matches!(self, Self::Stream | Self::Start)
    }

    /// Whether the class counts as reading. Repair and maintenance do.
    pub fn is_read(self) -> bool {
        !matches!(self, Self::Write | Self::Sync | Self::Record)
    }
}

/// An operation that wants the disk. Times are seconds on any one clock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request {
    /// The caller's id for the request, which must be unique among those that wait.
    pub id: u64,
    /// The request's priority.
    pub class: Class,
    /// When the operation should be complete. Only streams, starts and recordings use it.
    pub deadline: f64,
    /// Where the operation begins, as a fraction of the device.
    pub position: f64,
    /// The length of the transfer.
    pub bytes: u32,
    /// The lease of its stream, or 0.
    pub lease_id: u64,
    /// The rate of its stream, or 0.
    pub rate: BitRate,
}

impl Request {
    /// Makes a request that belongs to no stream.
    pub fn new(id: u64, class: Class, deadline: f64, position: f64, bytes: u32) -> Self {
        Self { id, class, deadline, position, bytes, lease_id: 0, rate: BitRate::from_bits_per_second(0) }
    }

    /// The expected time of the operation once the arm is in position.
    pub fn transfer_seconds(&self, profile: &DiskProfile) -> f64 {
        let reading = f64::from(self.bytes) / profile.bytes_per_second_at(self.position);
        match self.class {
            Class::Sync => profile.sync_seconds,
            Class::Record if self.bytes == 0 => profile.sync_seconds,
            Class::Write | Class::Record => reading * profile.read_bytes_per_second / profile.write_bytes_per_second,
            _ => reading,
        }
    }
}

/// What a free disk should do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Next {
    /// Perform this request, which has left the queue.
    Serve(Request),
    /// Ask again at this time, or when a request arrives.
    WaitUntil(f64),
    /// Ask again when a request arrives.
    Idle,
}
