//! Reads the runs of samples in one track's part of a fragment.

use std::ops::Range;

use bytes::Buf;

use super::boxes::{children, find, number, optional_words, words};

const BASE_IS_STATED: u32 = 0x1;
const BASE_IS_MOOF: u32 = 0x2_0000;
/// In a sample's flags, marks one that is not a key frame.
const NOT_SYNC: u32 = 0x1_0000;

/// What a fragment's samples have unless it says otherwise: the number of their entry, a duration, a length and flags.
pub(super) type Defaults = [u32; 4];

/// Samples that lie together and are all alike.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub(super) count: u32,
    pub(super) offset: u64,
    /// These describe each sample.
    pub(super) duration_ticks: u32,
    pub(super) bytes: u32,
    pub(super) delay_ticks: i32,
    pub(super) is_key: bool,
    pub(super) description: u32,
}

pub(super) fn track_id(traf: &[u8]) -> Option<u32> {
    words(&mut find(traf, &[b"tfhd"])?).map(|[_flags, id]| id)
}

/// The decode time of the first sample, if the fragment states it.
pub(super) fn decode_time(traf: &[u8]) -> Option<u64> {
    let mut tfdt = find(traf, &[b"tfdt"])?;
    let is_wide = tfdt.try_get_u32().ok()? >> 24 == 1;
    number(&mut tfdt, is_wide)
}

/// Reports the samples of a `traf` box that begin within `fragment`. They follow on from `offset` unless the box says where
/// they lie, and `offset` moves past them. `is_first` says whether the box is the first in its `moof`.
pub(super) fn read_runs(
    (traf, is_first): (&[u8], bool),
    defaults: Defaults,
    fragment: &Range<u64>,
    offset: &mut u64,
    mut report: impl FnMut(Run),
) -> Option<()> {
    let mut tfhd = find(traf, &[b"tfhd"])?;
    let [flags, _id] = words(&mut tfhd)?;
    let base = match flags & BASE_IS_STATED {
        0 if is_first || flags & BASE_IS_MOOF != 0 => fragment.start,
        0 => *offset,
        _ => number(&mut tfhd, true)?,
    };
    let has_stated_base = flags & BASE_IS_STATED != 0;
    let given = optional_words(&mut tfhd, flags, [0x2, 0x8, 0x10, 0x20])?;
    let [description, default_ticks, default_bytes, default_flags] =
        [0, 1, 2, 3].map(|at| given[at].unwrap_or(defaults[at]));
    for (at, mut trun) in children(traf, b"trun").enumerate() {
        let [flags, mut left] = words(&mut trun)?;
        let [data_offset, mut first_flags] = optional_words(&mut trun, flags, [0x1, 0x4])?;
        let data_offset = data_offset.or((at == 0 && has_stated_base).then_some(0));
        // An absolute base is wrong once files have been joined, so a stated offset must lie in this fragment.
        let stated = data_offset.map(|data_offset| base.saturating_add_signed((data_offset as i32).into()));
        *offset = stated.filter(|stated| fragment.contains(stated)).unwrap_or(*offset);
        while left > 0 {
            // A run with no table has only its count, which may be huge, so its samples are taken together.
            let count = if flags & 0xF00 == 0 && first_flags.is_none() { left } else { 1 };
            let [ticks, bytes, own_flags, delay] = optional_words(&mut trun, flags, [0x100, 0x200, 0x400, 0x800])?;
            let is_key = first_flags.take().or(own_flags).unwrap_or(default_flags) & NOT_SYNC == 0;
            let (duration_ticks, bytes) = (ticks.unwrap_or(default_ticks), bytes.unwrap_or(default_bytes));
            if *offset < fragment.end {
                let delay_ticks = delay.unwrap_or(0) as i32;
                report(Run { count, offset: *offset, duration_ticks, bytes, delay_ticks, is_key, description });
                *offset = offset.saturating_add(u64::from(count) * u64::from(bytes));
            }
            left -= count;
        }
    }
    Some(())
}
