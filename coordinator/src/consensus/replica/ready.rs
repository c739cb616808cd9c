//! Processes the `raft` crate's output: stores, sends and applies it, in the order that Raft's safety requires.

use std::mem;

use capstan_proto::ids::MemberId;
use raft::{
    INVALID_ID, StateRole, Storage,
    eraftpb::{Entry, EntryType, Message, MessageType},
};

use super::{
    interface::{Delivery, Effect},
    state::{Replay, Replica},
};
use crate::consensus::{
    ConsensusError,
    kv::{ApplyError, Overlay},
    log::LogStore,
    membership::{Change, conf_change},
    snapshot::Meta,
};

/// What an entry costs to keep and replay, beyond its bytes.
const ENTRY_OVERHEAD_BYTES: u64 = 256;
/// A snapshot is due once the commands since the last snapshot have read or written this many pairs, however short the
/// commands were. That keeps the replay at a start to a few seconds.
const SNAPSHOT_AFTER_TOUCHES: u64 = 2_000_000;
const SNAPSHOT_RETRY_TICKS: u64 = 50;

fn changes_members(entries: &[Entry]) -> bool {
    entries.iter().any(|entry| entry.entry_type != EntryType::EntryNormal)
}

impl<L: LogStore, T> Replica<L, T> {
    /// Does one round of work, and returns whether there is more. After an error the replica must be dropped.
    pub(crate) fn advance(&mut self, emit: &mut impl FnMut(Effect<T>)) -> Result<bool, ConsensusError> {
        self.fail_if_not_leading();
        self.submit_requests();
        if self.node.has_ready() {
            self.handle_ready(emit)?;
        }
        self.fail_if_not_leading();
        self.change_members();
        if self.node.raft.state != StateRole::Leader && self.membership.voters().eq([self.id()]) {
            // The only voter can elect itself at once, without waiting for a time-out.
            let _ = self.node.campaign();
        }
        self.greet(emit);
        self.begin_snapshot(emit);
        // The status is emitted before the replies, so that a caller who changed the members sees the change.
        let status = self.current_status();
        if status != self.status {
            self.status = status.clone();
            emit(Effect::Status(status));
        }
        self.pending.replies.drain(..).for_each(|(caller, outcome)| emit(Effect::Reply(caller, outcome)));
        Ok(self.node.has_ready())
    }

    pub(super) fn handle_ready(&mut self, emit: &mut impl FnMut(Effect<T>)) -> Result<(), ConsensusError> {
        let mut ready = self.node.ready();
        // A leader may send its entries before it has stored them itself, so that its sync overlaps the followers'
        // syncs.
        self.send(ready.take_messages(), emit);

        let received = (!ready.snapshot().is_empty()).then(|| self.received.take().expect("it came with its content"));
        let mut committed = ready.take_committed_entries();
        // The commit index is normally not synced. But a member that forgot an applied change of members could count
        // the wrong quorum.
        let sync = ready.must_sync() || changes_members(&committed);
        let log = self.node.mut_store();
        if let Some(hard_state) = ready.hs() {
            log.hard_state = hard_state.clone();
        }
        if sync || ready.hs().is_some() {
            log.append(received.as_ref().map(|received| received.meta.clone()), ready.entries(), sync)?;
        }
        if let Some(received) = received {
            for member in &received.meta.membership.members {
                if self.membership.member(member.id).is_some_and(|old| old.address != member.address) {
                    self.peers.moved(member.id, &member.address);
                }
            }
            self.membership = received.meta.membership;
            (self.snapshot_bytes, self.since_snapshot) = (received.bytes, Replay::default());
            let backend = Some(self.store.replace(received.backend));
            emit(Effect::Discard { before_index: received.meta.index, backend });
            emit(Effect::Rebuild);
        }
        self.send(ready.take_persisted_messages(), emit);
        self.pending.confirm_reads(ready.take_read_states());

        let mut light = self.node.advance_append(ready);
        let sync = changes_members(light.committed_entries());
        let log = self.node.mut_store();
        if sync || light.commit_index().is_some() {
            log.hard_state.commit = light.commit_index().unwrap_or(log.hard_state.commit);
            log.append(None, &[], sync)?;
        }
        self.send(light.take_messages(), emit);
        committed.extend(light.take_committed_entries());
        self.apply(&committed)?;
        self.node.advance_apply();
        self.pending.release_reads(self.applied_index());
        Ok(())
    }

