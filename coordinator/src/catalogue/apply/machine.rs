//! The context in which one command is applied. The other files in this folder add a method for each kind of command.

use capstan_proto::failure::Failure;

use crate::{
    catalogue::{
        command::Reply,
        records::Totals,
        tables::{REPLIES, REPLY_RING},
    },
    consensus::kv::{KvError, Txn},
};

/// A command for many objects starts on no further object after this many parts, since reads wait while it is applied.
pub(super) const BATCH_PARTS: usize = 2048;
/// The most blocks that one command goes through in order to delete or free anything. Reads wait while a command is
/// applied, so the rest is deferred.
pub(crate) const COMMAND_BLOCKS: u64 = 1 << 16;
/// The number of latest requests whose replies are remembered, so that a repeated request gets its first answer again.
pub(crate) const REMEMBERED_REPLIES: u64 = 1 << 16;

/// Why a command did not take effect.
pub(super) enum NotApplied {
    Refused(Failure),
    Store(KvError),
}

impl From<Failure> for NotApplied {
    fn from(failure: Failure) -> Self {
        Self::Refused(failure)
    }
}

impl From<KvError> for NotApplied {
    fn from(error: KvError) -> Self {
        Self::Store(error)
    }
}

pub(super) type Outcome<T = Reply> = Result<T, NotApplied>;

/// The state that one command works on. The caller stores `totals` when the command has finished.
pub(super) struct Machine<'a> {
    pub(super) txn: &'a mut dyn Txn,
    pub(super) totals: Totals,
    pub(super) unix_ms: u64,
    /// What is left of `COMMAND_BLOCKS`.
    pub(super) budget: u64,
}

impl<'a> Machine<'a> {
    pub(super) fn new(txn: &'a mut dyn Txn, totals: Totals, unix_ms: u64) -> Self {
        // Release 0.1.0 deferred nothing, and its logs must replay to the same state.
        Self { txn, totals, unix_ms, budget: if totals.is_upgraded() { COMMAND_BLOCKS } else { u64::MAX } }
    }

    /// Takes `work` from the budget if that much is left.
    pub(super) fn try_spend(&mut self, work: u64) -> bool {
        self.budget.checked_sub(work).map(|left| self.budget = left).is_some()
    }

    /// Remembers the reply to a request, and forgets the oldest.
    pub(super) fn remember(&mut self, row: Vec<u8>, reply: &Reply) -> Result<(), KvError> {
        let slot = self.totals.replies_ever % REMEMBERED_REPLIES;
        self.totals.replies_ever += 1;
        if let Some(oldest) = REPLY_RING.get(self.txn, slot)? {
            REPLIES.delete(self.txn, &oldest);
        }
        REPLY_RING.put(self.txn, slot, &row);
        REPLIES.put(self.txn, &row, reply);
        Ok(())
    }
}
