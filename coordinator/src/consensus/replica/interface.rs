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

/// How often `Replica::tick` is due. A driver that was delayed ticks once, and does not make up for the ticks that it
/// missed.
pub(crate) const TICK: Duration = Duration::from_millis(100);

pub(crate) struct Options {
    pub(crate) id: MemberId,
    pub(crate) address: String,
    pub(crate) seed: u64,
    pub(crate) apply: Apply,
    /// A snapshot is taken when the log has grown by this much, or by a quarter of the last snapshot's size if that is
    /// more.
    pub(crate) snapshot_after_bytes: u64,
}

/// The state that a member starts from.
pub(crate) struct Recovered<L> {
    pub(crate) log: Log<L>,
    pub(crate) store: Store,
    /// The last entry that `store` includes. It is the last entry of the log's snapshot, or a later committed entry.
    pub(crate) store_index: u64,
    /// The length of the log's snapshot, or `None` if the snapshot is damaged and another must be taken.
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
    /// A read barrier, which is answered once the store holds every acknowledged write.
    Read,
    AddMember {
        id: MemberId,
        address: String,
    },
    RemoveMember {
        id: MemberId,
    },
}

/// Something for the driver to do. `T` is the value by which the driver knows whom to answer for a request.
pub(crate) enum Effect<T> {
    /// Send this message, or an empty envelope if there is none. Send a `MsgSnapshot` together with its file, and then
    /// call `snapshot_sent`.
    Send {
        to: MemberId,
        address: String,
        message: Option<Message>,
    },
    Reply(T, Result<Vec<u8>, Failure>),
    Status(Status),
    /// Write this snapshot durably, then call `snapshot_taken`.
    TakeSnapshot(Meta, Frozen),
    /// The store is new, so call its `rebuild_some` until there is no more to do.
    Rebuild,
    /// Delete the snapshots before this index, and drop the store, which was replaced or not needed.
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
    /// The file is damaged or gone, so a new snapshot is needed.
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
    /// True if this member leads and is the only voter, so that no other member can have newer state.
    pub(crate) leads_alone: bool,
    /// The leader's address, if another member leads and has been heard from lately.
    pub(crate) leader_address: Option<String>,
    /// True if the membership has the address at which this member now listens.
    pub(crate) is_recorded: bool,
}
