//! What the catalogue stores. These messages are a file format: a tag never changes its meaning.

use std::{collections::BTreeMap, time::Duration};

use capstan_proto::{ids::BlobId, v1};
use prost::Message;

use super::command::UPGRADED_FORMAT;
pub(crate) use super::layout::Layout;
use crate::popularity::DEFAULT_HALF_LIFE;

/// Counts that every command keeps up to date, so that nothing has to scan.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Totals {
    /// The newest format of any command applied.
    #[prost(uint32, tag = 1)]
    pub(super) format: u32,
    #[prost(uint64, tag = 2)]
    pub(crate) buckets: u64,
    #[prost(uint64, tag = 3)]
    pub(crate) objects: u64,
    #[prost(uint64, tag = 4)]
    pub(crate) object_bytes: u64,
    #[prost(uint64, tag = 5)]
    pub(super) retired: u64,
    /// The garbage log holds the positions from this one up to `garbage_end`.
    #[prost(uint64, tag = 6)]
    pub(crate) garbage_start: u64,
    #[prost(uint64, tag = 7)]
    pub(crate) garbage_end: u64,
    #[prost(uint32, tag = 8)]
    pub(super) last_disk_id: u32,
    #[prost(uint64, tag = 9)]
    pub(super) replies_ever: u64,
    #[prost(uint64, tag = 10)]
    pub(super) sessions: u64,
    /// Rises whenever the blocks of current versions change, or a node's address, or who is let in.
    #[prost(uint64, tag = 11)]
    pub(crate) revision: u64,
    /// Rises when the catalogue is restored or recovered, since Raft's terms may then start again.
    #[prost(uint64, tag = 12)]
    pub(crate) generation: u64,
    /// Orders to drain so far.
    #[prost(uint64, tag = 13)]
    pub(crate) drains: u64,
    #[prost(uint64, tag = 14)]
    pub(super) access_keys: u64,
    /// Rises whenever unfinished uploads gain or lose blocks. Unlike `revision`, it calls for no backup.
    #[prost(uint64, tag = 35)]
    pub(crate) upload_revision: u64,
    /// Every current version of a key names its bucket, even those that 0.1.0 stored.
    #[prost(bool, tag = 36)]
    pub(crate) versions_have_buckets: bool,
}

impl Totals {
    /// Whether commands are applied by the rules of 0.1.1.
    pub(crate) fn is_upgraded(&self) -> bool {
        self.format >= UPGRADED_FORMAT
    }

    /// Versions and uploads that are gone, but whose space is not free on every disk yet.
    pub(crate) fn pending_deletes(&self) -> u64 {
        self.retired + self.garbage_end - self.garbage_start
    }
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Bucket {
    #[prost(bool, tag = 1)]
    pub(super) public: bool,
    #[prost(uint64, tag = 2)]
    pub(super) created_unix_ms: u64,
    /// For uploads that name none.
    #[prost(message, optional, tag = 3)]
    pub(super) layout: Option<Layout>,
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
        }
    }
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Rate {
    #[prost(uint64, tag = 1)]
    pub(super) mean_bits_per_second: u64,
    #[prost(uint64, tag = 2)]
    pub(super) peak_bits_per_second: u64,
    #[prost(uint64, tag = 3)]
    pub(super) duration_ms: u64,
}

/// The current version of a key, or a part of a multipart upload, with all that a listing shows.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Object {
    #[prost(fixed64, tag = 1)]
    pub(super) version_id: u64,
    #[prost(uint64, tag = 2)]
    pub(super) size: u64,
    #[prost(fixed32, tag = 3)]
    pub(super) checksum: u32,
    #[prost(uint64, tag = 4)]
    pub(super) modified_unix_ms: u64,
    #[prost(string, tag = 5)]
    pub(super) content_type: String,
    #[prost(message, optional, tag = 6)]
    pub(super) rate: Option<Rate>,
    /// As it was last asked for. The version's record says how far it has got.
    #[prost(message, required, tag = 7)]
    pub(super) layout: Layout,
    #[prost(uint32, tag = 8)]
    pub(super) block_count: u32,
    #[prost(uint32, tag = 9)]
    pub(super) longest_block_bytes: u32,
    /// Absent for the default, which is the version id.
    #[prost(string, optional, tag = 10)]
    pub(super) etag: Option<String>,
    #[prost(btree_map = "string, string", tag = 11)]
    pub(super) checksums: BTreeMap<String, String>,
    #[prost(bool, tag = 12)]
    pub(super) public: bool,
    /// 0 unless it was joined from parts.
    #[prost(uint32, tag = 13)]
    pub(super) part_count: u32,
}

impl Object {
    pub(super) fn shown_etag(&self) -> String {
        self.etag.clone().unwrap_or_else(|| BlobId(self.version_id).to_string())
    }

