//! Finds where blocks may lie in a data file with no help from the index.
//!
//! A chunk's trailer is its checksum XOR a salt, which is made from the block's id and checksum and the chunk's number.
//! The id cannot be read back from the salt, but whoever knows the id can work the salt out. So the scan notes a
//! *signature* for each place where a block may lie, and the leader's description of a block later picks among them.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use capstan_proto::{checksum::crc32c, ids::BlockId};

use super::{
    Entry, FIRST_BLOCK,
    frames::{CHUNK, FRAME, TRAILER, trailer},
    geometry::PAGE,
};

/// What a window must hold beyond a page for the scan to judge that page.
pub(super) const LOOKAHEAD_BYTES: usize = 2 * FRAME + PAGE;

/// A value that can be worked out both from a page of a block and from the block's description.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Signature {
    /// The salt of a whole first chunk that begins at this page.
    Salt(u32),
    /// The offset of the page's last byte other than zero, and up to four bytes from there backwards. A block that is
    /// shorter than a chunk is recognised by this, because it ends with its trailer and then zeros.
    End(u16, [u8; TRAILER]),
}

/// Returns the least and the greatest signature that a block could leave, and the offset of that page in the block.
pub(super) fn signatures_of(block: BlockId, length: u32, checksum: u32) -> Option<(Signature, Signature, u64)> {
    let length = length as usize;
    if length >= CHUNK {
        let signature = Signature::Salt(u32::from_le_bytes(trailer(block, checksum, 0, 0)));
        return Some((signature, signature, 0));
    }
    // The block is its only chunk, so the whole trailer is known. The data before it is not.
    let bytes = trailer(block, checksum, 0, checksum);
    let last = bytes.iter().rposition(|&byte| byte != 0)?;
    let (page, within) = ((length + last) / PAGE, (length + last) % PAGE);
    let known = &bytes[last.saturating_sub(within)..=last];
    let signature = |unknown| Signature::End(within as u16, backwards(known, unknown));
    Some((signature(0), signature(u8::MAX), (page * PAGE) as u64))
}

fn backwards(bytes: &[u8], filler: u8) -> [u8; TRAILER] {
    let mut reversed = bytes.iter().rev();
    [(); TRAILER].map(|()| reversed.next().copied().unwrap_or(filler))
}

/// Returns the XOR of a chunk's salt and the first chunk's. A CRC is linear, so this is the same for every block.
fn salt_step(number: usize) -> u32 {
    let salt = |number| u32::from_le_bytes(trailer(FIRST_BLOCK, 0, number, 0));
    salt(number) ^ salt(0)
}

/// A signature, and the address of the page on which it was found.
pub(super) struct ScanHit {
    pub(super) signature: Signature,
    pub(super) address: u64,
    /// Whether the page looks like a block's first or last. Other pages yield signatures too, nearly all of them false.
    pub(super) is_likely: bool,
}

/// Scans one range of addresses, a window at a time.
#[derive(Clone, Default)]
pub(super) struct Scanner {
    /// The block that is being skipped: its address, its first salt, and the number of its next chunk.
    chain: Option<(u64, u32, usize)>,
}

impl Scanner {
    /// Scans `window`, which lies at `address`, and returns where the next window starts. `is_last` says there is none.
    pub(super) fn scan(&mut self, address: u64, window: &[u8], is_last: bool, found: &mut Vec<ScanHit>) -> u64 {
        let salt_at = |at: usize| {
            let (chunk, end) = window.get(at..at + FRAME)?.split_at(CHUNK);
            // Space that was never written is passed over without being summed.
            let trailer = Some(u32::from_le_bytes(end.try_into().ok()?)).filter(|&trailer| trailer != 0)?;
            Some(trailer ^ crc32c(chunk))
        };
        let (limit, mut at) = (window.len() - if is_last { 0 } else { LOOKAHEAD_BYTES }, 0);
        loop {
            // Once two chunks agree on a salt, the rest of that block is skipped frame by frame, not page by page.
            while let Some((start, salt, number)) = self.chain {
                let frame = (start + (number * FRAME) as u64 - address) as usize;
                if !is_last && frame >= limit {
                    return address + (frame / PAGE * PAGE) as u64;
                }
                self.chain = (salt_at(frame) == Some(salt ^ salt_step(number))).then_some((start, salt, number + 1));
                at = frame.next_multiple_of(PAGE);
            }
            if at >= limit {
                return address + at as u64;
            }
            let mut note =
                |signature, is_likely| found.push(ScanHit { signature, address: address + at as u64, is_likely });
            if let Some(salt) = salt_at(at) {
                let has_second_chunk = salt_at(at + FRAME) == Some(salt ^ salt_step(1));
                note(Signature::Salt(salt), has_second_chunk);
                if has_second_chunk {
                    self.chain = Some((address + at as u64, salt, 2));
                    continue;
                }
            }
            let page = &window[at..at + PAGE];
            if page != [0; PAGE]
                && let Some(last) = page.iter().rposition(|&byte| byte != 0)
            {
                note(Signature::End(last as u16, backwards(&page[..=last], 0)), last < PAGE - TRAILER);
            }
            at += PAGE;
        }
    }
}

/// The progress of a search for lost blocks.
pub(super) struct Salvage {
    /// The ranges that are left to scan, in reverse order.
    pub(super) unscanned: Vec<Range<u64>>,
    pub(super) scanner: Scanner,
    pub(super) signatures: BTreeSet<(Signature, u64)>,
    pub(super) unlikely_signatures: usize,
    /// The blocks that were marked as damaged, by address. A lost block may lie under any of them.
    pub(super) suspects: BTreeMap<u64, (BlockId, Entry)>,
}
