//! Applies the commands that set a bucket's limits and rules, and the one that deletes what has expired.
//!
//! A bucket's size is kept only while it has a limit on it. When the limit is set, a deferred task counts the objects
//! in order of key, and until it has finished only changes to the keys that it has passed are added in.

use capstan_proto::{
    failure::Failure,
    v1::{Lifecycle, Reason, SetLifecycleRequest, SetLimitsRequest},
};
use capstan_rpc::events::{EXPIRE, EXPIRE_MARKER};

use super::{
    deferred::Task,
    machine::{Machine, Outcome},
};
use crate::{
    catalogue::{
        command::Reply,
        errors::no_such_bucket,
        lifecycle::{self, Action, Expire, Expiry, NoteUse},
        multipart,
        records::{Bucket, Deferred, Multipart, MultipartName, Object, ObjectName, Part, Version},
        tables::{BUCKETS, DEFERRED, HISTORY, LIFECYCLES, OBJECTS, VERSIONS, history_row, object_row, text},
    },
    consensus::kv::KvError,
};

/// What it costs to count one object and to expire one, in blocks of a command's budget. Retiring a version's blocks
/// costs more besides.
const COUNT_WORK: u64 = 8;
const EXPIRY_WORK: u64 = 96;

fn count_task(bucket: &str) -> Vec<u8> {
    [&[Task::CountBucket as u8], bucket.as_bytes()].concat()
}

