//! The state of a replica, and the calls through which a driver feeds it.

use capstan_proto::{ids::MemberId, limits::MIB, v1::Member};
use raft::{
    RawNode, SnapshotStatus, StateRole,
    eraftpb::{Message, MessageType},
};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{
    interface::{Delivery, Effect, Options, Received, Recovered, Status},
    peers::Peers,
    pending::Pending,
};
use crate::consensus::{
    ConsensusError,
    log::{Log, LogStore},
    membership::Membership,
    snapshot::Meta,
    store::Store,
};

/// A follower stands for election after a silence somewhere in this range.
const ELECTION_TICKS: std::ops::Range<usize> = 10..16;
/// A member silent for this long counts as unreachable.
pub(super) const SILENCE_TICKS: u64 = 15;
const GREETING_TICKS: u64 = 5;
/// How often a leader that is short of space tries to hand over. Raft accepts no command during a handover, so this is
/// longer than Raft allows for one, and deletes get through even if every handover fails.
const SPACE_HANDOVER_TICKS: u64 = 20;

pub(crate) struct Replica<L: LogStore, T> {
    pub(super) options: Options,
    pub(super) node: RawNode<Log<L>>,
    pub(super) store: Store,
    /// The commands up to this index were in the store at the start, and are not applied again.
    pub(super) store_index: u64,
    pub(super) membership: Membership,
    pub(super) peers: Peers,
    pub(super) pending: Pending<T>,
    pub(super) status: Status,
    pub(super) ticks: u64,
    pub(super) greeting_due: bool,
    random: StdRng,
    election_ticks: usize,
    pub(super) space_is_low: bool,
    pub(super) received: Option<Received>,
    pub(super) taking_snapshot: bool,
    pub(super) next_snapshot_tick: u64,
    pub(super) snapshot_bytes: u64,
    pub(super) since_snapshot: Replay,
    /// The latest term of which an entry has been applied, and the index of the first such entry since the start.
    pub(super) term_start: (u64, u64),
    /// An entry that is known to be committed by evidence from outside the group.
    known_commit: u64,
}

/// The cost of applying the entries since the last snapshot again.
#[derive(Default)]
pub(super) struct Replay {
    pub(super) bytes: u64,
    pub(super) touches: u64,
}

impl<L: LogStore, T> Replica<L, T> {
    /// Starts a replica. It applies the entries that the log says are committed, and so returns with the state that it
    /// had before.
    pub(crate) fn start(
        options: Options,
        recovered: Recovered<L>,
        emit: &mut impl FnMut(Effect<T>),
    ) -> Result<Self, ConsensusError> {
        let Recovered { log, store, store_index, snapshot_bytes } = recovered;
        log.snapshot_wanted.set(snapshot_bytes.is_none());
        let Meta { index, membership, .. } = log.snapshot_meta().clone();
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
            membership,
            peers: Peers::default(),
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
        // The `raft` crate draws its time-out from a source that cannot be seeded, so it is replaced to keep runs
        // repeatable.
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

    /// Takes the messages that another member sent. Even an envelope with no messages tells the sender's address.
    pub(crate) fn step(&mut self, from: MemberId, address: &str, messages: Vec<Message>) -> Result<(), ConsensusError> {
        if self.membership.removed.contains(&from.0) {
            return Ok(());
        }
        self.peers.heard(from.0, address, self.ticks);
        for message in messages.into_iter().filter(|message| message.from == from.0) {
            let raft = &self.node.raft;
            match message.msg_type {
                // Members never forward requests, so these are ignored. So is a snapshot that arrives without its
                // content.
                MessageType::MsgPropose | MessageType::MsgReadIndex | MessageType::MsgTransferLeader => {}
                // Raft's own check of a candidate's log is not enough if the voter has been put back from an older
                // copy. So a candidate whose log ends before a known committed entry gets no vote from this member. If
                // this member's own log is that short, it counts no votes for itself.
                MessageType::MsgRequestPreVote | MessageType::MsgRequestVote if message.index < self.known_commit => {}
                MessageType::MsgRequestPreVoteResponse | MessageType::MsgRequestVoteResponse
                    if !message.reject && raft.raft_log.last_index() < self.known_commit => {}
                MessageType::MsgSnapshot if self.received.is_none() => {}
                MessageType::MsgHeartbeat
                    if message.term >= raft.term && message.commit > raft.raft_log.last_index() =>
                {
                    return Err(ConsensusError::Damaged("the Raft log has lost entries that it once held".to_owned()));
                }
                // A message that Raft refuses is treated as lost, which Raft tolerates.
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

    /// Asks for a snapshot soon, however little the log has grown. A snapshot that is under way satisfies the request.
    pub(crate) fn want_snapshot(&mut self) {
        self.node.store().snapshot_wanted.set(true);
    }

    /// While space is low, only the commands that free some space are accepted.
    pub(crate) fn set_space_is_low(&mut self, is_low: bool) {
        self.space_is_low = is_low;
    }

    pub(crate) fn set_known_commit(&mut self, index: u64) {
        self.known_commit = index;
    }

    /// Notes what a member that has just been heard says of its own space.
    pub(crate) fn set_peer_space_is_low(&mut self, id: MemberId, is_low: bool) {
        self.peers.set_space_is_low(id.0, is_low);
    }

    /// The length of the latest snapshot, which is about the room that the next snapshot needs.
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

    pub(super) fn id(&self) -> u64 {
        self.options.id.0
    }

    pub(super) fn leading_term(&self) -> Option<u64> {
        let raft = &self.node.raft;
        (raft.state == StateRole::Leader && raft.apply_to_current_term()).then_some(raft.term)
    }

    pub(super) fn is_reachable(&self, id: u64) -> bool {
        id == self.id() || self.peers.heard_tick(id).is_some_and(|tick| self.ticks < tick + SILENCE_TICKS)
    }

    pub(super) fn address_of(&self, id: u64) -> Option<&str> {
        if id == self.id() {
            return Some(&self.options.address);
        }
        self.peers.address(id).or_else(|| Some(&self.membership.member(id)?.address))
    }

    pub(super) fn live_leader(&self) -> Option<u64> {
        Some(self.node.raft.leader_id).filter(|&id| self.is_reachable(id))
    }

    pub(super) fn other_leader_address(&self) -> Option<String> {
        self.address_of(self.live_leader().filter(|&id| id != self.id())?).map(str::to_owned)
    }

    pub(super) fn current_status(&self) -> Status {
        let (leader, leading_term) = (self.live_leader(), self.leading_term());
        let members = self.membership.members.iter().map(|member| Member {
            id: member.id,
            address: self.address_of(member.id).unwrap_or(&member.address).to_owned(),
            name: String::new(),
            voter: member.voter,
            leader: leader == Some(member.id),
            reachable: leader == Some(self.id()) && self.is_reachable(member.id),
            space_is_low: if member.id == self.id() { self.space_is_low } else { self.peers.space_is_low(member.id) },
            version: None,
        });
        Status {
            members: members.collect(),
            removed: self.membership.removed.clone(),
            leading_term,
            term_start_index: leading_term.map(|_| self.term_start.1),
            leads_alone: leading_term.is_some() && self.membership.voters().eq([self.id()]),
            leader_address: self.other_leader_address(),
            is_recorded: self.membership.member(self.id()).is_some_and(|member| member.address == self.options.address),
        }
    }
}
