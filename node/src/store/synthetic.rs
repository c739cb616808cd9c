//! Lists blocks that were never written in a disk's index, for the benchmark of scale.

use std::{error::Error, fs::OpenOptions, os::unix::fs::FileExt, path::Path, sync::Arc};

use capstan_files::durable::DirLock;
use capstan_proto::{
    checksum::crc32c,
    ids::{BlobId, BlockId},
    limits::DEFAULT_BLOCK_BYTES,
};

use super::{
    Entry, Geometry, RealFolder, Store, data,
    frames::{CHUNK, trailer},
    page::Record,
    recovery, stored_bytes,
};
use crate::measure::Device;

/// Records that a stopped node's disk stored `blocks`, end to end in new data files, and then deleted some blobs.
pub fn extend_index(dir: &Path, blocks: &[BlockId], deleted: &[BlobId]) -> Result<(), Box<dyn Error + Send + Sync>> {
    let folder = RealFolder::new(dir, Device::of(dir)?, Some(Arc::new(DirLock::acquire(dir)?)));
    let (geometry, first_file) = (Geometry::STANDARD, data::count_files(&folder)?);
    let recovery::Loaded { mut log, table, .. } = recovery::load(&folder, geometry)?;
    log.make_room(table.entries.len() + blocks.len())?;
    let extent_bytes = u64::from(stored_bytes(DEFAULT_BLOCK_BYTES));
    let file_blocks = (geometry.file_bytes / extent_bytes) as usize;
    let put = |(number, &block): (usize, &BlockId)| {
        let address = data::base(first_file + number / file_blocks) + (number % file_blocks) as u64 * extent_bytes;
        Record::Put(block, Entry { address, length: DEFAULT_BLOCK_BYTES, checksum: 0 })
    };
    let deletes = deleted.iter().copied().map(Record::DeleteBlob);
    let records: Vec<_> = blocks.iter().enumerate().map(put).chain(deletes).collect();
    records.chunks(geometry.batch_records).try_for_each(|batch| log.append(batch))?;
    drop((log, table, records));

    // A start must not take the disk for damaged. So the files are sparse but long enough, and the blocks that the
    // inspection samples get a sound first chunk.
    let open = |number| OpenOptions::new().write(true).create(true).truncate(false).open(dir.join(data::name(number)));
    for (number, blocks) in (first_file..).zip(blocks.chunks(file_blocks)) {
        open(number)?.set_len(blocks.len() as u64 * extent_bytes)?;
    }
    let store = Store::open(folder, geometry, None)?;
    for copy in store.sample_blocks().into_iter().filter_map(|block| store.pin(block)) {
        let (number, end) = (data::file_number(copy.entry.address), data::offset(copy.entry.address) + CHUNK as u64);
        if number >= first_file {
            open(number)?.write_all_at(&trailer(copy.block, 0, 0, crc32c(&vec![0; CHUNK])), end)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_start_finds_no_damage_in_what_it_makes() {
        let dir = tempfile::tempdir().unwrap();
        let blocks: Vec<_> = (1..200).map(|blob| BlockId { blob: BlobId(blob), index: 0 }).collect();
        extend_index(dir.path(), &blocks, &[BlobId(7)]).unwrap();
        let lock = Arc::new(DirLock::acquire(dir.path()).unwrap());
        let folder = RealFolder::new(dir.path(), Device::of(dir.path()).unwrap(), Some(lock));
        let store = Store::open(folder, Geometry::STANDARD, None).unwrap();
        assert_eq!((store.blocks(), store.inspect(false, Duration::ZERO).unwrap()), (198, Default::default()));
    }
}
