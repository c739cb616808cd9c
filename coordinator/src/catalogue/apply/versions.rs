//! Applies the commands that name versions: setting a bucket's versioning, and removing and restoring versions.

use capstan_proto::{
    failure::Failure,
    names::excerpt,
    v1::{Deletion, EmptyTrashResponse, Reason, Versioning, VersioningState},
};
use capstan_rpc::events::{DELETE, PUT};

use super::machine::{Machine, Outcome};
use crate::catalogue::{
    command::{EmptyTrash, Reply, RestoreVersion, SetVersioning, Target},
    errors::no_such_bucket,
    records::{Bucket, Object, OldVersion},
    tables::{BUCKETS, HISTORY, OBJECTS, history_row, key_in, object_row},
    versions,
};

/// The most rows that one `EmptyTrash` looks at, and the most delete markers that one `RestoreVersion` goes past.
const BATCH_ROWS: usize = 500;

impl Machine<'_> {
    pub(super) fn set_versioning(&mut self, command: SetVersioning) -> Outcome<()> {
        let SetVersioning { bucket: name, state, trash_ms, default_retention, .. } = command;
        let bucket = BUCKETS.get(self.txn, name.as_str())?.ok_or_else(|| no_such_bucket(&name))?;
        let old = bucket.versioning.unwrap_or_default();
        let mut new = Versioning { state: state.unwrap_or(old.state), ..old };
        // Whoever resumes versioning expects versions to stay, and may not know that the bucket once had a trash.
        let is_resumed = (old.state(), new.state()) == (VersioningState::Suspended, VersioningState::Enabled);
        new.trash_ms = trash_ms.unwrap_or(if is_resumed { 0 } else { old.trash_ms });
        if let Some(rule) = default_retention {
            (new.lock_enabled, new.default_retention) = (true, Some(rule).filter(|rule| *rule != Default::default()));
        }
        if new.lock_enabled && new.state() != VersioningState::Enabled {
            let message = match old.lock_enabled {
                true => format!("the bucket {name:?} has object lock, so it must go on keeping old versions"),
                false => format!("object lock needs versioning; enable that on the bucket {name:?} first"),
            };
            return Err(Failure::new(Reason::Conflict, message).into());
        }
        if new.lock_enabled && self.totals.lock_clock_unix_ms == 0 {
            self.totals.lock_clock_unix_ms = self.unix_ms.max(1);
        }
        BUCKETS.put(
            self.txn,
            name.as_str(),
            &Bucket { versioning: Some(new), lifecycle_revision: bucket.lifecycle_revision + 1, ..bucket },
        );
        Ok(())
    }

    /// Finds the version with this serial, or else the current one. A delete marker counts as no version.
    pub(super) fn find_version(&self, bucket: &str, key: &str, serial: Option<u64>) -> Outcome<Object> {
        let Some(serial) = serial else { return self.object(bucket, key) };
        self.require_bucket(bucket)?;
        let found = match OBJECTS.get(self.txn, &object_row(bucket, key))? {
            Some(object) if object.serial() == serial => Some(object),
            _ => versions::find_old(self.txn, bucket, key, serial)?.and_then(|old| old.object),
        };
        Ok(found.ok_or_else(|| no_such_version(key))?)
    }

    /// Stores the changed record of a version that `find_version` has returned.
    pub(super) fn store_version(&mut self, bucket: &str, key: &str, object: &Object) -> Outcome<()> {
        let row = history_row(bucket, key, object.position);
        match HISTORY.get(self.txn, &row)? {
            Some(old) => HISTORY.put(self.txn, &row, &OldVersion { object: Some(object.clone()), ..old }),
            None => OBJECTS.put(self.txn, &object_row(bucket, key), object),
        }
        Ok(())
    }

    /// Removes any version of a key for good. If that was the newest, the next takes its place.
    pub(super) fn remove_version(
        &mut self,
        bucket: &str,
        key: &str,
        serial: u64,
        bypass_governance: bool,
    ) -> Outcome<Deletion> {
        let old = versions::find_old(self.txn, bucket, key, serial)?;
        let delete_marker = old.as_ref().is_some_and(OldVersion::is_marker);
        if !delete_marker {
            self.require_unlocked(key, &self.find_version(bucket, key, Some(serial))?, bypass_governance)?;
        }
        match old {
            Some(old) => self.end_old(bucket, key, &old)?,
            None => {
                self.cut_off_recording(bucket, key)?;
                self.take_current(bucket, key)?.iter().try_for_each(|object| self.discard(bucket, object))?;
            }
        }
        self.raise_version(DELETE, bucket, key, serial)?;
        self.promote(bucket, key)?;
        Ok(Deletion { serial: Some(serial), delete_marker })
    }

    pub(super) fn restore_version(&mut self, RestoreVersion { bucket, target, .. }: RestoreVersion) -> Outcome {
        let Target { key, condition, serial } = target;
        self.require_bucket(&bucket)?;
        self.test(&bucket, &key, &condition)?;
        let (mut markers, mut newest) = (Vec::new(), None);
        for found in versions::history(self.txn, &bucket, &key).take(BATCH_ROWS) {
            match found? {
                marker if marker.is_marker() => markers.push(marker),
                old => {
                    newest = Some(old);
                    break;
                }
            }
        }
        let chosen = serial.map_or(Ok(newest.clone()), |serial| versions::find_old(self.txn, &bucket, &key, serial))?;
        let Some(old @ OldVersion { object: Some(object), .. }) = &chosen else {
            let which = if serial.is_some() { "such old" } else { "deleted or replaced" };
            let message = format!("{} has no {which} version; see `capstan ls --deleted`", excerpt(&key));
            return Err(Failure::new(Reason::NoSuchObject, message).into());
        };
        let mut object = object.clone();
        if chosen == newest && !OBJECTS.has(self.txn, &object_row(&bucket, &key))? {
            markers.iter().try_for_each(|marker| self.take_old(&bucket, &key, marker))?;
            self.promote(&bucket, &key)?;
        } else {
            // The version's serial is about to name nothing, which is what a lock rules out.
            self.require_unlocked(&key, &object, false)?;
            self.take_old(&bucket, &key, old)?;
            self.set_old(&bucket, &object, false)?;
            // A cache that has the newer bytes must not be told that nothing has changed since.
            object.modified_unix_ms = self.unix_ms;
            // Even where versioning is suspended, bringing one version back must not end another.
            let versioning = Versioning { state: VersioningState::Enabled.into(), ..self.versioning(&bucket)? };
            self.push_version(&bucket, &key, &mut object, versioning)?;
            self.raise_created(PUT, &bucket, &key, &object)?;
        }
        Ok(Reply::of_object(bucket, key, object))
    }

    pub(super) fn empty_trash(&mut self, EmptyTrash { bucket, prefix, exact, start, .. }: EmptyTrash) -> Outcome {
        self.require_bucket(&bucket)?;
        let within = [object_row(&bucket, &prefix), if exact { vec![0] } else { Vec::new() }].concat();
        let rows = HISTORY.scan(self.txn, &within, &start).take(BATCH_ROWS + 1).collect::<Result<Vec<_>, _>>()?;
        let mut emptied = EmptyTrashResponse::default();
        for (count, (row, old)) in rows.into_iter().enumerate() {
            if count == BATCH_ROWS || self.budget == 0 {
                emptied.next = row.into();
                break;
            }
            let key = key_in(&row)?;
            match (self.remove_old_version(&bucket, &key, old.position)?, old.object) {
                (Some(_), Some(object)) => {
                    self.raise_version(DELETE, &bucket, &key, object.serial())?;
                    emptied.removed += 1;
                    emptied.removed_bytes += object.size;
                }
                (None, Some(_)) => emptied.locked += 1,
                (_, None) => {}
            }
            self.remove_lone_marker(&bucket, &key)?;
        }
        Ok(Reply { bucket_name: bucket, emptied: Some(emptied), ..Reply::default() })
    }
}

fn no_such_version(key: &str) -> Failure {
    Failure::new(Reason::NoSuchObject, format!("{} has no such version", excerpt(key)))
}
