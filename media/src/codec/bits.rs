//! Reads and writes fields that do not end on whole bytes.

use crate::fields::bits;

pub(super) struct BitReader<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> BitReader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0 }
    }

    /// Reads up to 32 bits.
    pub(super) fn read(&mut self, count: usize) -> Option<u32> {
        self.at += count;
        bits(self.bytes, self.at - count, count).map(|number| number as u32)
    }

    pub(super) fn flag(&mut self) -> Option<bool> {
        self.read(1).map(|bit| bit == 1)
    }

    pub(super) fn skip(&mut self, count: usize) {
        self.at += count;
    }

    /// Reads an Exp-Golomb number.
    pub(super) fn golomb(&mut self) -> Option<u32> {
        let zeros = (0..32).find(|_| self.flag() != Some(false))?;
        Some((1 << zeros) - 1 + self.read(zeros)?)
    }
}

/// Joins fields, each given as its value and its number of bits. Zeros fill the last byte.
pub(super) fn pack(fields: &[(u32, usize)]) -> Vec<u8> {
    let all = fields.iter().flat_map(|&(value, count)| (0..count).rev().map(move |bit| (value >> bit & 1) as u8));
    let byte = |bits: &[u8]| bits.iter().zip((0..8).rev()).fold(0, |byte, (bit, place)| byte | bit << place);
    all.collect::<Vec<_>>().chunks(8).map(byte).collect()
}
