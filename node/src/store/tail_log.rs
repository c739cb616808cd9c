//! The encoding of the tails' log: *batches* of whole pages, each with one checksum and any number of records.
//!
//! A block's name is never reused and its bytes never change, so a record is true whenever it was written. The log
//! therefore needs no order, and a batch that is left from an earlier use of its segment does no harm. The checksum is
//! salted with a secret of the log, so that the bytes of a deleted block cannot pass for a batch.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes};
use capstan_proto::{
    checksum::crc32c_joined,
    ids::{BlobId, BlockId},
};

use super::{BufferPool, SEGMENT_BYTES, StoreError, buffer::Buffer, geometry::PAGE};

const MAGIC: &[u8; 4] = b"CPTL";
const VERSION: u32 = 1;
const CHECKSUM_BYTES: usize = size_of::<u32>();
const HEADER_BYTES: usize = 16;
const RECORD_HEADER_BYTES: usize = 24;
const ENDS_BLOCK: u32 = 1;

/// Some consecutive bytes of a tail.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LogRecord {
    pub(crate) block: BlockId,
    pub(crate) offset: u32,
    pub(crate) data: Bytes,
    pub(crate) ends_block: bool,
}

/// A batch that is ready to be written.
pub(crate) struct LogBatch(pub(super) Buffer);

impl LogBatch {
    pub(crate) fn length(&self) -> u32 {
        self.0.as_ref().len() as u32
    }
}

/// Packs records into batches. The first fits in `room` bytes, which must be at least a page, and each later one in a
/// segment of its own. All but the last fill their room, so that they can be written with no seek.
pub(crate) fn encode_log(records: Vec<LogRecord>, room: u32, salt: u64, pool: &BufferPool) -> Vec<LogBatch> {
    assert!(room as usize >= PAGE && (room as usize).is_multiple_of(PAGE));
    let (mut records, mut room, mut batches) = (VecDeque::from(records), room as usize, Vec::new());
    while !records.is_empty() {
        let (mut taken, mut length) = (Vec::new(), HEADER_BYTES);
        while let Some(next) = records.front_mut().filter(|_| length + RECORD_HEADER_BYTES < room) {
            let most_bytes = room - length - RECORD_HEADER_BYTES;
            let record = if next.data.len() <= most_bytes {
                records.pop_front().expect("there is a next record")
            } else {
                let (block, offset) = (next.block, next.offset);
                next.offset += most_bytes as u32;
                LogRecord { block, offset, data: next.data.split_to(most_bytes), ends_block: false }
            };
            length += RECORD_HEADER_BYTES + record.data.len();
            taken.push(record);
        }
        batches.push(encode_batch(&taken, length, salt, pool));
        room = SEGMENT_BYTES as usize;
    }
    batches
}

fn encode_batch(records: &[LogRecord], length: usize, salt: u64, pool: &BufferPool) -> LogBatch {
    let mut buffer = pool.take(length.next_multiple_of(PAGE));
    let (checksum, body) = buffer.as_mut().split_at_mut(CHECKSUM_BYTES);
    let mut rest = &mut *body;
    rest.put_slice(MAGIC);
    rest.put_u32_le(VERSION);
    rest.put_u32_le(length as u32);
    for LogRecord { block, offset, data, ends_block } in records {
        rest.put_u64_le(block.blob.0);
        for field in [block.index, *offset, data.len() as u32, if *ends_block { ENDS_BLOCK } else { 0 }] {
            rest.put_u32_le(field);
        }
        rest.put_slice(data);
    }
    rest.fill(0);
    checksum.copy_from_slice(&salted(salt, &body[..length - CHECKSUM_BYTES]).to_le_bytes());
    LogBatch(buffer)
}

fn salted(salt: u64, body: &[u8]) -> u32 {
    crc32c_joined([&salt.to_le_bytes()[..], body])
}

/// Returns the records of every sound batch in a segment. Each page is tried, so a torn batch hides no later one.
pub(crate) fn decode_log(segment: &Bytes, salt: u64) -> Result<Vec<LogRecord>, StoreError> {
    let (mut records, mut start) = (Vec::new(), 0);
    while start + PAGE <= segment.len() {
        let mut header = &segment[start..];
        let (checksum, magic) = (header.get_u32_le(), header.get_u32().to_be_bytes());
        let (version, length) = (header.get_u32_le(), header.get_u32_le() as usize);
        let is_sound = magic == *MAGIC
            && (HEADER_BYTES..=segment.len() - start).contains(&length)
            && salted(salt, &segment[start + CHECKSUM_BYTES..start + length]) == checksum;
        if !is_sound {
            start += PAGE;
            continue;
        }
        if version > VERSION {
            return Err(StoreError::TooNew);
        }
        let mut rest = segment.slice(start + HEADER_BYTES..start + length);
        while rest.len() >= RECORD_HEADER_BYTES {
            let block = BlockId { blob: BlobId(rest.get_u64_le()), index: rest.get_u32_le() };
            let (offset, data_bytes, flags) = (rest.get_u32_le(), rest.get_u32_le() as usize, rest.get_u32_le());
            if data_bytes > rest.len() {
                break;
            }
            records.push(LogRecord { block, offset, data: rest.split_to(data_bytes), ends_block: flags == ENDS_BLOCK });
        }
        start += length.next_multiple_of(PAGE);
    }
    Ok(records)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SALT: u64 = 7;

    fn record(index: u32, length: usize) -> LogRecord {
        let data = (0..length).map(|at| (at % 251) as u8).collect();
        LogRecord { block: BlockId { blob: BlobId(1), index }, offset: 10, data, ends_block: true }
    }

    fn pages(records: &[LogRecord]) -> Vec<u8> {
        encode_log(records.to_vec(), SEGMENT_BYTES, SALT, &BufferPool::default())[0].0.as_ref().to_vec()
    }

    #[test]
    fn a_record_that_is_cut_between_segments_ends_its_block_only_in_its_last_piece() {
        let whole = record(0, 3 * PAGE);
        let batches = encode_log(vec![whole.clone()], PAGE as u32, SALT, &BufferPool::default());
        let decode = |batch: &LogBatch| decode_log(&Bytes::copy_from_slice(batch.0.as_ref()), SALT).unwrap();
        let [first, last] = &batches.iter().flat_map(decode).collect::<Vec<_>>()[..] else { panic!("not two pieces") };
        assert_eq!(batches[0].length(), PAGE as u32);
        assert_eq!((first.offset, first.ends_block), (10, false));
        assert_eq!((last.offset, last.ends_block), (10 + first.data.len() as u32, true));
        assert_eq!([&first.data[..], &last.data].concat(), whole.data);
    }

    #[test]
    fn a_torn_batch_is_skipped_and_another_logs_batch_is_not_read() {
        let kept = [record(1, 100), record(2, 0)];
        let mut segment = [pages(&[record(0, 2 * PAGE)]), pages(&kept)].concat();
        segment[PAGE + 1] ^= 1;
        assert_eq!(decode_log(&segment.clone().into(), SALT).unwrap(), kept);
        assert_eq!(decode_log(&segment.into(), SALT + 1).unwrap(), []);
    }

    #[test]
    fn a_batch_of_a_later_release_is_refused() {
        let mut batch = pages(&[record(0, 0)]);
        batch[8] += 1;
        let checksum = salted(SALT, &batch[CHECKSUM_BYTES..HEADER_BYTES + RECORD_HEADER_BYTES]);
        batch[..CHECKSUM_BYTES].copy_from_slice(&checksum.to_le_bytes());
        assert!(matches!(decode_log(&batch.into(), SALT), Err(StoreError::TooNew)));
    }
}
