//! The catalogue's tables, and how they map onto one ordered key-value store.
//!
//! A key is one letter for the table, followed by the row's name. Numbers in names are big-endian, so that they sort in
//! order. The comment on each table says how its rows are named. The letters are part of the stored format.

use std::marker::PhantomData;

use capstan_proto::{
    ids::BlockId,
    limits::PAGE_BLOCKS,
    v1::{Lifecycle, LinkInfo, ObjectEvent, Rotation, TitleIndex},
};
use prost::Message;

use crate::consensus::kv::{self, KvError, Txn, View};
use crate::stored::{commands::Reply, events::*, lifecycle::ExpiryClock, recordings::*, records::*};

/// One row, with an empty name.
pub(super) const TOTALS: Table<Totals> = Table::new(b't');
/// By name.
pub(super) const BUCKETS: Table<Bucket> = Table::new(b'b');
/// By `object_row`.
pub(super) const OBJECTS: Table<Object> = Table::new(b'o');
/// By `history_row`.
pub(super) const HISTORY: Table<OldVersion> = Table::new(b'H');
/// By `object_row`: the position of a key's null version, if that is in `HISTORY`.
pub(super) const NULL_VERSIONS: Table<u64> = Table::new(b'V');
/// By version id.
pub(super) const VERSIONS: Table<Version> = Table::new(b'v');
/// By blob id.
pub(super) const UPLOADS: Table<Upload> = Table::new(b'u');
/// By `page_row`.
pub(super) const PAGES: Table<Page> = Table::new(b'm');
/// By version id, or blob id for an upload.
pub(super) const RETIRED: Table<Retired> = Table::new(b'r');
/// By kind of task and id. See `apply::deferred`.
pub(super) const DEFERRED: Table<Deferred> = Table::new(b'U');
/// By request id. See `apply::renames`.
pub(super) const FOLDER_RENAMES: Table<FolderRename> = Table::new(b'F');
/// Blob ids by position in the garbage log.
pub(super) const GARBAGE: Table<u64> = Table::new(b'g');
/// By node id.
pub(super) const NODES: Table<Node> = Table::new(b'n');
/// The names of machines, by the id of a coordinator or a node.
pub(super) const NAMES: Table<String> = Table::new(b'N');
/// By disk id.
pub(super) const DISKS: Table<Disk> = Table::new(b'd');
/// Disk ids by label id.
pub(super) const LABELS: Table<u32> = Table::new(b'l');
/// By disk id.
pub(super) const USAGE: Table<Usage> = Table::new(b'c');
/// By disk id: the disks that were removed, whose labels and ids are never used again.
pub(super) const REMOVED: Table<()> = Table::new(b'x');
/// By `Layout::class`.
pub(super) const CLASSES: Table<Class> = Table::new(b'k');
/// Sizes by version id: the versions that have a further copy for their popularity.
pub(super) const BOOSTED: Table<u64> = Table::new(b'h');
/// One row, with an empty name.
pub(super) const MAINTENANCE: Table<MaintenanceState> = Table::new(b'p');
/// By kind of request and request id.
pub(super) const REPLIES: Table<Reply> = Table::new(b'q');
/// Rows of `REPLIES` by slot in a ring.
pub(super) const REPLY_RING: Table<Vec<u8>> = Table::new(b'w');
/// By session id.
pub(super) const SESSIONS: Table<()> = Table::new(b's');
/// By version id, for current and old versions that have any. Apart from `OBJECTS`, so that listings need not read it.
pub(super) const METADATA: Table<Metadata> = Table::new(b'e');
/// By version id, for titles that have one, until the version is freed.
pub(super) const INDEXES: Table<TitleIndex> = Table::new(b'z');
/// By bucket, for those that have any.
pub(super) const CORS: Table<Vec<u8>> = Table::new(b'y');
/// By bucket, for those that have any.
pub(super) const BUCKET_PROPERTIES: Table<BucketProperties> = Table::new(b'T');
/// By `multipart::MultipartName::row`.
pub(super) const MULTIPARTS: Table<Multipart> = Table::new(b'i');
/// By `PartRow`.
pub(super) const PARTS: Table<Object> = Table::new(b'j');
/// By bucket, for those that have any.
pub(super) const SUBSCRIPTIONS: Table<Subscriptions> = Table::new(b'W');
/// By the subscription's id, once it has had an event.
pub(super) const EVENT_QUEUES: Table<EventQueue> = Table::new(b'Q');
/// By `event_row`.
pub(super) const EVENTS: Table<ObjectEvent> = Table::new(b'E');
/// By bucket, for those that have any rules.
pub(super) const LIFECYCLES: Table<Lifecycle> = Table::new(b'Y');
/// One row, with an empty name.
pub(super) const EXPIRY_CLOCK: Table<ExpiryClock> = Table::new(b'Z');
/// By the recording's id, for as long as its object is a current or an old version.
pub(super) const RECORDINGS: Table<Recording> = Table::new(b'A');
/// By the recording's id, while it grows.
pub(super) const WRITE_LEASES: Table<WriteLease> = Table::new(b'B');
/// By access key.
pub(super) const KEYS: Table<AccessKey> = Table::new(b'a');
/// Access keys by name.
pub(super) const KEY_NAMES: Table<String> = Table::new(b'f');
/// By id.
pub(super) const INVITATIONS: Table<Invitation> = Table::new(b'I');
/// By holder id, for those that are not revoked.
pub(super) const CREDENTIALS: Table<Credentials> = Table::new(b'C');
/// One row, with an empty name.
pub(super) const REVOKED: Table<Revoked> = Table::new(b'R');
/// One row, named `rotation`.
pub(super) const ROTATION: Table<Rotation> = Table::new(b'S');
/// One row, named `links`: the greatest serial of the links that were revoked all at once.
pub(super) const LINK_CUTOFF: Table<u64> = Table::new(b'S');
/// By the holder's, member's, node's or gateway's id.
pub(super) const HOLDER_KEYS: Table<RecordedKey> = Table::new(b'K');
/// By the link's id.
pub(super) const REVOKED_LINKS: Table<LinkInfo> = Table::new(b'L');

