//! The operations that maintenance asks its driver to carry out, and the answers that it gets back.

use std::collections::BTreeMap;

use capstan_proto::{
    ids::{BlockId, DiskId},
    v1::{CopyBlockRequest, CopyBlockResponse, DropBlocksRequest, Fence, ListBlocksRequest, ListBlocksResponse},
};

use crate::catalogue::{command::Change, records::Mark};

/// Every operation must be answered once, if only with a timeout. It may still take effect after a failure.
pub(crate) struct Operation {
    pub(crate) id: u64,
    pub(crate) action: Action,
}

/// A call to the node at an address, or a proposal to Raft.
#[derive(Clone)]
pub(crate) enum Action {
    Copy(String, CopyBlockRequest),
    Drop(String, DropBlocksRequest),
    List(String, ListBlocksRequest),
    Commit(Box<Change>),
}

/// The answer to the action of the same name.
pub(crate) enum Done {
    Copy(CopyBlockResponse),
    Drop,
    List(ListBlocksResponse),
    Commit,
}

pub(super) enum Purpose {
    Copy(BlockId),
    Drop(DiskId, Vec<BlockId>),
    Audit(DiskId),
    ListDamage(DiskId),
    Commit,
}

/// Numbers the operations of one term, and remembers what each is for. Disks use the numbers to refuse stale ones.
pub(super) struct Operations {
    /// The generation, term and sequence number of the latest operation.
    pub(super) mark: Mark,
    pub(super) outbox: Vec<Operation>,
    open: BTreeMap<u64, Purpose>,
}

impl Operations {
    pub(super) fn after(mark: Mark) -> Self {
        Self { mark, outbox: Vec::new(), open: BTreeMap::new() }
    }

    /// Queues an operation for the driver and returns its id. `action` is given the operation's `Fence`.
    pub(super) fn start(&mut self, purpose: Purpose, action: impl FnOnce(Option<Fence>) -> Action) -> u64 {
        self.mark.sequence += 1;
        let Mark { generation, term, sequence } = self.mark;
        self.open.insert(sequence, purpose);
        self.outbox.push(Operation { id: sequence, action: action(Some(Fence { generation, term, sequence })) });
        sequence
    }

    /// Forgets an operation and returns what it was for, unless it was closed before.
    pub(super) fn close(&mut self, id: u64) -> Option<Purpose> {
        self.open.remove(&id)
    }
}
