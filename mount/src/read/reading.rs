//! One open file's reading of a stored version: its cursors, and the lease that its pace earns it.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use capstan_client::{Lease, Object};
use fuser::Errno;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{cursor::Cursor, pace::Pace};
use crate::errno::{Result, read_errno};

/// A file whose picture and sound lie far apart is read in two places by turns.
const MAX_CURSORS: usize = 2;
/// An idle hard disk answers sooner than this, so a longer wait shows that the disks are busy.
const SLOW_READ: Duration = Duration::from_millis(150);
/// How long one slow read makes the disks count as busy.
const CONTENTION_LIFE: Duration = Duration::from_secs(30);
/// How long a read waits for the answer about a trial. A later answer is taken up by a later read.
const TRIAL_TIMEOUT: Duration = Duration::from_millis(500);
/// A jump that follows another within this time is part of a search, and reads little until it has settled.
const SEARCH_TIME: Duration = Duration::from_secs(1);
/// A cursor that is unused for this long gives its memory back, unless it is a viewer's place.
const CURSOR_LIFE: Duration = Duration::from_secs(10);
/// The kernel repeats a read that has failed. Within this time it gets the same answer, so the program waits only once.
const FAILURE_LIFE: Duration = Duration::from_secs(1);

/// Whether any of a mount's readers has lately had to wait for the disks.
#[derive(Default)]
pub(super) struct Contention(Mutex<Option<Instant>>);

impl Contention {
    fn note_slow_read(&self) {
        *self.0.lock() = Some(Instant::now());
    }

    fn are_disks_busy(&self) -> bool {
        self.0.lock().is_some_and(|slow_read| slow_read.elapsed() < CONTENTION_LIFE)
    }
}

enum LeaseState {
    None,
    Requested(AbortOnDropHandle<capstan_client::Result<Lease>>),
    Held(Lease),
}

pub(crate) struct Reading {
    /// It is `None` for the mount's own reading, which is always best effort.
    contention: Option<Arc<Contention>>,
    version: Option<u64>,
    /// The latest first, each with when it was last used.
    cursors: VecDeque<(Instant, Cursor)>,
    /// It is `None` unless the version has a bit rate and may get a lease.
    pace: Option<Pace>,
    lease: LeaseState,
    jumped_at: Option<Instant>,
    failure: Option<(Instant, Range<u64>, Errno)>,
}

impl Reading {
    pub(super) fn new(contention: Option<Arc<Contention>>) -> Self {
        let (cursors, lease) = (VecDeque::new(), LeaseState::None);
        Self { contention, version: None, cursors, pace: None, lease, jumped_at: None, failure: None }
    }

    /// A reading that never takes a lease.
    pub(crate) fn best_effort() -> Self {
        Self::new(None)
    }

    pub(super) fn version(&self) -> Option<u64> {
        self.version
    }

    pub(super) fn reaches(&self, offset: u64) -> bool {
        self.cursors.iter().any(|(_, cursor)| cursor.reaches(offset))
    }

    pub(super) fn has_lease(&self) -> bool {
        matches!(self.lease, LeaseState::Held(_))
    }

    /// Reads a range, which must lie within the object and not be empty.
    pub(crate) async fn read(&mut self, object: &Object, range: Range<u64>) -> Result<Bytes> {
        let (info, began) = (object.info(), Instant::now());
        if self.version != Some(info.version) {
            let rates = info.bit_rate.zip(info.peak_bit_rate).filter(|_| self.contention.is_some());
            let pace = rates.map(|(mean, peak)| Pace::new(mean, peak, began));
            *self = Self { version: Some(info.version), pace, ..Self::new(self.contention.take()) };
        }
        if let Some((at, failed, error)) = &self.failure
            && at.elapsed() < FAILURE_LIFE
            && (failed.start..failed.end + (failed.end - failed.start)).contains(&range.start)
        {
            return Err(*error);
        }
        let outcome = self.read_at_pace(object, range.clone(), began).await.map_err(read_errno);
        let now = Instant::now();
        match (&outcome, &mut self.pace) {
            (Err(error), _) => self.failure = Some((now, range, *error)),
            (Ok(bytes), Some(pace)) => pace.note_read(bytes.len() as u64, now - began, now),
            (Ok(_), None) => {}
        }
        self.cursors[0].0 = now;
        outcome
    }

