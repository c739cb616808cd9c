//! Proposals and reads, from their arrival to their one reply.

use std::{
    collections::{BTreeMap, VecDeque},
    mem,
};

use capstan_proto::{failure::Failure, v1::Reason};
use raft::{
    ReadState,
    eraftpb::{Entry, Message, MessageType},
};

use super::{REQUEST_TICKS, Replica, Request};
use crate::consensus::{log::LogStore, roster::Change};

const MAX_WAITING_CHANGES: usize = 32;

pub(super) struct Waiter<T> {
    pub(super) ticket: T,
    pub(super) since_tick: u64,
}

/// Reads that share one round of heartbeats.
struct ReadBatch<T> {
    context: Vec<u8>,
    /// What must be applied before they are answered, once a quorum has confirmed this leader.
    index: Option<u64>,
    readers: Waiter<Vec<T>>,
}

/// Requests taken in one term of leadership.
pub(super) struct Pending<T> {
    term: u64,
    new_commands: Vec<(T, Vec<u8>)>,
    new_readers: Vec<T>,
    /// By index in the log. Nobody else writes the log within the term, so that names the entry.
    pub(super) proposed: BTreeMap<u64, Waiter<T>>,
    reads: VecDeque<ReadBatch<T>>,
    read_rounds: u64,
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
    fn fail(&mut self, tickets: impl IntoIterator<Item = T>, failure: &Failure) {
        self.replies.extend(tickets.into_iter().map(|ticket| (ticket, Err(failure.clone()))));
    }

    /// Fails the requests that Raft was given, or that were queued, before `tick`.
    fn fail_older(&mut self, tick: u64, failure: &Failure) {
        let proposed = self.proposed.extract_if(.., |_, waiter| waiter.since_tick < tick);
        let mut tickets: Vec<T> = proposed.map(|(_, waiter)| waiter.ticket).collect();
        while let Some(batch) = self.reads.pop_front_if(|batch| batch.readers.since_tick < tick) {
            tickets.extend(batch.readers.ticket);
        }
        while let Some((waiter, _)) = self.changes.pop_front_if(|(waiter, _)| waiter.since_tick < tick) {
            tickets.push(waiter.ticket);
        }
        self.fail(tickets, failure);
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
            self.replies.extend(batch.readers.ticket.into_iter().map(|ticket| (ticket, Ok(Vec::new()))));
        }
    }
}

impl<L: LogStore, T> Replica<L, T> {
    /// Takes a request, which gets exactly one `Effect::Reply`.
    pub(crate) fn request(&mut self, ticket: T, request: Request) {
        self.fail_if_deposed();
        let Some(term) = self.leading_term() else {
            let failure = Failure::not_leader(self.other_leader_address());
            return self.pending.fail([ticket], &failure);
        };
        self.pending.term = term;
        let change = match request {
            Request::Propose { frees_space: false, .. } if self.space_is_low => {
                let full = format!("the leading coordinator's disk is nearly full, at {}", self.options.address);
                // A caller repeats a call that is unavailable, and so reaches the next leader.
                let failure = match self.should_hand_over_for_space() {
                    true => Failure::unavailable(format!("{full}; it is handing over")),
                    false => Failure::new(Reason::NoSpace, format!("{full}; free some space where its --dir is")),
                };
                return self.pending.fail([ticket], &failure);
            }
            Request::Propose { command, .. } if command.is_empty() => {
                return self.pending.fail([ticket], &Failure::invalid("the command is empty"));
            }
            Request::Propose { command, .. } => return self.pending.new_commands.push((ticket, command)),
            Request::Read => return self.pending.new_readers.push(ticket),
            Request::AddMember { id, address } => Change::Seat { id: id.0, address },
            Request::RemoveMember { id } => Change::Remove { id: id.0 },
        };
        if self.pending.changes.len() == MAX_WAITING_CHANGES {
            return self.pending.fail([ticket], &Failure::unavailable("too many changes of members are waiting"));
        }
        self.pending.changes.push_back((Waiter { ticket, since_tick: self.ticks }, change));
    }

    pub(super) fn fail_if_deposed(&mut self) {
        if self.pending.term != 0 && self.leading_term() != Some(self.pending.term) {
            let failure = Failure::not_leader(self.other_leader_address());
            let pending = &mut self.pending;
            pending.term = 0;
            pending.fail_older(u64::MAX, &failure);
            let commands = mem::take(&mut pending.new_commands).into_iter().map(|(ticket, _)| ticket);
            let readers = mem::take(&mut pending.new_readers);
            pending.fail(commands.chain(readers), &failure);
        }
    }

    pub(super) fn expire_requests(&mut self) {
        let failure = Failure::unavailable("the other coordinators did not answer in time");
        self.pending.fail_older(self.ticks.saturating_sub(REQUEST_TICKS), &failure);
    }

    /// Gives Raft all the new commands as one proposal, and all the new reads as one.
    pub(super) fn submit_requests(&mut self) {
        let (pending, since_tick) = (&mut self.pending, self.ticks);
        if !pending.new_readers.is_empty() {
            pending.read_rounds += 1;
            // A term has one leader and does not outlive its process, so no context is ever used twice.
            let context = [pending.term.to_be_bytes(), pending.read_rounds.to_be_bytes()].concat();
            self.node.read_index(context.clone());
            let readers = Waiter { ticket: mem::take(&mut pending.new_readers), since_tick };
            pending.reads.push_back(ReadBatch { context, index: None, readers });
        }
        if !pending.new_commands.is_empty() {
            let (tickets, commands): (Vec<T>, Vec<_>) = mem::take(&mut pending.new_commands).into_iter().unzip();
            let entries = commands.into_iter().map(|data| Entry { data: data.into(), ..Entry::default() }).collect();
            let raft = &mut self.node.raft;
            let first_index = raft.raft_log.last_index() + 1;
            let proposal = Message { msg_type: MessageType::MsgPropose, from: raft.id, entries, ..Message::default() };
            if raft.step(proposal).is_ok() {
                let waiters = tickets.into_iter().map(|ticket| Waiter { ticket, since_tick });
                pending.proposed.extend((first_index..).zip(waiters));
            } else {
                pending.fail(tickets, &Failure::unavailable("the leader is handing over or is too far ahead"));
            }
        }
    }
}
