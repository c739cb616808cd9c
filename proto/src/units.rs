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
        // ffmpeg writes `8000k` and `8M`.
        let is_bare_prefix = text.trim().ends_with(['k', 'K', 'm', 'M', 'g', 'G']);
        stated_bits(text)
            .or_else(|| scaled(text.trim()).filter(|_| is_bare_prefix))
            .filter(|bits| (1..=MAX_BITS_PER_SECOND).contains(bits))
            .map(Self)
            .ok_or_else(|| refuse(text, "a bit rate from 1bps to 100Gbps, such as 320kbps or 8Mbps"))
    }
}

/// Parses a number that may have a prefix such as `k` or `Mi`.
fn scaled(quantity: &str) -> Option<u64> {
    format!("{quantity}B").parse::<ByteSize>().ok().map(|size| size.as_u64())
}

/// Parses a rate in bits a second, or returns `None` if its unit does not say that they are bits.
fn stated_bits(text: &str) -> Option<u64> {
    // `MBps` and `MB/s` mean bytes, so the case of a lone b matters.
    let (text, lowered) = (text.trim(), text.trim().to_ascii_lowercase());
    let abbreviated = ["bps", "b/s", "b/sec"].iter().find_map(|unit| text.strip_suffix(unit));
    let spelt_out = ["bit/s", "bits/s", "bit/sec", "bits/sec", "bit", "bits"];
    scaled(abbreviated.or_else(|| spelt_out.iter().find_map(|unit| lowered.strip_suffix(unit)))?)
}

/// Reads bytes a second from `150MB/s`, or from a rate that says it is in bits. `150M` could be either, and is refused.
pub fn parse_speed(text: &str) -> Result<f64, UnitError> {
    let in_bits = stated_bits(text).filter(|&bits| bits <= MAX_BITS_PER_SECOND).map(|bits| bits as f64 / 8.0);
    let in_bytes = || scaled(["B/s", "B/sec", "Bps"].iter().find_map(|unit| text.trim().strip_suffix(unit))?);
    in_bits
        .or_else(|| in_bytes().filter(|&bytes| bytes < u64::MAX).map(|bytes| bytes as f64))
        .filter(|&bytes| bytes >= 1.0)
        .ok_or_else(|| refuse(text, "a speed, such as 150MB/s"))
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

/// Reads a time such as `90s`, `1.5s`, `1h30m` or `1H`, or as a player shows it: `0:30` or `1:02:03.5`.
pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
    let with_units = clock_in_units(text.trim()).unwrap_or_else(|| units_in_lower_case(text.trim()));
    humantime::parse_duration(&with_units)
        .ok()
        .filter(|&time| time < CENTURY)
        .ok_or_else(|| refuse(text, "a time with a unit, such as 90s, 1h30m or 1:30:00"))
}

/// Rewrites `1:02:03.5` as `1h02m03.5s`.
fn clock_in_units(text: &str) -> Option<String> {
    let is_number = |field: &str| !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_digit());
    let is_under_sixty = |field: &str| is_number(field) && field.len() == 2 && field < "60";
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let (hours, minutes, seconds) = match whole.split(':').collect::<Vec<_>>()[..] {
        [minutes, seconds] => ("0", minutes, seconds),
        [hours, minutes, seconds] if is_under_sixty(minutes) => (hours, minutes, seconds),
        _ => return None,
    };
    ([hours, minutes, fraction].into_iter().all(is_number) && is_under_sixty(seconds))
        .then(|| format!("{hours}h{minutes}m{seconds}.{fraction}s"))
}

/// A lone `M` means months, so it is left alone, unless it stands with hours or seconds in capitals as in `1H30M`.
fn units_in_lower_case(text: &str) -> String {
    let units = || text.split(|c: char| !c.is_alphabetic());
    if units().any(|unit| matches!(unit, "H" | "S")) {
        return text.to_ascii_lowercase();
    }
    let pieces = text.split_inclusive(|c: char| !c.is_alphabetic());
    let is_months = |piece: &str| piece.trim_end_matches(|c: char| !c.is_alphabetic()) == "M";
    pieces.map(|piece| if is_months(piece) { piece.to_owned() } else { piece.to_ascii_lowercase() }).collect()
}

/// Spells out the meaning of a valid time that was probably meant otherwise, for a warning. Like those of the three
/// functions below, the result continues a sentence that begins with the user's text.
pub fn doubt_about_time(text: &str) -> Option<String> {
    let time = parse_duration(text).ok()?;
    if units_in_lower_case(text).contains('M') {
        let days = time.as_secs_f64() / (24.0 * 3600.0);
        return Some(format!("means {days:.0} days, since M is a month; for minutes write {}", text.replace('M', "m")));
    }
    let meaning = humantime::format_duration(time);
    (text.matches(':').count() == 1).then(|| format!("means {meaning}; for hours and minutes write {text}:00"))
}

