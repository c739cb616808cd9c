//! Parsers for the values of the options of `capstan plan` and `capstan simulate`.

use anyhow::{Context, Result, ensure};
use capstan_planner::MAX_STREAMS;
use capstan_proto::{
    names::excerpt,
    units::{parse_bytes, parse_duration},
};

/// Parses a number of streams, regions, titles or the like.
pub(crate) fn count(text: &str) -> Result<u32> {
    let count = text.trim().parse().ok().filter(|count| (1..=MAX_STREAMS).contains(count));
    count.with_context(|| format!("{} is not a whole number from 1 to {MAX_STREAMS}", excerpt(text)))
}

/// Parses a price. Any currency will do, as long as all prices are in the same one.
pub(crate) fn price(text: &str) -> Result<f64> {
    let price = text.trim().parse().ok().filter(|price: &f64| *price > 0.0 && price.is_finite());
    price.with_context(|| format!("{} is not a price above zero, such as 400 or 0.004", excerpt(text)))
}

pub(crate) fn seconds(text: &str) -> Result<f64> {
    let time = parse_duration(text)?;
    ensure!(!time.is_zero(), "the time must be more than zero");
    Ok(time.as_secs_f64())
}

/// Parses a time that may be zero.
pub(crate) fn moment(text: &str) -> Result<f64> {
    Ok(parse_duration(text)?.as_secs_f64())
}

/// Parses a fraction, written as `0.25` or `25%`.
pub(crate) fn fraction(text: &str) -> Result<f64> {
    let (number, scale) = text.trim().strip_suffix('%').map_or((text.trim(), 1.0), |number| (number, 100.0));
    let fraction = number.parse().ok().map(|number: f64| number / scale).filter(|it| (0.0..=1.0).contains(it));
    fraction.with_context(|| format!("{} is not a fraction from 0 to 1, such as 0.25 or 25%", excerpt(text)))
}

/// Parses a number of requests, written as `20000000` or `2e7`.
pub(crate) fn requests(text: &str) -> Result<u64> {
    let count = text.trim().parse().ok().filter(|count: &f64| *count >= 1.0 && count.fract() == 0.0);
    let count = count.with_context(|| format!("{} is not a whole number above zero, such as 2e7", excerpt(text)))?;
    Ok(count as u64)
}

pub(crate) fn bytes(text: &str) -> Result<f64> {
    let bytes = parse_bytes(text)?;
    ensure!(bytes > 0, "the size must be more than zero");
    Ok(bytes as f64)
}
