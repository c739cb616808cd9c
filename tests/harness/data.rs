//! Content of any length, made on the fly.

use std::{io::Read, ops::Range, sync::LazyLock};

use rand::{RngCore, SeedableRng, rngs::StdRng};

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;

/// The page size is prime, so that block boundaries do not line up with pages.
const PAGE_BYTES: usize = 4093;
const PAGES: usize = 251;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; PAGE_BYTES * PAGES];
    StdRng::seed_from_u64(1).fill_bytes(&mut noise);
    noise
});

/// Random bytes in which each page is stamped with its position and a seed, so that misplaced bytes never match.
#[derive(Clone, Debug)]
pub(crate) struct Data {
    seed: u64,
    /// The offsets that have yet to be read.
    left: Range<u64>,
}

impl Data {
    pub(crate) fn new(length: u64) -> Self {
        Self { seed: length, left: 0..length }
    }

    /// Returns different content of the same length.
    pub(crate) fn variant(&self, number: u64) -> Self {
        Self { seed: self.seed ^ ((number + 1) << 40), left: self.left.clone() }
    }

    pub(crate) fn len(&self) -> u64 {
        self.left.end - self.left.start
    }

    pub(crate) fn slice(&self, range: Range<u64>) -> Self {
        Self { seed: self.seed, left: self.left.start + range.start..self.left.start + range.end }
    }

    /// Cuts off the first `length` bytes, and returns them.
    pub(crate) fn split_to(&mut self, length: u64) -> Self {
        let head = self.slice(0..length);
        self.left.start += length;
        head
    }

    pub(crate) fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len() as usize];
        self.clone().read_exact(&mut bytes).unwrap();
        bytes
    }

    /// Asserts that `source` goes on with these bytes.
    #[track_caller]
    pub(crate) fn expect_next(&self, source: &mut impl Read) {
        let (mut wanted, mut buffer) = (self.clone(), vec![0; MIB as usize]);
        while wanted.len() > 0 {
            let piece = wanted.split_to(wanted.len().min(MIB));
            let got = &mut buffer[..piece.len() as usize];
            if let Err(error) = source.read_exact(got) {
                panic!("cannot read bytes {:?}: {error}", piece.left);
            }
            assert!(*got == piece.to_vec(), "wrong bytes in {:?}", piece.left);
        }
    }

    /// Asserts that `source` yields these bytes and then ends.
    #[track_caller]
    pub(crate) fn expect_all(&self, mut source: impl Read) {
        self.expect_next(&mut source);
        assert_eq!(source.read(&mut [0]).unwrap(), 0, "there are bytes after {:?}", self.left);
    }
}

impl Read for Data {
    /// Fills the whole buffer, because a command that is fed a page at a time spends its time waking up.
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let mut filled = 0;
        while let count @ 1.. = self.read_from_page(&mut buffer[filled..]) {
            filled += count;
        }
        Ok(filled)
    }
}

impl Data {
    fn read_from_page(&mut self, buffer: &mut [u8]) -> usize {
        let (number, within) = (self.left.start as usize / PAGE_BYTES, self.left.start as usize % PAGE_BYTES);
        let mut page = [0; PAGE_BYTES];
        page.copy_from_slice(&NOISE[number % PAGES * PAGE_BYTES..][..PAGE_BYTES]);
        page[..8].copy_from_slice(&self.seed.to_le_bytes());
        page[8..16].copy_from_slice(&(number as u64).to_le_bytes());
        let count = buffer.len().min(PAGE_BYTES - within).min(self.len() as usize);
        buffer[..count].copy_from_slice(&page[within..][..count]);
        self.left.start += count as u64;
        count
    }
}
