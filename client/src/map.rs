//! Where a version's blocks lie. A reader has the whole map, so it needs no coordinator to go on.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Weak},
    time::Duration,
};

use capstan_proto::{
    ids::{BlobId, BlockId, DiskId},
    v1,
};
use capstan_rpc::trust::Access;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Client, Error, ObjectInfo, Result, client::TIMEOUT, permits::Permit};

/// After a failed read a map is fetched again unless it is younger than this.
pub(crate) const SUSPECT_AGE: Duration = Duration::from_millis(500);
/// Maps kept after their last reader has gone, since players come back for the next range.
const RECENT_MAPS: usize = 32;

#[derive(Clone, Debug)]
pub(crate) struct Block {
    pub(crate) id: BlockId,
    /// Its offset in the object.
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
    blocks: Mutex<Vec<Block>>,
    /// For the version, from when it was last opened.
    pub(crate) permit: Mutex<Permit>,
    /// When the last fetch ended, well or not. Locked for the length of a fetch.
    fetched: tokio::sync::Mutex<Option<Instant>>,
}

impl Map {
    /// The block that holds the byte at `offset`. The map must be loaded and the byte exist.
    pub(crate) fn block_at(&self, offset: u64) -> Block {
        let blocks = self.blocks.lock();
        blocks[blocks.partition_point(|block| block.end() <= offset)].clone()
    }

    pub(crate) fn blocks(&self) -> Vec<Block> {
        self.blocks.lock().clone()
    }

    pub(crate) async fn load(&self, client: &Client, object: &ObjectInfo) -> Result<()> {
        let is_loaded = || self.blocks.lock().len() == object.blocks as usize;
        if is_loaded() {
            return Ok(());
        }
        let wait = tokio::time::timeout(TIMEOUT * 2, self.fetched.lock()).await;
        let mut fetched = wait.map_err(|_| Error::Unavailable("the coordinator did not answer in time".to_owned()))?;
        if is_loaded() { Ok(()) } else { self.fetch(client, object, &mut fetched).await }
    }

    /// Whether [`Self::refresh`] would start a fetch.
    pub(crate) fn is_older_than(&self, age: Duration) -> bool {
        self.fetched.try_lock().is_ok_and(|fetched| fetched.is_none_or(|at| at.elapsed() >= age))
    }

    /// Fetches the map again, unless that was tried within `age`.
    pub(crate) async fn refresh(&self, client: &Client, object: &ObjectInfo, age: Duration) -> Result<()> {
        let mut fetched = self.fetched.lock().await;
        if fetched.is_some_and(|at| at.elapsed() < age) {
            return Ok(());
        }
        self.fetch(client, object, &mut fetched).await
    }

    async fn fetch(&self, client: &Client, object: &ObjectInfo, fetched: &mut Option<Instant>) -> Result<()> {
        let permit = self.permit.lock().clone();
        let blocks = fetch_blocks(client, object, permit).await;
        *fetched = Some(Instant::now());
        *self.blocks.lock() = blocks?;
        Ok(())
    }
}

async fn fetch_blocks(client: &Client, object: &ObjectInfo, permit: Permit) -> Result<Vec<Block>> {
    let mut blocks: Vec<Block> = Vec::new();
    while blocks.len() < object.blocks as usize {
        let (version_id, permit) = (object.version, permit.bytes());
        let request = &v1::GetMapRequest { version_id, skip_blocks: blocks.len() as u32, permit };
        let reply = client.catalogue(TIMEOUT, |mut rpc| async move { rpc.get_map(request.clone()).await }).await?;
        client.shared.nodes.learn(&reply.disks);
        for run in reply.runs {
            let permit = client.shared.permits.track(run.blob_id, Access::Read, run.permit);
            for (record, index) in run.blocks.into_iter().zip(run.first_index..) {
                blocks.push(Block {
                    id: BlockId { blob: BlobId(run.blob_id), index },
                    start: blocks.last().map_or(0, Block::end),
                    length: record.length,
                    checksum: record.checksum,
                    disks: record.disk_ids.into_iter().map(DiskId).collect(),
                    permit: permit.clone(),
                });
            }
        }
        if blocks.len() == request.skip_blocks as usize {
            break;
        }
    }
    if (blocks.len(), blocks.last().map_or(0, Block::end)) != (object.blocks as usize, object.size) {
        return Err(Error::Other(format!("the map of {} does not match its size", object.quoted_name())));
    }
    Ok(blocks)
}

#[derive(Default)]
pub(crate) struct MapCache(Mutex<Cached>);

#[derive(Default)]
struct Cached {
    by_version: HashMap<u64, Weak<Map>>,
    recent: VecDeque<Arc<Map>>,
}

impl MapCache {
    /// The version's map, perhaps not loaded yet.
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
