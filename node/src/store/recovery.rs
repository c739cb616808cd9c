//! Loads the index at a start, and recovers what it can from an index that has lost records.

use std::{
    collections::{BTreeMap, HashSet},
    ops::Range,
};

use super::{
    Geometry, OpenFile, StoreError, data, folder::Folder, index_files::IndexFiles, log::Log, page::Record,
    replay::Replay, table::Table,
};

/// What was wrong with the index when the store was opened.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum IndexDamage {
    #[error("its index was damaged, and has been mended from its mirror")]
    Repaired,
    /// The store may lack blocks that its data files hold, and list blocks that they no longer do.
    #[error("its index {0}")]
    RecordsLost(String),
}

pub(super) struct Loaded {
    pub(super) log: Log,
    pub(super) index_files: Vec<OpenFile>,
    pub(super) table: Table,
    /// The extents that the blocks occupy, in order of address.
    pub(super) used: Vec<Range<u64>>,
    pub(super) damage: Option<IndexDamage>,
}

pub(super) fn load(folder: &dyn Folder, geometry: Geometry) -> Result<Loaded, StoreError> {
    let (files, mut replay) = (IndexFiles::open(folder)?, Replay::default());
    let mut scan = files.read(|record| replay.add(record))?;
    let (table, used) = match Table::new(replay.finish()) {
        Some(table) if scan.loss.is_none() => table,
        _ => {
            scan.loss.get_or_insert_with(|| "put two blocks in one place".to_owned());
            without_overwritten_blocks(&files)?
        }
    };
    let is_new = files.head.is_none() && data::count_files(folder)? == 0;
    let damage = match scan.loss.clone() {
        _ if is_new => None,
        Some(loss) => Some(IndexDamage::RecordsLost(loss)),
        None => (!scan.only_mirrored.is_empty()).then_some(IndexDamage::Repaired),
    };
    if matches!(damage, Some(IndexDamage::RecordsLost(_))) {
        files.save_damaged_copy(folder);
    }
    files.repair(&scan)?;
    let index_files = files.named.clone();
    let log = Log::resume(files, &scan, geometry, table.entries.len(), is_new)?;
    folder.sync()?;
    Ok(Loaded { log, index_files, table, used, damage })
}

/// Builds a table from a log with gaps. A block whose delete record was lost seems to be still there. But space is
/// reused only once it is free, so if a later record put another block in its place, the earlier block has gone.
fn without_overwritten_blocks(files: &IndexFiles) -> Result<(Table, Vec<Range<u64>>), StoreError> {
    let (mut replay, mut puts) = (Replay::default(), Vec::new());
    files.read(|record| {
        replay.add(record);
        if let Record::Put(block, entry) = record {
            puts.push((block, entry));
        }
    })?;
    let (mut entries, mut written_later, mut seen) = (replay.finish(), BTreeMap::new(), HashSet::new());
    for (block, entry) in puts.into_iter().rev() {
        let is_overwritten = cover(&mut written_later, entry.extent());
        if seen.insert(block) && is_overwritten {
            entries.remove(&block);
        }
    }
    Ok(Table::new(entries).expect("of two blocks that overlapped, the earlier is gone"))
}

/// Merges `extent` into `ranges`, which maps starts to ends. Returns whether it overlapped any of them.
fn cover(ranges: &mut BTreeMap<u64, u64>, mut extent: Range<u64>) -> bool {
    let mut has_overlapped = false;
    while let Some((&start, &end)) = ranges.range(..extent.end).next_back().filter(|&(_, &end)| end > extent.start) {
        ranges.remove(&start);
        (extent, has_overlapped) = (extent.start.min(start)..extent.end.max(end), true);
    }
    ranges.insert(extent.start, extent.end);
    has_overlapped
}
