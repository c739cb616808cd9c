//! Gives the free space of copy-on-write data files back to their file system.
//!
//! On such a file system a new block takes new space wherever it is written, so a deleted block makes room only if its
//! bytes are punched out of the file. Files that are overwritten in place keep their space, and are left alone.

use std::ops::Range;

use super::{
    Store, StoreError,
    data::{file_number, offset},
    free::Untrimmed,
};

/// A step ends after this many holes, so that it does not keep the disk from its readers.
const STEP_HOLES: usize = 8;
/// Longer holes are trimmed in pieces, for the same reason.
const PIECE_BYTES: u64 = 256 << 20;

impl Store {
    pub(crate) fn needs_trim(&self) -> bool {
        self.table().untrimmed.as_ref().is_some_and(|untrimmed| !untrimmed.0.is_empty())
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
            self.table().free.add(hole);
            punched?;
        }
        Ok(())
    }

    fn take_untrimmed(&self) -> Option<Range<u64>> {
        let table = &mut *self.table();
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
