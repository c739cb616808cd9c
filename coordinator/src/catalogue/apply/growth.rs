//! Changes the version of a recording: as it grows, when it is appended to, and when its head is trimmed.
//!
//! Caches know bytes by their version and offset. Growth keeps both, so it keeps the version. Trimming moves the offsets,
//! and an append outdates the index, so each of those makes a new version that takes over the blobs. The old version is
//! retired with no blobs of its own, and stays for those who are reading it.

use capstan_media::constant_rate;
use capstan_proto::{checksum::crc32c_append, ids::BlobId, v1::RateSource};

use super::machine::Machine;
use crate::{
    catalogue::{
        recordings::{self, Found, RecordedPart},
        records::{Object, Rate, Retired, Version},
        tables::{BOOSTED, METADATA, OBJECTS, RECORDINGS, UPLOADS, VERSIONS, WRITE_LEASES, object_row},
    },
    consensus::kv::KvError,
};

/// What it costs to hand one blob to a new version, in blocks of a command's budget.
const BLOB_WORK: u64 = 8;

impl Machine<'_> {
    /// Stores a recording's rows, and brings its version and the rest of its object into line with its size.
    pub(super) fn store_recording(&mut self, found: &mut Found) -> Result<(), KvError> {
        let Found { recording, object, lease } = found;
        let mut version = self.version(object.version_id)?;
        let open =
            lease.map(|lease| Ok::<_, KvError>((lease.blob_id, UPLOADS.get(self.txn, lease.blob_id)?))).transpose()?;
        if let Some((blob_id, Some(upload))) =
            open.filter(|(_, upload)| upload.as_ref().is_some_and(|it| it.recorded.size > 0))
        {
            version.parts.pop_if(|part| part.blob_id == blob_id);
            version.parts.push(upload.recorded.part(blob_id));
        }
        (version.size, version.longest_block_bytes) = (object.size, object.longest_block_bytes);
        (version.is_recording, object.is_recording) = (lease.is_some(), lease.is_some());
        object.part_count = version.parts.len() as u32;
        object.etag = Some(format!("{}.{:x}", BlobId(object.version_id), object.size));
        // The declared rate stands in until the finished object has been indexed.
        let (rate, peak_bits_per_second) =
            (constant_rate(recording.bits_per_second, object.size), recording.bits_per_second);
        object.rate = Some(Rate {
            mean_bits_per_second: peak_bits_per_second,
            peak_bits_per_second,
            duration_ms: rate.duration_ms,
        });
        object.set_rate_source(if object.is_recording { RateSource::Given } else { RateSource::Estimated });

        match version.next {
            Some(_) => self.follow_parts(object.version_id, version)?,
            None => VERSIONS.put(self.txn, object.version_id, &version),
        }
        lease.inspect(|lease| WRITE_LEASES.put(self.txn, object.recording_id, lease));
        if RECORDINGS.get(self.txn, object.recording_id)?.as_ref() != Some(recording) {
            RECORDINGS.put(self.txn, object.recording_id, recording);
        }
        self.take_current(&recording.name.bucket, &recording.name.key)?;
        self.put_current(&recording.name.bucket, &recording.name.key, object)
    }

    /// Turns the upload of one of a recording's blobs into a part of its version, or gives it up if it has no blocks.
    pub(super) fn complete_blob(&mut self, found: &mut Found, blob_id: u64) -> Result<(), KvError> {
        let Some(upload) = UPLOADS.take(self.txn, blob_id)? else { return Ok(()) };
        let (extent, owner_id) = (upload.recorded, found.object.version_id);
        let parts = vec![extent.part(blob_id)];
        self.totals.upload_revision += 1;
        if extent.block_count == 0 {
            self.retire(blob_id, &Retired { parts, was_aborted: true });
            return Ok(());
        }
        let mut whole = self.version(owner_id)?;
        whole.parts.pop_if(|part| part.blob_id == blob_id);
        whole.parts.extend(&parts);
        VERSIONS.put(self.txn, owner_id, &whole);
        let (layout, longest_block_bytes, size) = (upload.layout, extent.longest_block_bytes, extent.size);
        let part = Version {
            parts,
            layout,
            longest_block_bytes,
            size,
            is_part: true,
            is_grouped_alone: true,
            owner: Some(owner_id),
            ..Version::default()
        };
        VERSIONS.put(self.txn, blob_id, &part);
        self.totals.revision += 1;
        found.recording.parts.push(RecordedPart {
            blob_id,
            size,
            checksum: extent.checksum,
            ended_unix_ms: self.unix_ms,
        });
        self.count_version(&part, 1).map(drop)
    }

    /// Gives an object a new version with all but the first `dropped` blobs of the old one, which are retired.
    pub(super) fn replace_version(&mut self, object: &mut Object, new_id: u64, dropped: usize) -> Result<(), KvError> {
        let old_id = std::mem::replace(&mut object.version_id, new_id);
        let old = self.version(old_id)?;
        for (number, part) in old.parts.iter().enumerate() {
            let Some(stored) = VERSIONS.get(self.txn, part.blob_id)? else { continue };
            let stored = Version { owner: (number >= dropped).then_some(new_id), ..stored };
            VERSIONS.put(self.txn, part.blob_id, &stored);
            if number < dropped {
                self.uncount(part.blob_id, &stored)?;
                self.retire(part.blob_id, &Retired { parts: stored.parts, was_aborted: false });
                object.block_count -= part.block_count;
            }
        }
        self.budget = self.budget.saturating_sub(BLOB_WORK * old.parts.len() as u64);
        VERSIONS.put(
            self.txn,
            new_id,
            &Version { parts: old.parts.iter().skip(dropped).copied().collect(), ..old.clone() },
        );
        VERSIONS.put(self.txn, old_id, &Version { is_outdated: true, ..old });
        self.retire(old_id, &Retired::default());
        METADATA.take(self.txn, old_id)?.inspect(|metadata| METADATA.put(self.txn, new_id, metadata));
        BOOSTED.take(self.txn, old_id)?.inspect(|size| BOOSTED.put(self.txn, new_id, size));
        self.totals.revision += 1;
        Ok(())
    }

    /// Cuts the head off a recording, up to the end of a blob. Returns whether that was still possible.
    pub(super) fn trim_recording(
        &mut self,
        bucket: &str,
        key: &str,
        blob_id: u64,
        new_id: u64,
    ) -> Result<bool, KvError> {
        let object = OBJECTS.get(self.txn, &object_row(bucket, key))?.filter(|it| !self.is_locked(it));
        let Some(mut found) = recordings::find(self.txn, object.map_or(0, |object| object.recording_id))? else {
            return Ok(false);
        };
        let last = found.recording.parts.iter().position(|part| part.blob_id == blob_id);
        let last = last.filter(|last| found.lease.is_some() || last + 1 < found.recording.parts.len());
        let Some(last) = last.filter(|_| self.require_unused(new_id).is_ok()) else { return Ok(false) };
        self.replace_version(&mut found.object, new_id, last + 1)?;
        let Found { recording, object, lease } = &mut found;
        let trimmed_bytes: u64 = recording.parts.drain(..=last).map(|part| part.size).sum();
        (object.size, object.trimmed_bytes) = (object.size - trimmed_bytes, object.trimmed_bytes + trimmed_bytes);
        let open = UPLOADS.get(self.txn, lease.map_or(0, |lease| lease.blob_id))?.unwrap_or_default().recorded;
        let kept = recording.parts.iter().map(|part| (part.checksum, part.size)).chain([(open.checksum, open.size)]);
        object.checksum = kept.fold(0, |sum, (checksum, size)| crc32c_append(sum, checksum, size));
        self.store_recording(&mut found).map(|()| true)
    }
}
