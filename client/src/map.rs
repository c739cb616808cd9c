//! The map of a version, which names the disks of each block. A reader has the whole map, so it can go on without a
//! coordinator.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Weak},
    time::Duration,
};

use capstan_media::Index;
use capstan_proto::ids::{BlockId, DiskId};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::permits::Permit;

/// After a failed read a map is fetched again unless it is younger than this.
pub(crate) const SUSPECT_AGE: Duration = Duration::from_millis(500);
/// How many maps are kept after their last reader has gone, since players come back for the next range.
const RECENT_MAPS: usize = 32;

#[derive(Clone, Debug)]
pub(crate) struct Block {
    pub(crate) id: BlockId,
    /// The block's offset in the object.
    pub(crate) start: u64,
    pub(crate) length: u32,
    pub(crate) checksum: u32,
    pub(crate) disks: Box<[DiskId]>,
    pub(crate) permit: Permit,
}

impl Block {
    pub(crate) fn end(&self) -> u64 {
        self.start + u64::from(self.length)
    }
}

/// One version's blocks, shared by all its readers in this client.
#[derive(Default)]
pub(crate) struct Map {
    pub(crate) blocks: Mutex<Vec<Block>>,
    /// The permit to fetch this map, from when the version was last opened.
    pub(crate) permit: Mutex<Permit>,
    /// When the last fetch ended, successfully or not. It is locked for the length of a fetch, so that readers share
    /// one.
    pub(crate) fetched: tokio::sync::Mutex<Option<Instant>>,
    /// When excerpts were last asked for, by their first block. It is cleared whenever the whole map is fetched.
    pub(crate) excerpts: Mutex<HashMap<usize, Instant>>,
    /// The version's index, if it has one and a stream has needed it.
    pub(crate) index: Mutex<Option<Arc<TitleIndex>>>,
    /// Set once the index has been fetched, to whether it was final by then. It is locked for the length of a fetch.
    pub(crate) index_fetched: tokio::sync::Mutex<Option<bool>>,
}

/// An index, with a figure that takes a pass over it to work out.
pub(crate) struct TitleIndex {
    pub(crate) index: Index,
    /// See [`Index::timing_error`].
    pub(crate) timing_error: Option<Duration>,
}

impl TitleIndex {
    pub(crate) fn new(index: Index) -> Arc<Self> {
        Arc::new(Self { timing_error: index.timing_error(), index })
    }
}

impl Map {
    /// The block that holds the byte at `offset`. The map must be loaded and the byte exist.
    pub(crate) fn block_at(&self, offset: u64) -> Block {
        let blocks = self.blocks.lock();
        blocks[number_at(&blocks, offset)].clone()
    }

    /// The position in the map of the block that holds the byte at `offset`.
    pub(crate) fn number_at(&self, offset: u64) -> usize {
        number_at(&self.blocks.lock(), offset)
    }

    pub(crate) fn blocks(&self) -> Vec<Block> {
        self.blocks.lock().clone()
    }
}

fn number_at(blocks: &[Block], offset: u64) -> usize {
    blocks.partition_point(|block| block.end() <= offset)
}

#[derive(Default)]
pub(crate) struct MapCache(Mutex<Cached>);

#[derive(Default)]
struct Cached {
    by_version: HashMap<u64, Weak<Map>>,
    recent: VecDeque<Arc<Map>>,
}

impl MapCache {
    /// Returns the version's map, which may not be loaded yet.
    pub(crate) fn get(&self, version: u64) -> Arc<Map> {
        let mut cached = self.0.lock();
        if let Some(map) = cached.by_version.get(&version).and_then(Weak::upgrade) {
            return map;
        }
        if cached.by_version.len() == cached.by_version.capacity() {
            cached.by_version.retain(|_, map| map.strong_count() > 0);
        }
        let map = Arc::new(Map::default());
        cached.by_version.insert(version, Arc::downgrade(&map));
        cached.recent.truncate(RECENT_MAPS - 1);
        cached.recent.push_front(map.clone());
        map
    }
}
