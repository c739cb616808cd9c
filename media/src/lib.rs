//! How long a video or audio file plays, and at what bit rate.

mod audio;
#[cfg(test)]
mod fuzz;
mod matroska;
mod mp4;
mod mpeg_ts;
mod source;
#[cfg(test)]
mod tests;
mod timeline;

use std::io::{Read, Seek};

use capstan_proto::{limits::MAX_BITS_PER_SECOND, v1::MediaRate};

use self::{source::Source, timeline::Timing};

/// Durations outside this range come from a still picture or from damage.
const PLAUSIBLE_SECONDS: std::ops::Range<f64> = 0.05..366.0 * 24.0 * 3600.0;

/// How fast `source` plays, or `None` if it is not media or is damaged.
///
/// Blocks, for a bounded amount of reading. Reads in the middle of `source` may fail; the answer
/// then rests on its two ends.
pub fn probe(source: &mut (impl Read + Seek + Send), size: u64) -> Option<MediaRate> {
    let mut source = Source::new(source, size);
    let head = source.read_up_to(0, mpeg_ts::SIGNATURE_BYTES)?;
    let Timing { duration_seconds, timeline } = if mp4::begins(&head) {
        mp4::timing(&mut source)
    } else if matroska::begins(&head) {
        matroska::timing(&mut source)
    } else if let Some(framing) = mpeg_ts::Framing::detect(&head) {
        mpeg_ts::timing(&mut source, framing)
    } else {
        audio::timing(source)
    }?;
    let mean = (size as f64 * 8.0 / duration_seconds).round() as u64;
    let is_plausible = PLAUSIBLE_SECONDS.contains(&duration_seconds) && (1..=MAX_BITS_PER_SECOND).contains(&mean);
    is_plausible.then(|| MediaRate {
        mean_bits_per_second: mean,
        peak_bits_per_second: timeline.peak_bits_per_second().clamp(mean, MAX_BITS_PER_SECOND),
        duration_ms: (duration_seconds * 1000.0).round() as u64,
    })
}
