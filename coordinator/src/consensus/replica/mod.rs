//! One member's part in Raft, with no sockets, files or clock. The same seed and calls give the same effects.
//!
//! Feed it ticks, messages and requests, then call `advance` until it has no more to do.

mod contacts;
mod membership;
mod ready;
mod requests;

use std::time::Duration;

use capstan_proto::{failure::Failure, ids::MemberId, limits::MIB, v1::Member};
use raft::{
    RawNode, SnapshotStatus, StateRole,
    eraftpb::{Message, MessageType},
};
use rand::{Rng, SeedableRng, rngs::StdRng};

use self::{contacts::Contacts, requests::Pending};
use super::{
    ConsensusError,
    kv::Apply,
    log::{Log, LogStore},
    roster::Roster,
    snapshot::Meta,
    store::{Backend, Frozen, Store},
};

/// How often `tick` is due. A driver that was held up ticks once, not once for each that it missed.
pub(crate) const TICK: Duration = Duration::from_millis(100);
/// A follower stands for election after a silence somewhere in this range.
const ELECTION_TICKS: std::ops::Range<usize> = 10..16;
/// A member silent for this long counts as unreachable.
const SILENCE_TICKS: u64 = 15;
const GREETING_TICKS: u64 = 5;
/// Longer than Raft gives a handover, during which it takes no change. So deletes go on even if every handover fails.
const SPACE_HANDOVER_TICKS: u64 = 20;
const REQUEST_TICKS: u64 = 50;
const SNAPSHOT_RETRY_TICKS: u64 = 50;

pub(crate) struct Options {
    pub(crate) id: MemberId,
    pub(crate) address: String,
    pub(crate) seed: u64,
    pub(crate) apply: Apply,
    /// The least log that is worth a snapshot. A large state waits for a quarter of its own size.
    pub(crate) snapshot_after_bytes: u64,
}

/// The state that a member starts from.
pub(crate) struct Recovered<L> {
    pub(crate) log: Log<L>,
    pub(crate) store: Store,
    /// The last entry that `store` includes: that of the log's snapshot, or a later committed one.
    pub(crate) store_index: u64,
    /// The length of the log's snapshot, or `None` if it is damaged and another must be taken.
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
    /// Answered when the store may be read.
    Read,
    AddMember {
        id: MemberId,
        address: String,
    },
    RemoveMember {
        id: MemberId,
    },
}

/// Something for the driver to do. `T` is whatever it tells requests apart by.
pub(crate) enum Effect<T> {
    /// Deliver this, or just the envelope if there is no message. A `MsgSnapshot` goes with its
    /// file, and is answered with `snapshot_sent`.
    Send {
        to: MemberId,
        address: String,
        message: Option<Message>,
    },
    Reply(T, Result<Vec<u8>, Failure>),
    Status(Status),
    /// Write this durably, then call `snapshot_taken`.
    TakeSnapshot(Meta, Frozen),
    /// The store is new: call its `rebuild_some` until that has no more to do.
    Rebuild,
    /// Snapshots before this index, and a store that was replaced or not needed, can go.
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
    /// The file is damaged or gone, so another is needed.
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
    /// It leads and is the only voter, so nobody can have newer state.
    pub(crate) leads_alone: bool,
    /// Another member that leads and has been heard from lately.
    pub(crate) leader_address: Option<String>,
    /// The roster has the address at which this member now listens.
    pub(crate) is_recorded: bool,
}

pub(crate) struct Replica<L: LogStore, T> {
    options: Options,
    node: RawNode<Log<L>>,
    store: Store,
    /// Commands up to here were in the store at the start, and are not applied again.
    store_index: u64,
    roster: Roster,
    contacts: Contacts,
    pending: Pending<T>,
    status: Status,
    ticks: u64,
    greeting_due: bool,
    random: StdRng,
    election_ticks: usize,
    space_is_low: bool,
    received: Option<Received>,
    taking_snapshot: bool,
    next_snapshot_tick: u64,
    snapshot_bytes: u64,
    since_snapshot: Replay,
    /// The latest term of which an entry has been applied, and the first such entry since the start.
    term_start: (u64, u64),
    /// An entry that is known to be committed by evidence from outside the group.
    known_commit: u64,
}

/// What it would take to apply some of the log again.
#[derive(Default)]
struct Replay {
    bytes: u64,
    touches: u64,
}

