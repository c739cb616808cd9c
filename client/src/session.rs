//! Tells the leader what this process holds: leases, open versions and uploads.
//!
//! The leader stores none of that durably. Each renewal restates all of it, so a new leader has only to listen, and
//! what a dead client held expires by itself.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use capstan_proto::{
    failure::Failure,
    ids::{LeaseId, SessionId},
    limits::MAX_SESSION_LEASES,
    timing::{MOVING_MAP_AGE, RENEW_INTERVAL},
    units::BitRate,
    v1::{self, Reason, playback_client::PlaybackClient},
};
use capstan_rpc::leader::Coordinators;
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use crate::{Error, Result, leader::TIMEOUT};

/// Leases that end within this time of each other are given back in one message.
const RENEW_GAP: Duration = Duration::from_millis(20);
const RENEW_TIMEOUT: Duration = Duration::from_secs(3);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// The longest that a map is used without being fetched again. It covers the moves that a client does not hear of while
/// it holds nothing, and so does not renew.
const QUIET_MAP_AGE: Duration = Duration::from_secs(30);
const LINE_POLL: Duration = Duration::from_millis(100);
/// The time limit for admission. A new leader admits nobody until it has heard from every session, or given up on it.
const ADMIT_TIMEOUT: Duration = TIMEOUT.saturating_add(capstan_proto::timing::LEASE_LIFE);

/// What this process holds at the leader. Dropping it gives everything back.
pub struct Session {
    inner: Arc<Inner>,
}

/// The part of a session that the renewing task shares, so that it can tell the leader once the session is dropped.
struct Inner {
    id: SessionId,
    outlet: Option<v1::Outlet>,
    coordinators: Coordinators,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    /// Numbers the messages, so that the leader can ignore one that a later one has overtaken.
    sequence: u64,
    /// The terms of each lease, or `None` while it is being asked for.
    leases: HashMap<LeaseId, Option<v1::Lease>>,
    /// How many [`Hold`]s there are on each version or upload.
    holders: HashMap<u64, usize>,
    /// The sequence number at which a lease last ended. It is cleared once the leader has acknowledged a later renewal,
    /// and so no longer counts that lease.
    released_at: Option<u64>,
    /// When the leader last said that copies are moving.
    copies_moved: Option<Instant>,
    is_known_to_leader: bool,
    /// The gateways that can take this one's viewers. It is `Some` from the moment that this gateway begins to stop.
    other_gateways: Option<Vec<String>>,
    is_closed: bool,
}

/// Keeps a version's or an upload's blocks from being freed.
pub(crate) struct Hold {
    session: Arc<Session>,
    id: u64,
}

/// A lease, or the request for one. Dropping it gives the room back.
pub struct LeaseGuard {
    session: Arc<Session>,
    /// The lease's id.
    pub id: LeaseId,
}

impl Session {
    pub(crate) fn start(coordinators: Coordinators, outlet: Option<v1::Outlet>) -> Arc<Self> {
        let inner =
            Inner { id: SessionId::random(), outlet, coordinators, state: Mutex::default(), changed: Notify::new() };
        let session = Arc::new(Self { inner: Arc::new(inner) });
        tokio::spawn(keep_renewing(session.inner.clone(), Arc::downgrade(&session)));
        session
    }

    pub(crate) fn hold(self: &Arc<Self>, id: u64) -> Result<Hold> {
        let mut state = self.inner.state.lock();
        if state.holders.len() >= MAX_SESSION_LEASES && !state.holders.contains_key(&id) {
            return Err(too_many("objects open"));
        }
        *state.holders.entry(id).or_default() += 1;
        Ok(Hold { session: self.clone(), id })
    }

