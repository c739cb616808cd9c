//! Indexes an upload from its blocks as they pass, and takes its MD5 if asked, so that no source has to be read twice.

use bytes::Bytes;
use capstan_media::{Index, Indexer, choose_rate};
use capstan_proto::v1;
use md5::{Digest, Md5};
use tokio::task::{JoinHandle, spawn_blocking};

use crate::tasks::{blocking, joined};

/// Runs an [`Indexer`] on blocking threads. One block is parsed while the next is being read.
#[derive(Default)]
pub(super) struct Indexing {
    parsing: Option<JoinHandle<(Indexer, Option<Md5>)>>,
    takes_md5: bool,
}

impl Indexing {
    pub(super) fn new(takes_md5: bool) -> Self {
        Self { parsing: None, takes_md5 }
    }

    /// Waits until the block before has been parsed, and starts on this one.
    pub(super) async fn push(&mut self, block: Bytes) {
        let (mut indexer, mut md5) = self.take().await;
        self.parsing = Some(spawn_blocking(move || {
            md5.iter_mut().for_each(|md5| md5.update(&block));
            indexer.push(block);
            (indexer, md5)
        }));
    }

    /// Puts what was found into the commit of an upload of `size` bytes. A rate that is there already yields to the
    /// index's, unless its source says that it was given.
    pub(super) async fn finish(mut self, size: u64, details: &mut v1::CommitUploadRequest) {
        let (indexer, md5) = self.take().await;
        let index = blocking(move || indexer.finish()).await;
        let (rate, source) = choose_rate(details.rate, details.rate_source(), size, index.as_ref());
        (details.rate, details.rate_source) = (rate, source.into());
        details.index = index.as_ref().map(Index::to_message);
        if let Some(md5) = md5 {
            details.digests.get_or_insert_default().etag =
                format!("{:032x}", u128::from_be_bytes(md5.finalize().into()));
        }
    }

    async fn take(&mut self) -> (Indexer, Option<Md5>) {
        match self.parsing.take() {
            Some(parsing) => joined(parsing.await),
            None => (Indexer::new(), self.takes_md5.then(Md5::new)),
        }
    }
}
