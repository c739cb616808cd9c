//! The list of a recording's segments, which its writer stores in batches as it goes.
//!
//! Marks only save a gateway from reading the recording. Where a batch is missing, damaged or of another format, the gateway
//! finds the same segments in the bytes.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use super::{
    segmenter::{Segment, Segmenter},
    walker::{SIGNATURE_BYTES, is_transport_stream},
};

/// Raise it with any change to where segments are cut.
const FORMAT: u32 = 1;
/// A batch takes no more segments once it is this long.
const FULL_BYTES: usize = 60 << 10;

#[derive(Message)]
struct Batch {
    #[prost(uint32, tag = "1")]
    format: u32,
    /// Where the segment before the first ends.
    #[prost(uint64, tag = "2")]
    previous_end: u64,
    #[prost(message, repeated, tag = "3")]
    marks: Vec<Mark>,
}

#[derive(Message)]
struct Mark {
    /// The bytes between the segment before and this one.
    #[prost(uint64, tag = "1")]
    skipped_bytes: u64,
    #[prost(uint64, tag = "2")]
    bytes: u64,
    #[prost(uint32, tag = "3")]
    duration_ms: u32,
    #[prost(bool, tag = "4")]
    is_after_break: bool,
    /// Absent if they are the same as those of the mark before.
    #[prost(bytes = "bytes", optional, tag = "5")]
    tables: Option<Bytes>,
}

/// Lists the segments of a recording as its bytes are written.
pub struct Marker {
    /// It is `None` once the feed has proved not to be a transport stream.
    segmenter: Option<Segmenter>,
    head: Vec<u8>,
    batch: Batch,
    batch_bytes: usize,
    tables: Bytes,
}

impl Marker {
    /// A marker whose first byte is at `offset` in the recording.
    pub fn at(offset: u64) -> Self {
        let (head, batch, batch_bytes, tables) = Default::default();
        Self { segmenter: Some(Segmenter::at(offset)), head, batch, batch_bytes, tables }
    }

    /// Takes the next bytes.
    pub fn push(&mut self, bytes: &[u8]) {
        if self.head.len() < SIGNATURE_BYTES {
            self.head.extend(bytes.iter().take(SIGNATURE_BYTES - self.head.len()));
            self.segmenter.take_if(|_| self.head.len() == SIGNATURE_BYTES && !is_transport_stream(&self.head));
        }
        for segment in self.segmenter.as_mut().map(|it| it.push(bytes)).unwrap_or_default() {
            if self.batch_bytes < FULL_BYTES {
                self.add(segment);
            }
        }
    }

    fn add(&mut self, Segment { range, tables, duration, previous_end, is_after_break }: Segment) {
        if self.batch.marks.is_empty() {
            (self.batch.format, self.batch.previous_end) = (FORMAT, previous_end);
        }
        let mark = Mark {
            skipped_bytes: range.start - previous_end,
            bytes: range.end - range.start,
            duration_ms: duration.as_millis().try_into().unwrap_or(u32::MAX),
            is_after_break,
            tables: (std::mem::replace(&mut self.tables, tables.clone()) != tables).then_some(tables),
        };
        self.batch_bytes += prost::encoding::message::encoded_len(3, &mark);
        self.batch.marks.push(mark);
    }

    /// The segments that have been completed since the last call, in under 64 KiB. It is empty if there are none.
    pub fn take(&mut self) -> Bytes {
        (self.batch_bytes, self.tables) = Default::default();
        std::mem::take(&mut self.batch).encode_to_vec().into()
    }
}

/// The segments in a batch from [`Marker::take`], as far as it can be read.
pub fn read_marks(bytes: Bytes) -> Vec<Segment> {
    let Some(batch) = Batch::decode(bytes).ok().filter(|batch| batch.format == FORMAT) else { return Vec::new() };
    let (mut end, mut tables) = (batch.previous_end, Bytes::new());
    let segment = |mark: Mark| {
        let (previous_end, start) = (end, end.checked_add(mark.skipped_bytes)?);
        end = start.checked_add(mark.bytes).filter(|&end| end > start)?;
        tables = mark.tables.unwrap_or_else(|| tables.clone());
        let (duration, is_after_break) = (Duration::from_millis(mark.duration_ms.into()), mark.is_after_break);
        Some(Segment { range: start..end, tables: tables.clone(), duration, previous_end, is_after_break })
    };
    batch.marks.into_iter().map_while(segment).collect()
}
