//! The error that every function of this crate returns.

use std::{
    io,
    path::{Path, PathBuf},
};

/// Why a file or folder could not be used.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    /// The operating system refused.
    #[error("cannot {action} {path:?}: {cause}")]
    Io {
        /// What was tried, as a verb.
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// Another process holds the folder.
    #[error("{0:?} is in use by another process; stop it or choose another folder")]
    InUse(PathBuf),
    /// The file's content makes no sense.
    #[error("{path:?} is not valid: {problem}")]
    Malformed {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// Neither copy of a [state file](crate::state_file) matches its checksum.
    #[error("{0:?} is damaged, and so is its spare copy")]
    Damaged(PathBuf),
    /// A later release wrote the file.
    #[error("{path:?} has format version {found}, and this release reads up to {supported}; upgrade Capstan")]
    TooNew {
        /// The file.
        path: PathBuf,
        /// Its version.
        found: u32,
        /// The newest that this release reads.
        supported: u32,
    },
}

impl FileError {
    /// For `map_err`: names the action and the path in an I/O error.
    pub fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.to_owned(), cause }
    }
}
