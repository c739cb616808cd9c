//! One track of an MP4: its sample tables, and its runs of samples in fragments.
//!
//! The tables are walked where they lie. Expanding them to a record for each sample would let a damaged count ask for
//! gigabytes.

use std::ops::Range;

use super::{
    boxes::{find, number, rows, words},
    fragment::{Defaults, Run, decode_time, read_runs},
};
use crate::{builder::Builder, fields::bits};

/// A decode time that jumps by more than this belongs to another recording, which was joined on.
pub(super) const MAX_GAP_SECONDS: f64 = 60.0;

#[derive(Default)]
pub(super) struct Track {
    pub(super) id: u32,
    pub(super) ticks_per_second: f64,
    pub(super) defaults: Defaults,
    /// The playing time of the samples so far.
    pub(super) ticks: u64,
    /// The decode time that the next fragment should state.
    pub(super) expected_tick: Option<u64>,
}

impl Track {
    pub(super) fn seconds(&self) -> f64 {
        self.ticks as f64 / self.ticks_per_second
    }

    /// Reports samples that lie together at `offset`, and moves that past them.
    fn add(&mut self, out: &mut Builder, offset: &mut u64, ticks: u64, bytes: u64, key_offset: Option<u64>) {
        let (from_seconds, start) = (self.seconds(), *offset);
        (self.ticks, *offset) = (self.ticks.saturating_add(ticks), start.saturating_add(bytes));
        out.span(from_seconds..self.seconds(), start..*offset);
        if let Some(key_offset) = key_offset {
            out.key_frame(self.id.into(), from_seconds, key_offset);
        }
    }

    /// Reports the samples in a `stbl` box, as far as they lie within a file of `size` bytes.
    pub(super) fn read_tables(&mut self, stbl: &[u8], size: u64, out: &mut Builder) -> Option<()> {
        let (common_bytes, mut sizes) = sample_sizes(stbl)?;
        let mut key_numbers = find(stbl, &[b"stss"]).map(|stss| rows(stss).map(|[key]| u64::from(key)).peekable());
        let mut time_runs = rows(find(stbl, &[b"stts"])?);
        let mut chunk_runs = rows::<3>(find(stbl, &[b"stsc"])?).peekable();
        let wide_offsets = find(stbl, &[b"co64"]);
        let mut offsets = wide_offsets.or(find(stbl, &[b"stco"]))?.get(8..)?;
        let (mut chunk_samples, mut run_samples, mut each_ticks, mut sample_number) = (0, 0, 0, 1_u64);
        for chunk in 1.. {
            let mut offset = number(&mut offsets, wide_offsets.is_some())?;
            while let Some([_, samples, _]) = chunk_runs.next_if(|&[first_chunk, ..]| first_chunk <= chunk) {
                chunk_samples = samples;
            }
            let mut left = chunk_samples;
            while left > 0 && offset < size {
                while run_samples == 0 {
                    [run_samples, each_ticks] = time_runs.next()?;
                }
                // Samples of one size are taken together, since uncompressed sound has thousands to the second.
                let (count, each_bytes) =
                    if common_bytes > 0 { (left.min(run_samples), common_bytes.into()) } else { (1, sizes.next()?) };
                let is_key = key_numbers.as_mut().is_none_or(|keys| {
                    while keys.next_if(|&key| key < sample_number).is_some() {}
                    keys.peek() == Some(&sample_number)
                });
                let (ticks, bytes) = (u64::from(count) * u64::from(each_ticks), u64::from(count) * each_bytes);
                let key_offset = is_key.then_some(offset);
                self.add(out, &mut offset, ticks, bytes, key_offset);
                (left, run_samples, sample_number) =
                    (left - count, run_samples - count, sample_number + u64::from(count));
            }
        }
        Some(())
    }

    /// Reports the samples of a `traf` box. See [`read_runs`] for the arguments.
    pub(super) fn read_fragment(
        &mut self,
        traf: (&[u8], bool),
        fragment: &Range<u64>,
        offset: &mut u64,
        out: &mut Builder,
    ) {
        let stated_tick = decode_time(traf.0);
        let gap = stated_tick.zip(self.expected_tick).and_then(|(stated, expected)| stated.checked_sub(expected));
        let gap = gap.filter(|&gap| gap as f64 <= MAX_GAP_SECONDS * self.ticks_per_second).unwrap_or(0);
        self.ticks = self.ticks.saturating_add(gap);
        let (first_tick, mut is_first) = (self.ticks, true);
        read_runs(
            traf,
            self.defaults,
            fragment,
            offset,
            |Run { count, mut offset, duration_ticks, bytes, is_key, .. }| {
                // A demuxer can start only at a `moof` box, so a key frame further inside is of no use.
                let key_offset = (std::mem::take(&mut is_first) && is_key).then_some(fragment.start);
                let [ticks, bytes] = [duration_ticks, bytes].map(|each| u64::from(count) * u64::from(each));
                self.add(out, &mut offset, ticks, bytes, key_offset);
            },
        );
        self.expected_tick = stated_tick.map(|stated| stated.saturating_add(self.ticks - first_tick));
    }
}

/// The length that all samples share, or else 0 and the length of each, from `stsz` or from the compact `stz2`.
fn sample_sizes(stbl: &[u8]) -> Option<(u32, impl Iterator<Item = u64>)> {
    let compact = find(stbl, &[b"stz2"]);
    let mut table = compact.or(find(stbl, &[b"stsz"]))?;
    let [_flags, second, count] = words(&mut table)?;
    let (common_bytes, each_bits) = if compact.is_some() { (0, second as usize & 0xFF) } else { (second, 32) };
    let sizes = (0..count as usize).map_while(move |sample| bits(table, sample * each_bits, each_bits));
    [4, 8, 16, 32].contains(&each_bits).then_some((common_bytes, sizes))
}
