//! EBML (RFC 8794), in which Matroska is written: elements that each have an id and a length.

use crate::fields::big_endian;

/// Reads a number whose first set bit marks its length. Returns the number with that marker, and the marker.
pub(super) fn variable_integer(bytes: &mut &[u8]) -> Option<(u64, u64)> {
    let length = 8 - bytes.first()?.checked_ilog2()? as usize;
    Some((big_endian(bytes.split_off(..length)?, 0, length)?, 1 << (7 * length)))
}

/// Reads an element's id, and its length if the writer knew it.
pub(super) fn header(bytes: &mut &[u8]) -> Option<(u64, Option<u64>)> {
    let id = Some(variable_integer(bytes)?.0).filter(|&id| id <= u32::MAX.into())?;
    let (marked, marker) = variable_integer(bytes)?;
    Some((id, Some(marked - marker).filter(|&length| length != marker - 1)))
}

pub(super) fn children(mut parent: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    std::iter::from_fn(move || {
        let (id, length) = header(&mut parent)?;
        Some((id, parent.split_off(..usize::try_from(length?).ok()?)?))
    })
}

pub(super) fn find(parent: &[u8], wanted: u64) -> Option<&[u8]> {
    children(parent).find_map(|(id, body)| (id == wanted).then_some(body))
}

pub(super) fn integer(parent: &[u8], id: u64) -> Option<u64> {
    find(parent, id).and_then(|body| big_endian(body, 0, body.len()))
}

pub(super) fn float(parent: &[u8], id: u64) -> Option<f64> {
    let body = find(parent, id)?;
    body.try_into().map(f64::from_be_bytes).or(body.try_into().map(|bytes| f32::from_be_bytes(bytes).into())).ok()
}