    pub(crate) fn describe(self, bucket: String, key: String) -> v1::Object {
        v1::Object {
            permit: Default::default(),
            etag: self.shown_etag(),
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
            block_count: self.block_count,
            block_bytes: self.longest_block_bytes,
            layout: Some(self.layout.shape().into()),
            old_layout: None,
            extra_copies: 0,
            metadata: BTreeMap::new(),
            checksums: self.checksums,
            public: self.public,
            part_count: self.part_count,
        }
    }
}

/// One blob of a version.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Part {
    #[prost(fixed64, tag = 1)]
    pub(crate) blob_id: u64,
    #[prost(uint32, tag = 2)]
    pub(crate) block_count: u32,
}

impl Part {
    /// A blob counts as at least this many blocks, since each has rows of its own however short it is.
    pub(crate) const LEAST_WORK: u64 = 32;

    /// What it takes to go through its rows, in blocks.
    pub(crate) fn work(&self) -> u64 {
        u64::from(self.block_count).max(Self::LEAST_WORK)
    }
}

/// What a version is made of. It outlives its `Object` for as long as somebody reads it.
///
/// Every stored blob has one under its own id, which is all that maintenance goes by. An object that is joined from
/// parts has one more, under the id of its multipart upload, that lists their blobs.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Version {
    #[prost(message, repeated, tag = 1)]
    pub(crate) parts: Vec<Part>,
    #[prost(message, required, tag = 2)]
    pub(crate) layout: Layout,
    #[prost(uint32, tag = 3)]
    pub(crate) longest_block_bytes: u32,
    /// The layout that replaces `layout` once its copies are there.
    #[prost(message, optional, tag = 4)]
    pub(crate) next: Option<Layout>,
    /// 0 in a record of format 1.
    #[prost(uint64, tag = 5)]
    pub(super) size: u64,
    /// It was stored as a part of a multipart upload, so no key names it.
    #[prost(bool, tag = 6)]
    pub(crate) is_part: bool,
    /// Of a part: the version that it has been joined into.
    #[prost(fixed64, optional, tag = 7)]
    pub(crate) owner: Option<u64>,
    /// It has no blob of its own.
    #[prost(bool, tag = 8)]
    pub(crate) is_joined: bool,
    /// Empty for a part, and until `Totals::versions_have_buckets` for a version that 0.1.0 stored.
    #[prost(string, tag = 35)]
    pub(super) bucket: String,
}

impl Version {
    /// The layout that maintenance works towards.
    pub(crate) fn aim(&self) -> Layout {
        self.next.unwrap_or(self.layout)
    }

    /// Its size, or failing that a bound on it.
    pub(crate) fn most_bytes(&self) -> u64 {
        let blocks: u64 = self.parts.iter().map(|part| u64::from(part.block_count)).sum();
        if self.size > 0 { self.size } else { blocks * u64::from(self.longest_block_bytes) }
    }
}

/// A blob being written.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Upload {
    #[prost(string, tag = 1)]
    pub(crate) bucket: String,
    #[prost(string, tag = 2)]
    pub(crate) key: String,
    #[prost(message, required, tag = 3)]
    pub(crate) layout: Layout,
    /// No block may be longer.
    #[prost(uint32, tag = 4)]
    pub(crate) block_bytes: u32,
    #[prost(message, required, tag = 5)]
    pub(crate) recorded: Extent,
    /// Its unrecorded blocks were placed after so many orders to drain, and may be on a disk whose drain came later.
    #[prost(uint64, tag = 6)]
    pub(crate) drains: u64,
    /// Not 0 if it is a part of this multipart upload of the key.
    #[prost(fixed64, tag = 7)]
    pub(super) multipart_id: u64,
    #[prost(uint32, tag = 8)]
    pub(super) part_number: u32,
    /// 0 if it began before the catalogue was upgraded.
    #[prost(uint64, tag = 35)]
    pub(crate) began_unix_ms: u64,
    /// `Totals::drains` when its last full page was recorded.
    #[prost(uint64, tag = 36)]
    pub(super) drains_at_last_page: u64,
}

impl Upload {
    /// As the object that it would be if it ended with the blocks that are recorded.
    pub(crate) fn describe(self, blob_id: u64) -> v1::Object {
        let Self { bucket, key, layout, recorded: Extent { block_count, size, checksum, longest_block_bytes }, .. } =
            self;
        Object { version_id: blob_id, size, checksum, layout, block_count, longest_block_bytes, ..Object::default() }
            .describe(bucket, key)
    }
}

