//! Tells the leader what this process holds: leases, open versions and uploads.
//!
//! The leader stores none of that durably. Each renewal restates all of it, so a new leader has only to listen, and
//! what a dead client held expires by itself.

mod gateway;
mod renewal;

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use capstan_proto::{
    failure::Failure,
    ids::{LeaseId, SessionId},
    limits::MAX_SESSION_LEASES,
    timing::{GATEWAY_SILENCE, MOVING_MAP_AGE, RENEW_INTERVAL},
    units::BitRate,
    v1::{self, Reason},
};
use capstan_rpc::leader::Coordinators;
use tokio::time::{Instant, sleep};

pub use self::gateway::{Applicant, ViewingTable};
use self::renewal::{CLOSE_TIMEOUT, Inner, RENEW_TIMEOUT, keep_copying, keep_renewing};
use crate::{Error, Result, leader::TIMEOUT};

/// The longest that a map is used without being fetched again. It covers the moves that a client does not hear of while
/// it holds nothing, and so does not renew.
pub(crate) const QUIET_MAP_AGE: Duration = Duration::from_secs(30);
const LINE_POLL: Duration = Duration::from_millis(100);
/// The time limit for admission. A new leader admits nobody until it has heard from every session, or given up on it.
const ADMIT_TIMEOUT: Duration = TIMEOUT.saturating_add(capstan_proto::timing::LEASE_LIFE);

/// What this process holds at the leader. Dropping it gives everything back.
pub struct Session {
    inner: Arc<Inner>,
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
    /// Set while the leader has no room for the lease, after having given up on this session.
    pub is_lapsed: Arc<AtomicBool>,
}

/// What a lease is wanted for.
#[derive(Clone, Copy)]
pub struct LeaseRequest<'a> {
    /// The version to play.
    pub version_id: u64,
    /// The rate to reserve.
    pub rate: BitRate,
    /// Whether it is for a follower, and so reserves no disk time.
    pub follows: bool,
    /// How long to stand in line.
    pub wait: Duration,
    /// The gateway's viewer that it is for.
    pub applicant: Option<&'a Applicant>,
}

impl Session {
    pub(crate) fn start(coordinators: Coordinators, outlet: Option<v1::Outlet>) -> Arc<Self> {
        let (state, changed, gateway) = Default::default();
        let inner = Inner { id: SessionId::random(), outlet, coordinators, state, changed, gateway };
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

    /// Asks for a lease, and returns it with its terms.
    pub async fn admit(self: &Arc<Self>, request: LeaseRequest<'_>) -> Result<(LeaseGuard, v1::Lease)> {
        let LeaseRequest { version_id, rate, follows, wait, applicant } = request;
        let guard = self.new_guard()?;
        let (inner, began) = (&self.inner, Instant::now());
        let bits_per_second = rate.bits_per_second();
        let lease = v1::Lease { id: guard.id.0, version_id, bits_per_second, follows, ..Default::default() };
        let mut has_flushed = false;
        loop {
            if inner.state.lock().is_leaving {
                let stopping = Failure::new(Reason::NoRoom, "the gateway is stopping");
                return Err(Error::from_failure(Failure { retry_after: RENEW_INTERVAL, ..stopping }));
            }
            let had_released = inner.state.lock().released_at.is_some();
            match inner.admit(lease, applicant, !wait.is_zero(), ADMIT_TIMEOUT).await {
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
        let granted = self.inner.admit(v1::Lease { follows: false, ..held }, None, in_line, time_limit).await;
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
        let (id, is_lapsed) = (LeaseId::random(), Arc::<AtomicBool>::default());
        state.leases.insert(id, None);
        state.lapsed.insert(id, is_lapsed.clone());
        Ok(LeaseGuard { session: self.clone(), id, is_lapsed })
    }

    pub(crate) async fn renew(&self, time_limit: Duration) -> Result<(), Failure> {
        self.inner.renew(time_limit).await
    }

    /// How old the part of a map that is about to be read may grow before it is fetched again.
    pub(crate) fn map_age(&self) -> Duration {
        // A map fetched before the last move is out of date, however long ago that was.
        let since_move = self.inner.state.lock().copies_moved.map(|moved| moved.elapsed());
        since_move.map_or(QUIET_MAP_AGE, |since| since.clamp(MOVING_MAP_AGE, QUIET_MAP_AGE))
    }

    /// Takes this gateway off the leader's list. From now on the session is refused new leases.
    pub async fn withdraw(&self) {
        self.inner.state.lock().is_leaving = true;
        let _ = self.renew(CLOSE_TIMEOUT).await;
    }

    /// States how much of a gateway's memory is set aside for making segments. The leader admits streams against the rest.
    pub fn set_staging_bytes(&self, bytes: u64) {
        self.inner.state.lock().staging_bytes = bytes;
    }

    /// The base URLs of the gateways that the leader has just heard from, which may include this one.
    pub fn gateway_urls(&self) -> Vec<String> {
        self.inner.state.lock().gateway_urls.clone()
    }

    /// Makes this a gateway's session. From now on its renewals describe the table's viewings, and the coordinators that
    /// do not lead get copies of them.
    pub async fn serve(self: &Arc<Self>, table: Weak<dyn ViewingTable>) -> Result<()> {
        *self.inner.gateway.table.lock() = Some(table);
        tokio::spawn(keep_copying(Arc::downgrade(&self.inner)));
        self.renew(TIMEOUT).await.map_err(Error::from_failure)
    }

    /// Whether the leader knows of viewings, which release 0.1.0 does not.
    pub fn has_viewings(&self) -> bool {
        self.inner.gateway.is_understood.load(Relaxed)
    }

    /// Whether the latest renewals have been answered, so that other calls are likely to be.
    pub fn is_in_touch(&self) -> bool {
        self.inner.state.lock().renewed.is_some_and(|renewed| renewed.elapsed() < GATEWAY_SILENCE)
    }

    /// The id by which the leader knows a gateway's session.
    pub fn id(&self) -> SessionId {
        self.inner.id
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
        state.lapsed.remove(&self.id);
        if state.leases.remove(&self.id).is_some() {
            state.released_at = Some(state.sequence);
            inner.changed.notify_one();
        }
    }
}

fn too_many(what: &str) -> Error {
    Error::Invalid(format!("one client may have at most {MAX_SESSION_LEASES} {what}"))
}
