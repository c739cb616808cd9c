//! Applies the commands of a multipart upload, from its creation to its completion or abort.
//!
//! Each part is a current version that no key names, so maintenance cares for it like any other version. Completion
//! moves no data: it writes a version that lists the parts' blobs, and makes that version the parts' owner.

use capstan_proto::{
    checksum::crc32c_append,
    failure::Failure,
    limits::{MAX_OBJECT_BLOCKS, MAX_PARTS},
    v1::Reason,
};
use capstan_rpc::events::COMPLETE_MULTIPART;

use super::{
    deferred::Task,
    machine::{Machine, Outcome},
};
use crate::{
    catalogue::{
        command::{AbortMultipart, CompleteMultipart, Reply, SetMultipartLayout},
        errors::{no_such_bucket, require},
        multipart::{self, no_such_multipart},
        records::{Description, Multipart, MultipartName, Object, Part, Retired, Upload, Version},
        tables::{BUCKETS, MULTIPARTS, PARTS, PartRow, Row, VERSIONS, object_row},
    },
    consensus::kv::KvError,
};

/// The most uploads and parts that deleting a bucket may abort in one command.
const MAX_ABORTED_ROWS: usize = 2 * MAX_PARTS as usize;

impl Machine<'_> {
    pub(super) fn create_multipart(&mut self, mut upload: Multipart) -> Outcome {
        let bucket = upload.name.bucket.as_str();
        upload.layout = BUCKETS.get(self.txn, bucket)?.ok_or_else(|| no_such_bucket(bucket))?.layout;
        self.require_lockable(bucket, upload.description.lock)?;
        (upload.created_unix_ms, upload.touched_unix_ms) = (self.unix_ms, self.unix_ms);
        MULTIPARTS.put(self.txn, &upload.name.row(), &upload);
        Ok(Reply { multipart_id: upload.name.id, ..Reply::default() })
    }

    fn multipart(&self, name: &MultipartName) -> Outcome<Multipart> {
        self.require_bucket(&name.bucket)?;
        Ok(multipart::find(self.txn, name)?.ok_or_else(|| no_such_multipart(name))?)
    }

    pub(super) fn set_multipart_layout(&mut self, command: SetMultipartLayout) -> Outcome<()> {
        let upload = self.multipart(&command.name)?;
        if upload.is_untouched() {
            // Touching the upload makes the first layout final, even if the clock has not moved.
            let touched_unix_ms = self.unix_ms.max(upload.created_unix_ms.saturating_add(1));
            let upload = Multipart { layout: Some(command.layout), touched_unix_ms, ..upload };
            MULTIPARTS.put(self.txn, &command.name.row(), &upload);
        }
        Ok(())
    }

    /// Postpones the expiry of the multipart upload that `part` belongs to, or refuses if that upload has ended.
    pub(super) fn touch_multipart(&mut self, part: &Upload) -> Outcome<()> {
        let name = MultipartName { bucket: part.bucket.clone(), key: part.key.clone(), id: part.multipart_id };
        let mut upload = self.multipart(&name)?;
        // An upload that has a part must never look untouched. Logs of 0.1.0 replay as they did.
        let earliest = if self.totals.is_upgraded() { upload.created_unix_ms.saturating_add(1) } else { 0 };
        upload.touched_unix_ms = self.unix_ms.max(earliest);
        MULTIPARTS.put(self.txn, &name.row(), &upload);
        Ok(())
    }

    pub(super) fn store_part(&mut self, upload: &Upload, part: &Object, version: &Version) -> Result<(), KvError> {
        assert!(version.is_part, "a part is marked as one");
        assert_eq!(version.parts, [Part { blob_id: part.version_id, block_count: part.block_count }]);
        let row = PartRow(upload.multipart_id, upload.part_number);
        let replaced = PARTS.get(self.txn, row)?.map_or(0, |part| part.size);
        let name = MultipartName { bucket: upload.bucket.clone(), key: upload.key.clone(), id: upload.multipart_id };
        if let Some(mut whole) = multipart::find(self.txn, &name)? {
            self.count_parts(&mut whole, part.size as i64 - replaced as i64)?;
            MULTIPARTS.put(self.txn, &name.row(), &whole);
        }
        self.drop_part(row)?;
        self.totals.revision += 1;
        PARTS.put(self.txn, row, part);
        VERSIONS.put(self.txn, part.version_id, version);
        self.count_version(version, 1).map(drop)
    }

    fn drop_part(&mut self, row: impl Row + Copy) -> Result<(), KvError> {
        let Some(part) = PARTS.take(self.txn, row)? else { return Ok(()) };
        let version = self.version(part.version_id)?;
        self.totals.revision += 1;
        self.uncount(part.version_id, &version)?;
        self.retire(part.version_id, &Retired { parts: version.parts, was_aborted: true });
        Ok(())
    }

    pub(super) fn complete_multipart(&mut self, command: CompleteMultipart) -> Outcome {
        let CompleteMultipart { name, etags, rate, digests, condition, indexed, .. } = command;
        let Description { content_type, metadata, public, lock } = self.multipart(&name)?.description;
        let mut chosen = Vec::new();
        for (&number, etag) in &etags {
            let part = PARTS.get(self.txn, PartRow(name.id, number))?.filter(|part| part.shown_etag() == *etag);
            let message = || format!("part {number} is missing, or has another ETag than {etag:?}");
            chosen.push(part.ok_or_else(|| Failure::new(Reason::InvalidPart, message()))?);
        }
        let block_count: u64 = chosen.iter().map(|part| u64::from(part.block_count)).sum();
        require!(block_count <= MAX_OBJECT_BLOCKS.into(), "an object has at most {MAX_OBJECT_BLOCKS} blocks");
        self.test(&name.bucket, &name.key, &condition)?;
        self.require_unused(name.id)?;

        for (&number, part) in etags.keys().zip(&chosen) {
            PARTS.delete(self.txn, PartRow(name.id, number));
            let version = Version { owner: Some(name.id), ..self.version(part.version_id)? };
            VERSIONS.put(self.txn, part.version_id, &version);
        }
        self.end_multipart(&name)?;
        let mut object = Object {
            version_id: name.id,
            size: chosen.iter().map(|part| part.size).sum(),
            checksum: chosen.iter().fold(0, |sum, part| crc32c_append(sum, part.checksum, part.size)),
            modified_unix_ms: self.unix_ms,
            content_type,
            rate,
            layout: chosen.first().map(|part| part.layout).unwrap_or_default(),
            block_count: block_count as u32,
            longest_block_bytes: chosen.iter().map(|part| part.longest_block_bytes).fold(0, u32::max),
            etag: digests.etag,
            checksums: digests.checksums,
            public,
            part_count: chosen.len() as u32,
            rate_source: indexed.as_ref().map_or(0, |indexed| indexed.rate_source),
            lock,
            ..Object::default()
        };
        let Object { layout, longest_block_bytes, size, .. } = object;
        let parts =
            chosen.iter().map(|part| Part { blob_id: part.version_id, block_count: part.block_count }).collect();
        let version = Version { parts, layout, longest_block_bytes, size, is_joined: true, ..Version::default() };
        self.link(&name.bucket, &name.key, &mut object, &version)?;
        self.set_metadata(name.id, &metadata);
        indexed.inspect(|indexed| self.store_index(name.id, indexed));
        self.raise_created(COMPLETE_MULTIPART, &name.bucket, &name.key, &object)?;
        Ok(Reply::of_object(name.bucket, name.key, object))
    }

    pub(super) fn abort_multipart(&mut self, command: AbortMultipart) -> Outcome<()> {
        let upload = self.multipart(&command.name)?;
        if command.touched_unix_ms.is_none_or(|touched| touched == upload.touched_unix_ms) {
            self.end_multipart(&command.name)?;
        }
        Ok(())
    }

    /// Removes an upload, and retires the parts that it still has.
    pub(super) fn end_multipart(&mut self, name: &MultipartName) -> Result<(), KvError> {
        self.forget_multipart(&name.row())?;
        self.drop_parts(name.id)
    }

    fn forget_multipart(&mut self, row: impl Row + Copy) -> Result<(), KvError> {
        let Some(mut upload) = MULTIPARTS.take(self.txn, row)? else { return Ok(()) };
        let part_bytes = upload.part_bytes as i64;
        self.count_parts(&mut upload, -part_bytes)
    }

    /// Retires the parts of an upload that has ended, and defers the parts that the budget does not cover.
    pub(super) fn drop_parts(&mut self, id: u64) -> Result<(), KvError> {
        // The scan takes one part more than the budget can pay for, so the loop finishes only if no part is left.
        let most = usize::try_from(self.budget / Part::LEAST_WORK + 1).unwrap_or(usize::MAX);
        for (row, _) in PARTS.scan(self.txn, id, "").take(most).collect::<Result<Vec<_>, _>>()? {
            if self.budget < Part::LEAST_WORK {
                self.defer(Task::DropParts, id);
                break;
            }
            self.drop_part(&row)?;
        }
        Ok(())
    }

    pub(super) fn abort_multiparts_in(&mut self, bucket: &str) -> Outcome<()> {
        let (mut names, mut rows) = (Vec::new(), 0);
        for row in MULTIPARTS.scan(self.txn, &object_row(bucket, ""), "") {
            let name = row?.1.name;
            // Parts count towards the limit only before the upgrade, when retiring them cannot be deferred.
            rows += 1 + if self.totals.is_upgraded() { 0 } else { multipart::parts(self.txn, name.id, 0).count() };
            if rows > MAX_ABORTED_ROWS {
                let message = format!("the bucket {bucket:?} has many unfinished multipart uploads; abort them first");
                return Err(Failure::new(Reason::BucketNotEmpty, message).into());
            }
            names.push(name);
        }
        Ok(names.iter().try_for_each(|name| self.end_multipart(name))?)
    }

    /// Ends multipart uploads during a `Renewal`. An upload may have been completed in the history that was lost, so
    /// its expiry must never free its parts. This retires up to `most` parts, which the renewal then forgets, and
    /// returns whether there was anything to do.
    pub(super) fn give_up_multiparts(&mut self, most: usize) -> Result<bool, KvError> {
        let uploads = MULTIPARTS.scan(self.txn, "", "").take(most).collect::<Result<Vec<_>, _>>()?;
        let parts = PARTS.scan(self.txn, "", "").take(most).collect::<Result<Vec<_>, _>>()?;
        uploads.iter().try_for_each(|(row, _)| self.forget_multipart(row))?;
        parts.iter().try_for_each(|(row, _)| self.drop_part(row))?;
        Ok(!(uploads.is_empty() && parts.is_empty()))
    }
}