impl<L: LogStore, T> Replica<L, T> {
    /// Applies what the log says is committed, and so returns with the state that it had before.
    pub(crate) fn start(
        options: Options,
        recovered: Recovered<L>,
        emit: &mut impl FnMut(Effect<T>),
    ) -> Result<Self, ConsensusError> {
        let Recovered { log, store, store_index, snapshot_bytes } = recovered;
        log.snapshot_wanted.set(snapshot_bytes.is_none());
        let Meta { index, roster, .. } = log.snapshot_meta().clone();
        let config = raft::Config {
            id: options.id.0,
            applied: index,
            heartbeat_tick: 1,
            election_tick: ELECTION_TICKS.start,
            min_election_tick: ELECTION_TICKS.start,
            max_election_tick: ELECTION_TICKS.end,
            pre_vote: true,
            check_quorum: true,
            max_size_per_msg: (MIB / 2).into(),
            max_inflight_msgs: 64,
            max_uncommitted_size: (64 * MIB).into(),
            max_committed_size_per_ready: MIB.into(),
            ..raft::Config::default()
        };
        let node = RawNode::new(&config, log, &slog::Logger::root(slog::Discard, slog::o!()))
            .map_err(|error| ConsensusError::Damaged(format!("the Raft log makes no sense: {error}")))?;
        let mut random = StdRng::seed_from_u64(options.seed);
        let mut replica = Self {
            options,
            node,
            store,
            store_index,
            roster,
            contacts: Contacts::default(),
            pending: Pending::default(),
            status: Status::default(),
            ticks: 0,
            greeting_due: true,
            election_ticks: random.random_range(ELECTION_TICKS),
            random,
            space_is_low: false,
            received: None,
            taking_snapshot: false,
            next_snapshot_tick: 0,
            snapshot_bytes: snapshot_bytes.unwrap_or(0),
            since_snapshot: Replay::default(),
            term_start: (0, 0),
            known_commit: 0,
        };
        while replica.node.has_ready() {
            replica.handle_ready(emit)?;
        }
        while replica.advance(emit)? {}
        emit(Effect::Rebuild);
        Ok(replica)
    }

    pub(crate) fn tick(&mut self) {
        self.ticks += 1;
        // The crate draws its own timeout from a source that cannot be seeded.
        self.node.raft.set_randomized_election_timeout(self.election_ticks);
        if self.node.tick() {
            self.election_ticks = self.random.random_range(ELECTION_TICKS);
        }
        self.greeting_due |= self.ticks.is_multiple_of(GREETING_TICKS);
        self.expire_requests();
        if self.ticks.is_multiple_of(SPACE_HANDOVER_TICKS) && self.should_hand_over_for_space() {
            self.hand_over();
        }
    }

    /// Takes what another member sent. An envelope with no messages still says where it is.
    pub(crate) fn step(&mut self, from: MemberId, address: &str, messages: Vec<Message>) -> Result<(), ConsensusError> {
        if self.roster.removed.contains(&from.0) {
            return Ok(());
        }
        self.contacts.heard(from.0, address, self.ticks);
        for message in messages.into_iter().filter(|message| message.from == from.0) {
            let raft = &self.node.raft;
            match message.msg_type {
                // Members never forward requests, and a snapshot comes with its content or not at all.
                MessageType::MsgPropose | MessageType::MsgReadIndex | MessageType::MsgTransferLeader => {}
                // Raft's own check of a candidate fails if the voter has been put back from an older copy. So a log
                // that ends before a committed entry gets no vote from here, and counts none here.
                MessageType::MsgRequestPreVote | MessageType::MsgRequestVote if message.index < self.known_commit => {}
                MessageType::MsgRequestPreVoteResponse | MessageType::MsgRequestVoteResponse
                    if !message.reject && raft.raft_log.last_index() < self.known_commit => {}
                MessageType::MsgSnapshot if self.received.is_none() => {}
                MessageType::MsgHeartbeat
                    if message.term >= raft.term && message.commit > raft.raft_log.last_index() =>
                {
                    return Err(ConsensusError::Damaged("the Raft log has lost entries that it once held".to_owned()));
                }
                // What Raft refuses is as good as lost on the way.
                _ => drop(self.node.step(message)),
            }
        }
        Ok(())
    }

