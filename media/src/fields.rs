//! Numbers at known places in a header. Each function returns `None` if the header is too short.

/// A big-endian number of `length` bytes, up to 8.
pub(crate) fn big_endian(bytes: &[u8], at: usize, length: usize) -> Option<u64> {
    let bytes = bytes.get(at..at.checked_add(length)?).filter(|_| length <= 8)?;
    Some(bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// A little-endian number of `length` bytes, up to 8.
pub(crate) fn little_endian(bytes: &[u8], at: usize, length: usize) -> Option<u64> {
    let bytes = bytes.get(at..at.checked_add(length)?).filter(|_| length <= 8)?;
    Some(bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// A big-endian number of `count` bits, up to 56, that begins `at` bits into the header.
pub(crate) fn bits(bytes: &[u8], at: usize, count: usize) -> Option<u64> {
    let length = (at % 8 + count).div_ceil(8);
    Some(big_endian(bytes, at / 8, length)? >> (8 * length - at % 8 - count) & ((1 << count) - 1))
}