/// Spells out a disk's speed that was given in bits, since speeds are usually in bytes.
pub fn doubt_about_speed(text: &str) -> Option<String> {
    let bits = stated_bits(text).filter(|_| !text.to_ascii_lowercase().contains("bit"))?;
    let (rate, megabytes) = (BitRate(bits), bits as f64 / 1e6);
    Some(format!("means {rate}, which is {}MB/s, since b is bits; for bytes write {megabytes}MB/s", megabytes / 8.0))
}

/// Spells out a bit rate such as `8mb/s`, whose writer is ignoring case and may mean bytes.
pub fn doubt_about_rate(text: &str) -> Option<String> {
    let rate: BitRate = text.parse().ok().filter(|_| ["mb/s", "gb/s"].iter().any(|unit| text.ends_with(unit)))?;
    Some(format!("means {rate}, since b is bits; for as many bytes write {}", BitRate(rate.0 * 8)))
}

/// Spells out a size such as `4Gb`, which means bytes although it looks like bits.
pub fn doubt_about_size(text: &str) -> Option<String> {
    let bytes = parse_bytes(text).ok().filter(|_| ["Kb", "Mb", "Gb", "Tb"].iter().any(|unit| text.ends_with(unit)))?;
    Some(format!("means {bytes} bytes, not bits; write {} to say so", text.replace('b', "B")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bit_rates_need_a_unit_of_bits() {
        for (text, bits) in [("8Mbps", 8_000_000), ("1.5 Mb/s", 1_500_000), ("320kbit/s", 320_000), ("9bps", 9)] {
            assert_eq!(text.parse(), Ok(BitRate(bits)), "{text}");
        }
        for bad in ["8", "8MBPS", "k", "8kk", "8MB/s", "8MBps", "0Mbps", "-1Mbps", "Mbps", "999Tbps", "NaNbps"] {
            assert!(bad.parse::<BitRate>().is_err(), "{bad}");
        }
        assert_eq!(BitRate(8_000_000).to_string(), "8Mbps");
        assert_eq!(BitRate(1_234_567).to_string(), "1.23Mbps");
    }

    #[test]
    fn the_spellings_of_other_tools_are_read() {
        for text in ["8000k", "8000K", "8M", "8m", "0.008G", "8Mbit", "8 MBit/s", "8Mbits/sec", "8mbps"] {
            assert_eq!(text.parse(), Ok(BitRate(8_000_000)), "{text}");
        }
        for text in ["150MB/s", "150 MBps", "150MB/sec", "1200Mbps", "1.2Gbit/s"] {
            assert_eq!(parse_speed(text), Ok(150e6), "{text}");
        }
        assert!(["150", "150M", "150MB", "0MB/s"].iter().all(|text| parse_speed(text).is_err()));
        let month = 2_630_016.0;
        for (text, seconds) in [
            ("0:30", 30.0),
            ("90:00", 5400.0),
            ("1:02:03.5", 3723.5),
            ("00:00:08", 8.0),
            ("1H", 3600.0),
            ("1H30M", 5400.0),
            ("2M30S", 150.0),
            ("5 Min", 300.0),
            ("7D", 604_800.0),
            ("1M", month),
            ("1M1D", month + 86_400.0),
            ("1h1M", month + 3600.0),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs_f64(seconds)), "{text}");
        }
        for bad in ["1:60", "1:5", ":30", "1:", "1:60:00", "1:00:00:00", "-0:30", "0:30.", "1.5:00"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn doubtful_units_are_spelt_out() {
        assert_eq!(doubt_about_time("1M").unwrap(), "means 30 days, since M is a month; for minutes write 1m");
        assert_eq!(doubt_about_time("1:30").unwrap(), "means 1m 30s; for hours and minutes write 1:30:00");
        let speed = doubt_about_speed("150mb/s").unwrap();
        assert_eq!(speed, "means 150Mbps, which is 18.75MB/s, since b is bits; for bytes write 150MB/s");
        assert!(doubt_about_rate("125mb/s").unwrap().ends_with("1Gbps"));
        assert!(doubt_about_size("500Gb").unwrap().contains("500GB"));
        assert!(["1m", "1H30M", "5MIN", "1Month", "1:00:00"].iter().all(|text| doubt_about_time(text).is_none()));
        assert!(["150MB/s", "1Gbit/s"].iter().all(|text| doubt_about_speed(text).is_none()));
        assert_eq!((doubt_about_rate("8Mb/s"), doubt_about_size("2tb")), (None, None));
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
