//! What the mender asks to have done, and what it is told in return.

use std::collections::BTreeMap;

use capstan_proto::{
    ids::{BlockId, DiskId},
    v1::{CopyBlockRequest, DropBlocksRequest, Fence, ListBlocksRequest, ListBlocksResponse},
};

use crate::catalogue::{command::Change, records::Mark};

/// Every order must be answered once, if only with a timeout. It may still take effect after a failure.
pub(crate) struct Order {
    pub(crate) id: u64,
    pub(crate) action: Action,
}

/// A call to the node at an address, or a proposal.
#[derive(Clone)]
pub(crate) enum Action {
    Copy(String, CopyBlockRequest),
    Drop(String, DropBlocksRequest),
    List(String, ListBlocksRequest),
    Commit(Change),
}

/// The answer to the action of the same name.
pub(crate) enum Done {
    Copy { copied_bytes: u32 },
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

/// Numbers the orders of one term, and remembers what each is for.
pub(super) struct Orders {
    /// That of the last order.
    pub(super) mark: Mark,
    pub(super) outbox: Vec<Order>,
    open: BTreeMap<u64, Purpose>,
}

impl Orders {
    pub(super) fn after(mark: Mark) -> Self {
        Self { mark, outbox: Vec::new(), open: BTreeMap::new() }
    }

    /// Gives an order, which is built from its fence, and returns its id.
    pub(super) fn give(&mut self, purpose: Purpose, action: impl FnOnce(Option<Fence>) -> Action) -> u64 {
        self.mark.sequence += 1;
        let Mark { generation, term, sequence } = self.mark;
        self.open.insert(sequence, purpose);
        self.outbox.push(Order { id: sequence, action: action(Some(Fence { generation, term, sequence })) });
        sequence
    }

    /// What an order was for, unless it has been closed before.
    pub(super) fn close(&mut self, id: u64) -> Option<Purpose> {
        self.open.remove(&id)
    }
}