/// Whether a key of the store sorts after all the rows of `KEYS`.
pub(crate) fn is_past_keys(key: &[u8]) -> bool {
    key.first().is_some_and(|&letter| letter > KEYS.letter)
}

/// Whether a key of the store is one of the few that `queries::totals`, `queries::nodes` and `rotation::latest` read.
pub(crate) fn is_in_summary(key: &[u8]) -> bool {
    key.first().is_some_and(|letter| [TOTALS.letter, NODES.letter, ROTATION.letter].contains(letter))
}

/// The row of an object. Names hold no zero byte, so a bucket's keys lie together and in order.
pub(super) fn object_row(bucket: &str, key: &str) -> Vec<u8> {
    [bucket.as_bytes(), &[0], key.as_bytes()].concat()
}

/// The row of an old version. A key's versions lie together, newest first.
pub(super) fn history_row(bucket: &str, key: &str, position: u64) -> Vec<u8> {
    [&object_row(bucket, key)[..], &[0], &(!position).to_be_bytes()].concat()
}

/// The key in an `object_row`, which a zero byte and more may follow.
pub(super) fn key_in(row: &[u8]) -> Result<String, KvError> {
    text(row.split(|&byte| byte == 0).nth(1).unwrap_or_default())
}

/// The row of the reply to a request. `kind` is a letter for the kind of request.
pub(super) fn reply_row(kind: u8, request_id: u64) -> Vec<u8> {
    [&[kind], &request_id.to_be_bytes()[..]].concat()
}

pub(super) fn event_row(queue_id: u64, index: u64) -> Vec<u8> {
    [queue_id.to_be_bytes(), index.to_be_bytes()].concat()
}

/// The row of the page that holds a block.
pub(super) fn page_row(blob_id: u64, block_index: u32) -> Vec<u8> {
    [&blob_id.to_be_bytes()[..], &(block_index / PAGE_BLOCKS).to_be_bytes()].concat()
}

pub(super) fn damaged(what: impl std::fmt::Display) -> KvError {
    KvError(format!("{what} is damaged or missing"))
}

pub(super) fn text(name: &[u8]) -> Result<String, KvError> {
    str::from_utf8(name).map(str::to_owned).map_err(|_| damaged("a name"))
}

/// The name of a row.
pub(super) trait Row {
    fn bytes(&self) -> impl AsRef<[u8]>;
}

