//! Sizes that every part agrees on. Input past one of them is refused.

/// 1,024 bytes.
pub const KIB: u32 = 1 << 10;
/// 1,024 KiB.
pub const MIB: u32 = 1 << 20;

/// The unit of checksums on disk, and therefore the smallest amount that a read transfers.
pub const CHUNK_BYTES: u32 = 64 * KIB;
/// The most media bytes in one RPC message.
pub const PIECE_BYTES: u32 = 4 * CHUNK_BYTES;
/// A range up to this long is a probe: it is read promptly, because someone is waiting, but is not a stream.
pub const PROBE_BYTES: u64 = MIB as u64;
/// An object up to this long is a segment or a picture, and is read promptly even as best effort.
pub const SMALL_OBJECT_BYTES: u64 = 8 * MIB as u64;
/// The block size unless an upload asks for another.
pub const DEFAULT_BLOCK_BYTES: u32 = 4 * MIB;
/// The least block size that an upload may ask for. A last block may be shorter.
pub const MIN_BLOCK_BYTES: u32 = CHUNK_BYTES;
/// The longest block.
pub const MAX_BLOCK_BYTES: u32 = 32 * MIB;
/// The most blocks in one object, which makes 4 TiB at the default block size.
pub const MAX_OBJECT_BLOCKS: u32 = 1 << 20;
/// Blocks in one page of the placement map.
pub const PAGE_BLOCKS: u32 = 256;
/// Blocks in one `GetMap` reply.
pub const MAP_REPLY_BLOCKS: u32 = 16 * PAGE_BLOCKS;
/// Blocks in one `GetMapExcerpt` reply.
pub const MAP_EXCERPT_BLOCKS: u32 = 32;
/// Copies of a block unless an upload asks for another number.
pub const DEFAULT_COPIES: u32 = 2;
/// Copies of one block.
pub const MAX_COPIES: u32 = 8;

/// Bytes in a key.
pub const MAX_KEY_BYTES: usize = 1024;
/// Bytes in a content type.
pub const MAX_CONTENT_TYPE_BYTES: usize = 255;
/// Bytes in the names and values of an object's metadata.
pub const MAX_METADATA_BYTES: usize = 8 * KIB as usize;
/// Entries in an object's metadata.
pub const MAX_METADATA_FIELDS: usize = 256;
/// Bytes in the names and values of an object's checksums, or of a multipart upload's notes.
pub const MAX_NOTE_BYTES: usize = 512;
/// Bytes in an ETag.
pub const MAX_ETAG_BYTES: usize = 64;
/// Bytes in a bucket's CORS rules.
pub const MAX_CORS_BYTES: usize = 64 * KIB as usize;
/// The highest number of a part of a multipart upload.
pub const MAX_PARTS: u32 = 10_000;
/// Objects in one `DeleteObjects` call.
pub const MAX_DELETE_OBJECTS: usize = 250;
/// Folders that are being renamed at once.
pub const MAX_FOLDER_RENAMES: usize = 64;
/// Access keys in a cluster.
pub const MAX_ACCESS_KEYS: usize = 1000;
/// Buckets that one access key names.
pub const MAX_ACCESS_KEY_BUCKETS: usize = 50;
/// Bytes in the prefix to which an access key is limited.
pub const MAX_ACCESS_KEY_PREFIX_BYTES: usize = 512;
/// Tags on an object.
pub const MAX_OBJECT_TAGS: usize = 10;
/// Tags on a bucket.
pub const MAX_BUCKET_TAGS: usize = 50;
/// Characters in a tag's name.
pub const MAX_TAG_NAME_CHARS: usize = 128;
/// Characters in a tag's value.
pub const MAX_TAG_VALUE_CHARS: usize = 256;
/// Bytes in a bucket's policy.
pub const MAX_POLICY_BYTES: usize = 20 * KIB as usize;
/// Prefixes that a bucket's policy makes public.
pub const MAX_PUBLIC_PREFIXES: usize = 100;
/// Invitations that are open at once.
pub const MAX_INVITATIONS: usize = 1000;
/// The most credentials in a cluster, counting revoked ones that are still remembered.
pub const MAX_CREDENTIALS: usize = 8192;
/// Bytes in a network address or a gateway's URL.
pub const MAX_ADDRESS_BYTES: usize = 300;
/// Bytes in the name of a failure domain.
pub const MAX_DOMAIN_BYTES: usize = 64;
/// Buckets in a cluster.
pub const MAX_BUCKETS: usize = 10_000;
/// Objects in one page of a listing.
pub const MAX_LIST_OBJECTS: u32 = 1000;
/// Coordinators in a cluster, learners included.
pub const MAX_MEMBERS: usize = 9;
/// Disks in one node.
pub const MAX_NODE_DISKS: usize = 128;
/// Blobs in one `DeleteBlobs` call.
pub const MAX_DELETE_BLOBS: usize = 4096;
/// Reads in one `Route` call.
pub const MAX_ROUTE_READS: usize = 1024;
/// The most leases that one session holds. The same limit applies to its open versions and to its uploads.
pub const MAX_SESSION_LEASES: usize = 32_768;
/// The most playlists that one gateway names to the leader.
pub const MAX_SESSION_PLAYLISTS: usize = 1024;
/// The segments by which a playlist is priced.
pub const MAX_SAMPLED_SEGMENTS: usize = 96;
/// Viewings that one gateway lists.
pub const MAX_LISTED_VIEWINGS: usize = 1500;
/// Refusals that are listed.
pub const MAX_LISTED_REFUSALS: usize = 100;
/// Viewings that one call names to be ended.
pub const MAX_ENDED_VIEWINGS: usize = 1000;
/// The fastest stream.
pub const MAX_BITS_PER_SECOND: u64 = 100_000_000_000;
/// One RPC message, encoded. This is gRPC's usual default.
pub const MAX_MESSAGE_BYTES: usize = 4 * MIB as usize;

const _: () = {
    assert!(DEFAULT_BLOCK_BYTES.is_multiple_of(PIECE_BYTES));
    assert!(MAX_LIST_OBJECTS as usize * (MAX_KEY_BYTES + MAX_CONTENT_TYPE_BYTES + 512) < MAX_MESSAGE_BYTES);
    assert!((MAP_REPLY_BLOCKS * (16 + 5 * MAX_COPIES)) < MAX_MESSAGE_BYTES as u32 / 4);
    assert!(MAX_ACCESS_KEYS * (MAX_ACCESS_KEY_BUCKETS * 65 + MAX_ACCESS_KEY_PREFIX_BYTES + 256) < MAX_MESSAGE_BYTES);
    assert!(MAX_PARTS as usize * (MAX_ETAG_BYTES + 16) < MAX_MESSAGE_BYTES / 4);
    assert!(MAX_SESSION_LEASES * 64 < MAX_MESSAGE_BYTES);
};
/// The encoded window of live HLS that the leader keeps for a recording.
pub const MAX_WINDOW_BYTES: usize = 64 << 10;
/// Links that are revoked one by one and have yet to expire.
pub const MAX_REVOKED_LINKS: usize = 10_000;
/// Permits that one call renews.
pub const MAX_RENEWED_PERMITS: usize = 256;

/// The longest default retention of a bucket.
pub const MAX_RETENTION_YEARS: u32 = 100;
/// The end of the year 9999, past which the dates of HTTP and S3 cannot go.
pub const LAST_DATE_UNIX_MS: u64 = 253_402_300_799_999;
