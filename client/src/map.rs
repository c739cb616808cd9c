//! The map of a version, which names the disks of each block. A reader has the whole map, so it can go on without a
//! coordinator.

use std::{
    collections::{HashMap, VecDeque},
    ops::Range,
    sync::{Arc, Weak},
    time::Duration,
};

use capstan_media::Index;
use capstan_parity::{CODE, GroupShape};
use capstan_proto::{
    ids::{BlockId, DiskId},
    v1,
};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{kept::KeptGroups, permits::Permit};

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
    pub(crate) group: Option<Arc<Group>>,
}

/// The parity group of some consecutive blocks.
#[derive(Debug)]
pub(crate) struct Group {
    pub(crate) first: BlockId,
    pub(crate) shape: GroupShape,
    /// The positions of the data blocks in the map.
    pub(crate) data: Range<usize>,
    /// Their offsets mean nothing.
    pub(crate) parity: Vec<Block>,
}

/// Finds the positions in the map at which a run's groups begin, when the run itself begins at `position`.
pub(crate) fn groups_of(run: &mut v1::BlockRun, position: usize) -> impl Iterator<Item = (usize, v1::ParityGroup)> {
    let first_index = run.first_index;
    run.groups.drain(..).filter_map(move |it| Some((position + it.first_index.checked_sub(first_index)? as usize, it)))
}

/// Gives blocks the group that begins at `position`. One that this release cannot decode is left out.
pub(crate) fn add_group(blocks: &mut [Block], position: usize, wire: v1::ParityGroup) {
    let (shape, data) =
        (GroupShape::new(wire.data_blocks, wire.parity.len() as u32), position..position + wire.data_blocks as usize);
    let (Ok(shape), Some(members), CODE) = (shape, blocks.get_mut(data.clone()), wire.code) else { return };
    let Block { id: first, permit, .. } = &members[0];
    let parity =
        shape.parity_ids(*first).zip(wire.parity).map(|(id, v1::BlockRecord { length, checksum, disk_ids })| {
            let disks = disk_ids.into_iter().map(DiskId).collect();
            Block { id, start: 0, length, checksum, disks, permit: permit.clone(), group: None }
        });
    let group = Arc::new(Group { first: *first, shape, data, parity: parity.collect() });
    members.iter_mut().for_each(|block| block.group = Some(group.clone()));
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
    /// What readers have in memory of the parity groups that they are in.
    pub(crate) kept: KeptGroups,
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

    /// A group's data blocks and then its parity blocks.
    pub(crate) fn members(&self, group: &Group) -> Vec<Block> {
        [self.blocks.lock().get(group.data.clone()).unwrap_or_default(), &group.parity].concat()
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
