//! Indexes an upload from its blocks as they pass, so that no source has to be read twice.

use bytes::Bytes;
use capstan_media::{Index, Indexer};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::tasks::{blocking, joined};

/// Runs an [`Indexer`] on blocking threads. One block is parsed while the next is being read.
#[derive(Default)]
pub(super) struct Indexing(Option<JoinHandle<Indexer>>);

impl Indexing {
    /// Waits until the block before has been parsed, and starts on this one.
    pub(super) async fn push(&mut self, block: Bytes) {
        let mut indexer = self.take().await;
        self.0 = Some(spawn_blocking(move || {
            indexer.push(block);
            indexer
        }));
    }

    /// Returns `None` if the upload is not media.
    pub(super) async fn finish(mut self) -> Option<Index> {
        let indexer = self.take().await;
        blocking(move || indexer.finish()).await
    }

    async fn take(&mut self) -> Indexer {
        match self.0.take() {
            Some(parsing) => joined(parsing.await),
            None => Indexer::new(),
        }
    }
}
