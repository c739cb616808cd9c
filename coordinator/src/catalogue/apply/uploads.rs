//! Applies the commands of an upload: begin, record blocks, and commit or abort.
//!
//! A drain must not finish while an upload may still put blocks on the disk. So each upload records in `drains` how
//! many drains had been ordered when its unrecorded blocks were placed.

use std::collections::BTreeSet;

use capstan_proto::{
    checksum::crc32c_append,
    failure::Failure,
    ids::{BlobId, DiskId},
    limits::PAGE_BLOCKS,
    v1::{BlockRecord, Reason, UploadOrigin},
};
use capstan_rpc::events;

use super::machine::{Machine, Outcome};
use crate::{
    catalogue::{
        command::{BeginUpload, CommitUpload, Reply, Run},
        errors::{no_such_upload, require, upload_lost},
        lifecycle,
        page::Page,
        queries,
        records::{Extent, Object, Retired, Upload, Version},
        tables::{DISKS, PAGES, REMOVED, RETIRED, UPLOADS, VERSIONS, page_row},
    },
    consensus::kv::KvError,
};

impl Machine<'_> {
    pub(super) fn begin_upload(&mut self, BeginUpload { blob_id, upload }: BeginUpload) -> Outcome<()> {
        self.require_bucket(&upload.bucket)?;
        self.require_unused(blob_id)?;
        if upload.multipart_id != 0 {
            self.touch_multipart(&upload)?;
        }
        // The first blocks were placed before this command, and a drain may have been ordered in between.
        let (drains, began_unix_ms) =
            if self.totals.is_upgraded() { (upload.drains, self.unix_ms) } else { (self.totals.drains, 0) };
        // A coordinator of 0.1.0 would not store the origin, and all must store the same.
        let origin = if self.totals.is_upgraded() { upload.origin } else { 0 };
        UPLOADS.put(self.txn, blob_id, &Upload { drains, began_unix_ms, origin, ..upload });
        Ok(())
    }

    pub(super) fn require_unused(&self, id: u64) -> Outcome<()> {
        if UPLOADS.has(self.txn, id)? || VERSIONS.has(self.txn, id)? || RETIRED.has(self.txn, id)? {
            return Err(Failure::unavailable("the upload drew an id that is in use; try again").into());
        }
        Ok(())
    }

    pub(super) fn record_blocks(&mut self, run: &Run) -> Outcome<()> {
        let mut upload = self.upload(run.blob_id)?;
        let (recorded, page) = self.extended(&upload, run, self.repeated(&upload, run)?)?;
        let has_grown = recorded.block_count > upload.recorded.block_count;
        if has_grown {
            self.add_page(run, &page)?;
        }
        if self.totals.is_upgraded() {
            self.totals.upload_revision += u64::from(has_grown);
            upload.drains = upload.drains.max(run.drains.min(self.totals.drains));
            // A client of 0.1.0 does not report drains, but it places blocks less than a page ahead of what it writes.
            // So the blocks after this page were placed after the previous page was recorded.
            if has_grown && page.block_count() == PAGE_BLOCKS {
                let earlier = std::mem::replace(&mut upload.drains_at_last_page, self.totals.drains);
                upload.drains = upload.drains.max(earlier);
            }
        }
        UPLOADS.put(self.txn, run.blob_id, &Upload { recorded, ..upload });
        Ok(())
    }

    pub(super) fn commit_upload(&mut self, command: CommitUpload) -> Outcome {
        let CommitUpload {
            run,
            size,
            checksum,
            content_type,
            rate,
            metadata,
            public,
            digests,
            condition,
            indexed,
            lock,
            key,
        } = command;
        let mut upload = self.upload(run.blob_id)?;
        if !key.is_empty() {
            require!(upload.multipart_id == 0, "a part cannot be committed under another key");
            upload.key = key;
        }
        self.require_bucket(&upload.bucket)?;
        let known = if self.totals.is_upgraded() { self.repeated(&upload, &run)? } else { Vec::new() };
        let (whole, page) = self.extended(&upload, &run, known)?;
        require!(whole.size == size, "the upload's blocks hold {} bytes, not {size}; nothing was stored", whole.size);
        if whole.checksum != checksum {
            let message = "the upload's blocks do not match its checksum; nothing was stored";
            return Err(Failure::new(Reason::Corrupt, message).into());
        }
        self.require_none_removed(run.blob_id, &upload)?;
        lifecycle::upload_refusal(self.txn, &upload, size)?.map_or(Ok(()), Err)?;
        let is_part = upload.multipart_id != 0;
        if is_part {
            self.touch_multipart(&upload)?;
        } else {
            self.require_lockable(&upload.bucket, lock)?;
            self.test(&upload.bucket, &upload.key, &condition)?;
        }

        let (Upload { bucket, key, layout, .. }, version_id) = (upload.clone(), run.blob_id);
        let Extent { block_count, longest_block_bytes, .. } = whole;
        self.add_page(&run, &page)?;
        UPLOADS.delete(self.txn, run.blob_id);
        let parts = vec![whole.part(run.blob_id)];
        let mut object = Object {
            version_id,
            size,
            checksum,
            modified_unix_ms: self.unix_ms,
            content_type,
            rate,
            layout,
            block_count,
            longest_block_bytes,
            etag: digests.etag,
            checksums: digests.checksums,
            public,
            rate_source: indexed.as_ref().map_or(0, |indexed| indexed.rate_source),
            lock,
            ..Object::default()
        };
        let version = Version { parts, layout, longest_block_bytes, size, is_part, ..Version::default() };
        if is_part {
            self.store_part(&upload, &object, &version)?;
        } else {
            self.link(&bucket, &key, &mut object, &version)?;
            self.set_metadata(version_id, &metadata);
            indexed.inspect(|indexed| self.store_index(version_id, indexed));
            let event = match upload.origin() {
                UploadOrigin::Unspecified => events::PUT,
                UploadOrigin::Form => events::POST,
                UploadOrigin::Copy => events::COPY,
            };
            self.raise_created(event, &bucket, &key, &object)?;
        }
        Ok(Reply::of_object(bucket, key, object))
    }

    pub(super) fn abort_upload(&mut self, blob_id: u64) -> Result<(), KvError> {
        if let Some(upload) = self.take_upload(blob_id)? {
            self.retire(blob_id, &Retired { parts: vec![upload.recorded.part(blob_id)], was_aborted: true });
        }
        Ok(())
    }

    fn upload(&self, blob_id: u64) -> Outcome<Upload> {
        let upload = UPLOADS.get(self.txn, blob_id)?.filter(|upload| upload.recording_id == 0);
        Ok(upload.ok_or_else(|| no_such_upload(BlobId(blob_id)))?)
    }

    /// Ends an upload that is not to be committed.
    pub(super) fn take_upload(&mut self, blob_id: u64) -> Result<Option<Upload>, KvError> {
        let upload = UPLOADS.get(self.txn, blob_id)?.filter(|upload| upload.recording_id == 0);
        upload.iter().for_each(|_| UPLOADS.delete(self.txn, blob_id));
        self.totals.upload_revision += u64::from(upload.is_some() && self.totals.is_upgraded());
        Ok(upload)
    }

    /// Returns the blocks of the run's page that are recorded already, and refuses a run that contradicts them.
    fn repeated(&self, upload: &Upload, run: &Run) -> Outcome<Vec<BlockRecord>> {
        if run.first_index >= upload.recorded.block_count || run.page.block_count() == 0 {
            return Ok(Vec::new());
        }
        let stored = PAGES.get(self.txn, &page_row(run.blob_id, run.first_index))?.unwrap_or_default();
        // Maintenance may have moved the blocks since, so the disks that the writer names no longer count.
        let agrees = match self.totals.is_upgraded() {
            true => {
                stored.blocks().zip(run.page.blocks()).all(|(a, b)| (a.length, a.checksum) == (b.length, b.checksum))
            }
            false => stored == run.page,
        };
        if !agrees {
            let message = format!("other blocks are already recorded from block {}", run.first_index);
            return Err(Failure::new(Reason::Conflict, message).into());
        }
        Ok(stored.blocks().map(Into::into).collect())
    }

    /// Checks that the run's blocks after the `known` ones may come next, and returns the upload's extent and the run's
    /// page with those blocks added. Nothing is written.
    fn extended(&self, upload: &Upload, run: &Run, mut known: Vec<BlockRecord>) -> Outcome<(Extent, Page)> {
        let mut extent = upload.recorded;
        let added: Vec<_> = run.page.blocks().skip(known.len()).collect();
        let (next, first) = (extent.block_count, run.first_index + known.len() as u32);
        require!(first == next || added.is_empty(), "block {next} must be recorded next, not block {first}");
        let (most_bytes, copies) = (upload.block_bytes, upload.layout.copies as usize);
        let (mut disk_ids, mut removed) = (BTreeSet::<u32>::new(), BTreeSet::new());
        for block in &added {
            let index = extent.block_count;
            require!(block.length <= most_bytes, "block {index} is longer than the upload's {most_bytes} bytes");
            require!(block.disk_ids.len() >= copies, "block {index} has fewer copies than the upload's {copies}");
            disk_ids.extend(block.disk_ids);
            extent = Extent {
                block_count: index + 1,
                size: extent.size + u64::from(block.length),
                checksum: match index {
                    0 => block.checksum,
                    _ => crc32c_append(extent.checksum, block.checksum, block.length.into()),
                },
                longest_block_bytes: extent.longest_block_bytes.max(block.length),
            };
        }
        for disk_id in disk_ids {
            if !DISKS.has(self.txn, disk_id)? {
                // A disk that was removed after the write stays in the map until maintenance has replaced its copy.
                require!(
                    self.totals.is_upgraded() && REMOVED.has(self.txn, disk_id)?,
                    "the cluster has no disk {disk_id}"
                );
                removed.insert(disk_id);
            }
        }
        if added.iter().any(|block| block.disk_ids.iter().all(|disk_id| removed.contains(disk_id))) {
            return Err(upload_lost(&upload.key).into());
        }
        known.extend(added.into_iter().map(BlockRecord::from));
        Ok((extent, Page::pack(&known)))
    }

    /// Refuses an upload that has recorded a block whose disks have all been removed since.
    fn require_none_removed(&self, blob_id: u64, upload: &Upload) -> Outcome<()> {
        if !self.totals.is_upgraded() || upload.recorded.block_count == 0 {
            return Ok(());
        }
        let removed = queries::removed_disks(self.txn)?;
        if removed.is_empty() {
            return Ok(());
        }
        for found in queries::pages(self.txn, &queries::recorded(BlobId(blob_id), upload), 0) {
            if found?.page.blocks().any(|block| block.disk_ids.iter().all(|&id| removed.contains(&DiskId(id)))) {
                return Err(upload_lost(&upload.key).into());
            }
        }
        Ok(())
    }

    fn add_page(&mut self, run: &Run, page: &Page) -> Result<(), KvError> {
        if page.block_count() == 0 {
            return Ok(());
        }
        self.set_page(run.blob_id, run.first_index, Some(page))
    }
}
