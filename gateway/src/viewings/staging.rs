//! The memory in which segments are made, and wait until they have been sent.
//!
//! Each packaged viewing sets some aside for as long as it has its lease, and the leader admits streams against the rest
//! of the gateway's memory. A spare pool serves viewers who have no lease, and requests that come out of order.

use std::{sync::Arc, time::Duration};

use capstan_client::internal::Session;
use capstan_media::package::MAX_SOURCE_BYTES;
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::problem::Problem;

/// The spare pool can hold the largest segment that there may be.
const SPARE_BYTES: u64 = MAX_SOURCE_BYTES;
const ROOM_TIMEOUT: Duration = Duration::from_secs(20);

/// Memory that is in use until this is dropped.
pub(super) type Room = OwnedSemaphorePermit;

pub(super) struct Staging {
    session: Arc<Session>,
    /// All the gateway's memory for streams, and how much of it has been set aside.
    most_bytes: u64,
    reserved_bytes: Mutex<u64>,
    spare: Arc<Semaphore>,
}

/// What one viewing has set aside.
pub(super) struct Reservation {
    staging: Arc<Staging>,
    bytes: u64,
    own: Arc<Semaphore>,
}

impl Staging {
    pub(super) fn new(session: Arc<Session>, most_bytes: u64) -> Arc<Self> {
        let spare = Arc::new(Semaphore::new(permits(SPARE_BYTES) as usize));
        Arc::new(Self { session, most_bytes, reserved_bytes: Mutex::default(), spare })
    }

    /// Sets aside memory for spans, and for sound whose holder keeps count itself. A viewer who is in is never turned out,
    /// so if that does not fit, it sets nothing aside and uses the spare pool.
    pub(super) fn reserve(self: &Arc<Self>, span_bytes: u64, sound_bytes: u64) -> Reservation {
        let mut reserved = self.reserved_bytes.lock();
        let fits = *reserved + span_bytes + sound_bytes <= self.most_bytes;
        let (bytes, own) = if fits { (span_bytes + sound_bytes, permits(span_bytes) + 1) } else { (0, 0) };
        *reserved += bytes;
        self.session.set_staging_bytes(*reserved);
        Reservation { staging: self.clone(), bytes, own: Arc::new(Semaphore::new(own as usize)) }
    }

    /// Waits for room in the spare pool.
    pub(super) async fn spare_room(&self, bytes: u64) -> Result<Room, Problem> {
        let room = timeout(ROOM_TIMEOUT, self.spare.clone().acquire_many_owned(permits(bytes))).await;
        room.ok().and_then(Result::ok).ok_or(Problem::NoRoom { retry_after: Duration::from_secs(1) })
    }
}

impl Reservation {
    pub(super) fn staging(&self) -> &Staging {
        &self.staging
    }

    /// Room that is free now: the viewing's own, or else spare if it `may_borrow`.
    pub(super) fn free_room(&self, bytes: u64, may_borrow: bool) -> Option<Room> {
        let take = |pool: &Arc<Semaphore>| pool.clone().try_acquire_many_owned(permits(bytes)).ok();
        take(&self.own).or_else(|| take(Some(&self.staging.spare).filter(|_| may_borrow)?))
    }

    /// Waits for room of the viewing's own, which comes free as its responses are sent.
    pub(super) async fn own_room(&self, bytes: u64) -> Room {
        self.own.clone().acquire_many_owned(permits(bytes)).await.expect("the semaphore is never closed")
    }

    /// Waits for room of either kind.
    pub(super) async fn any_room(&self, bytes: u64) -> Result<Room, Problem> {
        tokio::select! {
            biased;
            own = self.own_room(bytes) => Ok(own),
            spare = self.staging.spare_room(bytes) => spare,
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut reserved = self.staging.reserved_bytes.lock();
        *reserved -= self.bytes;
        self.staging.session.set_staging_bytes(*reserved);
    }
}

/// A permit stands for a KiB.
fn permits(bytes: u64) -> u32 {
    bytes.div_ceil(1024).try_into().expect("spans are bounded")
}
