//! Chooses between the rate that an object has and the rate in its index.

use capstan_proto::v1::{MediaRate, RateSource};

use crate::Index;

/// The rate of `size` bytes that play at a steady `bits_per_second`.
pub fn constant_rate(bits_per_second: u64, size: u64) -> MediaRate {
    let duration_ms = (size as f64 * 8e3 / bits_per_second as f64) as u64;
    MediaRate { mean_bits_per_second: bits_per_second, peak_bits_per_second: bits_per_second, duration_ms }
}

/// Whether an object whose rate has this source still needs a pass over all its bytes.
pub fn needs_index(source: RateSource) -> bool {
    matches!(source, RateSource::Unspecified | RateSource::Estimated)
}

/// The rate that an object of `size` bytes should have once it has been indexed, and that rate's source. `known` is the
/// rate that it had before, and `index` is `None` if it is not media.
pub fn choose_rate(
    known: Option<MediaRate>,
    source: RateSource,
    size: u64,
    index: Option<&Index>,
) -> (Option<MediaRate>, RateSource) {
    let measured = index.map(Index::rate);
    let is_kept = known.is_some_and(|known| match (source, measured) {
        (RateSource::Given, _) | (_, None) => true,
        // Earlier releases did not record who chose a rate. A steady one may be the uploader's, so it is never lowered.
        (RateSource::Unspecified, Some(measured)) => {
            let steady = constant_rate(known.peak_bits_per_second, size);
            known.mean_bits_per_second == known.peak_bits_per_second
                && known.duration_ms.abs_diff(steady.duration_ms) <= 1
                && known.peak_bits_per_second > measured.peak_bits_per_second
        }
        _ => false,
    });
    if is_kept {
        return (known, RateSource::Given);
    }
    (measured, if index.is_some_and(Index::is_estimate) { RateSource::Estimated } else { RateSource::Measured })
}

#[cfg(test)]
mod tests {
    use RateSource::*;

    use super::*;
    use crate::Indexer;

    #[test]
    fn a_rate_that_may_have_been_given_is_never_lowered() {
        let (film, mut indexer) = (include_bytes!("fixtures/film.mkv"), Indexer::new());
        indexer.push(film[..].into());
        let (index, size) = (indexer.finish().unwrap(), film.len() as u64);
        let choose = |known, source| choose_rate(Some(known), source, size, Some(&index));
        let (low, high, measured) = (constant_rate(1000, size), constant_rate(1_000_000, size), Some(index.rate()));
        assert_eq!(choose(low, Given), (Some(low), Given));
        assert_eq!(choose(high, Unspecified), (Some(high), Given));
        let varying = MediaRate { mean_bits_per_second: 1000, ..high };
        for (known, source) in [(low, Unspecified), (varying, Unspecified), (high, Estimated)] {
            assert_eq!(choose(known, source), (measured, Measured));
        }
        assert_eq!(choose_rate(Some(low), Unspecified, size, None), (Some(low), Given));
        assert_eq!(choose_rate(None, Unspecified, size, None), (None, Measured));
    }
}
