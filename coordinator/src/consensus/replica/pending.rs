//! The requests that a leader has accepted and has not answered yet.

use std::collections::{BTreeMap, VecDeque};

use capstan_proto::failure::Failure;
use raft::ReadState;

use crate::consensus::membership::Change;

pub(super) struct Waiter<T> {
    pub(super) caller: T,
    pub(super) since_tick: u64,
}

/// Reads that share one round of heartbeats.
pub(super) struct ReadBatch<T> {
    pub(super) context: Vec<u8>,
    /// The entry that must be applied before the reads are answered. It is known once a quorum has confirmed this
    /// leader.
    pub(super) index: Option<u64>,
    pub(super) readers: Waiter<Vec<T>>,
}

/// Requests taken in one term of leadership.
pub(super) struct Pending<T> {
    pub(super) term: u64,
    pub(super) new_commands: Vec<(T, Vec<u8>)>,
    pub(super) new_readers: Vec<T>,
    /// The waiting proposals, by their index in the log. Only this leader writes the log in its term, so the index
    /// identifies the entry.
    pub(super) proposed: BTreeMap<u64, Waiter<T>>,
    pub(super) reads: VecDeque<ReadBatch<T>>,
    pub(super) read_rounds: u64,
    pub(super) changes: VecDeque<(Waiter<T>, Change)>,
    pub(super) replies: Vec<(T, Result<Vec<u8>, Failure>)>,
}

impl<T> Default for Pending<T> {
    fn default() -> Self {
        Self {
            term: 0,
            new_commands: Vec::new(),
            new_readers: Vec::new(),
            proposed: BTreeMap::new(),
            reads: VecDeque::new(),
            read_rounds: 0,
            changes: VecDeque::new(),
            replies: Vec::new(),
        }
    }
}

impl<T> Pending<T> {
    pub(super) fn fail(&mut self, callers: impl IntoIterator<Item = T>, failure: &Failure) {
        self.replies.extend(callers.into_iter().map(|caller| (caller, Err(failure.clone()))));
    }

    /// Fails the requests that were given to Raft, or queued, before `tick`.
    pub(super) fn fail_older(&mut self, tick: u64, failure: &Failure) {
        let proposed = self.proposed.extract_if(.., |_, waiter| waiter.since_tick < tick);
        let mut callers: Vec<T> = proposed.map(|(_, waiter)| waiter.caller).collect();
        while let Some(batch) = self.reads.pop_front_if(|batch| batch.readers.since_tick < tick) {
            callers.extend(batch.readers.caller);
        }
        while let Some((waiter, _)) = self.changes.pop_front_if(|(waiter, _)| waiter.since_tick < tick) {
            callers.push(waiter.caller);
        }
        self.fail(callers, failure);
    }

    pub(super) fn confirm_reads(&mut self, states: Vec<ReadState>) {
        for state in states {
            if let Some(batch) = self.reads.iter_mut().find(|batch| batch.context == state.request_ctx) {
                batch.index = Some(state.index);
            }
        }
    }

    pub(super) fn release_reads(&mut self, applied_index: u64) {
        while let Some(batch) = self.reads.pop_front_if(|batch| batch.index.is_some_and(|at| at <= applied_index)) {
            self.replies.extend(batch.readers.caller.into_iter().map(|caller| (caller, Ok(Vec::new()))));
        }
    }
}