/// A blob's blocks so far, summed up.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Extent {
    #[prost(uint32, tag = 1)]
    pub(crate) block_count: u32,
    #[prost(uint64, tag = 2)]
    pub(crate) size: u64,
    #[prost(fixed32, tag = 3)]
    pub(super) checksum: u32,
    #[prost(uint32, tag = 4)]
    pub(super) longest_block_bytes: u32,
}

impl Extent {
    pub(crate) fn part(self, blob_id: u64) -> Part {
        Part { blob_id, block_count: self.block_count }
    }
}

/// A replaced or deleted version, or an aborted upload, that waits to be freed.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Retired {
    #[prost(message, repeated, tag = 1)]
    pub(crate) parts: Vec<Part>,
    /// It was never visible, so nobody can be reading it.
    #[prost(bool, tag = 2)]
    pub(crate) was_aborted: bool,
}

/// How far a task has got that is spread over several commands.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Deferred {
    /// In a retired version: the part and the block to go on from, and the bytes of that part before the block.
    #[prost(uint32, tag = 1)]
    pub(super) part: u32,
    #[prost(uint32, tag = 2)]
    pub(super) block: u32,
    #[prost(uint64, tag = 3)]
    pub(super) bytes: u64,
    /// In a table: the row to go on from.
    #[prost(bytes = "vec", tag = 4)]
    pub(super) row: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Node {
    #[prost(string, tag = 1)]
    pub(crate) address: String,
    #[prost(uint32, tag = 2)]
    pub(super) disk_count: u32,
    #[prost(string, tag = 3)]
    pub(crate) domain: String,
    /// The record is from before a restore or recovery, and may be out of date.
    #[prost(bool, tag = 4)]
    pub(crate) must_register: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Disk {
    #[prost(fixed64, tag = 1)]
    pub(crate) node_id: u64,
    #[prost(string, tag = 2)]
    pub(crate) path: String,
    #[prost(uint64, tag = 3)]
    pub(crate) capacity_bytes: u64,
    /// It has deleted every blob before this position in the garbage log.
    #[prost(uint64, tag = 4)]
    pub(crate) swept_to: u64,
    /// The number of the order to drain it, while that stands.
    #[prost(uint64, optional, tag = 5)]
    pub(crate) drain: Option<u64>,
}

/// What the map puts on one disk.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Usage {
    #[prost(uint64, tag = 1)]
    pub(crate) blocks: u64,
    #[prost(uint64, tag = 2)]
    pub(crate) bytes: u64,
    /// Those of current versions, which are all that maintenance moves.
    #[prost(uint64, tag = 3)]
    pub(crate) current_bytes: u64,
    /// The part of those whose layout names their disks.
    #[prost(uint64, tag = 4)]
    pub(crate) pinned_bytes: u64,
}

/// The current versions that have one layout.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Class {
    #[prost(message, required, tag = 1)]
    pub(crate) layout: Layout,
    #[prost(uint64, tag = 2)]
    pub(crate) objects: u64,
    /// Of one copy.
    #[prost(uint64, tag = 3)]
    pub(crate) bytes: u64,
    /// The sum of the squares of their block sizes, which tells how uneven chance makes the disks.
    #[prost(uint64, tag = 4)]
    pub(crate) squared_block_kib: u64,
}

/// The place of a change to the map among all that leaders have proposed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
pub(crate) struct Mark {
    #[prost(uint64, tag = 1)]
    pub(crate) generation: u64,
    #[prost(uint64, tag = 2)]
    pub(crate) term: u64,
    #[prost(uint64, tag = 3)]
    pub(crate) sequence: u64,
}

/// What one leader's maintenance leaves for the next.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Upkeep {
    /// Of the last `Remap` that took effect.
    #[prost(message, required, tag = 1)]
    pub(crate) mark: Mark,
    #[prost(uint64, tag = 2)]
    pub(crate) moved_bytes: u64,
    /// The fingerprint of the disks that were last evened out, or 0 while that is under way.
    #[prost(fixed64, tag = 3)]
    pub(crate) balanced_for: u64,
    /// Disks that are no longer waited for.
    #[prost(uint32, repeated, tag = 4)]
    pub(crate) gone_disk_ids: Vec<u32>,
    #[prost(bool, tag = 5)]
    pub(crate) is_paused: bool,
    #[prost(message, required, tag = 6)]
    pub(crate) popularity: Popularity,
}

/// The policy that gives the most played titles a further copy.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Popularity {
    /// 0 while it is off.
    #[prost(uint64, tag = 1)]
    pub(crate) budget_bytes: u64,
    /// 0 for the default.
    #[prost(uint64, tag = 2)]
    pub(crate) half_life_ms: u64,
}

impl Popularity {
    pub(crate) fn half_life(self) -> Duration {
        if self.half_life_ms == 0 { DEFAULT_HALF_LIFE } else { Duration::from_millis(self.half_life_ms) }
    }
}
