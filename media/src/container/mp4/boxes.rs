//! Finding boxes in an MP4, and reading their fields.

use bytes::Buf;

pub(super) type Kind = [u8; 4];

/// A box's kind and the lengths of its header and body. A box of length 0 takes all of `room_bytes`.
pub(super) fn header(mut bytes: &[u8], room_bytes: u64) -> Option<(Kind, u64, u64)> {
    let [length, kind] = words(&mut bytes)?;
    let (header_bytes, length) = match length {
        0 => (8, room_bytes),
        1 => (16, bytes.try_get_u64().ok()?),
        _ => (8, length.into()),
    };
    (header_bytes..=room_bytes).contains(&length).then(|| (kind.to_be_bytes(), header_bytes, length - header_bytes))
}

/// The kind and the body of each box in `parent`.
pub(super) fn boxes(mut parent: &[u8]) -> impl Iterator<Item = (Kind, &[u8])> {
    std::iter::from_fn(move || {
        let (kind, header_bytes, body_bytes) = header(parent, parent.len() as u64)?;
        let body;
        (body, parent) = parent[header_bytes as usize..].split_at(body_bytes as usize);
        Some((kind, body))
    })
}

/// The bodies of the boxes of one kind in `parent`.
pub(super) fn children<'a>(parent: &'a [u8], wanted: &Kind) -> impl Iterator<Item = &'a [u8]> {
    boxes(parent).filter_map(move |(kind, body)| (kind == *wanted).then_some(body))
}

/// The body of the first box at the end of a path of nested boxes.
pub(super) fn find<'a>(parent: &'a [u8], path: &[&Kind]) -> Option<&'a [u8]> {
    path.iter().try_fold(parent, |parent, kind| children(parent, kind).next())
}

/// Whether a header box has 64-bit times, and what follows its two dates.
pub(super) fn after_dates(body: &[u8]) -> Option<(bool, &[u8])> {
    let is_wide = *body.first()? == 1;
    Some((is_wide, body.get(if is_wide { 20 } else { 12 }..)?))
}

/// Reads a number of 64 or 32 bits.
pub(super) fn number(bytes: &mut &[u8], is_wide: bool) -> Option<u64> {
    bytes.try_get_uint(if is_wide { 8 } else { 4 }).ok()
}

/// Reads `N` numbers of 32 bits.
pub(super) fn words<const N: usize>(bytes: &mut &[u8]) -> Option<[u32; N]> {
    (bytes.len() >= 4 * N).then(|| std::array::from_fn(|_| bytes.get_u32()))
}

/// Reads one word for each of `masks` that `flags` has.
pub(super) fn optional_words<const N: usize>(
    bytes: &mut &[u8],
    flags: u32,
    masks: [u32; N],
) -> Option<[Option<u32>; N]> {
    let present = masks.iter().filter(|&mask| flags & mask != 0).count();
    (bytes.len() >= 4 * present).then(|| masks.map(|mask| (flags & mask != 0).then(|| bytes.get_u32())))
}

/// The rows of a table box, each of `N` words. The stated count is believed only as far as the box reaches.
pub(super) fn rows<const N: usize>(mut table: &[u8]) -> impl Iterator<Item = [u32; N]> {
    let [_flags, count] = words(&mut table).unwrap_or_default();
    std::iter::from_fn(move || words(&mut table)).take(count as usize)
}
