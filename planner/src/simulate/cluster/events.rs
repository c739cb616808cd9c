//! The simulator's events, and the queue that keeps them in order of time.

use std::{cmp::Reverse, collections::BinaryHeap};

/// Something that happens at one moment. Disks and viewers are numbered from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Event {
    /// A viewer asks for a title.
    Arrive(u32),
    /// A viewer seeks, leaves or has room for a read, if its time for that has come.
    Wake(u32),
    /// A disk ends its operation.
    Served(u32),
    /// A disk that was told to wait asks again.
    Poll(u32),
    /// A read comes from a node's memory.
    ReadFromMemory(u64),
    /// A read has had no answer, and is sent to another copy.
    Retry(u64),
    /// The gathered reads of chunked titles are matched.
    Match,
    /// The nodes report.
    Report,
    /// A second has passed, so leases are renewed and the run is sampled.
    Tick,
    /// Every viewer has arrived for the first time.
    Steady,
    /// The scenario's incident with this index happens.
    Incident(u32),
    /// Maintenance looks for blocks that are out of place.
    Reconcile,
}

/// Events of one moment keep the order in which they were added.
#[derive(Default)]
pub(super) struct EventQueue {
    /// Times are never negative, so their bit patterns sort in the same order as they do.
    heap: BinaryHeap<Reverse<(u64, u64, Event)>>,
    added: u64,
}

impl EventQueue {
    pub(super) fn add(&mut self, time: f64, event: Event) {
        self.added += 1;
        self.heap.push(Reverse((time.abs().to_bits(), self.added, event)));
    }

    pub(super) fn take(&mut self) -> Option<(f64, Event)> {
        self.heap.pop().map(|Reverse((bits, _, event))| (f64::from_bits(bits), event))
    }
}
