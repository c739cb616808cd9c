//! One version of an object that this process holds open, with the map of its blocks.
//!
//! The public `Object`, its readers and its players all share one [`OpenVersion`]. While it lives, the session tells
//! the leader not to free the version's blocks.

use std::{
    ops::{Bound, Range, RangeBounds},
    sync::Arc,
    time::Duration,
};

use capstan_media::{Index, needs_index};
use capstan_proto::{
    ids::{BlobId, BlockId, DiskId},
    limits::MAP_EXCERPT_BLOCKS,
    v1::{self, RateSource, catalogue_client::CatalogueClient, titles_client::TitlesClient},
};
use capstan_rpc::{transport::Channel, trust::Access};
use tokio::time::{Instant, timeout};

use crate::{
    Error, ObjectInfo, Result,
    connection::Connection,
    leader::TIMEOUT,
    map::{self, Block, Map, TitleIndex},
    session::{Hold, QUIET_MAP_AGE},
};

/// How long the start of a stream waits for the index. A stream with none is only read earlier than it need be.
const INDEX_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) struct OpenVersion {
    pub(crate) connection: Arc<Connection>,
    pub(crate) info: ObjectInfo,
    pub(crate) map: Arc<Map>,
    _hold: Hold,
}

impl OpenVersion {
    pub(crate) fn new(connection: &Arc<Connection>, info: ObjectInfo) -> Result<Arc<Self>> {
        let (hold, map) = (connection.session.hold(info.version)?, connection.maps.get(info.version));
        *map.permit.lock() = connection.permits.track(info.version, Access::Read, info.permit.clone());
        Ok(Arc::new(Self { connection: connection.clone(), info, map, _hold: hold }))
    }

    /// Turns a caller's range into offsets within the object. An end past the size means the size.
    pub(crate) fn resolve(&self, range: impl RangeBounds<u64>) -> Result<Range<u64>> {
        let size = self.info.size;
        let start = match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        if start > size {
            let name = self.info.quoted_name();
            return Err(Error::Invalid(format!("offset {start} is past the end of {name}, which has {size} bytes")));
        }
        if start > end {
            return Err(Error::Invalid(format!("the range {start}..{end} ends before it starts")));
        }
        Ok(start..end.min(size))
    }

    /// Fetches the map from the leader, unless another reader of this version already has.
    pub(crate) async fn load_map(&self) -> Result<()> {
        // Another reader of a recording may have opened it later, when it had more blocks.
        let is_loaded = || self.map.blocks.lock().len() >= self.info.blocks as usize;
        if is_loaded() {
            return Ok(());
        }
        let wait = timeout(TIMEOUT * 2, self.map.fetched.lock()).await;
        let mut fetched = wait.map_err(|_| Error::Unavailable("the coordinator did not answer in time".to_owned()))?;
        // The reader that held the lock may have loaded the map meanwhile.
        if is_loaded() {
            return Ok(());
        }
        let known = self.map.blocks.lock().clone();
        if known.is_empty() || !self.info.is_recording {
            return self.fetch_map(&mut fetched).await;
        }
        let grown = self.fetch_blocks(known).await?;
        *self.map.blocks.lock() = grown;
        Ok(())
    }

    /// Fetches the index, unless another reader of this version already has, or the version cannot have one.
    pub(crate) async fn load_index(&self) -> Result<()> {
        if self.info.rate_source == RateSource::Unspecified || self.info.bit_rate.is_none() || self.info.is_recording {
            return Ok(());
        }
        let (mut fetched, is_final) = (self.map.index_fetched.lock().await, !needs_index(self.info.rate_source));
        if fetched.is_some_and(|was_final| was_final || !is_final) {
            return Ok(());
        }
        *self.map.index.lock() = self.fetch_index(false).await?.map(TitleIndex::new);
        *fetched = Some(is_final);
        Ok(())
    }

    pub(crate) async fn fetch_index(&self, with_package: bool) -> Result<Option<Index>> {
        let permit = self.map.permit.lock().bytes();
        let request = &v1::GetIndexRequest { version_id: self.info.version, permit, with_package };
        let get = |channel| async move { TitlesClient::new(channel).get_index(request.clone()).await };
        let message = self.connection.leader(TIMEOUT, get).await?.index;
        Ok(message.and_then(|it| Index::from_message(&it, self.info.size)))
    }

    pub(crate) async fn fetch_tolerance(&self) -> Result<Option<v1::Tolerance>> {
        let permit = self.map.permit.lock().bytes();
        let request = &v1::GetToleranceRequest { version_id: self.info.version, permit };
        let get = |channel| async move {
            crate::leader::unless_too_old(TitlesClient::new(channel).get_tolerance(request.clone()).await)
        };
        Ok(self.connection.leader(TIMEOUT, get).await?.tolerance)
    }

    /// Like `load_index`, for a stream, which can do without.
    pub(crate) async fn try_load_index(&self) {
        let _ = timeout(INDEX_TIMEOUT, self.load_index()).await;
    }

    /// The offset from which to play in order to see `time`, by the index if that is loaded and else by the mean rate.
    pub(crate) fn start_offset(&self, time: Duration) -> Result<u64> {
        let no_rate = || Error::Invalid(format!("{} has no bit rate, so no times", self.info.quoted_name()));
        match self.map.index.lock().as_deref() {
            _ if time.is_zero() && self.info.bit_rate.is_some() => Ok(0),
            Some(TitleIndex { index, .. }) if time >= index.duration() => Ok(self.info.size),
            Some(TitleIndex { index, .. }) => Ok(index.start_offset(time)),
            None => self.info.offset_at(time).ok_or_else(no_rate),
        }
    }