    /// Takes a snapshot, with the message that announced it.
    pub(crate) fn step_snapshot(
        &mut self,
        address: &str,
        message: Message,
        received: Received,
        emit: &mut impl FnMut(Effect<T>),
    ) -> Result<(), ConsensusError> {
        self.received = Some(received);
        self.step(MemberId(message.from), address, vec![message])?;
        self.advance(emit)?;
        if let Some(unused) = self.received.take() {
            emit(Effect::Discard { before_index: 0, backend: Some(unused.backend) });
        }
        Ok(())
    }

    pub(crate) fn unreachable(&mut self, id: MemberId) {
        self.node.report_unreachable(id.0);
    }

    pub(crate) fn snapshot_sent(&mut self, to: MemberId, delivery: Delivery) {
        if delivery == Delivery::Unusable {
            self.want_snapshot();
        }
        let status = if delivery == Delivery::Done { SnapshotStatus::Finish } else { SnapshotStatus::Failure };
        self.node.report_snapshot(to.0, status);
    }

    /// Has a snapshot taken soon, however little the log has grown. One that is under way counts.
    pub(crate) fn want_snapshot(&mut self) {
        self.node.store().snapshot_wanted.set(true);
    }

    /// While space is low, only commands that free some are taken.
    pub(crate) fn set_space_is_low(&mut self, is_low: bool) {
        self.space_is_low = is_low;
    }

    pub(crate) fn set_known_commit(&mut self, index: u64) {
        self.known_commit = index;
    }

    /// Notes what a member that has just been heard says of its own space.
    pub(crate) fn set_peer_space_is_low(&mut self, id: MemberId, is_low: bool) {
        self.contacts.set_space_is_low(id.0, is_low);
    }

    /// The length of the latest snapshot, and so about the room that the next one needs.
    pub(crate) fn snapshot_bytes(&self) -> u64 {
        self.snapshot_bytes
    }

    pub(crate) fn term(&self) -> u64 {
        self.node.raft.term
    }

    pub(crate) fn applied_index(&self) -> u64 {
        self.node.raft.raft_log.applied
    }

    /// Makes the commit index durable, so that the store is not ahead of the log at the next start.
    pub(crate) fn close(mut self) -> Result<(), ConsensusError> {
        self.node.mut_store().append(None, &[], true)
    }

    fn id(&self) -> u64 {
        self.options.id.0
    }

    fn leading_term(&self) -> Option<u64> {
        let raft = &self.node.raft;
        (raft.state == StateRole::Leader && raft.apply_to_current_term()).then_some(raft.term)
    }

    fn is_reachable(&self, id: u64) -> bool {
        id == self.id() || self.contacts.heard_tick(id).is_some_and(|tick| self.ticks < tick + SILENCE_TICKS)
    }

    fn address_of(&self, id: u64) -> Option<&str> {
        if id == self.id() {
            return Some(&self.options.address);
        }
        self.contacts.address(id).or_else(|| Some(&self.roster.seat(id)?.address))
    }

    fn live_leader(&self) -> Option<u64> {
        Some(self.node.raft.leader_id).filter(|&id| self.is_reachable(id))
    }

    fn other_leader_address(&self) -> Option<String> {
        self.address_of(self.live_leader().filter(|&id| id != self.id())?).map(str::to_owned)
    }

    fn current_status(&self) -> Status {
        let (leader, leading_term) = (self.live_leader(), self.leading_term());
        let members = self.roster.seats.iter().map(|seat| Member {
            id: seat.id,
            address: self.address_of(seat.id).unwrap_or(&seat.address).to_owned(),
            name: String::new(),
            voter: seat.voter,
            leader: leader == Some(seat.id),
            reachable: leader == Some(self.id()) && self.is_reachable(seat.id),
            space_is_low: if seat.id == self.id() { self.space_is_low } else { self.contacts.space_is_low(seat.id) },
            version: None,
        });
        Status {
            members: members.collect(),
            removed: self.roster.removed.clone(),
            leading_term,
            term_start_index: leading_term.map(|_| self.term_start.1),
            leads_alone: leading_term.is_some() && self.roster.voters().eq([self.id()]),
            leader_address: self.other_leader_address(),
            is_recorded: self.roster.seat(self.id()).is_some_and(|seat| seat.address == self.options.address),
        }
    }
}
