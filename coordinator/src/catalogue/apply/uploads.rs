//! An upload, from its beginning to its commit.

use std::collections::BTreeSet;

use capstan_proto::{checksum::crc32c_append, failure::Failure, ids::BlobId, v1::Reason};

use super::{Machine, Outcome};
use crate::{
    catalogue::{
        command::{BeginUpload, CommitUpload, Reply, Run},
        no_such_upload,
        records::{Extent, Object, Retired, Upload, Version},
        requests::require,
        tables::{DISKS, PAGES, RETIRED, UPLOADS, VERSIONS, page_row},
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
        UPLOADS.put(self.txn, blob_id, &Upload { drains: self.totals.drains, ..upload });
        Ok(())
    }

    pub(super) fn require_unused(&self, id: u64) -> Outcome<()> {
        if UPLOADS.has(self.txn, id)? || VERSIONS.has(self.txn, id)? || RETIRED.has(self.txn, id)? {
            return Err(Failure::unavailable("the upload drew an id that is in use; try again").into());
        }
        Ok(())
    }

    pub(super) fn record_blocks(&mut self, run: &Run) -> Outcome<()> {
        let upload = self.upload(run.blob_id)?;
        if run.first_index < upload.recorded.block_count {
            if PAGES.get(self.txn, &page_row(run.blob_id, run.first_index))?.as_ref() == Some(&run.page) {
                return Ok(());
            }
            let message = format!("other blocks are already recorded from block {}", run.first_index);
            return Err(Failure::new(Reason::Conflict, message).into());
        }
        let recorded = self.extended(&upload, run)?;
        self.add_page(run)?;
        UPLOADS.put(self.txn, run.blob_id, &Upload { recorded, ..upload });
        Ok(())
    }

    pub(super) fn commit_upload(&mut self, command: CommitUpload) -> Outcome {
        let CommitUpload { run, size, checksum, content_type, rate, metadata, public, digests, condition } = command;
        let upload = self.upload(run.blob_id)?;
        self.require_bucket(&upload.bucket)?;
        let whole = self.extended(&upload, &run)?;
        require!(whole.size == size, "the upload's blocks hold {} bytes, not {size}; nothing was stored", whole.size);
        if whole.checksum != checksum {
            let message = "the upload's blocks do not match its checksum; nothing was stored";
            return Err(Failure::new(Reason::Corrupt, message).into());
        }
        let is_part = upload.multipart_id != 0;
        if is_part {
            self.touch_multipart(&upload)?;
        } else {
            self.test(&upload.bucket, &upload.key, &condition)?;
        }

        let (Upload { bucket, key, layout, .. }, version_id) = (upload.clone(), run.blob_id);
        let Extent { block_count, longest_block_bytes, .. } = whole;
        self.add_page(&run)?;
        UPLOADS.delete(self.txn, run.blob_id);
        let parts = vec![whole.part(run.blob_id)];
        let object = Object {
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
            part_count: 0,
        };
        let version = Version { parts, layout, longest_block_bytes, size, is_part, ..Version::default() };
        if is_part {
            self.store_part(&upload, &object, &version)?;
        } else {
            self.link(&bucket, &key, &object, &version)?;
            self.set_metadata(version_id, &metadata);
        }
        Ok(Reply::of_object(bucket, key, object))
    }

    pub(super) fn abort_upload(&mut self, blob_id: u64) -> Result<(), KvError> {
        if let Some(upload) = UPLOADS.take(self.txn, blob_id)? {
            self.retire(blob_id, &Retired { parts: vec![upload.recorded.part(blob_id)], was_aborted: true });
        }
        Ok(())
    }

    fn upload(&self, blob_id: u64) -> Outcome<Upload> {
        Ok(UPLOADS.get(self.txn, blob_id)?.ok_or_else(|| no_such_upload(BlobId(blob_id)))?)
    }

    /// The upload's extent with `run` added, if it may come next.
    fn extended(&self, upload: &Upload, run: &Run) -> Outcome<Extent> {
        let mut extent = upload.recorded;
        let (next, first) = (extent.block_count, run.first_index);
        require!(first == next || run.page.block_count() == 0, "block {next} must be recorded next, not block {first}");
        let (most_bytes, copies) = (upload.block_bytes, upload.layout.copies as usize);
        let mut disk_ids = BTreeSet::<u32>::new();
        for block in run.page.blocks() {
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
            require!(DISKS.has(self.txn, disk_id)?, "the cluster has no disk {disk_id}");
        }
        Ok(extent)
    }

    fn add_page(&mut self, run: &Run) -> Result<(), KvError> {
        if run.page.block_count() == 0 {
            return Ok(());
        }
        self.set_page(run.blob_id, run.first_index, Some(&run.page))
    }
}
