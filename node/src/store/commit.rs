//! Makes a batch of changes durable with one sync of the data and one of the index.

use std::{
    collections::{BTreeSet, HashMap},
    io,
};

use capstan_proto::ids::{BlobId, BlockId};

use super::{Origin, Store, StoreError, Written, data::file_number, error::is_out_of_space, log::Log, page::Record};

/// A long blob leaves the table in pieces of this many blocks, so that reads are not kept waiting.
const BLOCKS_PER_LOCK: usize = 1024;

/// Changes that are committed together: the puts in order, then the deletes.
#[derive(Default)]
pub(crate) struct Batch {
    /// A put of a block that is already stored replaces the old copy, which repairs it if it was damaged.
    pub(crate) puts: Vec<Written>,
    pub(crate) deleted_blobs: Vec<BlobId>,
    pub(crate) deleted_blocks: Vec<BlockId>,
}

impl Batch {
    /// Counts the index records that the batch needs. A commit takes at most `Geometry::batch_records`.
    pub(crate) fn records(&self) -> usize {
        self.puts.len() + self.deleted_blobs.len() + self.deleted_blocks.len()
    }
}

impl Store {
    /// Commits a batch, and returns the outcome of each put. Reads see a change only once it is durable.
    pub(crate) fn commit(&self, batch: &Batch) -> Result<Vec<Result<(), StoreError>>, StoreError> {
        let mut log = self.log.lock();
        while self.compact_step_of(&mut log)? {}
        // Only puts can need a larger index, so deletes still work on a full file system.
        let has_room = batch.puts.is_empty()
            || match log.make_room(self.blocks() + batch.puts.len()) {
                Err(error) if is_out_of_space(&error) => false,
                result => self.or_fail(result).map(|()| true)?,
            };
        let (records, outcomes) = self.plan(batch, has_room);
        if !records.is_empty() {
            // The data is synced first, so that the index never names bytes that a power cut could lose.
            let written_files: BTreeSet<_> = batch.puts.iter().map(|put| file_number(put.0.entry.address)).collect();
            self.or_fail(written_files.into_iter().try_for_each(|number| self.data.file(number).sync()))?;
            self.or_fail(log.append(&records))?;
        }
        for record in records {
            match record {
                Record::DeleteBlob(blob) => while self.remove_some_of(blob) {},
                _ => self.table().apply(record),
            }
        }
        let mut table = self.table();
        batch.deleted_blobs.iter().for_each(|&blob| table.revoke_reservations(blob));
        Ok(outcomes)
    }

    /// Decides which puts are accepted, and returns the records to log along with the outcome of each put.
    fn plan(&self, batch: &Batch, has_room: bool) -> (Vec<Record>, Vec<Result<(), StoreError>>) {
        let table = self.table();
        let (mut records, mut outcomes, mut accepted) = (Vec::new(), Vec::new(), HashMap::new());
        for Written(put) in &batch.puts {
            let (block, entry) = (put.block, put.entry);
            let (origin, current) =
                (table.origin(block, entry.address), accepted.get(&block).or(table.entries.get(&block)));
            let existing = current.filter(|_| origin == Origin::Upload);
            // A move must not bring back a block that was dropped, undo a repair, or clear a mark of damage.
            let is_outdated =
                matches!(origin, Origin::Move(source) if current != Some(&source) || table.damaged.contains(&block));
            outcomes.push(
                if existing.is_some_and(|old| (old.length, old.checksum) != (entry.length, entry.checksum)) {
                    Err(StoreError::Conflict(block))
                } else if is_outdated || table.is_revoked(block, entry.address) {
                    Err(StoreError::DeletedMeanwhile(block))
                } else if !has_room {
                    Err(StoreError::NoSpace)
                } else {
                    accepted.insert(block, entry);
                    records.push(Record::Put(block, entry));
                    Ok(())
                },
            );
        }
        let new_blobs: BTreeSet<_> = accepted.keys().map(|block| block.blob).collect();
        let is_known = |blob: &BlobId| new_blobs.contains(blob) || !table.blocks_of(*blob, 1).is_empty();
        records.extend(batch.deleted_blobs.iter().copied().filter(is_known).map(Record::DeleteBlob));
        records.extend(batch.deleted_blocks.iter().copied().map(Record::DeleteBlock));
        (records, outcomes)
    }

    /// Removes some of a deleted blob's blocks from the table, and returns whether there may be more.
    fn remove_some_of(&self, blob: BlobId) -> bool {
        let mut table = self.table();
        let blocks = table.blocks_of(blob, BLOCKS_PER_LOCK);
        blocks.iter().for_each(|&block| table.apply(Record::DeleteBlock(block)));
        blocks.len() == BLOCKS_PER_LOCK
    }

    /// Says whether the next commit must first compact the index log. This waits for a commit in progress.
    pub(crate) fn needs_compaction(&self) -> bool {
        self.failure().is_none() && self.log.lock().needs_compaction(self.blocks())
    }

    /// Does one step of a log compaction that is due, so that reads can be served between the steps.
    pub(crate) fn compact_step(&self) -> Result<(), StoreError> {
        self.compact_step_of(&mut self.log.lock()).map(drop)
    }

    /// Does one step of a log compaction, and returns whether one was due.
    fn compact_step_of(&self, log: &mut Log) -> Result<bool, StoreError> {
        self.check()?;
        let is_due = log.needs_compaction(self.blocks());
        if is_due {
            self.or_fail(log.compact_step(|after, most| self.list(after, most)))?;
        }
        Ok(is_due)
    }

    /// Makes an error final, because after a failed sync the kernel may drop the data and report the next sync as good.
    fn or_fail(&self, result: io::Result<()>) -> Result<(), StoreError> {
        result.map_err(|cause| self.fail(cause.to_string()))
    }
}
