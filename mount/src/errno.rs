//! Turns failures into the error numbers that programs expect. A number says little, so the cause goes to the log.

use std::io;

use capstan_client::Error;
use fuser::Errno;

pub(crate) type Result<T> = std::result::Result<T, Errno>;

/// The number for a failure of the cluster.
pub(crate) fn errno(error: Error) -> Errno {
    let number = match error {
        Error::NoSuchObject(_) | Error::NoSuchBucket(_) => return Errno::ENOENT,
        Error::PreconditionFailed(_) => return Errno::EEXIST,
        Error::Forbidden(_) | Error::Unauthenticated(_) => Errno::EACCES,
        Error::Invalid(_) => Errno::EINVAL,
        Error::NoSpace(_) => Errno::ENOSPC,
        Error::Conflict(_) => Errno::EBUSY,
        _ => Errno::EIO,
    };
    tracing::warn!(%error, "a call failed");
    number
}

/// The number for a failure to read an open file. Its version can be gone only if the mount was out of touch for so long
/// that the cluster freed it.
pub(crate) fn read_errno(error: Error) -> Errno {
    if matches!(error, Error::NoSuchObject(_)) { Errno::ESTALE } else { errno(error) }
}

/// The number for a failure of the local disk.
pub(crate) fn staging_errno(error: io::Error) -> Errno {
    tracing::warn!(%error, "cannot use the staging folder");
    let is_full = matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
    if is_full { Errno::ENOSPC } else { Errno::EIO }
}
