//! Further copies of a stored block that are in no index, and so end with the process.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use capstan_proto::ids::BlockId;
use capstan_scheduler::platter::Spot;

use super::{
    BufferPool, Entry, Origin, Pinned, Reservation, Store, StoreError,
    data::{file_number, offset},
    frames::{self, stored_bytes},
    handles::Filled,
};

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
        // It is kept for long, so it should not come out of the shared pool.
        let unchecked = self.fetch(&(0..self.entry.length), &BufferPool::default(), ())?;
        self.check(&unchecked)?;
        Ok(Image { block: self.block, entry: self.entry, pages: unchecked.pages })
    }
}

impl Image {
    /// Checks `range`.
    pub(crate) fn read(&self, range: &Range<u32>) -> Result<frames::Checked, StoreError> {
        let Entry { length, checksum, .. } = self.entry;
        frames::unpack(self.block, length, checksum, range, &self.pages.slice(frames::pages_of(length, range)))
    }
}

impl Store {
    /// Takes space in a spot's own band, if it has any. Does no I/O.
    pub(crate) fn reserve_at(self: &Arc<Self>, spot: Spot, block: BlockId, length: u32) -> Option<Reservation> {
        if self.is_salvaging() {
            return None;
        }
        let table = &mut *self.table.lock();
        let address = table.bands.as_ref()?.take_at(&mut table.free, spot, stored_bytes(length).into())?;
        Some(Reservation { store: self.clone(), block, entry: table.promise_at(address, block, length, Origin::Copy) })
    }
}

impl Reservation {
    pub(crate) fn write_replica(mut self, image: &Image) -> Result<Replica, StoreError> {
        assert_eq!((self.block, self.entry.length), (image.block, image.entry.length));
        self.store.check()?;
        self.store.data.write(self.entry.address, &image.pages)?;
        self.entry.checksum = image.entry.checksum;
        Ok(Replica(self))
    }
}

impl Replica {
    /// Like `Pinned::transfer`.
    pub(crate) fn transfer(&self, range: &Range<u32>) -> (f64, u32) {
        let pages = frames::pages_of(self.0.entry.length, range);
        (self.0.store.data.position(self.0.entry.address + pages.start as u64), pages.len() as u32)
    }

    /// Reads the pages that hold `range`, for `check`. `keepsake` is dropped with the last of them.
    pub(crate) fn fetch(
        &self,
        range: &Range<u32>,
        pool: &BufferPool,
        keepsake: impl Send + 'static,
    ) -> Result<Bytes, StoreError> {
        let Entry { address, length, .. } = self.0.entry;
        let pages = frames::pages_of(length, range);
        let mut buffer = pool.take(pages.len());
        self.0.store.data.file(file_number(address)).read(offset(address) + pages.start as u64, buffer.as_mut())?;
        Ok(Bytes::from_owner(Filled { buffer, _keepsake: keepsake }))
    }

    pub(crate) fn check(&self, range: &Range<u32>, pages: &Bytes) -> Result<frames::Checked, StoreError> {
        frames::unpack(self.0.block, self.0.entry.length, self.0.entry.checksum, range, pages)
    }
}
