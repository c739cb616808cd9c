//! Descriptions of buckets and objects.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use capstan_proto::{units::BitRate, v1};

use crate::{Layout, VersionId, file_attributes::FileAttributes};

/// Who may read a bucket through a gateway.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Only callers with credentials.
    Private,
    /// Anyone who can reach a gateway.
    Public,
}

/// How long a bucket keeps an object that has been deleted or replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trash {
    /// Not at all.
    Off,
    /// For this long.
    For(Duration),
    /// Until it is removed, by hand or by a lifecycle rule. This is what enabling S3's versioning means.
    Forever,
}

/// A bucket.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct BucketInfo {
    /// Its name.
    pub name: String,
    /// Who may read it through a gateway.
    pub access: Access,
    /// When it was made.
    pub created: SystemTime,
    /// The layout for objects that are stored without one of their own.
    pub layout: Layout,
    /// The number of copies for objects that are stored without one of their own, or `None` for the default.
    pub copies: Option<f64>,
    /// How long it keeps what is deleted or replaced.
    pub trash: Trash,
    /// The number of versions in its trash.
    pub old_versions: u64,
    /// The sum of their sizes.
    pub old_bytes: u64,
    /// The size within which it stays by deleting its oldest objects.
    pub keep: Option<u64>,
    /// The age at which its objects are deleted.
    pub keep_for: Option<Duration>,
    /// The layout that it gives objects which have been neither stored nor played for a time, and that time.
    pub parity_after: Option<(Layout, Duration)>,
    /// The size past which it refuses writes.
    pub quota: Option<u64>,
    /// The size of its objects, old versions and stored parts. This is known only if it has `keep` or `quota`.
    pub used: Option<u64>,
    /// S3's view of `trash`, and the settings of locks, for gateways.
    #[doc(hidden)]
    pub versioning: v1::Versioning,
    /// The prefixes under which its policy lets anyone read, even if it is private. A listing gives none.
    pub public_prefixes: Vec<String>,
    /// The bucket's CORS rules, for gateways. They are empty in a listing.
    #[doc(hidden)]
    pub cors: Bytes,
}

/// One version of an object.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// The bucket that holds it.
    pub bucket: String,
    /// Its name in the bucket.
    pub key: String,
    /// Names these bytes; storing the key again makes a new version.
    pub version: u64,
    /// Names it among its key's old and current versions.
    pub version_id: VersionId,
    /// Its length in bytes.
    pub size: u64,
    /// Its media type, such as `video/mp4`.
    pub content_type: String,
    /// An opaque strong validator, without quotes.
    pub etag: String,
    /// The CRC32C of all its bytes.
    pub crc32c: u32,
    /// When it was stored.
    pub modified: SystemTime,
    /// When the file that it was stored from was last changed, if that was recorded. It may be before 1970. A listing from a
    /// leader of release 0.1.0 gives `None`.
    pub file_modified: Option<SystemTime>,
    /// That file's permission bits, such as `0o644`, likewise.
    pub file_mode: Option<u32>,
    /// Size over duration. `None` if it is not media.
    pub bit_rate: Option<BitRate>,
    /// The highest rate over a few seconds, which a stream of it reserves.
    pub peak_bit_rate: Option<BitRate>,
    /// How long it plays, if known.
    pub duration: Option<Duration>,
    /// Copies wanted of each block, on average.
    pub copies: f64,
    /// Further copies that the object has because it is played a lot. It is 0 in a listing.
    pub extra_copies: u32,
    /// How its blocks are spread over the disks.
    pub layout: Layout,
    /// The layout that it is still being moved from. A listing gives `None`.
    pub old_layout: Option<Layout>,
    /// How many blocks it has.
    pub blocks: u32,
    /// The length of its longest block.
    pub block_bytes: u32,
    /// The HTTP headers that it is served with, by lower-case name. A listing gives none.
    pub metadata: BTreeMap<String, String>,
    /// Its S3 tags, by name. A listing gives none.
    pub tags: BTreeMap<String, String>,
    /// Anyone who can reach a gateway may read it, whatever its bucket's access.
    pub public: bool,
    /// Whether it is a recording that is still growing. Its size, checksum and ETag then cover only its finished blocks, which
    /// is also all that can be read of it, except by [`Client::play_live`](crate::Client::play_live).
    pub is_recording: bool,
    /// The bytes that retention has cut from its head while it was being recorded.
    pub trimmed: u64,
    /// For gateways: the [id](crate::RecordingInfo::id) of the recording that it is, or 0.
    #[doc(hidden)]
    pub recording_id: u64,
    /// S3's checksums, for gateways. They are empty in a listing.
    #[doc(hidden)]
    pub checksums: BTreeMap<String, String>,
    /// For gateways: how many parts it was joined from, or 0.
    #[doc(hidden)]
    pub parts: u32,
    /// Its retention and legal hold, for gateways.
    #[doc(hidden)]
    pub lock: Option<v1::ObjectLock>,
    pub(crate) has_default_copies: bool,
    pub(crate) permit: Bytes,
    pub(crate) rate_source: v1::RateSource,
}

