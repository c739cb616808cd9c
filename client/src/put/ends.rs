//! Keeps the two ends of an upload whose source cannot be read twice, so that its bit rate can be found afterwards.
//! Containers have their index at one end or the other.

use std::{
    collections::VecDeque,
    io::{self, Read, Seek, SeekFrom},
};

use bytes::Bytes;
use capstan_proto::limits::MIB;

/// How much is kept of each end.
pub const END_BYTES: u64 = 16 * MIB as u64;

/// Reads like the whole upload, but fails between the ends.
#[derive(Default)]
pub struct Ends {
    /// The blocks kept, each with its offset.
    head: Vec<(u64, Bytes)>,
    tail: VecDeque<(u64, Bytes)>,
    size: u64,
    position: u64,
}

impl Ends {
    /// Takes the upload's next block.
    pub fn push(&mut self, block: &Bytes) {
        let kept = (self.size, block.clone());
        if self.size < END_BYTES {
            self.head.push(kept)
        } else {
            self.tail.push_back(kept)
        }
        self.size += block.len() as u64;
        while self.tail.get(1).is_some_and(|(second, _)| self.size - second >= END_BYTES) {
            self.tail.pop_front();
        }
    }
}

impl Read for Ends {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.position >= self.size {
            return Ok(0);
        }
        let holds_position =
            |(start, block): &&(u64, Bytes)| (*start..start + block.len() as u64).contains(&self.position);
        let kept = self.head.iter().chain(&self.tail).find(holds_position);
        let (start, block) = kept.ok_or_else(|| io::Error::other("the middle of the upload was not kept"))?;
        let count = (&block[(self.position - start) as usize..]).read(buffer)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Ends {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = seek_position(to, self.position, self.size)?;
        Ok(self.position)
    }
}

/// Where a seek from `position` leads, in a source of `size` bytes.
pub fn seek_position(to: SeekFrom, position: u64, size: u64) -> io::Result<u64> {
    let position = match to {
        SeekFrom::Start(offset) => Some(offset),
        SeekFrom::End(offset) => size.checked_add_signed(offset),
        SeekFrom::Current(offset) => position.checked_add_signed(offset),
    };
    position.ok_or(io::ErrorKind::InvalidInput.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_both_ends_and_nothing_between() {
        let mut ends = Ends::default();
        (0..20_u8).for_each(|n| ends.push(&vec![n; 4 * MIB as usize].into()));
        let mut byte_at = |offset: u32| {
            let mut byte = [0];
            ends.seek(SeekFrom::Start(offset.into())).and_then(|_| ends.read_exact(&mut byte)).map(|()| byte[0]).ok()
        };
        assert_eq!([0, 16 * MIB - 1, 16 * MIB].map(&mut byte_at), [Some(0), Some(3), None]);
        assert_eq!(
            [64 * MIB - 1, 64 * MIB, 80 * MIB - 1, 80 * MIB].map(&mut byte_at),
            [None, Some(16), Some(19), None]
        );
    }
}
