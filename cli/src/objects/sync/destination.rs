//! What a sync asks of the side that it changes. `upload` implements it for a bucket, and `download` for a local folder.

use anyhow::Result;

use super::plan::Transfer;

/// A failure that concerns one file, so the others are still worth trying.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Skip(pub(super) String);

/// Paths are those of a [`Plan`](super::plan::Plan).
pub(super) trait Destination {
    /// Whether a file and a folder can have one name. If so, nothing need be deleted to make way.
    const CAN_SHARE_NAMES: bool;

    /// Says why this side cannot hold a path, if it cannot.
    fn check(&self, path: &str) -> Result<(), String>;

    /// Returns whether the old file, which has the right size, has the right bytes too. If so it is given the source's
    /// time, unless this is a dry run, so that the next sync need not read it.
    async fn is_same(&self, transfer: &Transfer, is_dry_run: bool) -> Result<bool>;

    /// Copies a file, and tells `progress` how many of its bytes are done.
    async fn copy(&self, transfer: &Transfer, progress: impl Fn(u64) + Send + Sync + 'static) -> Result<()>;

    async fn make_folder(&self, path: &str) -> Result<()>;

    /// Deletes a file or an empty folder. It is no failure if that is gone already.
    async fn delete(&self, path: &str) -> Result<()>;

    /// Called after a run that was neither dry nor cut short has copied its files.
    async fn tidy(&self) {}
}