impl Machine<'_> {
    pub(super) fn bucket(&self, name: &str) -> Outcome<Bucket> {
        Ok(BUCKETS.get(self.txn, name)?.ok_or_else(|| no_such_bucket(name))?)
    }

    pub(super) fn set_limits(&mut self, request: SetLimitsRequest) -> Outcome<()> {
        let (name, old) = (request.bucket.as_str(), self.bucket(&request.bucket)?);
        let limits = Some(old.limits_after(&request)?).filter(|limits| *limits != Default::default());
        let mut new = Bucket { limits, lifecycle_revision: old.lifecycle_revision + 1, ..old };
        if new.is_measured() != old.is_measured() {
            (new.object_bytes, new.is_being_counted) = (0, false);
            DEFERRED.delete(self.txn, &count_task(name));
        }
        BUCKETS.put(self.txn, name, &new);
        if new.is_measured() && !old.is_measured() {
            self.count_bucket(name, Vec::new())?;
        }
        Ok(())
    }

    pub(super) fn set_lifecycle(
        &mut self,
        SetLifecycleRequest { bucket, rules, .. }: SetLifecycleRequest,
    ) -> Outcome<()> {
        let (name, old) = (bucket.as_str(), self.bucket(&bucket)?);
        BUCKETS.put(self.txn, name, &Bucket { lifecycle_revision: old.lifecycle_revision + 1, ..old });
        match rules.is_empty() {
            true => LIFECYCLES.delete(self.txn, name),
            false => LIFECYCLES.put(self.txn, name, &Lifecycle { rules }),
        }
        Ok(())
    }

    /// Forgets what is kept for a bucket that is being deleted.
    pub(super) fn forget_lifecycle(&mut self, bucket: &str) {
        LIFECYCLES.delete(self.txn, bucket);
        DEFERRED.delete(self.txn, &count_task(bucket));
    }

    /// Adds the size of a key's current object to its bucket's, or with a `sign` of -1 takes it out.
    pub(super) fn count_object(&mut self, name: &str, key: &str, size: u64, sign: i64) -> Result<(), KvError> {
        if let Some(mut bucket) = BUCKETS.get(self.txn, name)?.filter(Bucket::is_measured)
            && (!bucket.is_being_counted
                || DEFERRED.get(self.txn, &count_task(name))?.is_some_and(|task| object_row(name, key) < task.row))
        {
            bucket.object_bytes = bucket.object_bytes.saturating_add_signed(sign * size as i64);
            BUCKETS.put(self.txn, name, &bucket);
        }
        Ok(())
    }

    /// Adds to the size of a multipart upload's parts, and of its bucket's. The caller stores the upload.
    pub(super) fn count_parts(&mut self, upload: &mut Multipart, change: i64) -> Result<(), KvError> {
        let (name, before) = (upload.name.bucket.as_str(), upload.part_bytes);
        if let Some(bucket) = BUCKETS.get(self.txn, name)?.filter(|_| self.totals.is_upgraded()) {
            upload.part_bytes = before.saturating_add_signed(change);
            let part_bytes = (bucket.part_bytes + upload.part_bytes).saturating_sub(before);
            BUCKETS.put(self.txn, name, &Bucket { part_bytes, ..bucket });
        }
        Ok(())
    }

    /// Refuses to move `size` bytes into another bucket if its limits have no room for them.
    pub(super) fn require_room(&self, from: &ObjectName, to: &ObjectName, size: u64) -> Outcome<()> {
        if from.bucket == to.bucket {
            return Ok(());
        }
        lifecycle::size_refusal(self.txn, &to.bucket, &to.key, None, size)?
            .map_or(Ok(()), |refusal| Err(refusal.into()))
    }

    /// Continues to count the buckets that have just been given a limit.
    pub(super) fn resume_counts(&mut self) -> Result<(), KvError> {
        while self.budget >= COUNT_WORK {
            let Some((task, at)) = DEFERRED.scan(self.txn, &count_task(""), "").next().transpose()? else { break };
            DEFERRED.delete(self.txn, &task);
            self.count_bucket(&text(&task[1..])?, at.row)?;
        }
        Ok(())
    }

    fn count_bucket(&mut self, name: &str, start: Vec<u8>) -> Result<(), KvError> {
        let Some(mut bucket) = BUCKETS.get(self.txn, name)? else { return Ok(()) };
        bucket.is_being_counted = false;
        // The scan takes one row more than the budget can pay for, so the loop finishes only if the bucket has ended.
        let (within, most) = (object_row(name, ""), (self.budget / COUNT_WORK) as usize + 1);
        for (row, object) in OBJECTS.scan(self.txn, &within, &start).take(most).collect::<Result<Vec<_>, _>>()? {
            if !self.try_spend(COUNT_WORK) {
                DEFERRED.put(self.txn, &count_task(name), &Deferred { row, ..Deferred::default() });
                bucket.is_being_counted = true;
                break;
            }
            bucket.object_bytes += object.size;
        }
        BUCKETS.put(self.txn, name, &bucket);
        Ok(())
    }

    pub(super) fn expire(
        &mut self,
        Expire { bucket: name, revision, down_to_bytes, expiries, id_seed }: Expire,
    ) -> Outcome {
        let mut reply = Reply::of_bucket(self.bucket(&name)?);
        if reply.bucket.lifecycle_revision != revision {
            return Err(Failure::new(Reason::Conflict, format!("the rules of the bucket {name:?} have changed")).into());
        }
        for expiry in expiries {
            if down_to_bytes.is_some_and(|most| reply.bucket.stored_bytes() <= most) || !self.try_spend(EXPIRY_WORK) {
                break;
            }
            reply.examined += 1;
            reply.expired += u32::from(self.expire_one(&name, expiry, id_seed.wrapping_add(reply.examined.into()))?);
            reply.bucket = BUCKETS.get(self.txn, name.as_str())?.unwrap_or_default();
        }
        Ok(reply)
    }

    pub(super) fn note_use(&mut self, NoteUse { version_ids }: NoteUse) -> Result<(), KvError> {
        for id in version_ids {
            if let Some(version) = VERSIONS.get(self.txn, id)? {
                VERSIONS.put(self.txn, id, &Version { used_unix_ms: self.unix_ms, ..version });
            }
        }
        Ok(())
    }

    /// Gives an object the layout of its bucket's rule, unless it has been used since the leader looked.
    fn turn_to_parity(&mut self, bucket: &str, key: &str, object: Object, since_unix_ms: u64) -> Result<(), KvError> {
        let (layout, version) =
            (BUCKETS.get(self.txn, bucket)?.and_then(|it| it.cold_layout()), self.version(object.version_id)?);
        if let Some(layout) = layout.filter(|_| version.used_unix_ms <= since_unix_ms) {
            self.budget = self.budget.saturating_sub(version.parts.iter().map(Part::work).sum());
            self.retarget(&object_row(bucket, key), Object { layout, ..object })?;
        }
        Ok(())
    }

    /// Returns whether the thing was still as the leader saw it, and has been deleted. A trim makes the version `new_id`.
    fn expire_one(&mut self, bucket: &str, expiry: Expiry, new_id: u64) -> Result<bool, KvError> {
        let (action, Expiry { key, id, position, since_unix_ms, .. }) = (expiry.action(), expiry);
        let current = OBJECTS.get(self.txn, &object_row(bucket, &key))?.filter(|object| object.version_id == id);
        match (action, current) {
            (Action::Delete | Action::Evict, Some(object))
                if object.modified_unix_ms != since_unix_ms || self.is_locked(&object) =>
            {
                Ok(false)
            }
            (Action::Delete, Some(_)) => {
                self.unlink(bucket, &key)?;
                self.raise_unlinked([EXPIRE, EXPIRE_MARKER], bucket, &key).map(|()| true)
            }
            (Action::TurnToParity, Some(object)) => {
                self.turn_to_parity(bucket, &key, object, since_unix_ms).map(|()| false)
            }
            (Action::Delete | Action::TurnToParity, None) => Ok(false),
            (Action::Evict, Some(object)) => {
                self.take_current(bucket, &key)?;
                self.discard(bucket, &object)?;
                self.raise_version(EXPIRE, bucket, &key, object.serial())?;
                self.hide_history(bucket, &key).map(|()| true)
            }
            (Action::Evict | Action::RemoveOldVersion, _) => {
                let is_same = HISTORY.get(self.txn, &history_row(bucket, &key, position))?.is_some_and(|old| {
                    old.object.map_or(0, |object| object.version_id) == id
                        && (action == Action::Evict || old.since_unix_ms == since_unix_ms)
                });
                let removed = if is_same { self.remove_old_version(bucket, &key, position)? } else { None };
                removed.map_or(Ok(false), |old| self.raise_version(EXPIRE, bucket, &key, old.serial()).map(|()| true))
            }
            (Action::Trim, _) => self.trim_recording(bucket, &key, id, new_id),
            (Action::RemoveLoneMarker, _) => self.remove_lone_marker(bucket, &key),
            (Action::AbortUpload, _) => {
                let name = MultipartName { bucket: bucket.to_owned(), key, id };
                Ok(multipart::find(self.txn, &name)?.is_some() && self.end_multipart(&name).map(|()| true)?)
            }
        }
    }
}
