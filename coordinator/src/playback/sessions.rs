//! Tracks sessions, which are the client processes that hold leases.
//!
//! A session renews all its leases in one regular call. A new leader knows of no leases, so it admits nobody until the
//! sessions on record have renewed or their leases must have lapsed. For a gateway whose last renewal it has a copy of,
//! it waits only as long as a live gateway needs to find it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::LazyLock,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::SessionId,
    timing::{GATEWAY_SILENCE, LEASE_LIFE, RENEW_INTERVAL},
    v1::{self, Outlet},
};

const MAX_SESSIONS: usize = 1 << 16;
const MAX_SUCCESSORS: usize = 16;
/// How long a new leader waits for a gateway before it goes by the copy of its last renewal.
const COPY_WAIT: Duration = Duration::from_millis(800);

/// The outlet of a session that has gone, whose leases are kept only for their room on the disks.
static NO_OUTLET: LazyLock<Outlet> = LazyLock::new(Outlet::default);

struct Session {
    outlet: Outlet,
    first_heard: Instant,
    heard: Instant,
    last_renewal: u64,
    /// The session is a gateway that is stopping.
    is_leaving: bool,
}

pub(super) struct Sessions {
    live: BTreeMap<SessionId, Session>,
    /// The sessions that may hold leases from an earlier leader, and have not yet renewed with this one.
    awaited: BTreeSet<SessionId>,
    /// The sessions whose leases are known from a copy of their last renewal.
    copied: BTreeSet<SessionId>,
    led_since: Instant,
}

impl Sessions {
    pub(super) fn new(awaited: BTreeSet<SessionId>, now: Instant) -> Self {
        Self { live: BTreeMap::new(), awaited, copied: BTreeSet::new(), led_since: now }
    }

    /// Whether every lease that could still be in use is known.
    pub(super) fn are_all_known(&self, now: Instant) -> bool {
        let are_copied = || now >= self.led_since + COPY_WAIT && self.awaited.is_subset(&self.copied);
        self.awaited.is_empty() || !self.is_new_term(now) || are_copied()
    }

    /// Whether leases that an earlier leader granted may still turn up.
    pub(super) fn is_new_term(&self, now: Instant) -> bool {
        now < self.led_since + LEASE_LIFE
    }

    /// Notes that the renewal just taken from a session was a copy. The session may have gained leases since.
    pub(super) fn note_copy(&mut self, id: SessionId) {
        self.awaited.insert(id);
        self.copied.insert(id);
    }

    pub(super) fn is_live(&self, id: SessionId) -> bool {
        self.live.contains_key(&id)
    }

    /// Whether a gateway's viewers may be leaving it, because it is stopping, silent or gone.
    pub(super) fn is_vacated(&self, id: SessionId, now: Instant) -> bool {
        self.live.get(&id).is_none_or(|session| session.is_leaving || now >= session.heard + GATEWAY_SILENCE)
    }

    /// Notes a call from a session, which keeps the session alive.
    pub(super) fn hear(&mut self, session: &v1::Session, now: Instant) -> Result<SessionId, Failure> {
        let id = SessionId(session.id);
        if self.live.len() >= MAX_SESSIONS && !self.live.contains_key(&id) {
            return Err(Failure::unavailable(format!("the cluster already has {MAX_SESSIONS} clients")));
        }
        let outlet = session.outlet.clone().unwrap_or_default();
        let (last_renewal, is_leaving) = self.live.get(&id).map_or((0, false), |it| (it.last_renewal, it.is_leaving));
        let first_heard = self.live.get(&id).map_or(now, |it| it.first_heard);
        self.live.insert(id, Session { outlet, first_heard, heard: now, last_renewal, is_leaving });
        Ok(id)
    }

    /// Notes a renewal by a session that was just heard. Returns false if a later renewal has overtaken this one.
    pub(super) fn renew(&mut self, id: SessionId, sequence: u64, is_leaving: bool) -> bool {
        self.awaited.remove(&id);
        self.live
            .get_mut(&id)
            .filter(|known| known.last_renewal <= sequence)
            .map(|known| (known.last_renewal, known.is_leaving) = (sequence, is_leaving))
            .is_some()
    }

    pub(super) fn close(&mut self, id: SessionId) {
        self.live.remove(&id);
    }

    /// Forgets the silent sessions, and returns them with when each was last heard.
    pub(super) fn expire(&mut self, now: Instant) -> Vec<(SessionId, Instant)> {
        let silent = self.live.extract_if(.., |_, session| now >= session.heard + LEASE_LIFE);
        silent.map(|(id, session)| (id, session.heard)).collect()
    }

    pub(super) fn outlet(&self, id: SessionId) -> &Outlet {
        self.live.get(&id).map_or(&NO_OUTLET, |session| &session.outlet)
    }

    /// Some gateways that have not missed a renewal, with their URLs.
    pub(super) fn serving_gateways(&self, now: Instant) -> Vec<(SessionId, String)> {
        let is_alive = |session: &Session| !session.outlet.url.is_empty() && now < session.heard + 2 * RENEW_INTERVAL;
        let alive = self.live.iter().filter(|(_, session)| is_alive(session));
        alive.take(MAX_SUCCESSORS).map(|(&id, session)| (id, session.outlet.url.clone())).collect()
    }

    /// Lists the gateways. Those behind a proxy share a URL, but so does a gateway with its own earlier run. So one is
    /// left out if it has been silent since another with its URL began.
    pub(super) fn gateways(&self) -> Vec<(SessionId, &Outlet)> {
        let mut gateways: Vec<_> = self.live.iter().filter(|(_, session)| !session.outlet.url.is_empty()).collect();
        gateways.sort_by_key(|(_, session)| (&session.outlet.url, std::cmp::Reverse(session.first_heard)));
        let with_one_url = gateways.chunk_by(|(_, a), (_, b)| a.outlet.url == b.outlet.url);
        let running = with_one_url.flat_map(|all| all.iter().filter(|(_, it)| it.heard >= all[0].1.first_heard));
        running.map(|&(&id, session)| (id, &session.outlet)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gateways_that_share_a_url_are_all_listed_but_an_earlier_run_is_not() {
        let start = Instant::now();
        let mut sessions = Sessions::new(BTreeSet::new(), start);
        let mut listed_after = |id, second| {
            let outlet = Some(Outlet { url: "https://media.example.com".into(), ..Outlet::default() });
            sessions.hear(&v1::Session { id, sequence: 0, outlet }, start + Duration::from_secs(second)).unwrap();
            sessions.gateways().iter().map(|(id, _)| id.0).collect::<Vec<_>>()
        };
        assert_eq!(listed_after(1, 0), [1]);
        assert_eq!(listed_after(2, 1), [2]);
        assert_eq!(listed_after(1, 2), [2, 1]);
        assert_eq!(listed_after(2, 3), [2, 1]);
    }
}
