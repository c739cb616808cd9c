//! The leader's decisions about members and handovers. It makes one change at a time, and none that would lose the
//! quorum.

use capstan_proto::{failure::Failure, ids::MemberId, limits::MAX_MEMBERS, v1::Reason};

use super::state::{Replica, SILENCE_TICKS};
use crate::consensus::{log::LogStore, membership::Change};

/// A member has caught up when it is within this many entries of the commit index. A learner is then promoted to a
/// voter.
const CAUGHT_UP_ENTRIES: u64 = 64;

enum Verdict {
    Propose,
    AlreadySo,
    Wait,
    HandOver,
    Refuse(String),
}

impl<L: LogStore, T> Replica<L, T> {
    /// Asks the voter that is best able to lead to take over. Returns false if this member does not lead, or no voter
    /// is reachable.
    pub(crate) fn hand_over(&mut self) -> bool {
        let raft = &self.node.raft;
        let others = self.membership.voters().filter(|&id| id != self.id() && self.is_reachable(id));
        let matched = |id| raft.prs().get(id).map(|at| at.matched);
        let successor = others.max_by_key(|&id| (self.could_take_data(id), matched(id), self.peers.heard_tick(id)));
        let Some(successor) = successor.filter(|_| raft.leader_id == self.id()) else { return false };
        if raft.lead_transferee.is_none() {
            self.node.transfer_leader(successor);
        }
        true
    }

    /// Whether this leader can take no more data, and another voter could.
    pub(super) fn should_hand_over_for_space(&self) -> bool {
        let is_successor = |id| id != self.id() && self.is_reachable(id) && self.could_take_data(id);
        self.space_is_low && self.leading_term().is_some() && self.membership.voters().any(is_successor)
    }

    /// Whether another member has room, and keeps up with this leader.
    fn could_take_data(&self, id: u64) -> bool {
        let raft = &self.node.raft;
        let keeps_up = raft.prs().get(id).is_some_and(|at| at.matched + CAUGHT_UP_ENTRIES >= raft.raft_log.committed);
        keeps_up && !self.peers.space_is_low(id)
    }

    pub(super) fn change_members(&mut self) {
        let raft = &self.node.raft;
        // Raft would turn a second pending change into an empty entry without saying so.
        if self.leading_term().is_none() || raft.has_pending_conf() || raft.lead_transferee.is_some() {
            return;
        }
        while let Some((waiter, change)) = self.pending.changes.pop_front() {
            let outcome = match self.judge(&change, waiter.since_tick) {
                Verdict::AlreadySo => Ok(Vec::new()),
                Verdict::Refuse(why) => Err(Failure::new(Reason::Conflict, why)),
                Verdict::Propose if self.propose_change(&change) => {
                    self.pending.proposed.insert(self.node.raft.raft_log.last_index(), waiter);
                    return;
                }
                Verdict::HandOver => {
                    self.hand_over();
                    return self.pending.changes.push_front((waiter, change));
                }
                Verdict::Propose | Verdict::Wait => return self.pending.changes.push_front((waiter, change)),
            };
            self.pending.replies.push((waiter.caller, outcome));
        }
        if let Some(change) = self.automatic_change() {
            self.propose_change(&change);
        }
    }

    fn propose_change(&mut self, change: &Change) -> bool {
        self.node.propose_conf_change(Vec::new(), change.encode()).is_ok()
    }

    fn judge(&self, change: &Change, asked_tick: u64) -> Verdict {
        let (Change::Add { id, .. } | Change::Promote { id } | Change::Remove { id }) = *change;
        let (name, was_removed) = (MemberId(id), self.membership.removed.contains(&id));
        match (change, self.membership.member(id)) {
            (Change::Remove { .. }, None) if was_removed => Verdict::AlreadySo,
            (Change::Remove { .. }, None) => Verdict::Refuse(format!("the cluster has no coordinator {name}")),
            (Change::Remove { .. }, Some(member)) if member.voter => self.judge_removal(id, asked_tick),
            (_, None) if was_removed => {
                Verdict::Refuse(format!("coordinator {name} was removed; to join again, start it with an empty folder"))
            }
            (_, None) if self.membership.members.len() >= MAX_MEMBERS => {
                Verdict::Refuse(format!("the cluster has {MAX_MEMBERS} coordinators, the limit; remove one first"))
            }
            (Change::Add { address, .. }, Some(member)) if member.address == *address => Verdict::AlreadySo,
            _ => Verdict::Propose,
        }
    }

    /// Allows a voter's removal only if a majority of the remaining voters is running. A voter counts only if it has
    /// been heard from since the request, as it may have died just before.
    fn judge_removal(&self, id: u64, asked_tick: u64) -> Verdict {
        let rest: Vec<u64> = self.membership.voters().filter(|&voter| voter != id).collect();
        let has_answered = |&&voter: &&u64| voter == self.id() || self.peers.heard_tick(voter) > Some(asked_tick);
        let answered = rest.iter().filter(has_answered).count();
        if rest.is_empty() {
            Verdict::Refuse("the only voting coordinator cannot be removed; add another first".to_owned())
        } else if answered > rest.len() / 2 {
            if id == self.id() { Verdict::HandOver } else { Verdict::Propose }
        } else if self.ticks < asked_tick + SILENCE_TICKS {
            Verdict::Wait
        } else {
            Verdict::Refuse(format!(
                "without coordinator {} only {answered} of {} would be running, too few to elect a leader; \
                 start or remove the stopped ones first",
                MemberId(id),
                rest.len()
            ))
        }
    }

    /// Finds a change that the leader makes unasked: recording a member's new address, or promoting a learner that has
    /// caught up.
    fn automatic_change(&self) -> Option<Change> {
        let raft = &self.node.raft;
        self.membership.members.iter().filter(|member| self.is_reachable(member.id)).find_map(|member| {
            let (id, address, progress) = (member.id, self.address_of(member.id)?, raft.prs().get(member.id)?);
            let has_caught_up = progress.matched > 0 && progress.matched + CAUGHT_UP_ENTRIES >= raft.raft_log.committed;
            if address != member.address {
                Some(Change::Add { id, address: address.to_owned() })
            } else {
                (!member.voter && has_caught_up).then_some(Change::Promote { id })
            }
        })
    }
}
