//! Applies the commands that begin a recording, add to it and finish it. `growth` makes the changes to its version.

use capstan_proto::{
    checksum::crc32c_append,
    limits::{MAX_OBJECT_BLOCKS, PAGE_BLOCKS},
    recording::{BLOCK_BYTES, MAX_GAPS},
    v1::{BlockRecord, Gap, RecordedBlock},
};
use capstan_rpc::events::PUT;

use super::machine::{Machine, Outcome};
use crate::{
    catalogue::{
        command::Reply,
        page::Page,
        recordings::{self, BeginRecording, Found, Recording, RecordingUpdate, UpdateRecordings, WriteLease},
        records::{Description, Object, ObjectName, Upload, Version},
        tables::{DISKS, OBJECTS, PAGES, RECORDINGS, REMOVED, UPLOADS, WRITE_LEASES, damaged, object_row, page_row},
    },
    consensus::kv::KvError,
};

impl Machine<'_> {
    pub(super) fn begin_recording(&mut self, command: BeginRecording) -> Outcome {
        let BeginRecording { writer_id, name, bits_per_second, layout, version_id, blob_id, .. } = command.clone();
        let required = command.must_match_metadata.then_some(&command.description.metadata);
        let existing = recordings::to_append(self.txn, &name, required)?;
        match &existing {
            Some(Found { lease: Some(lease), object, .. }) if lease.writer_id == writer_id => {
                return Ok(Reply::of_object(name.bucket, name.key, object.clone()));
            }
            Some(Found { lease: Some(_), .. }) => return Err(recordings::being_recorded(&name.key).into()),
            _ if command.former_writer_id == 0 => {}
            Some(Found { recording, .. })
                if recording.is_resumable && recording.writer_id == command.former_writer_id => {}
            Some(_) => return Err(recordings::taken_over().into()),
            None => return Err(recordings::deleted().into()),
        }
        [version_id, blob_id].into_iter().try_for_each(|id| self.require_unused(id))?;
        // A lock fixes a version's bytes, except for a writer that was never done with them.
        let is_resumed = command.former_writer_id != 0;
        let mut found = match existing.filter(|found| is_resumed || !self.is_locked(&found.object)) {
            Some(found) => self.reopen(found, version_id, is_resumed)?,
            None => self.create_recording(&command)?,
        };
        let lease = WriteLease { writer_id, bits_per_second, layout, blob_id, ..WriteLease::default() };
        self.open_blob(&found, blob_id, &lease, command.drains);
        (found.recording.writer_id, found.recording.bits_per_second, found.lease) =
            (writer_id, bits_per_second, Some(lease));
        found.recording.is_resumable = false;
        self.store_recording(&mut found)?;
        Ok(Reply::of_object(name.bucket, name.key, found.object))
    }

    fn create_recording(&mut self, command: &BeginRecording) -> Result<Found, KvError> {
        let (&BeginRecording { version_id, layout, .. }, name) = (command, command.name.clone());
        let Description { content_type, metadata, public, .. } = command.description.clone();
        let (recording_id, modified_unix_ms) = (version_id, self.unix_ms);
        let mut object =
            Object { version_id, recording_id, modified_unix_ms, content_type, layout, public, ..Object::default() };
        self.link(&name.bucket, &name.key, &mut object, &Version { layout, is_joined: true, ..Version::default() })?;
        self.set_metadata(version_id, &metadata);
        Ok(Found {
            recording: Recording { name, began_unix_ms: self.unix_ms, ..Recording::default() },
            object,
            lease: None,
        })
    }

    /// Whoever has the finished version must go on seeing just that, so an append makes another.
    fn reopen(&mut self, mut found: Found, version_id: u64, is_resumed: bool) -> Result<Found, KvError> {
        self.replace_version(&mut found.object, version_id, 0)?;
        let (position, recording) = (found.end(), &mut found.recording);
        if !is_resumed {
            // A gap at the very end is part of this one, and one beyond it was among bytes that have been lost.
            let mut began_unix_ms = recording.ended_unix_ms;
            while let Some(gap) = recording.gaps.pop_if(|gap| gap.position >= position) {
                (recording.gap_count, recording.gap_ms) =
                    (recording.gap_count - 1, recording.gap_ms.saturating_sub(gap.length_ms));
                began_unix_ms = began_unix_ms.min(gap.began_unix_ms);
            }
            add_gap(recording, Gap { position, began_unix_ms, length_ms: self.unix_ms.saturating_sub(began_unix_ms) });
            (recording.appends, recording.appended_at) = (recording.appends + 1, position);
        }
        Ok(found)
    }

    fn open_blob(&mut self, found: &Found, blob_id: u64, lease: &WriteLease, drains: u64) {
        let ObjectName { bucket, key } = found.recording.name.clone();
        let (layout, recording_id, began_unix_ms) = (lease.layout, found.object.recording_id, self.unix_ms);
        let upload = Upload {
            bucket,
            key,
            layout,
            block_bytes: BLOCK_BYTES,
            drains,
            began_unix_ms,
            recording_id,
            ..Upload::default()
        };
        UPLOADS.put(self.txn, blob_id, &upload);
    }

    pub(super) fn update_recordings(&mut self, command: UpdateRecordings) -> Result<(), KvError> {
        command.updates.into_iter().try_for_each(|update| self.update_recording(update))
    }

    fn update_recording(&mut self, update: RecordingUpdate) -> Result<(), KvError> {
        let Some(mut found) = recordings::find(self.txn, update.recording_id)? else { return Ok(()) };
        let counts =
            |lease: &WriteLease| lease.writer_id == update.writer_id && (update.is_recovery || !lease.is_stopped);
        let Some(mut lease) = found.lease.filter(counts) else { return Ok(()) };
        let (end, modified_unix_ms) = (found.end(), found.object.modified_unix_ms);
        let is_sound = self.add_blocks(&mut found, &mut lease, update.start, &update.blocks)?;
        for &gap in &update.gaps {
            if found.recording.gaps.last().is_none_or(|last| last.position < gap.position) {
                add_gap(&mut found.recording, gap);
            }
        }
        let drains = update.drains.min(self.totals.drains);
        let is_ending = update.ending_blob_id == lease.blob_id;
        if is_ending && lease.next_blob_id == 0 && self.require_unused(update.next_blob_id).is_ok() {
            lease.next_blob_id = update.next_blob_id;
            self.open_blob(&found, lease.next_blob_id, &lease, drains);
        }
        for blob_id in [lease.blob_id, lease.next_blob_id] {
            if let Some(upload) = UPLOADS.get(self.txn, blob_id)?.filter(|upload| upload.drains < drains) {
                UPLOADS.put(self.txn, blob_id, &Upload { drains, ..upload });
            }
        }
        // A writer's proposals for one blob only rise, so a late repeat changes nothing.
        if is_ending {
            lease.blob_end = lease.blob_end.max(update.blob_end);
        }
        lease.is_stopped |= update.stops || !is_sound;
        lease.recoverable_blocks = lease.recoverable_blocks.into_iter().chain(update.recoverable_blocks).min();
        found.lease = Some(lease);
        self.extend_retention(&mut found)?;
        if update.finishes && (is_sound || update.is_recovery) {
            let added_ms = ((found.end() - end) as f64 * 8e3 / lease.bits_per_second as f64) as u64;
            let estimate = modified_unix_ms.saturating_add(added_ms).min(self.unix_ms);
            found.recording.ended_unix_ms =
                update.idle_ms.map_or(estimate, |idle_ms| self.unix_ms.saturating_sub(idle_ms));
            found.recording.is_resumable = update.is_recovery;
            return self.finish_recording(found);
        }
        self.store_recording(&mut found)
    }

    /// Adds those of `blocks` that are new. Returns false if it met one that cannot come next.
    fn add_blocks(
        &mut self,
        found: &mut Found,
        lease: &mut WriteLease,
        mut start: u64,
        blocks: &[RecordedBlock],
    ) -> Result<bool, KvError> {
        for RecordedBlock { name, record } in blocks {
            let (name, record) = (name.unwrap_or_default(), record.clone().unwrap_or_default());
            let (position, length) = (start, u64::from(record.length));
            start = start.saturating_add(length);
            if start <= found.end() {
                continue;
            }
            if position != found.end()
                || found.object.block_count >= MAX_OBJECT_BLOCKS
                || !self.are_disks_known(&record)?
            {
                return Ok(false);
            }
            let mut upload = self.open_upload(lease.blob_id)?;
            if (name.blob_id, name.index, upload.recorded.block_count) == (lease.next_blob_id, 0, lease.blob_end)
                && name.blob_id != 0
            {
                self.complete_blob(found, lease.blob_id)?;
                (lease.blob_id, lease.next_blob_id, lease.blob_end) = (name.blob_id, 0, 0);
                upload = self.open_upload(lease.blob_id)?;
            }
            if (name.blob_id, name.index) != (lease.blob_id, upload.recorded.block_count) {
                return Ok(false);
            }
            let (extent, object) = (&mut upload.recorded, &mut found.object);
            (extent.block_count, extent.size) = (extent.block_count + 1, extent.size + length);
            (object.block_count, object.size) = (object.block_count + 1, object.size + length);
            extent.checksum = crc32c_append(extent.checksum, record.checksum, length);
            object.checksum = crc32c_append(object.checksum, record.checksum, length);
            extent.longest_block_bytes = extent.longest_block_bytes.max(record.length);
            object.longest_block_bytes = object.longest_block_bytes.max(record.length);
            object.modified_unix_ms = self.unix_ms;
            UPLOADS.put(self.txn, name.blob_id, &upload);
            let page = PAGES.get(self.txn, &page_row(name.blob_id, name.index))?.unwrap_or_default();
            let records: Vec<_> =
                page.blocks().take(PAGE_BLOCKS as usize - 1).map(BlockRecord::from).chain([record]).collect();
            self.set_page(name.blob_id, name.index, Some(&Page::pack(&records)))?;
            self.totals.upload_revision += 1;
        }
        Ok(true)
    }

    fn open_upload(&self, blob_id: u64) -> Result<Upload, KvError> {
        UPLOADS.get(self.txn, blob_id)?.ok_or_else(|| damaged("a recording's blob"))
    }

    /// A disk that was removed after the write stays in the map until maintenance has replaced its copy.
    fn are_disks_known(&self, record: &BlockRecord) -> Result<bool, KvError> {
        for &disk_id in &record.disk_ids {
            if !DISKS.has(self.txn, disk_id)? && !REMOVED.has(self.txn, disk_id)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A default retention runs from when the last byte was stored.
    fn extend_retention(&self, found: &mut Found) -> Result<(), KvError> {
        let mut fresh = Object::default();
        self.retain_by_default(&mut fresh, self.versioning(&found.recording.name.bucket)?);
        if let Some(default) = fresh.lock.and_then(|lock| lock.retention) {
            let own = found.object.lock.get_or_insert_default().retention.get_or_insert(default);
            own.until_unix_ms = own.until_unix_ms.max(default.until_unix_ms);
        }
        Ok(())
    }

    fn finish_recording(&mut self, mut found: Found) -> Result<(), KvError> {
        let ObjectName { bucket, key } = &found.recording.name.clone();
        self.close_recording(&mut found)?;
        if found.end() > 0 {
            return self.raise_created(PUT, bucket, key, &found.object);
        }
        // A writer that sent nothing leaves the key as it found it.
        self.take_current(bucket, key)?;
        self.discard(bucket, &found.object)?;
        self.promote(bucket, key)
    }

    /// Ends the recording at a key with what is in the map, because its object is about to be deleted.
    pub(super) fn cut_off_recording(&mut self, bucket: &str, key: &str) -> Result<(), KvError> {
        let object = OBJECTS.get(self.txn, &object_row(bucket, key))?.filter(|object| object.is_recording);
        let Some(object) = object else { return Ok(()) };
        let mut found = recordings::find(self.txn, object.recording_id)?.ok_or_else(|| damaged("a recording"))?;
        found.recording.ended_unix_ms = self.unix_ms;
        self.close_recording(&mut found)
    }

    /// Deleting a recording drops its tail, which a lock must not allow.
    pub(super) fn require_deletable(&self, bucket: &str, key: &str) -> Outcome<()> {
        let object = OBJECTS.get(self.txn, &object_row(bucket, key))?.filter(|object| object.is_recording);
        object.map_or(Ok(()), |object| self.require_unlocked(key, &object, false))
    }

    fn close_recording(&mut self, found: &mut Found) -> Result<(), KvError> {
        if let Some(lease) = found.lease.take() {
            self.complete_blob(found, lease.blob_id)?;
            self.complete_blob(found, lease.next_blob_id)?;
        }
        WRITE_LEASES.delete(self.txn, found.object.recording_id);
        self.totals.revision += 1;
        self.store_recording(found)
    }

    /// Notes the name under which a recording's object has just been stored.
    pub(super) fn note_recording_name(&mut self, bucket: &str, key: &str, object: &Object) -> Result<(), KvError> {
        if object.recording_id != 0
            && let Some(recording) = RECORDINGS.get(self.txn, object.recording_id)?
            && (recording.name.bucket.as_str(), recording.name.key.as_str()) != (bucket, key)
        {
            let name = ObjectName { bucket: bucket.to_owned(), key: key.to_owned() };
            RECORDINGS.put(self.txn, object.recording_id, &Recording { name, ..recording });
        }
        Ok(())
    }
}

fn add_gap(recording: &mut Recording, gap: Gap) {
    (recording.gap_count, recording.gap_ms) = (recording.gap_count + 1, recording.gap_ms.saturating_add(gap.length_ms));
    recording.gaps.push(gap);
    recording.gaps.drain(..recording.gaps.len().saturating_sub(MAX_GAPS));
}
