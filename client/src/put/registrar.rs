//! Tells the leader of an upload's blocks as they become durable, so that they are repaired and drained from then on.
//!
//! This runs beside the upload, since a writer may be idle for hours with blocks written or still on their way. It
//! also hears of drains: the upload's unused placements may name the draining disk, so they are discarded, and the drain
//! can end once every block that was placed before it is recorded.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use capstan_proto::{
    failure::Failure,
    ids::BlobId,
    limits::PAGE_BLOCKS,
    v1::{self, Reason, catalogue_client::CatalogueClient},
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use crate::{Error, Result, connection::Connection, leader::MID_UPLOAD_TIMEOUT};

/// New blocks are recorded this often. An upload that ends sooner needs no call, since the commit lists its blocks.
const RECORD_INTERVAL: Duration = Duration::from_millis(250);
/// When there are no new blocks, the leader is still asked about drains this often.
const IDLE_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Registrar {
    connection: Arc<Connection>,
    blob: BlobId,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The durable blocks by index, from the first page that is not wholly recorded. Writes end in any order, so there
    /// may be gaps.
    durable: BTreeMap<u32, v1::BlockRecord>,
    /// The leader has acknowledged the blocks before this one.
    recorded: u32,
    /// The blocks before this one have been given their placements.
    placed: u32,
    /// The leader's latest count of drains begun, and how many blocks had been placed when that count arrived.
    drains: u64,
    placed_before_drains: u32,
    /// Why the upload can never commit.
    failure: Option<Failure>,
}

impl State {
    /// The page that is being recorded, from its start up to the first block that is not durable.
    fn open_page(&self, blob: BlobId) -> v1::BlockRun {
        let first_index = self.recorded - self.recorded % PAGE_BLOCKS;
        let blocks = (first_index..first_index + PAGE_BLOCKS).map_while(|index| self.durable.get(&index).cloned());
        v1::BlockRun { blob_id: blob.0, first_index, blocks: blocks.collect(), ..Default::default() }
    }
}

impl Registrar {
    /// Starts recording in the background, until the returned handle is dropped.
    pub(super) fn start(connection: Arc<Connection>, blob: BlobId) -> (Arc<Self>, AbortOnDropHandle<()>) {
        let registrar = Arc::new(Self { connection, blob, state: Mutex::default() });
        (registrar.clone(), AbortOnDropHandle::new(tokio::spawn(registrar.keep_recording())))
    }

    /// A number that changes when a drain begins. Read it before asking for placements, and pass it to `use_placement`.
    pub(super) fn drain_count(&self) -> u64 {
        self.state.lock().drains
    }

    /// Counts the next block as placed. Returns false instead if a drain has begun since its placement was asked for.
    pub(super) fn use_placement(&self, drains: u64) -> Result<bool> {
        let mut state = self.state.lock();
        if let Some(failure) = &state.failure {
            return Err(Error::from_failure(failure.clone()));
        }
        let is_current = state.drains == drains;
        state.placed += u32::from(is_current);
        Ok(is_current)
    }

    pub(super) fn note_durable(&self, index: u32, record: v1::BlockRecord) {
        self.state.lock().durable.insert(index, record);
    }

    /// Returns once the blocks before `end`, which must all be durable, are recorded.
    pub(super) async fn record_to(&self, end: u32) -> Result<()> {
        while self.state.lock().recorded < end {
            self.record().await.map_err(Error::from_failure)?;
        }
        Ok(())
    }

    /// The blocks of the last page, which the commit has to state.
    pub(super) fn last_run(&self) -> v1::BlockRun {
        self.state.lock().open_page(self.blob)
    }

    async fn record(&self) -> Result<(), Failure> {
        let (request, end) = {
            let state = self.state.lock();
            let mut run = state.open_page(self.blob);
            let end = run.first_index + run.blocks.len() as u32;
            if end == state.recorded {
                run.blocks.clear();
            }
            // A drain is acknowledged only once every block that was placed before it has been recorded.
            let drains = if end >= state.placed_before_drains { state.drains } else { 0 };
            (v1::RecordBlocksRequest { run: Some(run), drains }, end)
        };
        let request = &request;
        let call = |channel| async move { CatalogueClient::new(channel).record_blocks(request.clone()).await };
        let reply = self.connection.coordinators.call(MID_UPLOAD_TIMEOUT, call).await?;
        let mut state = self.state.lock();
        state.recorded = state.recorded.max(end);
        state.durable = state.durable.split_off(&(end - end % PAGE_BLOCKS));
        if reply.drains > state.drains {
            (state.drains, state.placed_before_drains) = (reply.drains, state.placed);
        }
        Ok(())
    }

    async fn keep_recording(self: Arc<Self>) {
        let (mut called_at, mut is_refused) = (Instant::now(), false);
        loop {
            sleep(RECORD_INTERVAL).await;
            let has_news = {
                let state = self.state.lock();
                state.durable.contains_key(&state.recorded)
            };
            if (is_refused || !has_news) && called_at.elapsed() < IDLE_INTERVAL {
                continue;
            }
            let outcome = self.record().await;
            (called_at, is_refused) = (Instant::now(), outcome.is_err());
            match outcome {
                Err(failure) if matches!(failure.reason, Reason::Corrupt | Reason::NoSuchUpload | Reason::NoSpace) => {
                    self.state.lock().failure = Some(failure);
                    return;
                }
                // There may be no leader, or one of an older release that takes only full pages. The upload records
                // full pages itself, so nothing is lost.
                Err(failure) => tracing::debug!(%failure, "cannot record an upload's blocks early"),
                Ok(()) => {}
            }
        }
    }
}
