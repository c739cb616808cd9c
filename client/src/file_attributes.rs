//! A file's modification time and permission bits. They are kept in an object's metadata in the form that rclone uses, so
//! each program understands what the other has stored.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use capstan_proto::names::{FILE_MODE_FIELD, FILE_MODIFIED_FIELD};

const PERMISSION_BITS: u32 = 0o7777;
const REGULAR_FILE: u32 = 0o100_000;
const DIRECTORY: u32 = 0o040_000;
/// The first second of the year 10000. Dates in HTTP and JSON cannot show it, so such a time is taken for a mistake.
const TOO_MANY_SECONDS: u64 = 253_402_300_800;

/// The attributes that an object has, or is to be given.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FileAttributes {
    /// When the file was last changed.
    pub modified: Option<SystemTime>,
    /// Its permission bits.
    pub mode: Option<u32>,
}

impl FileAttributes {
    /// Any S3 client can store any text under these names, so a value that makes no sense is ignored.
    pub(crate) fn read(metadata: &BTreeMap<String, String>) -> Self {
        Self {
            modified: metadata.get(FILE_MODIFIED_FIELD).and_then(|text| parse_time(text)),
            mode: metadata.get(FILE_MODE_FIELD).and_then(|text| parse_mode(text)),
        }
    }

    /// Writes those that are present into the metadata of the object with this key.
    pub fn write(self, key: &str, metadata: &mut BTreeMap<String, String>) {
        let file_type = if key.ends_with('/') { DIRECTORY } else { REGULAR_FILE };
        let mode = self.mode.map(|bits| format!("{:o}", file_type | bits & PERMISSION_BITS));
        metadata.extend(self.modified.map(|time| (FILE_MODIFIED_FIELD.to_owned(), format_time(time))));
        metadata.extend(mode.map(|mode| (FILE_MODE_FIELD.to_owned(), mode)));
    }
}

/// Seconds since 1970, with up to nine decimals.
fn format_time(time: SystemTime) -> String {
    let (sign, distance) = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => ("", after),
        Err(before) => ("-", before.duration()),
    };
    let text = format!("{sign}{}.{:09}", distance.as_secs(), distance.subsec_nanos());
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

fn parse_time(text: &str) -> Option<SystemTime> {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let (seconds, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if !seconds.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let seconds = seconds.parse().ok().filter(|&seconds| seconds < TOO_MANY_SECONDS)?;
    let distance = Duration::new(seconds, format!("{fraction:0<9.9}").parse().ok()?);
    if digits == text { UNIX_EPOCH.checked_add(distance) } else { UNIX_EPOCH.checked_sub(distance) }
}

/// rclone writes the mode in octal, and s3fs in decimal. The bits for the type of file tell which it is.
fn parse_mode(text: &str) -> Option<u32> {
    let is_plausible = |mode: &u32| matches!(mode & !PERMISSION_BITS, 0 | REGULAR_FILE | DIRECTORY);
    let mode = [8, 10].into_iter().filter_map(|radix| u32::from_str_radix(text, radix).ok()).find(is_plausible)?;
    Some(mode & PERMISSION_BITS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_written_and_read_as_rclone_does() {
        for (text, time) in [
            ("0", UNIX_EPOCH),
            ("1700000000", UNIX_EPOCH + Duration::from_secs(1_700_000_000)),
            ("1700000000.000000001", UNIX_EPOCH + Duration::new(1_700_000_000, 1)),
            ("10.25", UNIX_EPOCH + Duration::from_millis(10_250)),
            ("-0.5", UNIX_EPOCH - Duration::from_millis(500)),
        ] {
            assert_eq!((format_time(time).as_str(), parse_time(text)), (text, Some(time)));
        }
        assert_eq!(parse_time("1.0000000019"), Some(UNIX_EPOCH + Duration::new(1, 1)));
        for bad in ["", "-", ".5", "+1", "1.-1", "1e9", "1.2.3", "1.é", "253402300800", "99999999999999999999999"] {
            assert_eq!(parse_time(bad), None, "{bad}");
        }
    }

    #[test]
    fn modes_are_read_in_octal_and_in_decimal() {
        let modes = ["100644", "0644", "33188", "33261", "40755", "16877", "", "rw", "120777"].map(parse_mode);
        assert_eq!(modes[..6], [0o644, 0o644, 0o644, 0o755, 0o755, 0o755].map(Some));
        assert_eq!(modes[6..], [None; 3]);
    }
}
