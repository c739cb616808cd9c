//! Reads and writes of single blocks. Each goes through a handle that holds the block's space until it is dropped.

use std::{
    io::{self, ErrorKind},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
use capstan_proto::ids::BlockId;
use capstan_scheduler::platter::Spot;

use super::{
    BufferPool, Entry, Origin, Sealed, Store, StoreError, buffer::Buffer, frames, is_bad_sector, stored_bytes,
};

impl Store {
    /// Reserves space for a block out of what the store has already claimed from the file system. This does no I/O.
    pub(crate) fn try_reserve(self: &Arc<Self>, block: BlockId, length: u32, origin: Origin) -> Option<Reservation> {
        if self.is_salvaging() {
            return None;
        }
        let entry = self.table().reserve(block, length, origin)?;
        Some(Reservation { store: self.clone(), block, entry })
    }

    /// Reserves space for a block, claiming more from the file system if need be.
    pub(crate) fn reserve(
        self: &Arc<Self>,
        block: BlockId,
        length: u32,
        origin: Origin,
    ) -> Result<Reservation, StoreError> {
        let _claiming = self.claiming.lock();
        loop {
            self.check()?;
            if self.is_salvaging() {
                return Err(StoreError::Salvaging);
            } else if let Some(reservation) = self.try_reserve(block, length, origin) {
                return Ok(reservation);
            } else if self.table().bands.is_some() {
                // Bands are fixed parts of the claimed space, so a divided disk cannot claim more.
                return Err(StoreError::NoSpace);
            }
            match self.data.claim(stored_bytes(length).into()) {
                Err(StoreError::Failed(cause)) => return Err(self.fail(cause)),
                claimed => self.add_claimed(claimed?),
            }
        }
    }

    /// Reserves space in the spot's own band, if that has room. This does no I/O.
    pub(crate) fn reserve_at(self: &Arc<Self>, spot: Spot, block: BlockId, length: u32) -> Option<Reservation> {
        if self.is_salvaging() {
            return None;
        }
        let table = &mut *self.table();
        let address = table.bands.as_ref()?.take_at(&mut table.free, spot, stored_bytes(length).into())?;
        Some(Reservation { store: self.clone(), block, entry: table.reserve_at(address, block, length, Origin::Copy) })
    }

    /// Finds a block, and keeps its space from being reused while the result lives. This does no I/O.
    pub(crate) fn pin(self: &Arc<Self>, block: BlockId) -> Option<Pinned> {
        let entry = self.table().pin(block)?;
        Some(Pinned { store: self.clone(), block, entry })
    }

    /// Returns where a read of `range` begins, as a fraction of the device, and the bytes that it transfers.
    pub(super) fn transfer(&self, entry: Entry, range: &Range<u32>) -> (f64, u32) {
        let pages = frames::pages_of(entry.length, range);
        (self.data.position(entry.address + pages.start as u64), pages.len() as u32)
    }

    /// Reads the pages that hold `range`, unchecked. `guard` is dropped with the last slice of them.
    pub(super) fn read_pages(
        &self,
        entry: Entry,
        range: &Range<u32>,
        pool: &BufferPool,
        guard: impl Send + 'static,
    ) -> io::Result<Bytes> {
        let pages = frames::pages_of(entry.length, range);
        let mut buffer = pool.take(pages.len());
        self.data.read(entry.address + pages.start as u64, buffer.as_mut())?;
        Ok(Bytes::from_owner(Filled { buffer, _guard: guard }))
    }
}

/// Space that is set aside for one block. Dropping it frees the space, unless the block has been committed.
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

    /// Returns where the space lies, as a fraction of the device.
    pub(crate) fn position(&self) -> f64 {
        self.store.data.position(self.entry.address)
    }

    pub(crate) fn write(self, sealed: &Sealed) -> Result<Written, StoreError> {
        self.write_pages(sealed.buffer.as_ref(), sealed.checksum).map(Written)
    }

    pub(super) fn write_pages(mut self, pages: &[u8], checksum: u32) -> Result<Self, StoreError> {
        assert_eq!(pages.len(), stored_bytes(self.entry.length) as usize);
        self.store.check()?;
        self.store.data.write(self.entry.address, pages)?;
        self.entry.checksum = checksum;
        Ok(self)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.store.table().cancel_reservation(self.block, self.entry.address);
    }
}

/// A stored block, which stays readable through this handle even if it is deleted.
pub(crate) struct Pinned {
    pub(super) store: Arc<Store>,
    pub(crate) block: BlockId,
    pub(crate) entry: Entry,
}

impl Pinned {
    /// Returns where a read of `range` begins, as a fraction of the device, and the bytes that it transfers.
    pub(crate) fn transfer(&self, range: &Range<u32>) -> (f64, u32) {
        self.store.transfer(self.entry, range)
    }

    /// Reads and checks `range`, giving a slice for each chunk.
    pub(crate) fn read(&self, range: &Range<u32>, pool: &BufferPool) -> Result<Vec<Bytes>, StoreError> {
        Ok(self.check(&self.fetch(range, pool, ())?)?.chunks)
    }

    /// Does the I/O of `read`, without the checks. `guard` is dropped with the last slice of the result.
    pub(crate) fn fetch(
        &self,
        range: &Range<u32>,
        pool: &BufferPool,
        guard: impl Send + 'static,
    ) -> Result<Unchecked, StoreError> {
        assert!(range.start < range.end && range.end <= self.entry.length);
        match self.store.read_pages(self.entry, range, pool, guard) {
            Ok(pages) => Ok(Unchecked { pages, range: range.clone() }),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                Err(self.mark_damaged(StoreError::Damaged(self.block)))
            }
            Err(error) if !is_bad_sector(&error) => Err(error.into()),
            // The copy is known to be damaged, so the error number is removed to keep it from counting against the disk
            // again. Otherwise the many reads that piece a block together would fail the disk.
            Err(error) if self.is_damaged() => Err(StoreError::Io(io::Error::other(error.to_string()))),
            Err(error) => Err(self.mark_damaged(error.into())),
        }
    }

    /// Checks what `fetch` read. This is separate so that the disk's thread need not wait for it.
    pub(crate) fn check(&self, Unchecked { pages, range }: &Unchecked) -> Result<frames::Checked, StoreError> {
        let Entry { length, checksum, .. } = self.entry;
        frames::unpack(self.block, length, checksum, range, pages).map_err(|error| self.mark_damaged(error))
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.store.table().damaged.contains(&self.block)
    }

    /// Sets or clears the mark of damage, unless this copy has since been replaced or deleted.
    pub(crate) fn set_damaged(&self, is_damaged: bool) {
        let mut table = self.store.table();
        match (table.entries.get(&self.block) == Some(&self.entry), is_damaged) {
            (true, true) => table.damage_findings += u64::from(table.damaged.insert(self.block)),
            (true, false) => _ = table.damaged.remove(&self.block),
            (false, _) => {}
        }
    }

    fn mark_damaged(&self, error: StoreError) -> StoreError {
        self.set_damaged(true);
        error
    }
}

/// Bytes from the disk, which can be used only after `Pinned::check`.
pub(crate) struct Unchecked {
    pub(super) pages: Bytes,
    range: Range<u32>,
}

impl Drop for Pinned {
    fn drop(&mut self) {
        self.store.table().unpin(self.entry);
    }
}

struct Filled<K> {
    buffer: Buffer,
    _guard: K,
}

impl<K> AsRef<[u8]> for Filled<K> {
    fn as_ref(&self) -> &[u8] {
        self.buffer.as_ref()
    }
}
