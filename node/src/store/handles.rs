//! A read or write in progress, which holds its space until it is dropped.

use std::{
    io::{self, ErrorKind},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use capstan_proto::ids::BlockId;

use super::{
    BufferPool, Entry, Store, StoreError,
    buffer::Buffer,
    data::{file_number, offset},
    frames::{self, Sealed},
    is_bad_sector,
};

/// Space for one block.
pub(crate) struct Reservation {
    pub(super) store: Arc<Store>,
    pub(super) block: BlockId,
    pub(super) entry: Entry,
}

/// A block that is written, but neither durable nor readable until it is committed.
pub(crate) struct Written(pub(super) Reservation);

impl Reservation {
    pub(crate) fn length(&self) -> u32 {
        self.entry.length
    }

    /// As a fraction of the device.
    pub(crate) fn position(&self) -> f64 {
        self.store.data.position(self.entry.address)
    }

    pub(crate) fn write(mut self, sealed: &Sealed) -> Result<Written, StoreError> {
        let (bytes, address) = (sealed.buffer.as_ref(), self.entry.address);
        assert_eq!(bytes.len(), frames::stored_bytes(self.entry.length) as usize);
        self.store.check()?;
        self.store.data.write(address, bytes)?;
        self.entry.checksum = sealed.checksum;
        Ok(Written(self))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.store.table.lock().withdraw(self.block, self.entry.address);
    }
}

/// A stored block, which stays readable through this even if it is deleted.
pub(crate) struct Pinned {
    pub(super) store: Arc<Store>,
    pub(crate) block: BlockId,
    pub(crate) entry: Entry,
}

impl Pinned {
    /// Where a read of `range` begins, as a fraction of the device, and the bytes that it transfers.
    pub(crate) fn transfer(&self, range: &Range<u32>) -> (f64, u32) {
        let pages = frames::pages_of(self.entry.length, range);
        (self.store.data.position(self.entry.address + pages.start as u64), pages.len() as u32)
    }

    /// Reads and checks `range`, giving a slice for each chunk.
    pub(crate) fn read(&self, range: &Range<u32>, pool: &BufferPool) -> Result<Vec<Bytes>, StoreError> {
        Ok(self.check(&self.fetch(range, pool, ())?)?.chunks)
    }

    /// The disk's half of `read`. `keepsake` is dropped with the last of the slices.
    pub(crate) fn fetch(
        &self,
        range: &Range<u32>,
        pool: &BufferPool,
        keepsake: impl Send + 'static,
    ) -> Result<Unchecked, StoreError> {
        let Entry { address, length, .. } = self.entry;
        assert!(range.start < range.end && range.end <= length);
        let pages = frames::pages_of(length, range);
        let mut buffer = pool.take(pages.len());
        match self.store.data.file(file_number(address)).read(offset(address) + pages.start as u64, buffer.as_mut()) {
            Ok(()) => {
                let pages = Bytes::from_owner(Filled { buffer, _keepsake: keepsake });
                Ok(Unchecked { pages, range: range.clone() })
            }
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(self.blame(StoreError::Damaged(self.block))),
            Err(error) if !is_bad_sector(&error) => Err(error.into()),
            // Without its number it does not count against the disk again, which piecing a block together would fail.
            Err(error) if self.is_damaged() => Err(StoreError::Io(io::Error::other(error.to_string()))),
            Err(error) => Err(self.blame(error.into())),
        }
    }

    /// The other half, for which the disk need not wait.
    pub(crate) fn check(&self, Unchecked { pages, range }: &Unchecked) -> Result<frames::Checked, StoreError> {
        let Entry { length, checksum, .. } = self.entry;
        frames::unpack(self.block, length, checksum, range, pages).map_err(|error| self.blame(error))
    }

    fn blame(&self, error: StoreError) -> StoreError {
        self.set_damaged(true);
        error
    }
}

/// Bytes from the disk that only `Pinned::check` can open.
pub(crate) struct Unchecked {
    pub(super) pages: Bytes,
    range: Range<u32>,
}

impl Drop for Pinned {
    fn drop(&mut self) {
        self.store.table.lock().unpin(self.entry);
    }
}

pub(super) struct Filled<K> {
    pub(super) buffer: Buffer,
    pub(super) _keepsake: K,
}

impl<K> AsRef<[u8]> for Filled<K> {
    fn as_ref(&self) -> &[u8] {
        self.buffer.as_ref()
    }
}
