//! What can go wrong, in terms that a caller can act on.

use std::{io, path::Path, time::Duration};

use capstan_proto::{failure::Failure, v1::Reason};

/// A result with this crate's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why an operation failed. Each prints as one complete line.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The cluster file is missing, unreadable or malformed.
    #[error("{0}")]
    ClusterFile(String),
    /// The cluster does not accept these credentials.
    #[error("{0}; check the cluster file")]
    Unauthenticated(String),
    /// The credentials do not allow this.
    #[error("{0}")]
    Forbidden(String),
    /// A name, range or option is malformed or past a limit.
    #[error("{0}")]
    Invalid(String),
    /// The bucket does not exist.
    #[error("{0}")]
    NoSuchBucket(String),
    /// The object does not exist.
    #[error("{0}")]
    NoSuchObject(String),
    /// A bucket of that name exists already.
    #[error("{0}")]
    BucketExists(String),
    /// The bucket still holds objects.
    #[error("{0}")]
    BucketNotEmpty(String),
    /// The key's object is not what a conditional change asked for. Nothing was changed.
    #[error("{0}")]
    PreconditionFailed(String),
    /// The multipart upload has ended, or never was.
    #[error("{0}")]
    NoSuchUpload(String),
    /// A part of a multipart upload is missing, or has another ETag.
    #[error("{0}")]
    InvalidPart(String),
    /// The disks are full, or the bucket's quota is.
    #[error("{0}")]
    NoSpace(String),
    /// The cluster cannot carry another stream without stalling one.
    #[error("{reason}")]
    #[non_exhaustive]
    NoRoom {
        /// What is full.
        reason: String,
        /// When another attempt is worth making.
        retry_after: Duration,
    },
    /// Too little of the cluster answers. A change that fails so may still have been made, whole.
    #[error("{0}")]
    Unavailable(String),
    /// Every copy of some bytes is damaged or gone. The rest of the object can still be read.
    #[error("{0}")]
    Damaged(String),
    /// The data to store could not be read. Nothing was stored.
    #[error("{0}")]
    Source(io::Error),
    /// The disk or node that an administrative call names does not exist.
    #[error("{0}")]
    NotFound(String),
    /// The cluster's present state does not allow a rename, an administrative call or a write to a key that is being
    /// recorded, or keeps maintenance from finishing.
    #[error("{0}")]
    Conflict(String),
    /// A rename or an administrative call needs a later release than some member runs.
    #[error("{0}")]
    Incompatible(String),
    /// The cluster refused for another reason, which the text gives.
    #[error("{0}")]
    Other(String),
}

impl Error {
    /// A copy of a read's error, for each of the consumers that were waiting for that read.
    pub(crate) fn echo(&self) -> Self {
        match self {
            Self::NoSuchObject(text) => Self::NoSuchObject(text.clone()),
            Self::Unavailable(text) => Self::Unavailable(text.clone()),
            Self::Damaged(text) => Self::Damaged(text.clone()),
            other => Self::Other(other.to_string()),
        }
    }

    /// A copy of this error, of the same variant, with `prefix` before its message.
    pub(crate) fn with_prefix(&self, prefix: &str) -> Self {
        macro_rules! copy {
            ($($variant:ident)*) => {
                match self {
                    $(Self::$variant(text) => Self::$variant(format!("{prefix}{text}")),)*
                    Self::NoRoom { reason, retry_after } => {
                        Self::NoRoom { reason: format!("{prefix}{reason}"), retry_after: *retry_after }
                    }
                    Self::Source(error) => Self::Source(io::Error::new(error.kind(), format!("{prefix}{error}"))),
                }
            };
        }
        copy! {
            ClusterFile Unauthenticated Forbidden Invalid NoSuchBucket NoSuchObject BucketExists BucketNotEmpty
            PreconditionFailed NoSuchUpload InvalidPart NoSpace Unavailable Damaged NotFound Conflict Incompatible Other
        }
    }

    /// The error for a file that cannot be read.
    pub(crate) fn unreadable(path: &Path, error: io::Error) -> Self {
        Self::Source(io::Error::new(error.kind(), format!("cannot read {path:?}: {error}")))
    }

    pub(crate) fn from_failure(failure: Failure) -> Self {
        let Failure { reason, message, retry_after, .. } = failure;
        match reason {
            Reason::Invalid => Self::Invalid(message),
            Reason::Unauthenticated => Self::Unauthenticated(message),
            Reason::Forbidden => Self::Forbidden(message),
            Reason::NoSuchBucket => Self::NoSuchBucket(message),
            Reason::NoSuchObject => Self::NoSuchObject(message),
            Reason::BucketExists => Self::BucketExists(message),
            Reason::BucketNotEmpty => Self::BucketNotEmpty(message),
            Reason::PreconditionFailed => Self::PreconditionFailed(message),
            Reason::NoSuchMultipart => Self::NoSuchUpload(message),
            Reason::InvalidPart => Self::InvalidPart(message),
            Reason::NoSpace => Self::NoSpace(message),
            Reason::Conflict => Self::Conflict(message),
            Reason::NoRoom => Self::NoRoom { reason: message, retry_after },
            Reason::NotLeader | Reason::Unavailable | Reason::DiskFailed | Reason::DiskSlow => {
                Self::Unavailable(message)
            }
            Reason::Corrupt | Reason::NoSuchBlock => Self::Damaged(message),
            _ => Self::Other(message),
        }
    }
}

/// Keeps the error inside, where [`io::Error::downcast`] finds it.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match &error {
            Error::NoSuchBucket(_) | Error::NoSuchObject(_) | Error::NotFound(_) => io::ErrorKind::NotFound,
            Error::Invalid(_) => io::ErrorKind::InvalidInput,
            Error::Unauthenticated(_) | Error::Forbidden(_) => io::ErrorKind::PermissionDenied,
            Error::NoSpace(_) => io::ErrorKind::StorageFull,
            Error::NoRoom { .. } => io::ErrorKind::ResourceBusy,
            Error::Damaged(_) => io::ErrorKind::InvalidData,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
