//! Gives the free space of copy-on-write data files back to their file system.
//!
//! There a new block takes new space wherever it is written, so a deleted block makes room only if its bytes are
//! punched out of the file. Files that are overwritten in place keep their space, and nothing here touches them.

use std::ops::Range;

use super::{
    Store, StoreError,
    data::{file_number, offset},
};

/// Beyond this many, the freed extents are forgotten, and all the free space is trimmed.
const MAX_NOTED_EXTENTS: usize = 1 << 16;
/// A step ends after this many holes, so that it does not keep the disk from its readers.
const STEP_HOLES: usize = 8;
/// Longer holes are trimmed in pieces, for the same reason.
const PIECE_BYTES: u64 = 256 << 20;
const EVERYTHING: Range<u64> = 0..u64::MAX;

/// The addresses among which there may be free space that has yet to be trimmed.
pub(super) struct Untrimmed(Vec<Range<u64>>);

impl Untrimmed {
    /// A store that has just been opened does not know what was trimmed before.
    pub(super) fn everything() -> Self {
        Self(vec![EVERYTHING])
    }

    pub(super) fn note(&mut self, freed: Range<u64>) {
        let is_full = self.0.len() >= MAX_NOTED_EXTENTS;
        match self.0.last_mut() {
            Some(last) if last.start <= freed.start && freed.start <= last.end => last.end = last.end.max(freed.end),
            _ if is_full => *self = Self::everything(),
            _ => self.0.push(freed),
        }
    }
}

impl Store {
    pub(crate) fn needs_trim(&self) -> bool {
        self.table.lock().untrimmed.as_ref().is_some_and(|untrimmed| !untrimmed.0.is_empty())
    }

    /// Does a short part of the trimming that is due.
    pub(crate) fn trim_step(&self) -> Result<(), StoreError> {
        // Each hole leaves the free space while it is punched, so that no block is written there meanwhile. A writer
        // that finds no room for that reason waits for this lock, and looks again.
        let _claiming = self.claiming.lock();
        for _ in 0..STEP_HOLES {
            let Some(hole) = self.take_untrimmed() else { break };
            let file = self.data.file(file_number(hole.start));
            let punched =
                if file.is_copy_on_write() { file.punch(offset(hole.start), hole.end - hole.start) } else { Ok(()) };
            self.table.lock().free.add(hole);
            punched?;
        }
        Ok(())
    }

    fn take_untrimmed(&self) -> Option<Range<u64>> {
        let table = &mut *self.table.lock();
        let Untrimmed(noted) = table.untrimmed.as_mut()?;
        loop {
            let addresses = noted.pop()?;
            let Some(hole) = table.free.within(addresses.clone()).next() else { continue };
            let piece = hole.start..hole.end.min(hole.start + PIECE_BYTES);
            noted.push(piece.end..addresses.end);
            assert!(table.free.take_exactly(&piece));
            return Some(piece);
        }
    }
}
