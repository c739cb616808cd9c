//! The stored form of a package's plan, and its limits. `package.proto` describes the fields.

use std::ops::Range;

use bytes::Bytes;
use capstan_proto::v1::{Pieces, StoredPackage};
use miniz_oxide::{deflate::compress_to_vec, inflate::decompress_to_vec_with_limit};

use crate::sample::MAX_TICKS;

pub(crate) const FORMAT: u32 = 1;
pub(crate) const MAX_PLAN_BYTES: usize = 512 << 10;
const MAX_SUBTITLE_BYTES: usize = 640 << 10;
/// What each track of subtitles takes beside its text.
const ENTRY_BYTES: usize = 32;
pub(crate) const MAX_STORED_BYTES: usize = MAX_PLAN_BYTES + MAX_SUBTITLE_BYTES + 64;
/// The most pieces in all of a title's tracks.
pub(crate) const MAX_PIECES: usize = 49_152;
/// The most of a file that is read to make one segment.
pub const MAX_SOURCE_BYTES: u64 = 256 << 20;
pub(crate) const MAX_PIECE_SAMPLES: u32 = 1 << 17;
/// No codec delays a frame by more.
pub(crate) const MAX_REORDER_FRAMES: u32 = 16;
pub(crate) const MAX_SHIFTS: usize = 4096;
const COMPRESSION_LEVEL: u8 = 6;

/// A run of one track's samples, which makes one segment.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Piece {
    /// From when its first frame is shown until its last ends.
    pub(crate) times: Range<i64>,
    pub(crate) step_ticks: u32,
    pub(crate) samples: u32,
    pub(crate) bytes: u64,
    pub(crate) source: Range<u64>,
    pub(crate) state: i64,
    pub(crate) skipped_samples: u32,
}

pub(crate) fn to_columns(pieces: &[Piece]) -> Pieces {
    let (mut columns, mut before) = (Pieces::default(), &Piece::default());
    for piece in pieces {
        columns.gap_ticks.push(piece.times.start - before.times.end);
        columns.duration_ticks.push(piece.times.end.abs_diff(piece.times.start));
        columns.step_ticks.push(piece.step_ticks);
        columns.samples.push(piece.samples);
        columns.size_kib.push(piece.bytes.div_ceil(1024) as u32);
        columns.gap_bytes.push(piece.source.start.wrapping_sub(before.source.end) as i64);
        columns.length_bytes.push(piece.source.end - piece.source.start);
        columns.state_steps.push(piece.state.wrapping_sub(before.state));
        columns.skipped_samples.push(piece.skipped_samples);
        before = piece;
    }
    columns
}

/// Reads the pieces of a file of `size` bytes. Returns `None` if one breaks a limit, or their times do not rise.
pub(crate) fn from_columns(columns: &Pieces, size: u64) -> Option<Vec<Piece>> {
    let mut pieces = Vec::<Piece>::new();
    for (at, &samples) in columns.samples.iter().enumerate() {
        let before = pieces.last().cloned().unwrap_or_default();
        let start = before.times.end.checked_add(*columns.gap_ticks.get(at)?)?;
        let offset = before.source.end.checked_add_signed(*columns.gap_bytes.get(at)?)?;
        let piece = Piece {
            times: start..start.checked_add_unsigned(*columns.duration_ticks.get(at)?)?,
            step_ticks: *columns.step_ticks.get(at)?,
            samples,
            bytes: u64::from(*columns.size_kib.get(at)?) * 1024,
            source: offset..offset.checked_add(*columns.length_bytes.get(at)?)?,
            state: before.state.wrapping_add(*columns.state_steps.get(at)?),
            skipped_samples: *columns.skipped_samples.get(at)?,
        };
        let is_valid = at < MAX_PIECES
            && (if at == 0 { start >= 0 } else { start > before.times.start })
            && (start + 1..MAX_TICKS).contains(&piece.times.end)
            && (1..=MAX_PIECE_SAMPLES).contains(&samples)
            && piece.skipped_samples <= 2 * MAX_PIECE_SAMPLES
            && piece.source.end <= size
            && piece.source.end - offset <= MAX_SOURCE_BYTES;
        pieces.push(is_valid.then_some(piece)?);
    }
    Some(pieces)
}

pub(crate) fn compress(bytes: &[u8]) -> Bytes {
    compress_to_vec(bytes, COMPRESSION_LEVEL).into()
}

pub(crate) fn decompress(bytes: &[u8], most_bytes: usize) -> Option<Vec<u8>> {
    decompress_to_vec_with_limit(bytes, most_bytes).ok()
}

/// Whether a package is small enough to store.
pub(crate) fn fits(package: &StoredPackage) -> bool {
    let subtitle_bytes: usize = package.subtitles.values().map(|text| text.len() + ENTRY_BYTES).sum();
    package.plan.len() <= MAX_PLAN_BYTES && subtitle_bytes <= MAX_SUBTITLE_BYTES
}

/// The package with as many of its subtitles as can be stored.
pub(crate) fn cut_to_size(package: &StoredPackage) -> StoredPackage {
    let (mut package, mut room) = (package.clone(), MAX_SUBTITLE_BYTES);
    package.subtitles.retain(|_, text| room.checked_sub(text.len() + ENTRY_BYTES).map(|left| room = left).is_some());
    package
}