    /// Asks for a lease, standing in line for up to `wait`, and returns it with its terms. With `follows`, the lease is
    /// for a follower, and reserves no disk time.
    pub async fn admit(
        self: &Arc<Self>,
        version_id: u64,
        rate: BitRate,
        follows: bool,
        wait: Duration,
    ) -> Result<(LeaseGuard, v1::Lease)> {
        let guard = self.new_guard()?;
        let (inner, began) = (&self.inner, Instant::now());
        let bits_per_second = rate.bits_per_second();
        let lease = v1::Lease { id: guard.id.0, version_id, bits_per_second, follows, ..Default::default() };
        let mut has_flushed = false;
        loop {
            if inner.state.lock().other_gateways.is_some() {
                let stopping = Failure::new(Reason::NoRoom, "the gateway is stopping");
                return Err(Error::from_failure(Failure { retry_after: RENEW_INTERVAL, ..stopping }));
            }
            let had_released = inner.state.lock().released_at.is_some();
            match inner.admit(lease, !wait.is_zero(), ADMIT_TIMEOUT).await {
                Ok(granted) => {
                    inner.state.lock().leases.insert(guard.id, Some(granted));
                    return Ok((guard, granted));
                }
                // The cluster may be full only because of a lease that this session has dropped but not yet reported.
                // So the session reports it, and asks once more.
                Err(failure) if failure.reason == Reason::NoRoom && had_released && !has_flushed => {
                    has_flushed = true;
                    let _ = self.renew(RENEW_TIMEOUT).await;
                }
                Err(failure) if failure.reason == Reason::NoRoom && began.elapsed() < wait => sleep(LINE_POLL).await,
                Err(failure) => {
                    if failure.reason == Reason::NoRoom && wait.is_zero() {
                        // The leader keeps no record of a refusal that does not wait, so there is nothing to give back.
                        inner.state.lock().leases.remove(&guard.id);
                    }
                    return Err(Error::from_failure(failure));
                }
            }
        }
    }

    /// Asks once for a follower's lease to be given disk time and buffers. With `in_line`, the caller must repeat the
    /// request to keep its place in line.
    pub async fn reserve_disks(&self, guard: &LeaseGuard, in_line: bool, time_limit: Duration) -> Result<v1::Lease> {
        let held = self.inner.state.lock().leases.get(&guard.id).copied().flatten();
        let held = held.ok_or_else(|| Error::Unavailable("the gateway is stopping".to_owned()))?;
        let granted = self.inner.admit(v1::Lease { follows: false, ..held }, in_line, time_limit).await;
        let granted = granted.map_err(Error::from_failure)?;
        self.inner.state.lock().leases.entry(guard.id).and_modify(|lease| *lease = Some(granted));
        Ok(granted)
    }

    fn new_guard(self: &Arc<Self>) -> Result<LeaseGuard> {
        let mut state = self.inner.state.lock();
        if state.is_closed {
            return Err(Error::Invalid("the client has been closed".to_owned()));
        }
        if state.leases.len() >= MAX_SESSION_LEASES {
            return Err(too_many("streams"));
        }
        let id = LeaseId::random();
        state.leases.insert(id, None);
        Ok(LeaseGuard { session: self.clone(), id })
    }

    pub(crate) async fn renew(&self, time_limit: Duration) -> Result<(), Failure> {
        self.inner.renew(time_limit).await
    }

    /// How old a map in use may grow before it is fetched again.
    pub(crate) fn map_age(&self) -> Duration {
        // A map fetched before the last move is out of date, however long ago that was.
        let since_move = self.inner.state.lock().copies_moved.map(|moved| moved.elapsed());
        since_move.map_or(QUIET_MAP_AGE, |since| since.clamp(MOVING_MAP_AGE, QUIET_MAP_AGE))
    }

    /// Takes this gateway off the leader's list. From now on the session is refused new leases.
    pub async fn withdraw(&self) {
        self.inner.state.lock().other_gateways.get_or_insert_default();
        let _ = self.renew(CLOSE_TIMEOUT).await;
    }

    /// The base URLs of the gateways that the leader has just heard from. It is empty until [`Self::withdraw`].
    pub fn other_gateways(&self) -> Vec<String> {
        self.inner.state.lock().other_gateways.clone().unwrap_or_default()
    }

    /// Gives back every lease, even those in use. Uploads go on.
    pub async fn release_leases(&self) {
        if !std::mem::take(&mut self.inner.state.lock().leases).is_empty() {
            let _ = self.renew(CLOSE_TIMEOUT).await;
        }
    }

    pub(crate) async fn close(&self) {
        self.inner.close().await;
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.inner.changed.notify_one();
    }
}

