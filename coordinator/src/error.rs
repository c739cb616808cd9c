//! The errors that keep a coordinator from starting, or make it stop.

use std::{net::SocketAddr, path::PathBuf};

use capstan_files::durable::FileError;
use capstan_proto::{failure::Failure, ids::ClusterId};

use crate::consensus::{ConsensusError, snapshot::SnapshotError};

/// Why a coordinator did not start, or stopped. The message is one line, and says what to do unless files are damaged.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct CoordinatorError(Cause);

impl CoordinatorError {
    /// Whether the coordinator stopped because it was removed from its cluster.
    pub fn is_removed(&self) -> bool {
        matches!(self.0, Cause::Consensus(ConsensusError::Removed(_)))
    }

    /// Whether the coordinator stopped because the nodes showed that the cluster was restored or recovered without it.
    /// Its folder may still hold the only catalogue.
    pub fn is_superseded(&self) -> bool {
        matches!(self.0, Cause::Superseded(_))
    }

    /// Whether the coordinator's files are damaged, or older than what the cluster has acknowledged. They are left as
    /// they are, for [`Start::Rejoin`](crate::Start::Rejoin) or [`Start::Recover`](crate::Start::Recover).
    pub fn is_damaged(&self) -> bool {
        matches!(self.0, Cause::Damaged { .. })
    }

    /// Whether the files are damaged, and there are other coordinators that can supply the catalogue.
    pub fn can_rejoin(&self) -> bool {
        matches!(self.0, Cause::Damaged { has_peers: true, .. })
    }

    /// Whether the Raft log could not be written or synced.
    pub fn is_log_failure(&self) -> bool {
        matches!(self.0, Cause::Consensus(ConsensusError::Log(_)))
    }

    /// Whether a new coordinator could not join. It may succeed later, once it and the leader can reach each other.
    pub fn is_unjoined(&self) -> bool {
        matches!(self.0, Cause::Join(_) | Cause::NotReached(_))
    }
}

impl From<Cause> for CoordinatorError {
    fn from(cause: Cause) -> Self {
        Self(cause)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Consensus(#[from] ConsensusError),
    #[error("the coordinator in {dir:?} cannot go on: {problem}")]
    Damaged { dir: PathBuf, problem: String, has_peers: bool },
    #[error("others cannot reach a coordinator at {0}; listen on one address, or give the one to use with --advertise")]
    Unspecified(SocketAddr),
    #[error(transparent)]
    Address(Failure),
    #[error("{dir:?} belongs to cluster {found}, not to {wanted}; choose another folder or cluster file")]
    OtherCluster { dir: PathBuf, found: ClusterId, wanted: ClusterId },
    #[error("{0:?} is there already, and is not this coordinator's to replace; choose an empty folder")]
    Occupied(PathBuf),
    #[error("{0:?} is missing; copy it from another coordinator or a client, or name a copy with --cluster")]
    NoClusterFile(PathBuf),
    #[error(
        "a coordinator needs the administrator's cluster file, with the cluster's secret; this one has limited rights"
    )]
    NoSecret,
    #[error("{0} {1}")]
    Backup(String, BackupFlaw),
    #[error("found no backup on those nodes: {0}")]
    NoBackup(String),
    #[error("{0:?} holds a coordinator already; start it without restoring, or restore into an empty folder")]
    HoldsMember(PathBuf),
    #[error("{0:?} holds no catalogue to recover; use another coordinator's folder, or restore a backup")]
    NothingToRecover(PathBuf),
    #[error("the cluster's coordinator at {0} is running; stop every one first, if they are really to be replaced")]
    StillRunning(String),
    #[error("the recovery of {0:?} was cut short; start it with --recover again")]
    HalfRecovered(PathBuf),
    #[error(
        "the cluster has been restored or recovered without the coordinator in {0:?}; to join again, start it with an \
         empty folder"
    )]
    Superseded(PathBuf),
    #[error("cannot join the cluster: {0}")]
    Join(Failure),
    #[error("the cluster's leader did not reach this coordinator at {0}; check the address and any firewall")]
    NotReached(String),
    #[error("the coordinator was stopped before it was ready; start it again to go on")]
    Interrupted,
    #[error("the coordinator cannot serve: {0}")]
    Serve(String),
}

impl From<tokio::task::JoinError> for Cause {
    fn from(_: tokio::task::JoinError) -> Self {
        ConsensusError::Panicked.into()
    }
}

/// Why a file cannot be restored.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BackupFlaw {
    #[error("is not a backup of a Capstan catalogue; `capstan backup` makes one")]
    Unrecognised,
    #[error("is damaged or cut short; use another backup")]
    Damaged,
    #[error("was written by a newer release; upgrade Capstan")]
    TooNew,
    #[error("is a backup of cluster {found}, not of {wanted}; give that cluster's file with --cluster")]
    Foreign { found: ClusterId, wanted: ClusterId },
    #[error("was made after a rotation of the secret in this cluster file; give the newer file with --cluster")]
    Rotated,
    #[error("cannot be read: {0}")]
    Unreadable(std::io::Error),
}

impl From<SnapshotError> for BackupFlaw {
    fn from(error: SnapshotError) -> Self {
        match error {
            SnapshotError::Io(cause) => Self::Unreadable(cause),
            SnapshotError::TooNew(_) => Self::TooNew,
            SnapshotError::Damaged | SnapshotError::Kv(_) => Self::Damaged,
        }
    }
}
