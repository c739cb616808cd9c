//! The store's errors, and how it classifies those of the operating system.

use std::io::{self, ErrorKind};

use capstan_proto::ids::BlockId;
use rustix::io::Errno;

/// Why the store could not do something.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the disk is full; delete something or add a disk")]
    NoSpace,
    #[error("block {0} is stored already, with other content")]
    Conflict(BlockId),
    #[error("block {0} was deleted while it was being written")]
    DeletedMeanwhile(BlockId),
    #[error("block {0} arrived with bytes that do not match its checksum")]
    DamagedInTransit(BlockId),
    #[error("this copy of block {0} is damaged")]
    Damaged(BlockId),
    #[error("a later release wrote the disk's index; upgrade Capstan")]
    TooNew,
    #[error("the disk takes no new blocks until it has found those that its index lost")]
    Salvaging,
    #[error("{0}")]
    Stopped(String),
    #[error("a bug has stopped the disk's store; restart the node, and please report the panic in its log")]
    Panicked,
    #[error("the disk could not make data durable ({0}); check it, then restart the node")]
    Failed(String),
    #[error("the disk returned an error: {0}")]
    Io(io::Error),
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        if is_out_of_space(&error) { Self::NoSpace } else { Self::Io(error) }
    }
}

/// Says whether an error means a full file system, an exhausted quota or a file at its size limit.
pub(super) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge)
}

/// Says whether an error means an unreadable sector. Direct reads report a medium error as `ENODATA`, and a failed
/// integrity check as `EILSEQ` or `EBADMSG`.
pub(crate) fn is_bad_sector(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::NODATA | Errno::ILSEQ | Errno::BADMSG))
}
