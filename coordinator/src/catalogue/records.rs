//! The records in the catalogue's tables. `records.proto` defines them, and this file adds methods. A `describe` method
//! converts a record to the message that the public API shows.

use std::{collections::BTreeMap, time::Duration};

use capstan_proto::{ids::BlobId, v1};

use super::format::UPGRADED_FORMAT;
pub(crate) use crate::stored::records::*;

const DEFAULT_HALF_LIFE: Duration = Duration::from_secs(6 * 3600);

impl Totals {
    /// Whether commands are applied by the rules of 0.1.1.
    pub(crate) fn is_upgraded(&self) -> bool {
        self.format >= UPGRADED_FORMAT
    }

    /// The number of versions and uploads that are gone, but whose space is not yet free on every disk.
    pub(crate) fn pending_deletes(&self) -> u64 {
        self.retired + self.garbage_end - self.garbage_start
    }
}

impl Bucket {
    pub(crate) fn describe(self, name: String) -> v1::Bucket {
        v1::Bucket {
            name,
            public: self.public,
            created_unix_ms: self.created_unix_ms,
            layout: Some(self.layout.unwrap_or_default().shape().into()),
            copies: self.layout.filter(|layout| !layout.is_default).map_or(0.0, |layout| layout.copies),
            cors: Default::default(),
            limits: self.limits,
            used_bytes: self.is_measured().then(|| self.used_bytes()),
            versioning: self.versioning,
            old_versions: self.old_versions,
            old_bytes: self.old_bytes,
            public_prefixes: Vec::new(),
        }
    }
}

impl Object {
    pub(super) fn shown_etag(&self) -> String {
        self.etag.clone().unwrap_or_else(|| BlobId(self.version_id).to_string())
    }

    pub(crate) fn describe(self, bucket: String, key: String) -> v1::Object {
        v1::Object {
            permit: Default::default(),
            etag: self.shown_etag(),
            serial: self.serial(),
            lock: self.lock,
            bucket,
            key,
            version_id: self.version_id,
            size: self.size,
            content_type: self.content_type,
            checksum: self.checksum,
            modified_unix_ms: self.modified_unix_ms,
            rate: self.rate.map(|Rate { mean_bits_per_second, peak_bits_per_second, duration_ms }| v1::MediaRate {
                mean_bits_per_second,
                peak_bits_per_second,
                duration_ms,
            }),
            copies: self.layout.copies,
            has_default_copies: self.layout.is_default,
            block_count: self.block_count,
            block_bytes: self.longest_block_bytes,
            layout: Some(self.layout.shape().into()),
            old_layout: None,
            extra_copies: 0,
            metadata: BTreeMap::new(),
            tags: BTreeMap::new(),
            checksums: self.checksums,
            public: self.public,
            part_count: self.part_count,
            rate_source: self.rate_source,
            recording_id: self.recording_id,
            is_recording: self.is_recording,
            trimmed_bytes: self.trimmed_bytes,
        }
    }
}

impl Part {
    /// A blob costs at least this many blocks of a command's budget, since even an empty blob has rows of its own.
    pub(crate) const LEAST_WORK: u64 = 32;

    /// The cost of going through the blob's rows, in blocks of a command's budget.
    pub(crate) fn work(&self) -> u64 {
        u64::from(self.block_count).max(Self::LEAST_WORK)
    }
}

impl Version {
    /// The layout that maintenance works towards.
    pub(crate) fn target_layout(&self) -> Layout {
        self.next.unwrap_or(self.layout)
    }

    /// The version's size, or an upper bound on it if the record is too old to state the size.
    pub(crate) fn most_bytes(&self) -> u64 {
        let blocks: u64 = self.parts.iter().map(|part| u64::from(part.block_count)).sum();
        if self.size > 0 { self.size } else { blocks * u64::from(self.longest_block_bytes) }
    }
}

impl Upload {
    /// Describes the object that the upload would become if it ended with the blocks that are recorded.
    pub(crate) fn describe(self, blob_id: u64) -> v1::Object {
        let Self { bucket, key, layout, recorded: Extent { block_count, size, checksum, longest_block_bytes }, .. } =
            self;
        Object { version_id: blob_id, size, checksum, layout, block_count, longest_block_bytes, ..Object::default() }
            .describe(bucket, key)
    }
}

impl Extent {
    pub(crate) fn part(self, blob_id: u64) -> Part {
        Part { blob_id, block_count: self.block_count }
    }
}

impl Popularity {
    pub(crate) fn half_life(self) -> Duration {
        if self.half_life_ms == 0 { DEFAULT_HALF_LIFE } else { Duration::from_millis(self.half_life_ms) }
    }
}
