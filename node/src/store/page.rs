//! The encoding of the index: pages of records, each page with its own checksum.

use bytes::{Buf, BufMut};
use capstan_proto::{
    checksum::crc32c,
    ids::{BlobId, BlockId},
};

use super::{Entry, StoreError, geometry::PAGE};

pub(super) const BLANK_PAGE: [u8; PAGE] = [0; PAGE];
const MAGIC: &[u8; 4] = b"CPIX";
const VERSION: u32 = 1;
const HEADER_BYTES: usize = 64;
const RECORD_BYTES: usize = 32;
pub(super) const PAGE_RECORDS: usize = (PAGE - HEADER_BYTES) / RECORD_BYTES;

#[derive(Clone, Copy, Debug)]
pub(super) enum Record {
    Put(BlockId, Entry),
    DeleteBlob(BlobId),
    DeleteBlock(BlockId),
}

/// Distinguishes a log from those that its file held before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LogId {
    pub(super) generation: u64,
    /// This is random, because an interrupted compaction leaves pages of the same generation behind.
    pub(super) salt: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub(super) log: LogId,
    pub(super) number: u64,
    /// Pages below this number were durable before this one could be read as part of the log.
    pub(super) durable_pages: u64,
}

/// Appends one page to `out`.
pub(super) fn encode(header: Header, records: &[Record], out: &mut Vec<u8>) {
    assert!(records.len() <= PAGE_RECORDS);
    let start = out.len();
    out.resize(start + PAGE, 0);
    let (checksum, body) = out[start..].split_at_mut(size_of::<u32>());
    let mut rest = &mut *body;
    rest.put_slice(MAGIC);
    rest.put_u32_le(VERSION);
    rest.put_u32_le(records.len() as u32);
    for field in [header.log.generation, header.log.salt, header.number, header.durable_pages, 0, 0] {
        rest.put_u64_le(field);
    }
    for record in records {
        let (kind, block, entry) = match *record {
            Record::Put(block, entry) => (1, block, entry),
            Record::DeleteBlob(blob) => (2, BlockId { blob, index: 0 }, Entry::default()),
            Record::DeleteBlock(block) => (3, block, Entry::default()),
        };
        rest.put_u32_le(kind);
        rest.put_u32_le(block.index);
        rest.put_u64_le(block.blob.0);
        rest.put_u64_le(entry.address);
        rest.put_u32_le(entry.length);
        rest.put_u32_le(entry.checksum);
    }
    checksum.copy_from_slice(&crc32c(body).to_le_bytes());
}

/// Decodes a page, or returns `None` if it is blank, torn or damaged.
pub(super) fn decode(page: &[u8]) -> Result<Option<(Header, Vec<Record>)>, StoreError> {
    let mut rest = page;
    let checksum = rest.get_u32_le();
    if !rest.starts_with(MAGIC) || crc32c(rest) != checksum {
        return Ok(None);
    }
    rest.advance(MAGIC.len());
    if rest.get_u32_le() > VERSION {
        return Err(StoreError::TooNew);
    }
    let count = rest.get_u32_le() as usize;
    let log = LogId { generation: rest.get_u64_le(), salt: rest.get_u64_le() };
    let header = Header { log, number: rest.get_u64_le(), durable_pages: rest.get_u64_le() };
    let record = |mut bytes: &[u8]| {
        let kind = bytes.get_u32_le();
        let block = BlockId { index: bytes.get_u32_le(), blob: BlobId(bytes.get_u64_le()) };
        let entry = Entry { address: bytes.get_u64_le(), length: bytes.get_u32_le(), checksum: bytes.get_u32_le() };
        match kind {
            1 => Ok(Record::Put(block, entry)),
            2 => Ok(Record::DeleteBlob(block.blob)),
            3 => Ok(Record::DeleteBlock(block)),
            _ => Err(StoreError::TooNew),
        }
    };
    let records = page[HEADER_BYTES..].chunks(RECORD_BYTES).take(count).map(record).collect::<Result<_, _>>()?;
    Ok(Some((header, records)))
}
