//! Joins short blocks that lie end to end into one write, since a disk may lose a rotation between two writes.

use super::{BufferPool, Reservation, Sealed, StoreError, Written, buffer::Buffer, stored_bytes};

/// The disk serves nothing else during a write, so a stretch is no longer than a default block.
const MOST_BYTES: usize = 4 << 20;

/// Blocks that are ready to be written together.
pub(crate) struct Stretch {
    reservations: Vec<Reservation>,
    pages: Buffer,
}

impl Stretch {
    /// Keeps the blocks in their order.
    pub(crate) fn join(blocks: Vec<(Reservation, Sealed)>, pool: &BufferPool) -> Vec<Self> {
        let (mut groups, mut bytes, mut end) = (Vec::<Vec<_>>::new(), 0, None);
        for (mut reservation, Sealed { buffer, checksum }) in blocks {
            let length = stored_bytes(reservation.length()) as usize;
            assert_eq!(buffer.as_ref().len(), length);
            if end != Some(reservation.entry.address) || bytes + length > MOST_BYTES {
                groups.push(Vec::new());
                bytes = 0;
            }
            (bytes, end) = (bytes + length, Some(reservation.entry.address + length as u64));
            reservation.entry.checksum = checksum;
            groups.last_mut().expect("the first block begins a group").push((reservation, buffer));
        }
        let stretch = |group: Vec<(Reservation, Buffer)>| {
            let (reservations, buffers) = group.into_iter().unzip();
            Self { reservations, pages: concatenate(buffers, pool) }
        };
        groups.into_iter().map(stretch).collect()
    }

    pub(crate) fn blocks(&self) -> usize {
        self.reservations.len()
    }

    /// Returns where it begins, as a fraction of the device, and its bytes.
    pub(crate) fn transfer(&self) -> (f64, u32) {
        (self.reservations[0].position(), self.pages.as_ref().len() as u32)
    }

    pub(crate) fn write(self) -> Result<Vec<Written>, StoreError> {
        let Reservation { store, entry, .. } = &self.reservations[0];
        store.check()?;
        store.data.write(entry.address, self.pages.as_ref())?;
        Ok(self.reservations.into_iter().map(Written).collect())
    }
}

fn concatenate(mut buffers: Vec<Buffer>, pool: &BufferPool) -> Buffer {
    if buffers.len() == 1 {
        return buffers.remove(0);
    }
    let (mut all, mut at) = (pool.take(buffers.iter().map(|buffer| buffer.as_ref().len()).sum()), 0);
    for pages in buffers.iter().map(Buffer::as_ref) {
        all.as_mut()[at..at + pages.len()].copy_from_slice(pages);
        at += pages.len();
    }
    all
}
