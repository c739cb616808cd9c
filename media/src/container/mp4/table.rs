//! Walks a track's sample tables one sample at a time, from the start or from a saved place.

use bytes::Bytes;

use super::boxes::{Kind, find};
use crate::fields::{big_endian, bits};

/// One sample, as the tables or a fragment give it.
#[derive(Clone, Copy)]
pub(super) struct Row {
    /// When it is shown, before any edit.
    pub(super) time: i64,
    pub(super) duration_ticks: u32,
    pub(super) is_key: bool,
    pub(super) offset: u64,
    pub(super) bytes: u32,
    /// The number of its sample entry, from 1.
    pub(super) description: u32,
}

/// The rows of each table, as slices of the `moov` box.
#[derive(Default)]
pub(super) struct Table {
    pub(super) count: u32,
    /// The size that all samples share, or else 0.
    common_bytes: u32,
    size_bits: usize,
    sizes: Bytes,
    durations: Bytes,
    delays: Bytes,
    /// `None` if every sample is a key frame.
    keys: Option<Bytes>,
    chunk_runs: Bytes,
    offset_bytes: usize,
    chunk_offsets: Bytes,
}

/// How far each table has been read.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    /// The next sample's number, from 0.
    pub(super) number: u32,
    pub(super) decode_time: i64,
    duration: Run,
    delay: Run,
    key_row: usize,
    chunk_row: usize,
    /// How many chunks have been begun, and the samples in each of the present run and left in the last.
    chunks: u32,
    chunk_samples: u32,
    left_in_chunk: u32,
    description: u32,
    offset: u64,
}

/// A place in a table whose rows each give a value to a number of samples.
#[derive(Clone, Copy, Default)]
struct Run {
    next_row: usize,
    left: u32,
    value: u32,
}

impl Run {
    fn next(&mut self, table: &[u8]) -> Option<u32> {
        while self.left == 0 {
            [self.left, self.value] = row(table, self.next_row)?;
            self.next_row += 1;
        }
        self.left -= 1;
        Some(self.value)
    }
}

fn row<const N: usize>(table: &[u8], number: usize) -> Option<[u32; N]> {
    let words = table.get(4 * N * number..4 * N * (number + 1))?.as_chunks().0;
    Some(std::array::from_fn(|at| u32::from_be_bytes(words[at])))
}

impl Table {
    /// `stbl` must lie within `moov`.
    pub(super) fn new(moov: &Bytes, stbl: &[u8]) -> Option<Self> {
        let rows = |kind: &Kind, row_bytes: usize| {
            let table = find(stbl, &[kind])?;
            let (count, rows) = (big_endian(table, 4, 4)? as usize, &table[8..]);
            Some(moov.slice_ref(&rows[..rows.len().min(count * row_bytes)]))
        };
        let compact = find(stbl, &[b"stz2"]);
        let sizes = compact.or(find(stbl, &[b"stsz"]))?;
        let [_flags, second, count] = row(sizes, 0)?;
        let (common_bytes, size_bits) = if compact.is_some() { (0, second as usize & 0xFF) } else { (second, 32) };
        let wide_offsets = rows(b"co64", 8);
        [4, 8, 16, 32].contains(&size_bits).then_some(Self {
            count,
            common_bytes,
            size_bits,
            sizes: moov.slice_ref(&sizes[12..]),
            durations: rows(b"stts", 8)?,
            delays: rows(b"ctts", 8).unwrap_or_default(),
            keys: rows(b"stss", 4),
            chunk_runs: rows(b"stsc", 12)?,
            offset_bytes: if wide_offsets.is_some() { 8 } else { 4 },
            chunk_offsets: wide_offsets.or_else(|| rows(b"stco", 4))?,
        })
    }

    /// The sample at `place`, which moves on to the next. Returns `None` once any table has ended.
    pub(super) fn next(&self, place: &mut Place) -> Option<Row> {
        let number = Some(place.number).filter(|&number| number < self.count)?;
        while place.left_in_chunk == 0 {
            place.offset =
                big_endian(&self.chunk_offsets, place.chunks as usize * self.offset_bytes, self.offset_bytes)?;
            place.chunks += 1;
            while let Some([_, samples, description]) =
                row::<3>(&self.chunk_runs, place.chunk_row).filter(|&[first_chunk, ..]| first_chunk <= place.chunks)
            {
                (place.chunk_samples, place.description, place.chunk_row) = (samples, description, place.chunk_row + 1);
            }
            place.left_in_chunk = place.chunk_samples;
        }
        let bytes = match (self.common_bytes, self.size_bits) {
            (0, 32) => row::<1>(&self.sizes, number as usize)?[0],
            (0, size_bits) => bits(&self.sizes, number as usize * size_bits, size_bits)? as u32,
            (common_bytes, _) => common_bytes,
        };
        let is_key = self.keys.as_ref().is_none_or(|keys| {
            while row::<1>(keys, place.key_row).is_some_and(|[key]| key <= number) {
                place.key_row += 1;
            }
            row::<1>(keys, place.key_row).map_or(keys.is_empty() && number == 0, |[key]| key == number + 1)
        });
        // Some writers step back by writing a negative duration.
        let duration_ticks = (place.duration.next(&self.durations)? as i32).max(0) as u32;
        let (decode_time, offset) = (place.decode_time, place.offset);
        let time = decode_time + i64::from(place.delay.next(&self.delays).unwrap_or(0) as i32);
        (place.number, place.left_in_chunk) = (number + 1, place.left_in_chunk - 1);
        (place.decode_time, place.offset) =
            (decode_time + i64::from(duration_ticks), offset.saturating_add(bytes.into()));
        Some(Row { time, duration_ticks, is_key, offset, bytes, description: place.description })
    }
}
