//! Keeps track of damaged copies, and checks at a start, without reading every block, that the data files hold what the
//! index says. A copy stays marked as damaged until it is replaced, deleted or found sound.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{ids::BlockId, limits::CHUNK_BYTES};

use super::{
    BufferPool, Entry, Pinned, Store, StoreError,
    data::{self, file_number, offset},
};

/// This many blocks from all over the index are tried, besides the newest and the last block of each file.
const SAMPLED_BLOCKS: usize = 16;

/// What an inspection found. The blocks that it counts are marked as damaged.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Inspection {
    /// The data files that were missing, short or out of date.
    pub(crate) files: BTreeSet<String>,
    pub(crate) damaged_blocks: usize,
    /// Suspect blocks that there was no time to read. An order to repair one reads it first, and keeps it if sound.
    pub(crate) unread_blocks: usize,
}

/// A block in the index.
pub(crate) struct Listed {
    pub(crate) block: BlockId,
    pub(crate) entry: Entry,
    pub(crate) is_damaged: bool,
}

impl Store {
    /// Returns how many copies are marked as damaged now, and how many marks have been made since the store was opened.
    pub(crate) fn damage(&self) -> (u64, u64) {
        let table = self.table();
        (table.damaged.len() as u64, table.damage_findings)
    }

    /// Lists up to `most` blocks in order, from `start` on.
    pub(crate) fn list_from(&self, start: BlockId, damaged_only: bool, most: usize) -> Vec<Listed> {
        let table = self.table();
        let listed =
            |block: &BlockId, &entry| Listed { block: *block, entry, is_damaged: table.damaged.contains(block) };
        if damaged_only {
            table.damaged.range(start..).take(most).map(|block| listed(block, &table.entries[block])).collect()
        } else {
            table.entries.range(start..).take(most).map(|(block, entry)| listed(block, entry)).collect()
        }
    }

    /// Marks the blocks that a missing, short or older data file has lost. Every block of an older file is suspect, as
    /// is every block at all if `suspects_all` is set. Suspect blocks are read for as long as `time_limit` allows.
    pub(crate) fn inspect(
        self: &Arc<Self>,
        suspects_all: bool,
        time_limit: Duration,
    ) -> Result<Inspection, StoreError> {
        let lengths: Vec<_> = self.data.all().iter().map(|file| file.length()).collect::<Result<_, _>>()?;
        let is_cut_off = |entry: &Entry| offset(entry.extent().end) > lengths[file_number(entry.address)];
        let (cut_off, pool) = (self.unmarked(is_cut_off), BufferPool::default());
        self.mark(&cut_off);

        // Rot spoils one chunk. A block that is wrong at both ends was never written to this copy of the file.
        let is_absent = |copy: &Pinned| {
            let (length, last) = (copy.entry.length, (copy.entry.length - 1) / CHUNK_BYTES * CHUNK_BYTES);
            let ends = [0..length.min(CHUNK_BYTES), last..length];
            ends.iter().all(|range| copy.read(range, &pool).is_err())
        };
        let marked_before = self.damage().0;
        let absent = self.sample_blocks().into_iter().filter_map(|block| self.pin(block)).filter(is_absent);
        let stale_files: BTreeSet<_> = absent.map(|copy| file_number(copy.entry.address)).collect();

        let (mut unread, began) = (Vec::new(), Instant::now());
        if suspects_all || !stale_files.is_empty() {
            let mut suspects = self.unmarked(|entry| suspects_all || stale_files.contains(&file_number(entry.address)));
            suspects.sort_unstable_by_key(|(_, entry)| entry.address);
            for (block, entry) in suspects {
                if began.elapsed() >= time_limit {
                    unread.push((block, entry));
                } else if let Some(copy) = self.pin(block) {
                    copy.set_damaged(copy.read(&(0..entry.length), &pool).is_err());
                }
            }
        }
        let damaged_blocks = cut_off.len() + (self.damage().0 - marked_before) as usize;
        self.mark(&unread);
        // If the whole index is suspect, blocks that are not where it says are no evidence against a data file.
        let stale_files = stale_files.into_iter().filter(|_| !suspects_all);
        let files = cut_off.iter().map(|(_, entry)| file_number(entry.address)).chain(stale_files);
        let files = files.collect::<BTreeSet<_>>().into_iter().map(data::name).collect();
        Ok(Inspection { files, damaged_blocks, unread_blocks: unread.len() })
    }

    /// Chooses the blocks that an older copy of a data file is most likely to lack.
    pub(super) fn sample_blocks(&self) -> BTreeSet<BlockId> {
        let (recent, table) = (self.log.lock().recent_blocks(), self.table());
        let (mut newest, mut last) = (BTreeMap::new(), BTreeMap::new());
        for (block, entry) in recent {
            if table.entries.get(&block) == Some(&entry) && !table.damaged.contains(&block) {
                newest.insert(file_number(entry.address), block);
            }
        }
        let unmarked = || table.entries.iter().filter(|(block, _)| !table.damaged.contains(block));
        for (&block, entry) in unmarked() {
            let furthest = last.entry(file_number(entry.address)).or_insert((entry.address, block));
            *furthest = (entry.address, block).max(*furthest);
        }
        let sampled = unmarked().step_by(table.entries.len() / SAMPLED_BLOCKS + 1).map(|(&block, _)| block);
        sampled.chain(newest.into_values()).chain(last.into_values().map(|(_, block)| block)).collect()
    }

    fn unmarked(&self, is_chosen: impl Fn(&Entry) -> bool) -> Vec<(BlockId, Entry)> {
        let table = self.table();
        let chosen = table.entries.iter().filter(|(block, entry)| is_chosen(entry) && !table.damaged.contains(block));
        chosen.map(|(&block, &entry)| (block, entry)).collect()
    }

    fn mark(&self, blocks: &[(BlockId, Entry)]) {
        let mut table = self.table();
        table.damaged.extend(blocks.iter().map(|&(block, _)| block));
        table.damage_findings += blocks.len() as u64;
    }
}
