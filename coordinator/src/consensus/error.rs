//! The errors that stop a member of the Raft group.

use capstan_files::durable::FileError;
use capstan_proto::ids::MemberId;

use super::kv::{ApplyError, KvError};

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConsensusError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Apply(#[from] ApplyError),
    #[error("cannot use the Raft log: {0}; check the disk and its free space, then start the coordinator again")]
    Log(String),
    #[error("{0}")]
    Damaged(String),
    #[error("coordinator {0} has been removed from the cluster; to join again, start it with an empty folder")]
    Removed(MemberId),
    #[error("the coordinator stopped on an internal fault; start it again")]
    Panicked,
}

impl From<KvError> for ConsensusError {
    fn from(error: KvError) -> Self {
        Self::Apply(error.into())
    }
}
