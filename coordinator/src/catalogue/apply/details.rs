//! Applies the commands that update the properties of objects and buckets, and tests the conditions on changing a key.

use capstan_proto::v1::Reason;

use super::machine::{BATCH_PARTS, Machine, NotApplied, Outcome};
use crate::catalogue::{
    command::{Condition, DeleteObjects, Indexed, Reply, SetIndex, Target, UpdateBucket, UpdateObject},
    errors::no_such_bucket,
    records::{Bucket, Metadata, Object},
    tables::{BUCKETS, CORS, INDEXES, METADATA, OBJECTS, object_row},
};

impl Machine<'_> {
    pub(super) fn test(&self, bucket: &str, key: &str, condition: &Condition) -> Outcome<()> {
        Ok(condition.test(bucket, key, OBJECTS.get(self.txn, &object_row(bucket, key))?.as_ref())?)
    }

    pub(super) fn set_metadata(&mut self, version_id: u64, metadata: &Metadata) {
        match metadata.fields.is_empty() {
            true => METADATA.delete(self.txn, version_id),
            false => METADATA.put(self.txn, version_id, metadata),
        }
    }

    pub(super) fn store_index(&mut self, version_id: u64, indexed: &Indexed) {
        match &indexed.index {
            Some(index) => INDEXES.put(self.txn, version_id, index),
            None => INDEXES.delete(self.txn, version_id),
        }
    }

    pub(super) fn set_index(&mut self, SetIndex { bucket, key, version_id, rate, indexed }: SetIndex) -> Outcome<()> {
        let row = object_row(&bucket, &key);
        if let Some(object) = OBJECTS.get(self.txn, &row)?.filter(|object| object.version_id == version_id) {
            OBJECTS.put(self.txn, &row, &Object { rate, rate_source: indexed.rate_source, ..object });
            self.store_index(version_id, &indexed);
        }
        Ok(())
    }

    pub(super) fn update_bucket(&mut self, UpdateBucket { name, public, cors, .. }: UpdateBucket) -> Outcome<()> {
        let name = name.as_str();
        let old = BUCKETS.get(self.txn, name)?.ok_or_else(|| no_such_bucket(name))?;
        BUCKETS.put(self.txn, name, &Bucket { public: public.unwrap_or(old.public), ..old });
        match cors {
            Some(cors) if cors.is_empty() => CORS.delete(self.txn, name),
            Some(cors) => CORS.put(self.txn, name, &cors),
            None => {}
        }
        Ok(())
    }

    pub(super) fn update_object(&mut self, command: UpdateObject) -> Outcome {
        let UpdateObject { bucket, target: Target { key, condition }, public, description, .. } = command;
        let mut object = self.object(&bucket, &key)?;
        condition.test(&bucket, &key, Some(&object))?;
        object.public = public;
        if let Some(description) = description {
            (object.content_type, object.modified_unix_ms) = (description.content_type, self.unix_ms);
            self.set_metadata(object.version_id, &description.metadata);
        }
        OBJECTS.put(self.txn, &object_row(&bucket, &key), &object);
        Ok(Reply::of_object(bucket, key, object))
    }

    pub(super) fn delete_objects(&mut self, DeleteObjects { bucket, targets, .. }: DeleteObjects) -> Outcome {
        self.require_bucket(&bucket)?;
        let (mut refusals, mut parts) = (Vec::new(), 0);
        for Target { key, condition } in targets {
            if parts >= BATCH_PARTS {
                // The command has done enough work. The client sends the remaining keys again.
                refusals.push(Reason::Unavailable.into());
                continue;
            }
            parts += OBJECTS.get(self.txn, &object_row(&bucket, &key))?.map_or(0, |object| object.part_count as usize);
            let refusal = match self.test(&bucket, &key, &condition).and_then(|()| self.delete_object(&bucket, &key)) {
                Ok(()) => Reason::Unspecified,
                Err(NotApplied::Refused(failure)) => failure.reason,
                Err(error) => return Err(error),
            };
            refusals.push(refusal.into());
        }
        Ok(Reply { refusals, ..Reply::default() })
    }
}
