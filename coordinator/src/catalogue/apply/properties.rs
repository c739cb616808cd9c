//! Applies the commands that set tags and policies.

use super::machine::{Machine, Outcome};
use crate::catalogue::{
    command::{Reply, SetBucketProperties, SetObjectTags},
    records::{BucketProperties, Metadata},
    tables::{BUCKET_PROPERTIES, METADATA},
};

impl Machine<'_> {
    pub(super) fn set_object_tags(
        &mut self,
        SetObjectTags { bucket, key, tags, serial, .. }: SetObjectTags,
    ) -> Outcome {
        let object = self.find_version(&bucket, &key, serial)?;
        let old = METADATA.get(self.txn, object.version_id)?.unwrap_or_default();
        self.set_metadata(object.version_id, &Metadata { tags, ..old });
        Ok(Reply::of_object(bucket, key, object))
    }

    pub(super) fn set_bucket_properties(&mut self, command: SetBucketProperties) -> Outcome<()> {
        let name = command.bucket.as_str();
        self.require_bucket(name)?;
        let old = BUCKET_PROPERTIES.get(self.txn, name)?.unwrap_or_default();
        let (tags, policy) = (command.tags.unwrap_or(old.tags), command.policy.unwrap_or(old.policy));
        match (BucketProperties { tags, policy }) {
            new if new == BucketProperties::default() => BUCKET_PROPERTIES.delete(self.txn, name),
            new => BUCKET_PROPERTIES.put(self.txn, name, &new),
        }
        Ok(())
    }
}
