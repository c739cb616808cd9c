//! The commands in the Raft log and their replies. `commands.proto` defines the messages, and this file adds methods.

use capstan_proto::{failure::Failure, v1::Reason};

use super::records::{Bucket, Object};
pub(crate) use crate::stored::commands::{command::Change, *};

impl Change {
    /// Whether the change stores more data. All other changes must work even when the coordinator's disk is nearly
    /// full.
    pub(crate) fn adds_data(&self) -> bool {
        match self {
            Self::CreateBucket(_) | Self::BeginUpload(_) | Self::RecordBlocks(_) | Self::CommitUpload(_) => true,
            Self::CreateMultipart(_) | Self::CompleteMultipart(_) | Self::CreateKey(_) | Self::SetIndex(_) => true,
            Self::BeginRecording(_) => true,
            Self::SetObjectTags(command) => !command.tags.is_empty(),
            Self::SetBucketProperties(command) => command.tags.as_ref().is_some_and(|tags| !tags.values.is_empty()),
            Self::UpdateObject(update) => update.description.is_some(),
            Self::UpdateBucket(update) => update.cors.as_ref().is_some_and(|cors| !cors.is_empty()),
            _ => false,
        }
    }
}

impl Reply {
    pub(super) fn refusing(failure: Failure) -> Self {
        Self { refusal: failure.reason.into(), complaint: failure.message, ..Self::default() }
    }

    pub(super) fn of_bucket(bucket: Bucket) -> Self {
        Self { bucket, ..Self::default() }
    }

    pub(super) fn of_object(bucket_name: String, key: String, object: Object) -> Self {
        Self { bucket_name, key, object, ..Self::default() }
    }

    pub(super) fn of_disks(disk_ids: Vec<u32>) -> Self {
        Self { disk_ids, ..Self::default() }
    }

    pub(crate) fn into_result(self) -> Result<Self, Failure> {
        match self.refusal {
            0 => Ok(self),
            reason => Err(Failure::new(reason.try_into().unwrap_or(Reason::Internal), self.complaint)),
        }
    }
}
