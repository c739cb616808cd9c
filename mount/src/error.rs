//! Why a mount could not start, or ended.

use std::{io, path::PathBuf};

/// Why a mount could not start, or ended. Each prints as one complete line.
#[derive(Debug, thiserror::Error)]
pub enum MountError {
    /// The cluster is away, or refused.
    #[error(transparent)]
    Cluster(#[from] capstan_client::Error),
    /// The kernel, or `fusermount3`, would not mount on the folder.
    #[error("cannot mount on {folder:?}: {cause}")]
    Folder {
        /// The folder to mount on.
        folder: PathBuf,
        /// What went wrong, with advice where there is any.
        cause: String,
    },
    /// The staging folder cannot be used.
    #[error("cannot stage writes in {folder:?}: {cause}; name another folder with --staging")]
    Staging {
        /// The staging folder.
        folder: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },
    /// The connection to the kernel failed while the folder was mounted, or it could not be unmounted.
    #[error("the mount failed: {0}")]
    Session(io::Error),
}