impl Row for u64 {
    fn bytes(&self) -> impl AsRef<[u8]> {
        self.to_be_bytes()
    }
}

impl Row for u32 {
    fn bytes(&self) -> impl AsRef<[u8]> {
        u64::from(*self).to_be_bytes()
    }
}

impl Row for &str {
    fn bytes(&self) -> impl AsRef<[u8]> {
        self
    }
}

/// The row of a block's page. It borrows nothing, so a scan that starts from it can outlive the caller.
pub(super) struct PageRow(pub(super) BlockId);

impl Row for PageRow {
    fn bytes(&self) -> impl AsRef<[u8]> {
        page_row(self.0.blob.0, self.0.index)
    }
}

impl Row for &Vec<u8> {
    fn bytes(&self) -> impl AsRef<[u8]> {
        self
    }
}

/// A multipart upload's id and a part's number.
#[derive(Clone, Copy)]
pub(super) struct PartRow(pub(super) u64, pub(super) u32);

impl Row for PartRow {
    fn bytes(&self) -> impl AsRef<[u8]> {
        [&self.0.to_be_bytes()[..], &self.1.to_be_bytes()].concat()
    }
}

/// A table whose rows all hold a record of type `T`.
pub(super) struct Table<T> {
    letter: u8,
    record: PhantomData<T>,
}

impl<T: Message + Default> Table<T> {
    const fn new(letter: u8) -> Self {
        Self { letter, record: PhantomData }
    }

    fn key(&self, row: impl Row) -> Vec<u8> {
        [&[self.letter], row.bytes().as_ref()].concat()
    }

    fn decode(letter: u8, value: &[u8]) -> Result<T, KvError> {
        T::decode(value).map_err(|_| damaged(format_args!("a record in table {}", char::from(letter))))
    }

    pub(super) fn get(&self, view: &dyn View, row: impl Row) -> Result<Option<T>, KvError> {
        view.get(&self.key(row))?.map(|value| Self::decode(self.letter, &value)).transpose()
    }

    pub(super) fn has(&self, view: &dyn View, row: impl Row) -> Result<bool, KvError> {
        Ok(view.get(&self.key(row))?.is_some())
    }

    pub(super) fn put(&self, txn: &mut dyn Txn, row: impl Row, record: &T) {
        txn.put(&self.key(row), record.encode_to_vec());
    }

    pub(super) fn delete(&self, txn: &mut dyn Txn, row: impl Row) {
        txn.delete(&self.key(row));
    }

    /// Deletes a row and returns what it held.
    pub(super) fn take(&self, txn: &mut dyn Txn, row: impl Row + Copy) -> Result<Option<T>, KvError> {
        Ok(self.get(txn, row)?.inspect(|_| self.delete(txn, row)))
    }

    /// Returns the rows whose names begin with `prefix`, from `start` on, each with its name.
    pub(super) fn scan<'a, P: Row, S: Row>(
        &self,
        view: &'a dyn View,
        prefix: P,
        start: S,
    ) -> impl Iterator<Item = Result<(Vec<u8>, T), KvError>> + use<'a, T, P, S> {
        self.scan_bytes(view, prefix.bytes().as_ref(), start.bytes().as_ref())
    }

    /// Like `scan`, but the result does not borrow the names.
    pub(super) fn scan_bytes<'a>(
        &self,
        view: &'a dyn View,
        prefix: &[u8],
        start: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, T), KvError>> + use<'a, T> {
        let [prefix, start] = [prefix, start].map(|row| [&[self.letter], row].concat());
        let letter = self.letter;
        let end = kv::prefix_end(&prefix);
        view.scan(&start.max(prefix), end.as_deref()).map(move |pair| {
            let (mut key, value) = pair?;
            key.remove(0);
            Ok((key, Self::decode(letter, &value)?))
        })
    }

    /// The rows of a table that is keyed by a number, from `start` on.
    pub(super) fn scan_numbered<'a>(
        &self,
        view: &'a dyn View,
        start: u64,
    ) -> impl Iterator<Item = Result<(u64, T), KvError>> + use<'a, T> {
        self.scan(view, "", start).map(|row| {
            let (name, record) = row?;
            Ok((u64::from_be_bytes(name.try_into().map_err(|_| damaged("a key"))?), record))
        })
    }
}
