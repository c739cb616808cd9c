//! The format of a block on disk. Each 64 KiB chunk is followed by a checksum, its *trailer*, and the two make a
//! *frame*, so that part of a block can be checked without reading the rest. The last frame is padded to a page.

use std::ops::Range;

use bytes::Bytes;
use capstan_proto::{
    checksum::{crc32c, crc32c_append, crc32c_joined},
    ids::BlockId,
    limits::{CHUNK_BYTES, PIECE_BYTES},
};

use super::{BufferPool, StoreError, buffer::Buffer, geometry::PAGE};

pub(super) const CHUNK: usize = CHUNK_BYTES as usize;
pub(super) const TRAILER: usize = size_of::<u32>();
pub(super) const FRAME: usize = CHUNK + TRAILER;

const fn framed_bytes(length: usize) -> usize {
    length + length.div_ceil(CHUNK) * TRAILER
}

/// Returns the bytes that a block of `length` bytes takes on disk.
pub(crate) const fn stored_bytes(length: u32) -> u32 {
    framed_bytes(length as usize).next_multiple_of(PAGE) as u32
}

/// Makes a chunk's trailer. It is salted with the block and the chunk's number, so stale or misplaced frames fail.
pub(super) fn trailer(block: BlockId, block_checksum: u32, number: usize, chunk_checksum: u32) -> [u8; TRAILER] {
    let [index, number, block_checksum] = [block.index, number as u32, block_checksum].map(u32::to_le_bytes);
    let salt = crc32c_joined([&block.blob.0.to_le_bytes()[..], &index, &number, &block_checksum]);
    (chunk_checksum ^ salt).to_le_bytes()
}

/// A block being received, laid out for writing.
pub(crate) struct Frames {
    buffer: Buffer,
    length: usize,
    filled: usize,
}

impl Frames {
    pub(crate) fn new(pool: &BufferPool, length: u32) -> Self {
        Self { buffer: pool.take(stored_bytes(length) as usize), length: length as usize, filled: 0 }
    }

    pub(crate) fn missing_bytes(&self) -> usize {
        self.length - self.filled
    }

    pub(crate) fn append(&mut self, mut data: &[u8]) {
        assert!(data.len() <= self.missing_bytes());
        while !data.is_empty() {
            let (number, within) = (self.filled / CHUNK, self.filled % CHUNK);
            let (part, rest) = data.split_at(data.len().min(CHUNK - within));
            self.buffer.as_mut()[number * FRAME + within..][..part.len()].copy_from_slice(part);
            self.filled += part.len();
            data = rest;
        }
    }

    /// Fills in the trailers and checks the block's checksum, so that no unchecked byte gets a valid trailer on disk.
    pub(crate) fn seal(mut self, block: BlockId, checksum: u32) -> Result<Sealed, StoreError> {
        assert_eq!(self.missing_bytes(), 0);
        let (frames, padding) = self.buffer.as_mut().split_at_mut(framed_bytes(self.length));
        padding.fill(0);
        let mut joined = 0;
        for (number, frame) in frames.chunks_mut(FRAME).enumerate() {
            let (chunk, end) = frame.split_at_mut(frame.len() - TRAILER);
            let chunk_checksum = crc32c(chunk);
            end.copy_from_slice(&trailer(block, checksum, number, chunk_checksum));
            joined = crc32c_append(joined, chunk_checksum, chunk.len() as u64);
        }
        if joined != checksum {
            return Err(StoreError::DamagedInTransit(block));
        }
        Ok(Sealed { buffer: self.buffer, checksum })
    }
}

/// A block that is ready to be written.
pub(crate) struct Sealed {
    pub(super) buffer: Buffer,
    pub(super) checksum: u32,
}

impl Sealed {
    /// Frees the buffer, and returns the block's checksum.
    pub(crate) fn into_checksum(self) -> u32 {
        self.checksum
    }
}

/// Returns the offsets, within a stored block, of the pages that hold the frames which `range` touches.
pub(super) fn pages_of(length: u32, range: &Range<u32>) -> Range<usize> {
    let start = range.start as usize / CHUNK * FRAME;
    let end = framed_bytes((range.end as usize).next_multiple_of(CHUNK).min(length as usize));
    start / PAGE * PAGE..end.next_multiple_of(PAGE)
}

/// A range of a block that has passed its checksums.
pub(crate) struct Checked {
    /// A slice of each chunk that the range touches.
    pub(crate) chunks: Vec<Bytes>,
    /// The checksum of each slice that is a whole chunk.
    checksums: Vec<Option<u32>>,
}

impl Checked {
    /// Groups the chunks into messages, each with its checksum. Whole chunks are not summed a second time.
    pub(crate) fn pieces(&self) -> impl Iterator<Item = (Vec<Bytes>, u32)> {
        let count = (PIECE_BYTES / CHUNK_BYTES) as usize;
        let append = |joined, (chunk, known): (&Bytes, &Option<u32>)| {
            crc32c_append(joined, known.unwrap_or_else(|| crc32c(chunk)), chunk.len() as u64)
        };
        let pieces = self.chunks.chunks(count).zip(self.checksums.chunks(count));
        pieces.map(move |(chunks, checksums)| (chunks.to_vec(), chunks.iter().zip(checksums).fold(0, append)))
    }
}

/// Checks the frames in `pages`, as given by `pages_of`, and returns `range`.
pub(super) fn unpack(
    block: BlockId,
    length: u32,
    checksum: u32,
    range: &Range<u32>,
    pages: &Bytes,
) -> Result<Checked, StoreError> {
    let skipped = pages_of(length, range).start;
    let (start, end) = (range.start as usize, range.end as usize);
    let slice = |number: usize| {
        let (first, at) = (number * CHUNK, number * FRAME - skipped);
        let (chunk, rest) = pages[at..].split_at(CHUNK.min(length as usize - first));
        let chunk_checksum = crc32c(chunk);
        if rest[..TRAILER] != trailer(block, checksum, number, chunk_checksum) {
            return Err(StoreError::Damaged(block));
        }
        let wanted = &chunk[start.saturating_sub(first)..chunk.len().min(end - first)];
        Ok((pages.slice_ref(wanted), (wanted.len() == chunk.len()).then_some(chunk_checksum)))
    };
    let (chunks, checksums) = (start / CHUNK..end.div_ceil(CHUNK)).map(slice).collect::<Result<_, _>>()?;
    Ok(Checked { chunks, checksums })
}