    /// Fetches the map again, unless that was tried within `age`.
    pub(crate) async fn refresh_map(&self, age: Duration) -> Result<()> {
        let mut fetched = self.map.fetched.lock().await;
        if fetched.is_some_and(|at| at.elapsed() < age) {
            return Ok(());
        }
        self.fetch_map(&mut fetched).await
    }

    /// Refreshes the map in the background, since a read must not wait for a coordinator.
    pub(crate) fn refresh_map_soon(self: &Arc<Self>, age: Duration) {
        if self.map.fetched.try_lock().is_ok_and(|fetched| fetched.is_none_or(|at| at.elapsed() >= age)) {
            let version = self.clone();
            tokio::spawn(async move { version.refresh_map(age).await });
        }
    }

    /// Refreshes the map in the background for a reader at `offset`. While copies are moving, only the blocks that it is
    /// about to read are fetched often, since a long title's whole map is large.
    pub(crate) fn keep_map_fresh_at(self: &Arc<Self>, offset: u64) {
        self.refresh_map_soon(QUIET_MAP_AGE);
        let age = self.connection.session.map_age();
        let is_old = |at: &Instant| at.elapsed() >= age;
        if age >= QUIET_MAP_AGE
            || !self.map.fetched.try_lock().is_ok_and(|fetched| fetched.as_ref().is_some_and(is_old))
        {
            return;
        }
        // Excerpts overlap by half, so that a reader who moves on to the next finds its first blocks fresh.
        let step = MAP_EXCERPT_BLOCKS as usize / 2;
        let (first, mut excerpts) = (self.map.number_at(offset) / step * step, self.map.excerpts.lock());
        if excerpts.get(&first).is_none_or(is_old) {
            excerpts.insert(first, Instant::now());
            let version = self.clone();
            tokio::spawn(async move { version.refresh_excerpt(first).await });
        }
    }

    async fn refresh_excerpt(&self, first: usize) -> Result<()> {
        let permit = self.map.permit.lock().bytes();
        let request = &v1::GetMapRequest { version_id: self.info.version, skip_blocks: first as u32, permit };
        let get = |channel: Channel| async move {
            match TitlesClient::new(channel.clone()).get_map_excerpt(request.clone()).await {
                // Release 0.1.0 has only the longer reply.
                Err(it) if capstan_proto::version::lacks_call(&it) => {
                    CatalogueClient::new(channel).get_map(request.clone()).await
                }
                outcome => outcome,
            }
        };
        let reply = self.connection.leader(TIMEOUT, get).await?;
        self.connection.nodes.learn(&reply.disks);
        let (mut blocks, mut position) = (self.map.blocks.lock(), first);
        for mut run in reply.runs {
            // A group that has been dissolved stays until the whole map is fetched. It can only fail to help.
            map::groups_of(&mut run, position).for_each(|(at, group)| map::add_group(&mut blocks, at, group));
            let start = position;
            position += run.blocks.len();
            for (block, record) in blocks.iter_mut().skip(start).zip(run.blocks) {
                block.disks = record.disk_ids.into_iter().map(DiskId).collect();
            }
        }
        Ok(())
    }

    async fn fetch_map(&self, fetched: &mut Option<Instant>) -> Result<()> {
        let blocks = self.fetch_blocks(Vec::new()).await;
        // A failure counts as an attempt, so that readers do not flood a cluster that has no leader.
        *fetched = Some(Instant::now());
        self.map.excerpts.lock().clear();
        *self.map.blocks.lock() = blocks?;
        Ok(())
    }

    /// Asks the leader for the rest of the map after `blocks`, one page at a time.
    async fn fetch_blocks(&self, mut blocks: Vec<Block>) -> Result<Vec<Block>> {
        let (connection, object, permit) = (&self.connection, &self.info, self.map.permit.lock().clone());
        let mut groups = Vec::new();
        let count = (object.blocks as usize).max(self.map.blocks.lock().len());
        while blocks.len() < count {
            let (version_id, permit) = (object.version, permit.bytes());
            let request = &v1::GetMapRequest { version_id, skip_blocks: blocks.len() as u32, permit };
            let reply =
                connection.catalogue(TIMEOUT, |mut rpc| async move { rpc.get_map(request.clone()).await }).await?;
            connection.nodes.learn(&reply.disks);
            for mut run in reply.runs {
                groups.extend(map::groups_of(&mut run, blocks.len()));
                let permit = connection.permits.track(run.blob_id, Access::Read, run.permit);
                for (record, index) in run.blocks.into_iter().zip(run.first_index..) {
                    blocks.push(Block {
                        id: BlockId { blob: BlobId(run.blob_id), index },
                        start: blocks.last().map_or(0, Block::end),
                        length: record.length,
                        checksum: record.checksum,
                        disks: record.disk_ids.into_iter().map(DiskId).collect(),
                        permit: permit.clone(),
                        group: None,
                    });
                }
            }
            if blocks.len() == request.skip_blocks as usize {
                break;
            }
        }
        // A recording may have grown since it was opened.
        let own = blocks.get(..object.blocks as usize).filter(|own| object.is_recording || own.len() == blocks.len());
        if blocks.len() < count || own.map(|own| own.last().map_or(0, Block::end)) != Some(object.size) {
            return Err(Error::Other(format!("the map of {} does not match its size", object.quoted_name())));
        }
        groups.into_iter().for_each(|(position, group)| map::add_group(&mut blocks, position, group));
        Ok(blocks)
    }
}
