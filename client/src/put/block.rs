//! Writes every copy of a block, finding another disk for any that fails.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_proto::{
    checksum::crc32c,
    failure::Failure,
    ids::{BlockId, DiskId},
    v1::{self, Reason},
};
use capstan_rpc::{blocks, trust::Access};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use crate::{Error, Result, connection::Connection, leader::MID_UPLOAD_TIMEOUT, permits::Permit};

/// The time limit for writing one copy. It is long, because writes get only a small share of a disk that is full of
/// streams. A dead node is noticed far sooner, when its connection fails.
const WRITE_TIMEOUT: Duration = Duration::from_secs(300);
const AVOID_TIME: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Writes the blocks of one upload. They share it, so that all of them avoid a disk that has failed one.
pub(super) struct BlockWriter {
    connection: Arc<Connection>,
    permit: Permit,
    failed_at: Mutex<HashMap<u32, Instant>>,
}

impl BlockWriter {
    pub(super) fn new(connection: Arc<Connection>, blob_id: u64, permit: Bytes) -> Self {
        let permit = connection.permits.track(blob_id, Access::Write, permit);
        Self { connection, permit, failed_at: Mutex::default() }
    }

    pub(super) fn avoids_any(&self, placement: &v1::Placement) -> bool {
        self.avoided().iter().any(|disk| placement.disk_ids.contains(disk))
    }

    fn avoided(&self) -> Vec<u32> {
        let mut failed_at = self.failed_at.lock();
        failed_at.retain(|_, at| at.elapsed() < AVOID_TIME);
        failed_at.keys().copied().collect()
    }

    /// Asks the leader for disks for `count` blocks from `first`. To replace failed copies of one block, `has` names
    /// the disks that already hold it.
    pub(super) async fn place(&self, first: BlockId, count: u32, has: &[u32]) -> Result<Vec<v1::Placement>> {
        let ask = async |avoid_disk_ids, time_limit| {
            let (blob_id, first_index, have_disk_ids) = (first.blob.0, first.index, has.to_vec());
            let request = &v1::PlaceBlocksRequest { blob_id, first_index, count, avoid_disk_ids, have_disk_ids };
            self.connection
                .catalogue(time_limit, |mut rpc| async move { rpc.place_blocks(request.clone()).await })
                .await
        };
        let avoided = self.avoided();
        let elsewhere = if avoided.is_empty() { None } else { ask(avoided, RETRY_PAUSE * 8).await.ok() };
        let reply = match elsewhere {
            Some(reply) => reply,
            // There may be nowhere else, and the disk that failed may be back.
            None => {
                let reply = ask(Vec::new(), MID_UPLOAD_TIMEOUT).await?;
                // The disks that were named are no longer avoided. Otherwise every later block would wait as this one
                // did, for as long as nodes restart one after another.
                self.failed_at.lock().retain(|disk, _| !reply.placements.iter().any(|it| it.disk_ids.contains(disk)));
                reply
            }
        };
        self.connection.nodes.learn(&reply.disks);
        Ok(reply.placements)
    }

    /// Returns once as many copies are durable as `placement` has disks.
    pub(super) async fn write(&self, id: BlockId, data: Bytes, placement: v1::Placement) -> Result<v1::BlockRecord> {
        let mut record = v1::BlockRecord { length: data.len() as u32, checksum: crc32c(&data), disk_ids: Vec::new() };
        let mut targets = placement.disk_ids;
        let mut failing_since = None;
        loop {
            let writes = targets.iter().map(|&disk| self.write_copy(DiskId(disk), id, &data, record.checksum));
            let mut last_failure = None;
            for (outcome, disk) in join_all(writes).await.into_iter().zip(targets) {
                match outcome {
                    Ok(()) => record.disk_ids.push(disk),
                    Err(failure) => {
                        tracing::debug!(block = %id, disk, %failure, "a disk failed a write");
                        self.failed_at.lock().insert(disk, Instant::now());
                        let disk = self.connection.nodes.describe(DiskId(disk));
                        last_failure = Some(Failure::new(failure.reason, format!("cannot write to {disk}: {failure}")));
                    }
                }
            }
            let Some(failure) = last_failure else { return Ok(record) };
            // The first failure is retried at once on another disk. Later ones pause, and give up after a time.
            match failing_since {
                None => failing_since = Some(Instant::now()),
                Some(since) if since.elapsed() < timeout_for(&failure) => sleep(RETRY_PAUSE).await,
                Some(_) => return Err(Error::from_failure(failure)),
            }
            targets = self.place(id, 1, &record.disk_ids).await?.pop().unwrap_or_default().disk_ids;
        }
    }

    async fn write_copy(&self, disk: DiskId, id: BlockId, data: &Bytes, checksum: u32) -> Result<(), Failure> {
        let (node, length) = (self.connection.nodes.holding(disk)?, data.len() as u32);
        let write = async {
            let (channel, _room) = node.room_to_write(id, length).await;
            let header =
                v1::WriteHeader { disk_id: disk.0, block: Some(id.into()), length, permit: self.permit.bytes() };
            blocks::write(channel, header, data, checksum).await
        };
        timeout(WRITE_TIMEOUT, write).await.map_err(|_| Failure::unavailable("the node did not answer in time"))??;
        Ok(())
    }
}

fn timeout_for(failure: &Failure) -> Duration {
    // A full disk will not be back in a moment, as a restarting node may.
    if failure.reason == Reason::NoSpace { RETRY_PAUSE * 8 } else { MID_UPLOAD_TIMEOUT * 2 }
}
