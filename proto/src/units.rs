//! Quantities as people type them: `8Mbps`, `4MiB`, `2s`. A bare number is refused, not guessed.

use std::{fmt, str::FromStr, time::Duration};

use bytesize::ByteSize;

use crate::{limits::MAX_BITS_PER_SECOND, names::excerpt};

/// Text that is not the quantity that was wanted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text} is not {wanted}")]
pub struct UnitError {
    text: String,
    wanted: &'static str,
}

fn refuse(text: &str, wanted: &'static str) -> UnitError {
    UnitError { text: excerpt(text), wanted }
}

/// A rate of play or of a network link. Parses from and prints as text such as `8Mbps`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BitRate(u64);

impl BitRate {
    /// A rate of so many bits a second.
    pub const fn from_bits_per_second(bits: u64) -> Self {
        Self(bits)
    }

    /// The rate in bits a second.
    pub const fn bits_per_second(self) -> u64 {
        self.0
    }

    /// The rate in bytes a second.
    pub fn bytes_per_second(self) -> f64 {
        self.0 as f64 / 8.0
    }
}

impl FromStr for BitRate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        // `MBps` and `MB/s` mean bytes, so the case of the b matters.
        let quantity = ["bps", "b/s", "bit/s"].iter().find_map(|unit| text.trim().strip_suffix(unit));
        quantity
            .and_then(|quantity| format!("{quantity}B").parse::<ByteSize>().ok())
            .map(|bits| bits.as_u64())
            .filter(|bits| (1..=MAX_BITS_PER_SECOND).contains(bits))
            .map(Self)
            .ok_or_else(|| refuse(text, "a bit rate from 1bps to 100Gbps, such as 320kbps or 8Mbps"))
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = self.0 as f64;
        let prefixes = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
        let (scale, prefix) = prefixes.into_iter().find(|(scale, _)| bits >= *scale).unwrap_or((1.0, ""));
        f.pad(&format!("{}{prefix}bps", (bits / scale * 100.0).round() / 100.0))
    }
}

/// Reads a size such as `4MiB` or `2TB`.
pub fn parse_bytes(text: &str) -> Result<u64, UnitError> {
    let has_unit = text.trim().ends_with(|c: char| c.is_ascii_alphabetic());
    let bytes = text.trim().parse::<ByteSize>().ok().map(|size| size.as_u64());
    bytes
        .filter(|&bytes| has_unit && bytes < u64::MAX)
        .ok_or_else(|| refuse(text, "a size with a unit, such as 4MiB or 2TB"))
}

/// Prints a size in binary units.
pub fn format_bytes(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// Reads a time such as `90s`, `1.5s` or `1h30m`.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
    humantime::parse_duration(text.trim())
        .ok()
        .filter(|&time| time < CENTURY)
        .ok_or_else(|| refuse(text, "a time with a unit, such as 90s or 1h30m"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bit_rates_need_a_unit_of_bits() {
        for (text, bits) in [("8Mbps", 8_000_000), ("1.5 Mb/s", 1_500_000), ("320kbit/s", 320_000), ("9bps", 9)] {
            assert_eq!(text.parse(), Ok(BitRate(bits)), "{text}");
        }
        for bad in ["8", "8M", "8MB/s", "8MBps", "0Mbps", "-1Mbps", "Mbps", "999Tbps", "NaNbps"] {
            assert!(bad.parse::<BitRate>().is_err(), "{bad}");
        }
        assert_eq!(BitRate(8_000_000).to_string(), "8Mbps");
        assert_eq!(BitRate(1_234_567).to_string(), "1.23Mbps");
    }

    #[test]
    fn sizes_and_times_need_a_unit() {
        assert_eq!(parse_bytes("4MiB"), Ok(4 << 20));
        assert_eq!(parse_bytes("1.5 GB"), Ok(1_500_000_000));
        assert_eq!(parse_duration("1m30s"), Ok(Duration::from_secs(90)));
        for bad in ["4", "", "-4MiB", "4 parsecs", "99999999999999999999TB"] {
            assert!(parse_bytes(bad).is_err(), "{bad}");
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }
}
