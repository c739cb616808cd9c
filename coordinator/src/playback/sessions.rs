//! Tracks sessions, which are the client processes that hold leases.
//!
//! A session renews all its leases in one regular call. A new leader knows of no leases, so it admits nobody until the
//! sessions on record have renewed or their leases must have lapsed.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use capstan_proto::{
    failure::Failure,
    ids::SessionId,
    timing::{LEASE_LIFE, RENEW_INTERVAL},
    v1::{self, Outlet},
};

const MAX_SESSIONS: usize = 1 << 16;
const MAX_SUCCESSORS: usize = 16;

struct Session {
    outlet: Outlet,
    heard: Instant,
    last_renewal: u64,
}

pub(super) struct Sessions {
    live: BTreeMap<SessionId, Session>,
    /// The sessions that may hold leases from an earlier leader, and have not yet renewed with this one.
    awaited: BTreeSet<SessionId>,
    led_since: Instant,
}

impl Sessions {
    pub(super) fn new(awaited: BTreeSet<SessionId>, now: Instant) -> Self {
        Self { live: BTreeMap::new(), awaited, led_since: now }
    }

    /// Whether every lease that could still be in use is known.
    pub(super) fn are_all_known(&self, now: Instant) -> bool {
        self.awaited.is_empty() || now >= self.led_since + LEASE_LIFE
    }

    /// Notes a call from a session, which keeps the session alive.
    pub(super) fn hear(&mut self, session: &v1::Session, now: Instant) -> Result<SessionId, Failure> {
        let id = SessionId(session.id);
        if self.live.len() >= MAX_SESSIONS && !self.live.contains_key(&id) {
            return Err(Failure::unavailable(format!("the cluster already has {MAX_SESSIONS} clients")));
        }
        let outlet = session.outlet.clone().unwrap_or_default();
        let last_renewal = self.live.get(&id).map_or(0, |known| known.last_renewal);
        self.live.insert(id, Session { outlet, heard: now, last_renewal });
        Ok(id)
    }

    /// Notes a renewal by a session that was just heard. Returns false if a later renewal has overtaken this one.
    pub(super) fn renew(&mut self, id: SessionId, sequence: u64) -> bool {
        self.awaited.remove(&id);
        self.live
            .get_mut(&id)
            .filter(|known| known.last_renewal <= sequence)
            .map(|known| known.last_renewal = sequence)
            .is_some()
    }

    pub(super) fn close(&mut self, id: SessionId) {
        self.live.remove(&id);
    }

    /// Forgets the silent sessions, and returns them.
    pub(super) fn expire(&mut self, now: Instant) -> Vec<SessionId> {
        self.live.extract_if(.., |_, session| now >= session.heard + LEASE_LIFE).map(|(id, _)| id).collect()
    }

    pub(super) fn outlet(&self, id: SessionId) -> Option<&Outlet> {
        self.live.get(&id).map(|session| &session.outlet)
    }

    /// The URLs of some gateways that have not missed a renewal.
    pub(super) fn successors(&self, now: Instant) -> Vec<String> {
        let is_alive = |session: &&Session| !session.outlet.url.is_empty() && now < session.heard + 2 * RENEW_INTERVAL;
        self.live.values().filter(is_alive).take(MAX_SUCCESSORS).map(|session| session.outlet.url.clone()).collect()
    }

    /// Lists the gateways. Of two with one URL only the one heard last is listed, since the other must be dead.
    pub(super) fn gateways(&self) -> Vec<(SessionId, &Outlet)> {
        let mut gateways: Vec<_> = self.live.iter().filter(|(_, session)| !session.outlet.url.is_empty()).collect();
        gateways.sort_by_key(|(_, session)| (&session.outlet.url, std::cmp::Reverse(session.heard)));
        gateways.dedup_by_key(|(_, session)| &session.outlet.url);
        gateways.into_iter().map(|(&id, session)| (id, &session.outlet)).collect()
    }
}
