//! The error of the node's public interface.

use std::path::{Path, PathBuf};

use capstan_files::durable::FileError;
use capstan_proto::failure::Failure;
use capstan_scheduler::platter::PlatterError;

/// Why a node did not start, or stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// A setting is missing or out of range.
    #[error("{0}")]
    Config(String),
    /// A folder is in use, or a file cannot be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// The folder was first used with another cluster.
    #[error("{0:?} belongs to another cluster; use that cluster's file, or choose another folder")]
    OtherCluster(PathBuf),
    /// Two paths lead to one folder, or to copies of one.
    #[error("{0:?} and {1:?} are the same disk; give each disk once")]
    SameDisk(PathBuf, PathBuf),
    /// A new disk could not be prepared.
    #[error("cannot use {path:?} as a disk: {problem}")]
    Disk {
        /// Its folder.
        path: PathBuf,
        /// What went wrong.
        problem: String,
    },
    /// A disk cannot have the scheme or the start-up replicas that were chosen for it.
    #[error("cannot lay out {path:?} that way: {problem}")]
    Platter {
        /// Its folder.
        path: PathBuf,
        /// Why the disk cannot have them.
        problem: PlatterError,
    },
    /// A new node could not register with the leader.
    #[error("cannot join the cluster: {0}; check the cluster file, and that its coordinators are running")]
    Join(Failure),
    /// The server broke down.
    #[error("the node cannot serve: {0}")]
    Serve(String),
}

impl NodeError {
    pub(crate) fn disk(path: &Path, problem: impl ToString) -> Self {
        Self::Disk { path: path.to_owned(), problem: problem.to_string() }
    }

    pub(crate) fn platter(path: &Path, problem: PlatterError) -> Self {
        Self::Platter { path: path.to_owned(), problem }
    }
}
