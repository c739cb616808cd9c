//! Creates and deletes buckets, and points keys at versions.

use capstan_proto::{failure::Failure, limits::MAX_BUCKETS, v1::Reason};
use capstan_rpc::events::{DELETE, DELETE_MARKER};

use super::machine::{Machine, Outcome};
use crate::{
    catalogue::{
        command::{CreateBucket, Reply},
        errors::{no_such_bucket, no_such_object},
        records::{Bucket, Object, Version},
        renames,
        tables::{BUCKET_PROPERTIES, BUCKETS, CORS, OBJECTS, VERSIONS, damaged, object_row},
        versions,
    },
    consensus::kv::KvError,
};

impl Machine<'_> {
    pub(super) fn create_bucket(&mut self, command: CreateBucket) -> Outcome {
        let name = command.name.as_str();
        if BUCKETS.has(self.txn, name)? {
            return Err(Failure::new(Reason::BucketExists, format!("the bucket {name:?} exists already")).into());
        }
        if self.totals.buckets >= MAX_BUCKETS as u64 {
            return Err(
                Failure::invalid(format!("a cluster has at most {MAX_BUCKETS} buckets; delete one first")).into()
            );
        }
        self.totals.buckets += 1;
        let bucket = Bucket {
            public: command.public,
            created_unix_ms: self.unix_ms,
            layout: command.layout,
            ..Bucket::default()
        };
        BUCKETS.put(self.txn, name, &bucket);
        Ok(Reply::of_bucket(bucket))
    }

    pub(super) fn delete_bucket(&mut self, name: &str) -> Outcome<()> {
        self.require_bucket(name)?;
        if OBJECTS.scan(self.txn, &object_row(name, ""), "").next().transpose()?.is_some() {
            let message = format!("the bucket {name:?} is not empty; delete its objects first");
            return Err(Failure::new(Reason::BucketNotEmpty, message).into());
        }
        if versions::old(self.txn, name, "", "").next().transpose()?.is_some() {
            let message = format!(
                "the bucket {name:?} still has old versions or delete markers; remove them for good with \
                 `capstan rm --deleted --recursive {name}`"
            );
            return Err(Failure::new(Reason::BucketNotEmpty, message).into());
        }
        if renames::under_way(self.txn)?.iter().any(|(_, rename)| rename.to.bucket == name) {
            let message = format!("the bucket {name:?} is not empty; a folder is being moved into it");
            return Err(Failure::new(Reason::BucketNotEmpty, message).into());
        }
        self.abort_multiparts_in(name)?;
        self.unsubscribe_all(name)?;
        self.forget_lifecycle(name);
        self.totals.buckets -= 1;
        CORS.delete(self.txn, name);
        BUCKET_PROPERTIES.delete(self.txn, name);
        BUCKETS.delete(self.txn, name);
        Ok(())
    }

    pub(super) fn delete_object(&mut self, bucket: &str, key: &str) -> Outcome<()> {
        self.require_bucket(bucket)?;
        self.require_deletable(bucket, key)?;
        if !self.unlink(bucket, key)? {
            return Err(no_such_object(bucket, key).into());
        }
        Ok(self.raise_unlinked([DELETE, DELETE_MARKER], bucket, key)?)
    }

    pub(super) fn require_bucket(&self, name: &str) -> Outcome<()> {
        if BUCKETS.has(self.txn, name)? { Ok(()) } else { Err(no_such_bucket(name).into()) }
    }

    /// Makes `object` the current version of a key.
    pub(super) fn link(
        &mut self,
        bucket: &str,
        key: &str,
        object: &mut Object,
        version: &Version,
    ) -> Result<(), KvError> {
        assert!(!version.is_part && version.owner.is_none(), "no key may name a part");
        assert_eq!((version.size, version.longest_block_bytes), (object.size, object.longest_block_bytes));
        assert_eq!(version.parts.iter().map(|part| part.block_count).sum::<u32>(), object.block_count);
        let versioning = self.versioning(bucket)?;
        self.retain_by_default(object, versioning);
        self.push_version(bucket, key, object, versioning)?;
        self.totals.revision += 1;
        let named = if self.totals.is_upgraded() { bucket.to_owned() } else { String::new() };
        VERSIONS.put(self.txn, object.version_id, &Version { bucket: named, ..version.clone() });
        // The parts of a joined version were added to the sums when they were stored.
        if version.is_joined { Ok(()) } else { self.count_version(version, 1).map(drop) }
    }

    /// Returns the id and the `Version` of each blob of a version.
    pub(super) fn stored_versions(&self, version: &Version) -> Result<Vec<(u64, Version)>, KvError> {
        version.parts.iter().map(|part| Ok((part.blob_id, self.version(part.blob_id)?))).collect()
    }

    pub(super) fn version(&self, id: u64) -> Result<Version, KvError> {
        VERSIONS.get(self.txn, id)?.ok_or_else(|| damaged("an object's version"))
    }
}
