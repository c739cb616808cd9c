//! Moves versions between `OBJECTS` and `HISTORY`, and ends them. Every delete and every overwrite comes through here,
//! whatever its command. `catalogue::versions` describes the tables.
//!
//! An old version is not retired. To maintenance it is a version like any other, so it is repaired and drained.

use capstan_proto::v1::{Versioning, VersioningState};
use capstan_rpc::events::PUT;

use super::machine::Machine;
use crate::{
    catalogue::{
        records::{Object, OldVersion, Retired, Version},
        tables::{BOOSTED, BUCKETS, HISTORY, METADATA, NULL_VERSIONS, OBJECTS, RECORDINGS, VERSIONS, damaged},
        tables::{history_row, object_row},
        versions::{self, NULL_SERIAL},
    },
    consensus::kv::KvError,
};

/// Positions keep up with the clock at this many a millisecond, so that a catalogue that is restored from a backup does
/// not give out again the serials of the history that it lost.
const POSITIONS_PER_MS: u64 = 1 << 12;

impl Machine<'_> {
    pub(super) fn versioning(&self, bucket: &str) -> Result<Versioning, KvError> {
        Ok(BUCKETS.get(self.txn, bucket)?.and_then(|bucket| bucket.versioning).unwrap_or_default())
    }

    /// Makes `object` the newest version of a key, as `versioning` says, and gives it its serial.
    pub(super) fn push_version(
        &mut self,
        bucket: &str,
        key: &str,
        object: &mut Object,
        versioning: Versioning,
    ) -> Result<(), KvError> {
        let state = versioning.state();
        self.make_way(bucket, key, state)?;
        object.position = if state == VersioningState::Off { 0 } else { self.next_position() };
        object.has_own_serial = state == VersioningState::Enabled;
        self.put_current(bucket, key, object)
    }

    /// Deletes the current object of a key, and returns whether there was one. It is kept if the bucket says so.
    pub(super) fn unlink(&mut self, bucket: &str, key: &str) -> Result<bool, KvError> {
        let was_there = self.supersede(bucket, key, self.versioning(bucket)?.state())?;
        if was_there {
            self.hide_history(bucket, key)?;
        }
        Ok(was_there)
    }

    /// Adds a delete marker to a key that has just lost its object, if it has older versions to hide. The marker is
    /// never the null version, since that would end any other.
    pub(super) fn hide_history(&mut self, bucket: &str, key: &str) -> Result<(), KvError> {
        if versions::history(self.txn, bucket, key).next().transpose()?.is_some() {
            self.add_marker(bucket, key, VersioningState::Enabled)?;
        }
        Ok(())
    }

    /// Makes a delete marker the newest version of a key, and returns its serial.
    pub(super) fn add_marker(&mut self, bucket: &str, key: &str, state: VersioningState) -> Result<u64, KvError> {
        assert_ne!(state, VersioningState::Off, "a bucket without versioning has no markers");
        self.make_way(bucket, key, state)?;
        let (position, has_own_serial) = (self.next_position(), state == VersioningState::Enabled);
        let marker = OldVersion { position, has_own_serial, object: None, since_unix_ms: self.unix_ms };
        self.put_old(bucket, key, &marker).map(|()| marker.serial())
    }

    /// Prepares a key for a new version. With versioning suspended, that is the null version, of which there is one.
    fn make_way(&mut self, bucket: &str, key: &str, state: VersioningState) -> Result<(), KvError> {
        if state == VersioningState::Suspended
            && let Some(null) = versions::find_old(self.txn, bucket, key, NULL_SERIAL)?
        {
            self.end_old(bucket, key, &null)?;
        }
        self.supersede(bucket, key, state).map(drop)
    }

    /// Takes a key's current object away, and returns whether there was one. A bucket with locks is always enabled, so
    /// this never ends a locked version.
    fn supersede(&mut self, bucket: &str, key: &str, state: VersioningState) -> Result<bool, KvError> {
        self.cut_off_recording(bucket, key)?;
        let Some(object) = self.take_current(bucket, key)? else { return Ok(false) };
        if state == VersioningState::Enabled || object.has_own_serial {
            self.set_old(bucket, &object, true)?;
            self.put_old(bucket, key, &OldVersion::of(object, self.unix_ms))?;
        } else {
            self.discard(bucket, &object)?;
        }
        Ok(true)
    }

    /// Makes a key's newest old version current, if the key has neither an object nor a delete marker above it.
    pub(super) fn promote(&mut self, bucket: &str, key: &str) -> Result<(), KvError> {
        let newest = versions::history(self.txn, bucket, key).next().transpose()?;
        if let Some(old @ OldVersion { object: Some(object), .. }) = &newest
            && !OBJECTS.has(self.txn, &object_row(bucket, key))?
        {
            self.take_old(bucket, key, old)?;
            self.set_old(bucket, object, false)?;
            self.put_current(bucket, key, object)?;
            self.raise_created(PUT, bucket, key, object)?;
        }
        Ok(())
    }

    /// Removes an old version or a delete marker for good, and returns it. It returns `None` and changes nothing if the
    /// version is gone, is locked, or is the marker that hides its key's other versions. So no object ever appears.
    pub(super) fn remove_old_version(
        &mut self,
        bucket: &str,
        key: &str,
        position: u64,
    ) -> Result<Option<OldVersion>, KvError> {
        let Some(old) = HISTORY.get(self.txn, &history_row(bucket, key, position))? else { return Ok(None) };
        let must_stay = match &old.object {
            Some(object) => self.is_locked(object),
            None => matches!(&self.top_of_deleted(bucket, key)?[..], [newest, _] if *newest == old),
        };
        if must_stay {
            return Ok(None);
        }
        self.end_old(bucket, key, &old).map(|()| Some(old))
    }

    /// Removes a delete marker that is all that is left of its key, and returns whether there was one.
    pub(super) fn remove_lone_marker(&mut self, bucket: &str, key: &str) -> Result<bool, KvError> {
        match &self.top_of_deleted(bucket, key)?[..] {
            [marker] if marker.is_marker() => self.take_old(bucket, key, marker).map(|()| true),
            _ => Ok(false),
        }
    }

    /// Returns up to two of a key's newest versions, or none if it has an object.
    fn top_of_deleted(&self, bucket: &str, key: &str) -> Result<Vec<OldVersion>, KvError> {
        let count = if OBJECTS.has(self.txn, &object_row(bucket, key))? { 0 } else { 2 };
        versions::history(self.txn, bucket, key).take(count).collect()
    }

    pub(super) fn end_old(&mut self, bucket: &str, key: &str, old: &OldVersion) -> Result<(), KvError> {
        self.take_old(bucket, key, old)?;
        old.object.iter().try_for_each(|object| self.discard(bucket, object))
    }

    /// Retires a version that no row names any more. This is the one place where a version ends.
    pub(super) fn discard(&mut self, bucket: &str, object: &Object) -> Result<(), KvError> {
        self.totals.revision += 1;
        let version = self.version(object.version_id)?;
        self.uncount(object.version_id, &version)?;
        if self.totals.is_upgraded() && version.bucket.is_empty() {
            // Access to a retired version is still checked by its bucket, and this is the last moment when the bucket
            // is known.
            VERSIONS.put(self.txn, object.version_id, &Version { bucket: bucket.to_owned(), ..version.clone() });
        }
        METADATA.delete(self.txn, object.version_id);
        BOOSTED.delete(self.txn, object.version_id);
        if object.recording_id != 0 {
            RECORDINGS.delete(self.txn, object.recording_id);
        }
        self.retire(object.version_id, &Retired { parts: version.parts, was_aborted: false });
        Ok(())
    }

    pub(super) fn set_old(&mut self, bucket: &str, object: &Object, is_old: bool) -> Result<(), KvError> {
        // The task that fills in the buckets of the versions that 0.1.0 stored sees only current objects.
        let version = Version { is_old, bucket: bucket.to_owned(), ..self.version(object.version_id)? };
        VERSIONS.put(self.txn, object.version_id, &version);
        Ok(())
    }

    fn next_position(&mut self) -> u64 {
        let by_clock = self.unix_ms.saturating_mul(POSITIONS_PER_MS).min(u64::MAX / 2);
        self.totals.last_position = (self.totals.last_position + 1).max(by_clock);
        self.totals.last_position
    }

    pub(super) fn put_current(&mut self, bucket: &str, key: &str, object: &Object) -> Result<(), KvError> {
        self.totals.objects += 1;
        self.totals.object_bytes += object.size;
        OBJECTS.put(self.txn, &object_row(bucket, key), object);
        self.note_recording_name(bucket, key, object)?;
        self.count_object(bucket, key, object.size, 1)
    }

    pub(super) fn take_current(&mut self, bucket: &str, key: &str) -> Result<Option<Object>, KvError> {
        let Some(object) = OBJECTS.take(self.txn, &object_row(bucket, key))? else { return Ok(None) };
        self.totals.objects -= 1;
        self.totals.object_bytes -= object.size;
        self.count_object(bucket, key, object.size, -1)?;
        Ok(Some(object))
    }

    fn put_old(&mut self, bucket: &str, key: &str, old: &OldVersion) -> Result<(), KvError> {
        HISTORY.put(self.txn, &history_row(bucket, key, old.position), old);
        if !old.has_own_serial {
            NULL_VERSIONS.put(self.txn, &object_row(bucket, key), &old.position);
        }
        self.count_old(bucket, old, 1)
    }

    pub(super) fn take_old(&mut self, bucket: &str, key: &str, old: &OldVersion) -> Result<(), KvError> {
        HISTORY.delete(self.txn, &history_row(bucket, key, old.position));
        if !old.has_own_serial {
            NULL_VERSIONS.delete(self.txn, &object_row(bucket, key));
        }
        self.count_old(bucket, old, -1)
    }

    fn count_old(&mut self, name: &str, old: &OldVersion, sign: i64) -> Result<(), KvError> {
        let Some(object) = &old.object else { return Ok(()) };
        let mut bucket = BUCKETS.get(self.txn, name)?.ok_or_else(|| damaged("an old version's bucket"))?;
        let totals = &mut self.totals;
        for (versions, bytes) in
            [(&mut bucket.old_versions, &mut bucket.old_bytes), (&mut totals.old_versions, &mut totals.old_bytes)]
        {
            *versions = versions.saturating_add_signed(sign);
            *bytes = bytes.saturating_add_signed(sign * object.size as i64);
        }
        BUCKETS.put(self.txn, name, &bucket);
        Ok(())
    }
}
