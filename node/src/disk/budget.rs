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

/// How long a transfer may make no progress while others wait for memory.
const CONTENDED_TIMEOUT: Duration = Duration::from_secs(2);
/// How much longer when none does.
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

    /// For readers in this process, whose own limits bound what they hold.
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

    /// Ends when `bytes` and half of the budget are free. It takes no place in the line, so it holds nobody up.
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

    /// Ends when a holder that has made no progress since the call should be given up on.
    pub(crate) async fn time_limit(&self) {
        sleep(CONTENDED_TIMEOUT).await;
        timeout(FURTHER_TIMEOUT, self.waiters.subscribe().wait_for(|&waiters| waiters > 0)).await.ok();
    }
}
