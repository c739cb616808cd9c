//! Why a coordinator did not start, or stopped.

use std::{net::SocketAddr, path::PathBuf};

use capstan_proto::{failure::Failure, files::FileError, ids::ClusterId};

use crate::consensus::ConsensusError;

/// Why a coordinator did not start, or stopped. It displays as one line that says what to do.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct CoordinatorError(Cause);

impl CoordinatorError {
    /// Whether the coordinator stopped because it was removed from its cluster.
    pub fn is_removed(&self) -> bool {
        matches!(self.0, Cause::Consensus(ConsensusError::Removed(_)))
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