impl BucketInfo {
    pub(crate) fn new(bucket: v1::Bucket) -> Self {
        let access = if bucket.public { Access::Public } else { Access::Private };
        let versioning = bucket.versioning.unwrap_or_default();
        let trash = match (versioning.state(), versioning.trash_ms) {
            (v1::VersioningState::Enabled, 0) => Trash::Forever,
            (v1::VersioningState::Enabled, ms) => Trash::For(Duration::from_millis(ms)),
            _ => Trash::Off,
        };
        let (limits, given) = (bucket.limits.unwrap_or_default(), |limit| (limit > 0).then_some(limit));
        Self {
            keep: given(limits.keep_bytes),
            keep_for: given(limits.keep_for_ms).map(Duration::from_millis),
            parity_after: limits
                .cold
                .map(|rule| (Layout::from_wire(rule.layout), Duration::from_millis(rule.after_ms))),
            quota: given(limits.quota_bytes),
            used: bucket.used_bytes,
            trash,
            versioning,
            old_versions: bucket.old_versions,
            old_bytes: bucket.old_bytes,
            name: bucket.name,
            access,
            created: UNIX_EPOCH + Duration::from_millis(bucket.created_unix_ms),
            layout: Layout::from_wire(bucket.layout),
            copies: Some(bucket.copies).filter(|&copies| copies > 0.0),
            cors: bucket.cors,
            public_prefixes: bucket.public_prefixes,
        }
    }

    /// Who may read the keys that begin with `prefix`, going by the bucket's access and its policy. One of those
    /// objects may still be [`public`](ObjectInfo::public) by itself.
    pub fn access_to(&self, prefix: &str) -> Access {
        if self.public_prefixes.iter().any(|public| prefix.starts_with(public)) { Access::Public } else { self.access }
    }
}

impl ObjectInfo {
    pub(crate) fn new(object: v1::Object) -> Self {
        let (rate, file) = (object.rate, FileAttributes::read(&object.metadata));
        Self {
            rate_source: object.rate_source(),
            bucket: object.bucket,
            key: object.key,
            version: object.version_id,
            version_id: VersionId(object.serial),
            lock: object.lock,
            size: object.size,
            content_type: object.content_type,
            etag: object.etag,
            crc32c: object.checksum,
            modified: UNIX_EPOCH + Duration::from_millis(object.modified_unix_ms),
            file_modified: file.modified,
            file_mode: file.mode,
            bit_rate: rate.map(|rate| BitRate::from_bits_per_second(rate.mean_bits_per_second)),
            peak_bit_rate: rate.map(|rate| BitRate::from_bits_per_second(rate.peak_bits_per_second)),
            duration: rate.map(|rate| Duration::from_millis(rate.duration_ms)).filter(|time| !time.is_zero()),
            copies: object.copies,
            extra_copies: object.extra_copies,
            layout: Layout::from_wire(object.layout),
            old_layout: object.old_layout.map(|layout| Layout::from_wire(Some(layout))),
            blocks: object.block_count,
            block_bytes: object.block_bytes,
            metadata: object.metadata,
            tags: object.tags,
            public: object.public,
            checksums: object.checksums,
            parts: object.part_count,
            is_recording: object.is_recording,
            trimmed: object.trimmed_bytes,
            recording_id: object.recording_id,
            has_default_copies: object.has_default_copies,
            permit: object.permit,
        }
    }

    /// The offset of the byte that plays at `time`, going by the mean rate, and at most the size.
    /// `None` if the object has no rate. [`Object::start_offset`](crate::Object::start_offset) is exact.
    pub fn offset_at(&self, time: Duration) -> Option<u64> {
        self.bit_rate.map(|rate| self.size.min((rate.bytes_per_second() * time.as_secs_f64()) as u64))
    }

    /// `bucket/key`, quoted for a message.
    pub(crate) fn quoted_name(&self) -> String {
        quoted_name(&self.bucket, &self.key)
    }
}

/// `bucket/key`, quoted for a message.
pub fn quoted_name(bucket: &str, key: &str) -> String {
    capstan_proto::names::excerpt(&format!("{bucket}/{key}"))
}
