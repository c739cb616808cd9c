//! Moves many files in parallel under one progress bar, in either direction.

use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use capstan_proto::limits::MIB;
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use tokio::sync::Semaphore;

use crate::{exit::Stop, output};

/// Small files are moved together, to share the disks' syncs. A large file keeps the disks busy by itself.
const FILES_AT_ONCE: usize = 64;
const BYTES_AT_ONCE: u32 = 32 * MIB;

/// One command's transfers.
pub(super) struct Transfers {
    bar: ProgressBar,
}

impl Transfers {
    /// `total_bytes` is `None` if it is unknown.
    pub(super) fn new(total_bytes: Option<u64>) -> Self {
        Self { bar: output::progress(total_bytes) }
    }

    /// Runs `work` on as many files at once as suits their sizes, until it fails.
    pub(super) async fn each<T>(
        &self,
        files: &[T],
        size: impl Fn(&T) -> Option<u64>,
        work: impl AsyncFn(&T) -> Result<()>,
    ) -> Result<()> {
        let (budget, size, work) = (&Semaphore::new(BYTES_AT_ONCE as usize), &size, &work);
        let all = stream::iter(files).map(Ok).try_for_each_concurrent(FILES_AT_ONCE, |file| async move {
            let _share = budget.acquire_many(size(file).unwrap_or(u64::MAX).min(BYTES_AT_ONCE.into()) as u32).await?;
            work(file).await
        });
        all.await
    }

    /// Returns a function that moves the bar on, when it is told how many bytes of one file are done.
    pub(super) fn progress(&self) -> impl Fn(u64) + Send + Sync + 'static {
        let (bar, shown) = (self.bar.clone(), AtomicU64::new(0));
        move |done| bar.inc(done.saturating_sub(shown.fetch_max(done, Ordering::Relaxed)))
    }

    /// Prints a line above the progress bar. A closed output is ignored, so that the remaining files are still moved.
    pub(super) fn print(&self, line: String) -> Result<()> {
        match self.bar.suspend(|| output::line(line)) {
            Err(error) if matches!(error.downcast_ref(), Some(Stop::OutputClosed)) => Ok(()),
            outcome => outcome,
        }
    }

    /// Removes the bar, and names the files that were skipped. That is done at the end, where thousands of lines about
    /// other files do not hide them.
    pub(super) fn finish<'a>(&self, skipped: impl IntoIterator<Item = &'a anyhow::Error>) {
        self.bar.finish_and_clear();
        skipped.into_iter().for_each(|error| output::note(format_args!("warning: skipped: {error}")));
    }
}
