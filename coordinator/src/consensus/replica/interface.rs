//! What a driver gives to a replica, and what the replica gives back.

use std::time::Duration;

use capstan_proto::{failure::Failure, ids::MemberId, v1::Member};
use raft::eraftpb::Message;

use crate::consensus::{
    kv::Apply,
    log::Log,
    snapshot::Meta,
    store::{Backend, Frozen, Store},
};

/// How often `tick` is due. A driver that was held up ticks once, not once for each that it missed.
pub(crate) const TICK: Duration = Duration::from_millis(100);

pub(crate) struct Options {
    pub(crate) id: MemberId,
    pub(crate) address: String,
    pub(crate) seed: u64,
    pub(crate) apply: Apply,
    /// The least log that is worth a snapshot. A large state waits for a quarter of its own size.
    pub(crate) snapshot_after_bytes: u64,
}

/// The state that a member starts from.
pub(crate) struct Recovered<L> {
    pub(crate) log: Log<L>,
    pub(crate) store: Store,
    /// The last entry that `store` includes: that of the log's snapshot, or a later committed one.
    pub(crate) store_index: u64,
    /// The length of the log's snapshot, or `None` if it is damaged and another must be taken.
    pub(crate) snapshot_bytes: Option<u64>,
}

/// A snapshot from the leader, already durable and open.
pub(crate) struct Received {
    pub(crate) meta: Meta,
    pub(crate) backend: Box<dyn Backend>,
    pub(crate) bytes: u64,
}

#[derive(Clone, Debug)]
pub(crate) enum Request {
    Propose {
        command: Vec<u8>,
        frees_space: bool,
    },
    /// Answered when the store may be read.
    Read,
    AddMember {
        id: MemberId,
        address: String,
    },
    RemoveMember {
        id: MemberId,
    },
}

/// Something for the driver to do. `T` is whatever it tells requests apart by.
pub(crate) enum Effect<T> {
    /// Deliver this, or just the envelope if there is no message. A `MsgSnapshot` goes with its
    /// file, and is answered with `snapshot_sent`.
    Send {
        to: MemberId,
        address: String,
        message: Option<Message>,
    },
    Reply(T, Result<Vec<u8>, Failure>),
    Status(Status),
    /// Write this durably, then call `snapshot_taken`.
    TakeSnapshot(Meta, Frozen),
    /// The store is new: call its `rebuild_some` until that has no more to do.
    Rebuild,
    /// Snapshots before this index, and a store that was replaced or not needed, can go.
    Discard {
        before_index: u64,
        backend: Option<Box<dyn Backend>>,
    },
}

/// How sending a snapshot ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delivery {
    Done,
    Failed,
    /// The file is damaged or gone, so another is needed.
    Unusable,
}

/// A member's view of the group.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Status {
    pub(crate) members: Vec<Member>,
    pub(crate) removed: Vec<u64>,
    /// The term in which this member leads, once it has applied an entry of that term.
    pub(crate) leading_term: Option<u64>,
    /// The first entry of that term.
    pub(crate) term_start_index: Option<u64>,
    /// It leads and is the only voter, so nobody can have newer state.
    pub(crate) leads_alone: bool,
    /// Another member that leads and has been heard from lately.
    pub(crate) leader_address: Option<String>,
    /// The membership has the address at which this member now listens.
    pub(crate) is_recorded: bool,
}
