//! Applies the commands that update the properties of objects and buckets, and tests the conditions on changing a key.

use capstan_proto::v1::{Deletion, Reason, VersioningState};
use capstan_rpc::events::DELETE_MARKER;

use super::machine::{BATCH_PARTS, Machine, NotApplied, Outcome};
use crate::catalogue::{
    command::{Condition, DeleteObjects, Indexed, Reply, SetIndex, Target, UpdateBucket, UpdateObject},
    errors::no_such_bucket,
    recordings::being_recorded,
    records::{Bucket, Metadata, Object},
    tables::{BUCKETS, CORS, INDEXES, METADATA, OBJECTS, object_row},
};

impl Machine<'_> {
    /// Refuses to replace a key's object unless the condition holds, and nobody is recording to it.
    pub(super) fn test(&self, bucket: &str, key: &str, condition: &Condition) -> Outcome<()> {
        let object = OBJECTS.get(self.txn, &object_row(bucket, key))?;
        condition.test(bucket, key, object.as_ref())?;
        if object.is_some_and(|object| object.is_recording) { Err(being_recorded(key).into()) } else { Ok(()) }
    }

    pub(super) fn set_metadata(&mut self, version_id: u64, metadata: &Metadata) {
        match metadata.is_empty() {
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
        let UpdateObject { bucket, target: Target { key, condition, serial }, public, description, .. } = command;
        let mut object = self.find_version(&bucket, &key, serial)?;
        condition.test(&bucket, &key, Some(&object))?;
        object.public = public;
        if let Some(description) = description {
            let old = METADATA.get(self.txn, object.version_id)?.unwrap_or_default();
            if !self.finishes_locked_file(&object, &old, &description) {
                self.require_unlocked(&key, &object, false)?;
                (object.content_type, object.modified_unix_ms) = (description.content_type, self.unix_ms);
            }
            self.set_metadata(object.version_id, &Metadata { tags: old.tags, ..description.metadata });
        }
        self.store_version(&bucket, &key, &object)?;
        Ok(Reply::of_object(bucket, key, object))
    }

    pub(super) fn delete_objects(&mut self, command: DeleteObjects) -> Outcome {
        let bucket = command.bucket.as_str();
        self.require_bucket(bucket)?;
        let (mut reply, mut parts, state) = (Reply::default(), 0, self.versioning(bucket)?.state());
        for target in &command.targets {
            let outcome = if parts >= BATCH_PARTS {
                // The command has done enough work. The client sends the remaining keys again.
                Err(Reason::Unavailable)
            } else {
                let object = refusal_apart(self.find_version(bucket, &target.key, target.serial))?.ok();
                parts += object.as_ref().map_or(0, |object| object.part_count as usize);
                refusal_apart(self.delete_target(&command, target, object.as_ref(), state))?
            };
            reply.refusals.push(outcome.err().unwrap_or_default().into());
            reply.deletions.extend((state != VersioningState::Off).then(|| outcome.unwrap_or_default()));
        }
        Ok(reply)
    }

    /// `object` is the version that the target names.
    fn delete_target(
        &mut self,
        command: &DeleteObjects,
        Target { key, condition, serial }: &Target,
        object: Option<&Object>,
        state: VersioningState,
    ) -> Outcome<Deletion> {
        let bucket = command.bucket.as_str();
        condition.test(bucket, key, object)?;
        match *serial {
            Some(serial) => self.remove_version(bucket, key, serial, command.bypass_governance),
            None if command.always_mark && state != VersioningState::Off => {
                self.require_deletable(bucket, key)?;
                let serial = self.add_marker(bucket, key, state)?;
                self.raise_version(DELETE_MARKER, bucket, key, serial)?;
                Ok(Deletion { serial: Some(serial), delete_marker: true })
            }
            None => self.delete_object(bucket, key).map(|()| Deletion::default()),
        }
    }
}

/// Separates the refusal of one target, after which a command goes on, from a failure of the store.
fn refusal_apart<T>(outcome: Outcome<T>) -> Outcome<Result<T, Reason>> {
    match outcome {
        Err(NotApplied::Refused(failure)) => Ok(Err(failure.reason)),
        outcome => outcome.map(Ok),
    }
}