    fn apply(&mut self, entries: &[Entry]) -> Result<(), ConsensusError> {
        let Some(last) = entries.last() else { return Ok(()) };
        let mut replies = Vec::with_capacity(entries.len());
        let changes = self.store.read(|view| {
            let mut txn = Overlay::new(view);
            for entry in entries {
                let is_command = entry.entry_type == EntryType::EntryNormal && !entry.data.is_empty();
                let is_due = is_command && entry.index > self.store_index;
                replies.push(if is_due { (self.options.apply)(&mut txn, &entry.data)? } else { Vec::new() });
            }
            self.since_snapshot.touches += txn.touches();
            Ok::<_, ApplyError>(txn.into_changes())
        })?;
        if last.index > self.store_index {
            self.store.write(changes, last.index)?;
        }
        for (entry, reply) in entries.iter().zip(replies) {
            if entry.entry_type != EntryType::EntryNormal {
                self.apply_change(entry)?;
            }
            if entry.term > self.term_start.0 {
                self.term_start = (entry.term, entry.index);
            }
            self.since_snapshot.bytes += ENTRY_OVERHEAD_BYTES + entry.data.len() as u64;
            if let Some(waiter) = self.pending.proposed.remove(&entry.index) {
                self.pending.replies.push((waiter.caller, Ok(reply)));
            }
        }
        Ok(())
    }

    fn apply_change(&mut self, entry: &Entry) -> Result<(), ConsensusError> {
        let encoded = conf_change(entry)?;
        let change = Change::decode(&encoded);
        if let Change::Add { id, address } = &change {
            self.peers.moved(*id, address);
        }
        if self.membership.apply(change) {
            let nonsense = |error| ConsensusError::Damaged(format!("a change of members makes no sense: {error}"));
            self.node.apply_conf_change(&encoded).map_err(nonsense)?;
        }
        // A new leader can find its own removal in the log. It steps down, but keeps answering votes until another
        // member tells it to stop, because until then it may be the only member that knows that the removal was
        // committed.
        if self.node.raft.state == StateRole::Leader && self.membership.member(self.id()).is_none() {
            self.node.raft.become_follower(self.term(), INVALID_ID);
        }
        Ok(())
    }

    fn send(&mut self, messages: Vec<Message>, emit: &mut impl FnMut(Effect<T>)) {
        for message in messages {
            let to = MemberId(message.to);
            match self.address_of(to.0) {
                Some(address) => emit(Effect::Send { to, address: address.to_owned(), message: Some(message) }),
                None if message.msg_type == MessageType::MsgSnapshot => self.snapshot_sent(to, Delivery::Failed),
                None => {}
            }
        }
    }

    /// Sends empty envelopes while no leader is heard. This member may have moved or been removed, and an envelope lets
    /// the other members learn its address or tell it to stop.
    fn greet(&mut self, emit: &mut impl FnMut(Effect<T>)) {
        if mem::take(&mut self.greeting_due) && self.live_leader().is_none() {
            for member in self.membership.members.iter().filter(|member| member.id != self.id()) {
                let address = self.address_of(member.id).unwrap_or(&member.address).to_owned();
                emit(Effect::Send { to: MemberId(member.id), address, message: None });
            }
        }
    }

    fn begin_snapshot(&mut self, emit: &mut impl FnMut(Effect<T>)) {
        let (log, index) = (self.node.store(), self.applied_index());
        let is_due = log.snapshot_wanted.get()
            || self.since_snapshot.touches >= SNAPSHOT_AFTER_TOUCHES
            || self.since_snapshot.bytes >= self.options.snapshot_after_bytes.max(self.snapshot_bytes / 4);
        if is_due && !self.taking_snapshot && self.ticks >= self.next_snapshot_tick {
            let term = log.term(index).expect("the log keeps the term of the last applied entry");
            let meta =
                Meta { cluster_id: log.snapshot_meta().cluster_id, index, term, membership: self.membership.clone() };
            (self.taking_snapshot, self.since_snapshot) = (true, Replay::default());
            emit(Effect::TakeSnapshot(meta, self.store.freeze()));
        }
    }

    /// Finishes an `Effect::TakeSnapshot`. `bytes` is the file's length, or `None` if writing failed. Drop the `Frozen`
    /// first.
    pub(crate) fn snapshot_taken(
        &mut self,
        meta: Meta,
        bytes: Option<u64>,
        emit: &mut impl FnMut(Effect<T>),
    ) -> Result<(), ConsensusError> {
        self.taking_snapshot = false;
        let log = self.node.mut_store();
        log.snapshot_wanted.set(bytes.is_none());
        let previous_index = log.snapshot_meta().index;
        match bytes {
            None => self.next_snapshot_tick = self.ticks + SNAPSHOT_RETRY_TICKS,
            Some(bytes) if meta.index >= previous_index => {
                // The entries since the previous snapshot are kept, so that a member that lags a little does not need a
                // whole snapshot.
                let drop_index = if self.space_is_low { meta.index } else { previous_index };
                log.compact(meta, drop_index)?;
                self.snapshot_bytes = bytes;
            }
            Some(_) => {}
        }
        emit(Effect::Discard { before_index: log.snapshot_meta().index, backend: None });
        Ok(())
    }
}
