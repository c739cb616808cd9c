//! Which stored copies are known not to read back. A mark goes when its copy is replaced or deleted.

use capstan_proto::ids::BlockId;

use super::{Entry, Pinned, Store};

/// A block in the index.
pub(crate) struct Listed {
    pub(crate) block: BlockId,
    pub(crate) entry: Entry,
    pub(crate) is_damaged: bool,
}

impl Store {
    /// The copies that are marked, and the marks that have ever been made.
    pub(crate) fn damage(&self) -> (u64, u64) {
        let table = self.table.lock();
        (table.damaged.len() as u64, table.damage_findings)
    }

    /// Up to `most` blocks in order, from `start` on.
    pub(crate) fn list_from(&self, start: BlockId, damaged_only: bool, most: usize) -> Vec<Listed> {
        let table = self.table.lock();
        let listed =
            |block: &BlockId, &entry| Listed { block: *block, entry, is_damaged: table.damaged.contains(block) };
        if damaged_only {
            table.damaged.range(start..).take(most).map(|block| listed(block, &table.entries[block])).collect()
        } else {
            table.entries.range(start..).take(most).map(|(block, entry)| listed(block, entry)).collect()
        }
    }
}

impl Pinned {
    pub(crate) fn is_damaged(&self) -> bool {
        self.store.table.lock().damaged.contains(&self.block)
    }

    /// Does nothing if this copy has been replaced or deleted.
    pub(crate) fn set_damaged(&self, is_damaged: bool) {
        let mut table = self.store.table.lock();
        match (table.entries.get(&self.block) == Some(&self.entry), is_damaged) {
            (true, true) => table.damage_findings += u64::from(table.damaged.insert(self.block)),
            (true, false) => _ = table.damaged.remove(&self.block),
            (false, _) => {}
        }
    }
}
