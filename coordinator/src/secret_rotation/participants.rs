//! Tracks the stage of a rotation that each running server, gateway and client last reported to this leader.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use capstan_proto::{limits::MAX_CREDENTIALS, v1::Role};

use crate::catalogue::rotation::RecordedKey;

/// A process that has not called for this long is taken to be away.
const SILENCE: Duration = Duration::from_secs(3);
/// Clients get only this long for each stage, so that none can hold a rotation up. A late client catches up by itself.
const CLIENT_TIME: Duration = Duration::from_secs(5);
const MAX_PARTICIPANTS: usize = 2 * MAX_CREDENTIALS;

/// A rotation's epoch and stage.
pub(super) type Position = (u64, i32);

pub(super) struct Participant {
    pub(super) role: Role,
    pub(super) position: Position,
    pub(super) heard_at: Instant,
    /// The key of a gateway that has the cluster's secret. It is new at each start, so it is stored only for a
    /// rotation.
    pub(super) gateway_key: Option<RecordedKey>,
}

pub(super) struct Participants {
    by_id: BTreeMap<u64, Participant>,
    led_since: Instant,
    /// The position that is being waited for, and since when.
    awaited: (Position, Instant),
}

impl Participants {
    pub(super) fn new(now: Instant) -> Self {
        Self { by_id: BTreeMap::new(), led_since: now, awaited: ((0, 0), now) }
    }

    pub(super) fn hear(&mut self, id: u64, participant: Participant) {
        if !self.by_id.contains_key(&id) {
            self.by_id.retain(|_, known| is_running(known, participant.heard_at));
            if self.by_id.len() >= MAX_PARTICIPANTS {
                return;
            }
        }
        self.by_id.insert(id, participant);
    }

    /// Whether every running process has had the time to find this leader.
    pub(super) fn are_known(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.led_since) >= SILENCE
    }

    pub(super) fn running(&self, now: Instant) -> impl Iterator<Item = (u64, &Participant)> {
        self.by_id
            .iter()
            .filter(move |(_, participant)| is_running(participant, now))
            .map(|(&id, participant)| (id, participant))
    }

    pub(super) fn has_reached(&self, id: u64, position: Position) -> bool {
        self.by_id.get(&id).is_some_and(|participant| participant.position >= position)
    }

    /// Returns the running processes that have not reached `position` and are still worth waiting for.
    pub(super) fn behind(&mut self, position: Position, now: Instant) -> Vec<u64> {
        if self.awaited.0 != position {
            self.awaited = (position, now);
        }
        let awaits_clients = now.saturating_duration_since(self.awaited.1) < CLIENT_TIME;
        let awaited = self.running(now).filter(|(_, participant)| awaits_clients || participant.role != Role::Client);
        awaited.filter(|(_, participant)| participant.position < position).map(|(id, _)| id).collect()
    }
}

fn is_running(participant: &Participant, now: Instant) -> bool {
    now.saturating_duration_since(participant.heard_at) < SILENCE
}
