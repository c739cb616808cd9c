//! Lists blocks that were never written in a disk's index, for the benchmark of scale.

use std::{error::Error, path::Path, sync::Arc};

use capstan_proto::{
    files::DirLock,
    ids::{BlobId, BlockId},
    limits::DEFAULT_BLOCK_BYTES,
};

use super::{Entry, Geometry, LockedFolder, data, log::Log, page::Record, stored_bytes};
use crate::measure::Device;

/// Records that a stopped node's disk stored `blocks`, end to end in new data files, and then deleted some blobs.
pub fn extend_index(dir: &Path, blocks: &[BlockId], deleted: &[BlobId]) -> Result<(), Box<dyn Error + Send + Sync>> {
    let folder = LockedFolder::new(dir, Device::of(dir)?, Arc::new(DirLock::acquire(dir)?));
    let (geometry, first_file, mut records) = (Geometry::STANDARD, data::count_files(&folder)?, 0);
    let mut log = Log::open(&folder, geometry, false, |_| records += 1)?;
    log.make_room(records + blocks.len())?;
    let extent_bytes = u64::from(stored_bytes(DEFAULT_BLOCK_BYTES));
    let file_blocks = (geometry.file_bytes / extent_bytes) as usize;
    let put = |(number, &block): (usize, &BlockId)| {
        let address = data::base(first_file + number / file_blocks) + (number % file_blocks) as u64 * extent_bytes;
        Record::Put(block, Entry { address, length: DEFAULT_BLOCK_BYTES, checksum: 0 })
    };
    let deletes = deleted.iter().copied().map(Record::DeleteBlob);
    let records: Vec<_> = blocks.iter().enumerate().map(put).chain(deletes).collect();
    Ok(records.chunks(geometry.batch_records).try_for_each(|batch| log.append(batch))?)
}
