//! The class and deadline of one read. The pipeline chooses them, and the node's scheduler acts on them.

use capstan_proto::{ids::LeaseId, units::BitRate, v1::ReadClass};
use tokio::time::Instant;

/// How soon a read must be served, and under which lease.
#[derive(Clone, Copy)]
pub struct Urgency {
    /// The class of service that the disk gives it.
    pub class: ReadClass,
    /// When its bytes must have arrived.
    pub deadline: Instant,
    /// The lease that pays for the read, with the rate of one of its lanes.
    pub lease: Option<(LeaseId, BitRate)>,
    /// Whether the leader chooses its disk in a batch, together with other streams' reads.
    pub is_matched: bool,
    /// Whether it is part of a fast forward or rewind.
    pub is_scan: bool,
}

impl Urgency {
    /// Whether a disk will serve this read at least as soon as it would serve `other`, so that `other` can share it.
    pub fn serves(&self, other: &Self) -> bool {
        use ReadClass::{Prompt, Start, Stream};
        let is_as_firm = match other.class {
            Start => self.class == Start,
            Prompt => matches!(self.class, Start | Prompt),
            Stream => matches!(self.class, Start | Stream),
            _ => true,
        };
        is_as_firm && self.deadline <= other.deadline
    }
}
