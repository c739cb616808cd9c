//! Helpers that the planners share: searching over counts, choosing a curve's points, and wording the nearest demand
//! that can be met.

/// The points on a curve.
const POINTS: u32 = 80;

/// Bisects for the greatest of `1..=limit` that fits. Every number below one that fits must fit too.
pub(crate) fn most(limit: u32, fits: impl Fn(u32) -> bool) -> Option<u32> {
    let (mut low, mut high) = (0, limit);
    while low < high {
        let middle = low + (high - low).div_ceil(2);
        if fits(middle) { low = middle } else { high = middle - 1 }
    }
    (low > 0).then_some(low)
}

/// Enough of `1..=limit`, evenly spaced, to draw a curve.
pub(crate) fn spread(limit: u32) -> impl Iterator<Item = u32> + Clone {
    let points = limit.min(POINTS);
    (1..=points).map(move |index| (u64::from(limit) * u64::from(index) / u64::from(points)) as u32)
}

/// Counts from a quarter of `count` to twice it, up to `limit`, for a curve whose points are costly to compute.
pub(crate) fn around(count: u32, limit: u32) -> Vec<u32> {
    let mut counts: Vec<_> =
        (1..=8).map(|quarters| (u64::from(count) * quarters).div_ceil(4).min(limit.into()) as u32).collect();
    counts.dedup();
    counts
}

pub(crate) fn streams(count: u32) -> String {
    format!("{count} stream{}", if count == 1 { "" } else { "s" })
}

/// Words a latency, rounded up so that asking for it succeeds.
pub(crate) fn latency(seconds: f64) -> String {
    format!("a latency of {}s", three_digits(seconds, f64::ceil))
}

pub(crate) fn three_digits(value: f64, round: fn(f64) -> f64) -> String {
    let decimals = (2.0 - value.log10().floor()).clamp(0.0, 9.0);
    let scale = 10f64.powf(decimals);
    format!("{:.*}", decimals as usize, round(value * scale) / scale)
}
