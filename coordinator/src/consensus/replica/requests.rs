//! Accepts requests, and passes proposals and reads to Raft in batches. Every request gets exactly one reply.

use std::mem;

use capstan_proto::{failure::Failure, v1::Reason};
use raft::eraftpb::{Entry, Message, MessageType};

use super::{
    interface::Request,
    pending::{ReadBatch, Waiter},
    state::Replica,
};
use crate::consensus::{log::LogStore, membership::Change};

const MAX_WAITING_CHANGES: usize = 32;
/// A request that has not been answered after this long fails.
const REQUEST_TICKS: u64 = 50;

impl<L: LogStore, T> Replica<L, T> {
    /// Takes a request, which gets exactly one `Effect::Reply`.
    pub(crate) fn request(&mut self, caller: T, request: Request) {
        self.fail_if_not_leading();
        let Some(term) = self.leading_term() else {
            let failure = Failure::not_leader(self.other_leader_address());
            return self.pending.fail([caller], &failure);
        };
        self.pending.term = term;
        let change = match request {
            Request::Propose { frees_space: false, .. } if self.space_is_low => {
                let full = format!("the leading coordinator's disk is nearly full, at {}", self.options.address);
                // A caller retries after `Unavailable`, and so reaches the next leader.
                let failure = match self.should_hand_over_for_space() {
                    true => Failure::unavailable(format!("{full}; it is handing over")),
                    false => Failure::new(Reason::NoSpace, format!("{full}; free some space where its --dir is")),
                };
                return self.pending.fail([caller], &failure);
            }
            Request::Propose { command, .. } if command.is_empty() => {
                return self.pending.fail([caller], &Failure::invalid("the command is empty"));
            }
            Request::Propose { command, .. } => return self.pending.new_commands.push((caller, command)),
            Request::Read => return self.pending.new_readers.push(caller),
            Request::AddMember { id, address } => Change::Add { id: id.0, address },
            Request::RemoveMember { id } => Change::Remove { id: id.0 },
        };
        if self.pending.changes.len() == MAX_WAITING_CHANGES {
            return self.pending.fail([caller], &Failure::unavailable("too many changes of members are waiting"));
        }
        self.pending.changes.push_back((Waiter { caller, since_tick: self.ticks }, change));
    }

    pub(super) fn fail_if_not_leading(&mut self) {
        if self.pending.term != 0 && self.leading_term() != Some(self.pending.term) {
            let failure = Failure::not_leader(self.other_leader_address());
            let pending = &mut self.pending;
            pending.term = 0;
            pending.fail_older(u64::MAX, &failure);
            let commands = mem::take(&mut pending.new_commands).into_iter().map(|(caller, _)| caller);
            let readers = mem::take(&mut pending.new_readers);
            pending.fail(commands.chain(readers), &failure);
        }
    }

    pub(super) fn expire_requests(&mut self) {
        let failure = Failure::unavailable("the other coordinators did not answer in time");
        self.pending.fail_older(self.ticks.saturating_sub(REQUEST_TICKS), &failure);
    }

    /// Gives Raft all the new commands as one proposal, and all the new reads as one read-index request.
    pub(super) fn submit_requests(&mut self) {
        let (pending, since_tick) = (&mut self.pending, self.ticks);
        if !pending.new_readers.is_empty() {
            pending.read_rounds += 1;
            // A term has one leader and does not outlive its process, so no context is ever used twice.
            let context = [pending.term.to_be_bytes(), pending.read_rounds.to_be_bytes()].concat();
            self.node.read_index(context.clone());
            let readers = Waiter { caller: mem::take(&mut pending.new_readers), since_tick };
            pending.reads.push_back(ReadBatch { context, index: None, readers });
        }
        if !pending.new_commands.is_empty() {
            let (callers, commands): (Vec<T>, Vec<_>) = mem::take(&mut pending.new_commands).into_iter().unzip();
            let entries = commands.into_iter().map(|data| Entry { data: data.into(), ..Entry::default() }).collect();
            let raft = &mut self.node.raft;
            let first_index = raft.raft_log.last_index() + 1;
            let proposal = Message { msg_type: MessageType::MsgPropose, from: raft.id, entries, ..Message::default() };
            if raft.step(proposal).is_ok() {
                let waiters = callers.into_iter().map(|caller| Waiter { caller, since_tick });
                pending.proposed.extend((first_index..).zip(waiters));
            } else {
                pending.fail(callers, &Failure::unavailable("the leader is handing over or is too far ahead"));
            }
        }
    }
}
