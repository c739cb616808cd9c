//! Limits the memory of the uploads that are under way, for S3, write links and the console.
//!
//! Each upload reserves its share before its body is read, and waits in line if there is no room. A client that sends
//! almost nothing could keep its share for days, so while another upload waits, the slowest uploads are ended. An
//! upload that is in nobody's way may be as slow as it likes.
//!
//! A live feed cannot go faster, and cannot be sent again. So a feed is never ended for its speed, and instead feeds may
//! hold only three quarters of the memory, which leaves the rest for other uploads.

use std::{collections::HashMap, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_proto::limits::MIB;
use http_body::Frame;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

/// The memory for the buffers of all the uploads at a gateway's own port.
pub(crate) const GATEWAY_MEMORY_MIB: u32 = 2048;
/// The most memory that one upload holds: its blocks in flight, and the two ends that are kept to find its bit rate.
pub(crate) const LONG_UPLOAD_MIB: u32 = 64;
/// How long an upload waits for its share. It is well short of the minute after which S3 libraries give up.
const WAIT_TIMEOUT: Duration = Duration::from_secs(20);
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// An upload is slow once it is [`MAX_LAG`] behind this rate.
const MIN_BYTES_PER_SECOND: f64 = 32.0 * 1024.0;
const MAX_LAG: Duration = Duration::from_secs(3);
/// The lag is capped at this, so that an upload which was slow once can make up for it.
const MAX_REMEMBERED_LAG: Duration = Duration::from_secs(60);

/// How well one client keeps its body coming. Only time spent waiting for the client counts against it, not the time
/// that the gateway spends waiting for the disks.
#[derive(Clone, Default)]
pub(crate) struct Progress {
    lag: Arc<Mutex<Lag>>,
    ended: CancellationToken,
}

#[derive(Default)]
struct Lag {
    behind: Duration,
    waiting_since: Option<Instant>,
    is_feed: bool,
}

/// The upload was ended to make room for another.
#[derive(Debug, thiserror::Error)]
#[error("the upload was arriving too slowly while others waited for room; send it again")]
pub(crate) struct TooSlow;

impl Progress {
    pub(crate) async fn next_frame(&self, body: &mut Incoming) -> Result<Option<hyper::Result<Frame<Bytes>>>, TooSlow> {
        let bytes_in = |frame: &Option<hyper::Result<Frame<Bytes>>>| match frame {
            Some(Ok(frame)) => frame.data_ref().map_or(0, Bytes::len),
            _ => 0,
        };
        self.receive(body.frame(), bytes_in).await
    }

    /// Waits for the next piece of the body, whose length `bytes_in` tells.
    async fn receive<T>(
        &self,
        piece: impl Future<Output = T>,
        bytes_in: impl FnOnce(&T) -> usize,
    ) -> Result<T, TooSlow> {
        self.lag.lock().waiting_since.get_or_insert_with(Instant::now);
        let piece = self.ended.run_until_cancelled(piece).await.ok_or(TooSlow)?;
        // The lag stops at zero, so a fast start buys no right to crawl later.
        let earned = Duration::from_secs_f64(bytes_in(&piece) as f64 / MIN_BYTES_PER_SECOND);
        let behind = self.lag().saturating_sub(earned).min(MAX_REMEMBERED_LAG);
        let mut lag = self.lag.lock();
        (lag.behind, lag.waiting_since) = (behind, None);
        Ok(piece)
    }

    fn lag(&self) -> Duration {
        let lag = self.lag.lock();
        lag.behind + lag.waiting_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// An upload counts as slow only while it is waiting for its client. If it is waiting for the disks, ending it
    /// would free nothing sooner.
    fn is_slow(&self) -> bool {
        let can_be_ended = matches!(*self.lag.lock(), Lag { waiting_since: Some(_), is_feed: false, .. });
        can_be_ended && self.lag() > MAX_LAG
    }
}

pub(crate) struct UploadMemory {
    total_mib: u32,
    free: Arc<Semaphore>,
    /// How much more of the memory may belong to feeds.
    free_for_feeds: Arc<Semaphore>,
    uploads: Mutex<Uploads>,
}

/// The uploads that have their share or are waiting for it, each with the share's size in MiB.
#[derive(Default)]
struct Uploads {
    by_id: HashMap<u64, (u32, Progress)>,
    last_id: u64,
}

/// An upload's share of the memory. Dropping it gives the share back.
pub(crate) struct Reservation {
    memory: Arc<UploadMemory>,
    id: u64,
    permit: Option<OwnedSemaphorePermit>,
    feed_permit: Option<OwnedSemaphorePermit>,
}

impl UploadMemory {
    pub(crate) fn new(total_mib: u32) -> Arc<Self> {
        assert!(total_mib >= LONG_UPLOAD_MIB, "there must be room for one upload of any length");
        let [free, free_for_feeds] = [total_mib, total_mib / 4 * 3].map(|mib| Arc::new(Semaphore::new(mib as usize)));
        Arc::new(Self { total_mib, free, free_for_feeds, uploads: Mutex::default() })
    }

    /// Reserves the share of an upload of `bytes`, or of unknown length. `None` if no room came in time.
    pub(crate) async fn reserve(self: &Arc<Self>, bytes: Option<u64>, progress: &Progress) -> Option<Reservation> {
        self.reserve_within(WAIT_TIMEOUT, bytes, progress).await
    }

    /// Like [`reserve`](Self::reserve), with a time limit of the caller's.
    pub(crate) async fn reserve_within(
        self: &Arc<Self>,
        time_limit: Duration,
        bytes: Option<u64>,
        progress: &Progress,
    ) -> Option<Reservation> {
        let mib = bytes.map_or(u64::MAX, |bytes| bytes / u64::from(MIB) + 1).min(LONG_UPLOAD_MIB.into()) as u32;
        let mut reservation = {
            let mut uploads = self.uploads.lock();
            uploads.last_id += 1;
            let id = uploads.last_id;
            uploads.by_id.insert(id, (mib, progress.clone()));
            Reservation { memory: self.clone(), id, permit: None, feed_permit: None }
        };
        let mut permit = pin!(timeout(time_limit, self.free.clone().acquire_many_owned(mib)));
        loop {
            tokio::select! {
                permit = &mut permit => {
                    reservation.permit = Some(permit.ok()?.ok()?);
                    return Some(reservation);
                }
                () = sleep(CHECK_INTERVAL) => self.end_slow_uploads(),
            }
        }
    }

    /// Ends the slowest uploads, but no more of them than it takes for all who wait to fit.
    fn end_slow_uploads(&self) {
        let uploads = self.uploads.lock();
        // Uploads that have been ended are left out, since they are about to give their shares back.
        let staying = || uploads.by_id.values().filter(|(_, progress)| !progress.ended.is_cancelled());
        let mut wanted_mib: u64 = staying().map(|(mib, _)| u64::from(*mib)).sum();
        let mut slow: Vec<_> = staying().filter(|(_, progress)| progress.is_slow()).collect();
        slow.sort_by_cached_key(|(_, progress)| progress.lag());
        while wanted_mib > self.total_mib.into()
            && let Some((mib, progress)) = slow.pop()
        {
            progress.ended.cancel();
            wanted_mib -= u64::from(*mib);
        }
    }
}

impl Reservation {
    /// Counts the upload as a feed from now on. Returns false if feeds already hold all that they may.
    pub(crate) fn keep_for_feed(&mut self) -> bool {
        if self.feed_permit.is_none() {
            let (mib, progress) = self.memory.uploads.lock().by_id[&self.id].clone();
            self.feed_permit = self.memory.free_for_feeds.clone().try_acquire_many_owned(mib).ok();
            progress.lag.lock().is_feed = self.feed_permit.is_some();
        }
        self.feed_permit.is_some()
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.memory.uploads.lock().by_id.remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use tokio::task::JoinHandle;

    use super::*;

    /// An upload that gets `bytes` each second, and whose disks then take `disk_seconds`. It ends only if it is ended.
    async fn upload(memory: &Arc<UploadMemory>, bytes: usize, disk_seconds: u64) -> JoinHandle<()> {
        let progress = Progress::default();
        let reservation = memory.reserve(None, &progress).await.unwrap();
        tokio::spawn(async move {
            while progress.receive(sleep(Duration::from_secs(1)), |()| bytes).await.is_ok() {
                sleep(Duration::from_secs(disk_seconds)).await;
            }
            drop(reservation);
        })
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_slowest_is_ended_and_only_for_one_who_waits() {
        let memory = UploadMemory::new(3 * LONG_UPLOAD_MIB);
        let uploads =
            [upload(&memory, 20_000, 0).await, upload(&memory, 1, 0).await, upload(&memory, 1 << 20, 0).await];
        sleep(Duration::from_secs(30)).await;
        assert_eq!(uploads.each_ref().map(JoinHandle::is_finished), [false; 3]);
        let _newcomer = memory.reserve(Some(10), &Progress::default()).await.unwrap();
        sleep(Duration::from_secs(30)).await;
        assert_eq!(uploads.each_ref().map(JoinHandle::is_finished), [false, true, false]);
    }

    #[tokio::test(start_paused = true)]
    async fn slow_feeds_go_on_for_hours_and_leave_room_for_other_uploads() {
        let memory = UploadMemory::new(4 * LONG_UPLOAD_MIB);
        let (mut feeds, mut were_kept) = (Vec::new(), Vec::new());
        for _ in 0..4 {
            let progress = Progress::default();
            let mut share = memory.reserve(None, &progress).await.unwrap();
            were_kept.push(share.keep_for_feed());
            feeds.push(tokio::spawn(async move {
                while progress.receive(sleep(Duration::from_secs(10)), |()| 100).await.is_ok() {}
                drop(share);
            }));
        }
        assert_eq!(were_kept, [true, true, true, false]);
        sleep(Duration::from_secs(5 * 3600)).await;
        let _newcomer = memory.reserve(None, &Progress::default()).await.unwrap();
        assert!(memory.reserve(None, &Progress::default()).await.is_none());
        assert_eq!(feeds.iter().map(JoinHandle::is_finished).collect::<Vec<_>>(), [false, false, false, true]);
    }

    #[tokio::test(start_paused = true)]
    async fn an_upload_that_waits_for_the_disks_is_not_slow() {
        let memory = UploadMemory::new(LONG_UPLOAD_MIB);
        let held_up = upload(&memory, 40_000, 10).await;
        assert!(memory.reserve(Some(10), &Progress::default()).await.is_none());
        assert!(!held_up.is_finished());
        assert_eq!(memory.uploads.lock().by_id.len(), 1);
    }
}