impl Inner {
    /// Names the session in its next message. A stopping gateway leaves out its URL, so that no viewer is sent to it.
    fn stamp(&self, state: &mut State) -> v1::Session {
        state.sequence += 1;
        state.is_known_to_leader = true;
        let mut outlet = self.outlet.clone();
        if let (Some(outlet), Some(_)) = (&mut outlet, &state.other_gateways) {
            outlet.url.clear();
        }
        v1::Session { id: self.id.0, sequence: state.sequence, outlet }
    }

    async fn admit(&self, lease: v1::Lease, wait_in_line: bool, time_limit: Duration) -> Result<v1::Lease, Failure> {
        let ask = |channel| {
            let session = Some(self.stamp(&mut self.state.lock()));
            let request = v1::AdmitRequest { session, lease: Some(lease), wait_in_line };
            async { PlaybackClient::new(channel).admit(request).await }
        };
        Ok(self.coordinators.call(time_limit, ask).await?.lease.unwrap_or_default())
    }

    async fn renew(&self, time_limit: Duration) -> Result<(), Failure> {
        let send = |channel| {
            let mut state = self.state.lock();
            let request = v1::RenewRequest {
                session: Some(self.stamp(&mut state)),
                leases: state.leases.values().flatten().copied().collect(),
                pending_lease_ids: state
                    .leases
                    .iter()
                    .filter(|(_, lease)| lease.is_none())
                    .map(|(id, _)| id.0)
                    .collect(),
                held_ids: state.holders.keys().copied().collect(),
                closing: state.is_closed,
                leaving: state.other_gateways.is_some(),
            };
            let sent = (state.sequence, request.leaving);
            async move { Ok(PlaybackClient::new(channel).renew(request).await?.map(|reply| (sent, reply))) }
        };
        let ((heard, was_leaving), reply) = self.coordinators.call(time_limit, send).await?;
        self.coordinators.learn(reply.coordinator_addresses.iter().map(String::as_str));
        let mut state = self.state.lock();
        state.released_at.take_if(|released_at| *released_at < heard);
        if was_leaving {
            state.other_gateways = Some(reply.gateway_urls);
        }
        if reply.copies_are_moving {
            state.copies_moved = Some(Instant::now());
        }
        Ok(())
    }

    async fn close(&self) {
        let must_tell = {
            let mut state = self.state.lock();
            !std::mem::replace(&mut state.is_closed, true) && state.is_known_to_leader
        };
        if must_tell && let Err(failure) = self.renew(CLOSE_TIMEOUT).await {
            tracing::debug!(%failure, "the session will expire instead of closing");
        }
    }
}

/// Renews the session every `RENEW_INTERVAL`, and sooner when a lease ends, until the session is closed or dropped.
async fn keep_renewing(inner: Arc<Inner>, session: Weak<Session>) {
    loop {
        let _ = timeout(RENEW_INTERVAL - RENEW_GAP, inner.changed.notified()).await;
        let has_news = {
            let state = inner.state.lock();
            if state.is_closed {
                return;
            }
            state.is_known_to_leader || !state.holders.is_empty()
        };
        if session.strong_count() == 0 {
            return inner.close().await;
        }
        if !has_news {
            // A renewal would have brought the coordinators' addresses. An idle client must still ask for them, or it
            // would be lost once all those that it knows had moved.
            inner.coordinators.refresh().await;
        } else if let Err(failure) = inner.renew(RENEW_TIMEOUT).await {
            tracing::debug!(%failure, "cannot renew the session; streams play on");
            if failure.reason == Reason::Unavailable {
                // There may be a new leader, which admits nobody until it hears from this session, so the retry is at
                // once.
                inner.changed.notify_one();
            }
        }
        sleep(RENEW_GAP).await;
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut state = self.session.inner.state.lock();
        match state.holders.get_mut(&self.id) {
            Some(holders) if *holders > 1 => *holders -= 1,
            _ => drop(state.holders.remove(&self.id)),
        }
    }
}

impl Drop for LeaseGuard {
    fn drop(&mut self) {
        let inner = &self.session.inner;
        let mut state = inner.state.lock();
        if state.leases.remove(&self.id).is_some() {
            state.released_at = Some(state.sequence);
            inner.changed.notify_one();
        }
    }
}

fn too_many(what: &str) -> Error {
    Error::Invalid(format!("one client may have at most {MAX_SESSION_LEASES} {what}"))
}
