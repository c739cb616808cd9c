//! The storage for start-up replicas: extra copies of a block that are in no index, and so end with the process.

use std::ops::Range;

use bytes::Bytes;
use capstan_proto::ids::BlockId;

use super::{BufferPool, Entry, Pinned, Reservation, StoreError, frames};

/// A whole block in memory as it lies on disk, checksums included.
pub(crate) struct Image {
    block: BlockId,
    entry: Entry,
    pages: Bytes,
}

/// An image that has been written to a store. Dropping it frees the space.
pub(crate) struct Replica(Reservation);

impl Pinned {
    /// Reads and checks the whole block.
    pub(crate) fn image(&self) -> Result<Image, StoreError> {
        // An image is kept for a long time, so its buffer should not come out of the shared pool.
        let unchecked = self.fetch(&(0..self.entry.length), &BufferPool::default(), ())?;
        self.check(&unchecked)?;
        Ok(Image { block: self.block, entry: self.entry, pages: unchecked.pages })
    }
}

impl Image {
    /// Checks and returns `range` of the block.
    pub(crate) fn read(&self, range: &Range<u32>) -> Result<frames::Checked, StoreError> {
        let Entry { length, checksum, .. } = self.entry;
        frames::unpack(self.block, length, checksum, range, &self.pages.slice(frames::pages_of(length, range)))
    }
}

impl Reservation {
    pub(crate) fn write_replica(self, image: &Image) -> Result<Replica, StoreError> {
        assert_eq!((self.block, self.entry.length), (image.block, image.entry.length));
        self.write_pages(&image.pages, image.entry.checksum).map(Replica)
    }
}

impl Replica {
    /// Returns where a read of `range` begins, as a fraction of the device, and the bytes that it transfers.
    pub(crate) fn transfer(&self, range: &Range<u32>) -> (f64, u32) {
        self.0.store.transfer(self.0.entry, range)
    }

    /// Reads the pages that hold `range`, for `check`. `guard` is dropped with the last slice of them.
    pub(crate) fn fetch(
        &self,
        range: &Range<u32>,
        pool: &BufferPool,
        guard: impl Send + 'static,
    ) -> Result<Bytes, StoreError> {
        Ok(self.0.store.read_pages(self.0.entry, range, pool, guard)?)
    }

    pub(crate) fn check(&self, range: &Range<u32>, pages: &Bytes) -> Result<frames::Checked, StoreError> {
        frames::unpack(self.0.block, self.0.entry.length, self.0.entry.checksum, range, pages)
    }
}
