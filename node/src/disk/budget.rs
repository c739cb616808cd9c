//! Bounds the memory that transfers hold, and keeps a stalled client from holding it against others.

use std::{sync::Arc, time::Duration};

use capstan_proto::limits::{MAX_BLOCK_BYTES, MIB};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::{sleep, timeout},
};

use crate::store::stored_bytes;

const BUDGET_BYTES: u32 = 64 * MIB;
const _: () = assert!(stored_bytes(MAX_BLOCK_BYTES) <= BUDGET_BYTES);

/// A transfer may make no progress for this long while others wait for memory.
const CONTENDED_TIMEOUT: Duration = Duration::from_secs(2);
/// A transfer may make no progress for this much longer while nobody waits.
const FURTHER_TIMEOUT: Duration = Duration::from_secs(28);
const HEADROOM_POLL_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Clone)]
pub(crate) struct Budget {
    bytes: Arc<Semaphore>,
    waiters: watch::Sender<usize>,
}

struct Waiting<'a>(&'a watch::Sender<usize>);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.send_modify(|waiters| *waiters -= 1);
    }
}

impl Budget {
    pub(super) fn new() -> Self {
        Self::of(BUDGET_BYTES as usize)
    }

    /// Makes an unlimited budget for readers in this process, whose own limits bound what they hold.
    pub(crate) fn of_reader() -> Self {
        Self::of(Semaphore::MAX_PERMITS)
    }

    fn of(bytes: usize) -> Self {
        Self { bytes: Arc::new(Semaphore::new(bytes)), waiters: watch::Sender::new(0) }
    }

    pub(crate) fn try_take(&self, bytes: u32) -> Option<OwnedSemaphorePermit> {
        self.bytes.clone().try_acquire_many_owned(bytes).ok()
    }

    pub(crate) async fn take(&self, bytes: u32) -> OwnedSemaphorePermit {
        if let Some(permit) = self.try_take(bytes) {
            return permit;
        }
        let _waiting = self.wait();
        self.bytes.clone().acquire_many_owned(bytes).await.expect("the semaphore is never closed")
    }

    /// Waits until both `bytes` and half of the budget are free. It does not queue for memory, so it holds nobody up.
    pub(crate) async fn wait_for_headroom(&self, bytes: u32) {
        let _waiting = self.wait();
        while self.bytes.available_permits() < bytes.max(BUDGET_BYTES / 2) as usize {
            sleep(HEADROOM_POLL_INTERVAL).await;
        }
    }

    fn wait(&self) -> Waiting<'_> {
        self.waiters.send_modify(|waiters| *waiters += 1);
        Waiting(&self.waiters)
    }

    /// Waits until it is time to give up on a holder of memory that has made no progress since this call.
    pub(crate) async fn time_limit(&self) {
        sleep(CONTENDED_TIMEOUT).await;
        timeout(FURTHER_TIMEOUT, self.waiters.subscribe().wait_for(|&waiters| waiters > 0)).await.ok();
    }
}
