//! The values that the planners' options take.

use anyhow::{Context, Result, ensure};
use capstan_planner::MAX_STREAMS;
use capstan_proto::{
    names::excerpt,
    units::{parse_bytes, parse_duration},
};

/// A number of streams, regions, titles or the like.
pub(crate) fn count(text: &str) -> Result<u32> {
    let count = text.trim().parse().ok().filter(|count| (1..=MAX_STREAMS).contains(count));
    count.with_context(|| format!("{} is not a whole number from 1 to {MAX_STREAMS}", excerpt(text)))
}

/// In any currency, as long as all prices are in the same.
pub(crate) fn price(text: &str) -> Result<f64> {
    let price = text.trim().parse().ok().filter(|price: &f64| *price > 0.0 && price.is_finite());
    price.with_context(|| format!("{} is not a price above zero, such as 400 or 0.004", excerpt(text)))
}

pub(crate) fn seconds(text: &str) -> Result<f64> {
    let time = parse_duration(text)?;
    ensure!(!time.is_zero(), "the time must be more than zero");
    Ok(time.as_secs_f64())
}

pub(crate) fn bytes(text: &str) -> Result<f64> {
    let bytes = parse_bytes(text)?;
    ensure!(bytes > 0, "the size must be more than zero");
    Ok(bytes as f64)
}
