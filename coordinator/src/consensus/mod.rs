//! Raft: keeps a state machine, of which it knows nothing, the same on every coordinator.

mod handle;
pub(crate) mod kv;
mod store;

use capstan_proto::{failure::Failure, ids::MemberId, v1::Member};
pub(crate) use handle::Consensus;
pub(crate) use store::Store;

enum Request {
    Propose { command: Vec<u8>, frees_space: bool },
    Read,
    AddMember { id: MemberId, address: String },
    RemoveMember { id: MemberId },
}

enum Input {
    Request(Request, tokio::sync::oneshot::Sender<Result<Vec<u8>, Failure>>),
}

struct Status {
    members: Vec<Member>,
    leads_alone: bool,
}