    async fn read_at_pace(
        &mut self,
        object: &Object,
        range: Range<u64>,
        now: Instant,
    ) -> capstan_client::Result<Bytes> {
        self.pace.iter_mut().for_each(|pace| pace.note_arrival(now));
        let is_seek = self.move_to(object, range.start, now);
        let Some(contention) = self.contention.clone() else { return self.cursors[0].1.read(range).await };
        self.review_lease(object, range.end, is_seek, contention.are_disks_busy()).await?;
        if let Ok(outcome) = timeout(SLOW_READ, self.cursors[0].1.read(range.clone())).await {
            return outcome;
        }
        contention.note_slow_read();
        self.review_lease(object, range.end, is_seek, true).await?;
        self.cursors[0].1.read(range).await
    }

    /// Puts a cursor for `offset` in front. Returns whether that is a seek, as opposed to a step of a search or none.
    fn move_to(&mut self, object: &Object, offset: u64, now: Instant) -> bool {
        if let Some(index) = self.cursors.iter().position(|(_, cursor)| cursor.reaches(offset)) {
            self.cursors.swap(0, index);
            return false;
        }
        self.cursors.truncate(MAX_CURSORS - 1);
        self.cursors.push_front((now, Cursor::new(object.clone(), offset)));
        self.pace.iter_mut().for_each(|pace| pace.note_jump(now));
        self.jumped_at.replace(now).is_none_or(|last| now - last >= SEARCH_TIME)
    }

    /// Asks for a lease, takes it up or gives it back, as the pace demands. The reader is about to read up to `offset`.
    async fn review_lease(
        &mut self,
        object: &Object,
        offset: u64,
        is_seek: bool,
        are_disks_busy: bool,
    ) -> capstan_client::Result<()> {
        self.drop_unwanted_lease();
        let Some(pace) = &mut self.pace else { return Ok(()) };
        let cursor = &mut self.cursors[0].1;
        let run_bytes = cursor.run_to(offset);
        let is_new_trial = are_disks_busy && !cursor.is_at_end() && pace.begin_trial(run_bytes, Instant::now());
        if pace.wants_lease() && matches!(self.lease, LeaseState::None) {
            let object = object.clone();
            let request = tokio::spawn(async move { object.reserve(Duration::ZERO).await });
            self.lease = LeaseState::Requested(AbortOnDropHandle::new(request));
        }
        if let LeaseState::Requested(request) = &mut self.lease
            && (is_new_trial || request.is_finished())
            && let Ok(answer) = timeout(TRIAL_TIMEOUT, request).await
        {
            self.lease = match answer.expect("a request for a lease does not panic") {
                Ok(lease) => LeaseState::Held(lease),
                Err(error) => {
                    tracing::debug!(key = ?object.info().key, %error, "a reader stays best effort");
                    pace.note_refusal(Instant::now());
                    LeaseState::None
                }
            };
        }
        if let LeaseState::Held(lease) = &self.lease
            && !cursor.is_stream()
            && (is_seek || pace.is_sustained(run_bytes))
        {
            cursor.play(lease);
            // With the bytes in hand a player might begin, and then run dry before the stream's first read is served.
            if is_new_trial {
                cursor.await_start().await?;
            }
        }
        Ok(())
    }

    fn drop_unwanted_lease(&mut self) {
        if !self.pace.as_ref().is_some_and(Pace::wants_lease) {
            self.lease = LeaseState::None;
            self.cursors.iter_mut().for_each(|(_, cursor)| cursor.stop_playing());
        }
    }

    /// Gives back what a quiet reader no longer needs.
    pub(crate) fn expire(&mut self, now: Instant, hold: Duration) {
        self.pace.iter_mut().for_each(|pace| pace.expire(now, hold));
        self.drop_unwanted_lease();
        let places = usize::from(self.has_lease());
        while self.cursors.len() > places && self.cursors.pop_back_if(|(used, _)| now > *used + CURSOR_LIFE).is_some() {
        }
    }

    /// Notes that the file has been closed. Returns whether another open file might go on with this reading.
    pub(super) fn close(&mut self, now: Instant) -> bool {
        let Some(pace) = &mut self.pace else { return false };
        if !pace.is_established(now) {
            pace.end_trial();
            self.lease = LeaseState::None;
            self.cursors.iter_mut().for_each(|(_, cursor)| cursor.cancel());
        }
        self.cursors.truncate(1);
        self.cursors.front().is_some_and(|(_, cursor)| !cursor.is_at_end())
    }
}
