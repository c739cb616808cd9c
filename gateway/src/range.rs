//! Works out which bytes a `Range` header selects (RFC 9110, section 14).
//!
//! The `headers` crate is not used for this. It drops a suffix that is longer than the object, which must select all of
//! it, and it does not tell a malformed range from an unsatisfiable one.

use std::ops::Range;

use http::{HeaderMap, header};

/// Ranges this close are sent as one: the gap is shorter than a part's headers would be.
const MERGED_GAP_BYTES: u64 = 80;
const MAX_RANGES: usize = 64;

#[derive(Debug, PartialEq)]
pub(crate) enum Selection {
    Whole,
    Part(Range<u64>),
    Unsatisfiable,
}

/// Chooses what to send of an object of `size` bytes. If the header is malformed, or its ranges lie far apart, the
/// whole object is sent.
pub(crate) fn select(header: &str, size: u64) -> Selection {
    let Some(mut ranges) = parse(header, size) else { return Selection::Whole };
    ranges.sort_by_key(|range| range.start);
    let Some(mut merged) = ranges.first().cloned() else { return Selection::Unsatisfiable };
    for range in ranges {
        if range.start.saturating_sub(merged.end) > MERGED_GAP_BYTES {
            return Selection::Whole;
        }
        merged.end = merged.end.max(range.end);
    }
    // The tail of an empty object is satisfiable, but `Content-Range` cannot describe it.
    if merged.is_empty() { Selection::Whole } else { Selection::Part(merged) }
}

/// Returns the satisfiable ranges, or `None` if the header is malformed.
fn parse(header: &str, size: u64) -> Option<Vec<Range<u64>>> {
    let (unit, list) = header.split_once('=')?;
    let specs: Vec<_> = list.split(',').map(str::trim).filter(|spec| !spec.is_empty()).take(MAX_RANGES + 1).collect();
    if !unit.eq_ignore_ascii_case("bytes") || !(1..=MAX_RANGES).contains(&specs.len()) {
        return None;
    }
    let mut ranges = Vec::new();
    for spec in specs {
        ranges.extend(match spec.split_once('-')? {
            ("", length) => Some(number(length)?).filter(|&length| length > 0).map(|n| size.saturating_sub(n)..size),
            (first, last) => {
                let first = number(first)?;
                let last = if last.is_empty() { u64::MAX } else { number(last).filter(|&last| last >= first)? };
                (first < size).then(|| first..last.saturating_add(1).min(size))
            }
        });
    }
    Some(ranges)
}

/// Parses any run of digits. A number that is too large for 64 bits is past the end of every object.
fn number(text: &str) -> Option<u64> {
    let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    is_number.then(|| text.parse().unwrap_or(u64::MAX))
}

/// Whether a request asks for a range that does not begin at the first byte.
pub(crate) fn is_seek(request: &HeaderMap) -> bool {
    request.get(header::RANGE).is_some_and(|range| !range.as_bytes().starts_with(b"bytes=0-"))
}

#[cfg(test)]
mod tests {
    use super::{Selection::*, *};

    #[test]
    fn ranges_are_clamped_to_the_object() {
        for (header, expected) in [
            ("bytes=0-1", Part(0..2)),
            ("Bytes=0-", Part(0..1000)),
            ("bytes=999-999", Part(999..1000)),
            ("bytes=-500", Part(500..1000)),
            ("bytes=-5000", Part(0..1000)),
            ("bytes=5-99999999999999999999999", Part(5..1000)),
            ("bytes=1000-", Unsatisfiable),
            ("bytes=99999999999999999999999-", Unsatisfiable),
            ("bytes=-0", Unsatisfiable),
        ] {
            assert_eq!(select(header, 1000), expected, "{header}");
        }
    }

    #[test]
    fn an_empty_object_has_no_parts() {
        assert_eq!(["bytes=0-", "bytes=0-1", "bytes=-5"].map(|h| select(h, 0)), [Unsatisfiable, Unsatisfiable, Whole]);
    }

    #[test]
    fn several_ranges_are_merged_if_near_and_ignored_if_not() {
        assert_eq!(select("bytes=10-19, 0-9,,5-6", 1000), Part(0..20));
        assert_eq!(select("bytes=2000-,0-9", 1000), Part(0..10));
        assert_eq!(select("bytes=0-9,-10", 1000), Whole);
        assert_eq!(select(&format!("bytes={}", "0-0,".repeat(65)), 1000), Whole);
    }

    #[test]
    fn malformed_headers_are_ignored() {
        for header in ["", "bytes=", "bytes=-", "bytes=5", "bytes=5-2", "bytes=+1-2", "bytes=0-1,x", "frames=0-1"] {
            assert_eq!(select(header, 1000), Whole, "{header}");
        }
    }
}
