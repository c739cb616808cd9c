//! Gathers a disk's changes into batches, and commits each through the disk's queue.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
};
use capstan_scheduler::Class;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot, watch},
    time::timeout,
};

use super::{DiskIo, fencing::FencingGuard};
use crate::{
    queue::Work,
    store::{Batch, Geometry, Store, Written},
    telemetry,
};

const MAX_WAITING_CHANGES: usize = 4096;
/// A commit waits for queued writes to join it, for up to this many times what a sync costs.
const LINGER_SYNCS: f64 = 4.0;
const MAX_LINGER_SECONDS: f64 = 0.25;
/// No client waits for a copy between disks, so copies wait this long to share one seek to the index.
const COPY_LINGER: Duration = Duration::from_millis(750);

pub(crate) enum Change {
    Put(Written),
    Copy(Written),
    DeleteBlobs(Vec<BlobId>),
    /// The guard keeps later orders out until the drop has taken effect, even if its caller has gone.
    DropBlocks(Vec<BlockId>, FencingGuard),
    /// Drops a block that the index lists, but whose place a salvage has found to hold another block.
    DropStale(BlockId),
}

impl Change {
    fn records(&self) -> usize {
        match self {
            Self::Put(_) | Self::Copy(_) | Self::DropStale(_) => 1,
            Self::DropBlocks(blocks, _) => blocks.len(),
            Self::DeleteBlobs(blobs) => blobs.len(),
        }
    }
}

type Reply = oneshot::Sender<Result<(), Failure>>;

#[derive(Default)]
pub(crate) struct Committer {
    waiting: Mutex<VecDeque<(Change, Reply)>>,
    arrival: Notify,
    /// Each write that is about to submit a change holds a receiver of this channel, so `closed` means none is.
    expected: watch::Sender<()>,
    expected_copies: watch::Sender<()>,
}

impl Committer {
    /// Announces that a change is on its way, so that a commit may wait for it until the result is dropped.
    pub(crate) fn expect(&self) -> impl Send + use<> {
        self.expected.subscribe()
    }

    /// Announces a copy, as `expect` does a change. Only other copies wait for it.
    pub(crate) fn expect_copy(&self) -> impl Send + use<> {
        self.expected_copies.subscribe()
    }

    /// Adds a change to the next batch at once. The future ends when the change is durable.
    pub(crate) fn submit(&self, change: Change) -> impl Future<Output = Result<(), Failure>> + use<> {
        let (reply, outcome) = oneshot::channel();
        let mut waiting = self.waiting.lock();
        if waiting.len() < MAX_WAITING_CHANGES {
            waiting.push_back((change, reply));
            self.arrival.notify_one();
        }
        async { outcome.await.unwrap_or_else(|_| Err(Failure::unavailable("the disk has too many changes waiting"))) }
    }

    /// Commits batches until the future is dropped.
    pub(super) async fn run(self: &Arc<Self>, io: &DiskIo) {
        loop {
            while self.waiting.lock().is_empty() {
                self.arrival.notified().await;
            }
            timeout(COPY_LINGER, self.gather_copies()).await.ok();
            let linger_seconds = (LINGER_SYNCS * io.queue.profile().sync_seconds).min(MAX_LINGER_SECONDS);
            timeout(Duration::from_secs_f64(linger_seconds), self.expected.closed()).await.ok();
            if let Err(failure) = self.compact_and_commit(io).await {
                for (_, reply) in self.waiting.lock().drain(..) {
                    reply.send(Err(failure.clone())).ok();
                }
            }
        }
    }

    /// Waits until no further copy is on its way, or a change of another kind is waiting.
    async fn gather_copies(&self) {
        while self.waiting.lock().iter().all(|(change, _)| matches!(change, Change::Copy(_))) {
            tokio::select! {
                () = self.expected_copies.closed() => return,
                () = self.arrival.notified() => {}
            }
        }
    }

    async fn compact_and_commit(self: &Arc<Self>, io: &DiskIo) -> Result<(), Failure> {
        while io.store.needs_compaction() {
            let work = Work::best_effort(Class::Sync, 0.0, Geometry::STANDARD.compaction_step_bytes());
            io.run(work, |store| store.compact_step()).await?;
        }
        let committer = self.clone();
        let commit = move |store: &Arc<Store>| {
            committer.commit(store);
            Ok(())
        };
        io.run(Work::sync(), commit).await
    }

    /// Takes a batch and commits it. This runs only when the disk is ready, so all that arrived meanwhile shares the
    /// sync.
    fn commit(&self, store: &Store) {
        let (mut batch, mut put_replies, mut delete_replies) = (Batch::default(), Vec::new(), Vec::new());
        let (mut waiting, mut guards) = (self.waiting.lock(), Vec::new());
        while let Some((change, reply)) =
            waiting.pop_front_if(|(change, _)| batch.records() + change.records() <= Geometry::STANDARD.batch_records)
        {
            match change {
                // The writer has gone, and so will never tell the catalogue of this block.
                Change::Put(_) | Change::Copy(_) if reply.is_closed() => continue,
                Change::Put(written) | Change::Copy(written) => {
                    batch.puts.push(written);
                    put_replies.push(reply);
                    continue;
                }
                Change::DeleteBlobs(blobs) => batch.deleted_blobs.extend(blobs),
                Change::DropStale(block) => batch.deleted_blocks.push(block),
                Change::DropBlocks(blocks, guard) => {
                    batch.deleted_blocks.extend(blocks);
                    guards.push(guard);
                }
            }
            delete_replies.push(reply);
        }
        drop(waiting);
        telemetry::committed();
        let result = store.commit(&batch).map_err(Failure::from);
        drop((batch, guards));
        // Each put has an outcome of its own. The deletes come after them, and share the outcome of the batch.
        let (mut outcomes, otherwise) = match result {
            Ok(outcomes) => (outcomes.into_iter(), Ok(())),
            Err(failure) => (Vec::new().into_iter(), Err(failure)),
        };
        for reply in put_replies.into_iter().chain(delete_replies) {
            reply.send(outcomes.next().map_or_else(|| otherwise.clone(), |outcome| Ok(outcome?))).ok();
        }
    }
}
