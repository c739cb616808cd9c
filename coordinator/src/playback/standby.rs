//! Keeps a copy of each gateway's last renewal at every coordinator.
//!
//! A gateway often dies with the leader, since both run on one machine. With the copy, the next leader knows that
//! gateway's leases at once. It can then admit newcomers without waiting for the leases to lapse, and keeps the leases
//! for their viewers. The copies are only in memory.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::v1::RenewViewingsRequest;
use parking_lot::Mutex;
use prost::Message;

/// A copy is dropped once others have been coming for this much longer. Its viewers will have moved by then.
const LIFE: Duration = Duration::from_secs(30);
/// The encoded length of all the copies. A gateway whose copy does not fit is awaited like any other client.
const MAX_BYTES: usize = 64 << 20;
/// What a copy counts as, at least, which bounds their number.
const LEAST_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub(crate) struct Renewal {
    pub(super) request: Arc<RenewViewingsRequest>,
    pub(super) received: Instant,
    bytes: usize,
}

#[derive(Default)]
pub(crate) struct Standby(Mutex<HashMap<u64, Renewal>>);

impl Standby {
    pub(crate) fn keep(&self, session: u64, request: Arc<RenewViewingsRequest>, now: Instant) {
        let (mut copies, bytes) = (self.0.lock(), request.encoded_len().max(LEAST_BYTES));
        copies.retain(|&id, copy| id != session && now < copy.received + LIFE);
        if copies.values().map(|copy| copy.bytes).sum::<usize>() + bytes <= MAX_BYTES {
            copies.insert(session, Renewal { request, received: now, bytes });
        }
    }

    pub(crate) fn copies(&self) -> Vec<Renewal> {
        self.0.lock().values().cloned().collect()
    }
}
