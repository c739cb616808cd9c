//! Sends one block of a recording to its disks while it grows, and moves a copy to another disk if one fails or falls silent.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use capstan_proto::{
    checksum::{crc32c, crc32c_append},
    failure::Failure,
    ids::{BlockId, DiskId},
    recording::TAIL_PIECE_BYTES,
    units::BitRate,
    v1::{self, Reason, tails_client::TailsClient},
};
use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use super::disks::Disks;
use crate::{connection::Connection, permits::Permit};

/// A copy leaves a node that has answered none of this client's appends for this long, if it can. A node that is only busy
/// answers some, and sending whole blocks to others would make matters worse.
const NODE_SILENCE: Duration = Duration::from_millis(1200);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// How long a block goes on trying when no disk takes it. Full disks are not likely to be back as soon as a restarting node.
const GIVE_UP_TIME: Duration = Duration::from_secs(120);
const FULL_GIVE_UP_TIME: Duration = Duration::from_secs(15);

/// A block's bytes so far.
#[derive(Default)]
pub(super) struct Content {
    pub(super) pieces: Vec<Bytes>,
    pub(super) length: u32,
    pub(super) checksum: u32,
    pub(super) seal: Option<v1::Seal>,
    /// Nothing is sent until it is sealed, so that the disks need not log it.
    pub(super) is_short: bool,
    pub(super) is_excess: bool,
}

impl Content {
    pub(super) fn push(&mut self, piece: Bytes) {
        self.checksum = crc32c_append(self.checksum, crc32c(&piece), piece.len() as u64);
        self.length += piece.len() as u32;
        self.pieces.push(piece);
    }

    /// Returns as many bytes from `offset` on as one call can carry.
    fn bytes_from(&self, offset: u32) -> Bytes {
        let (mut skip, mut room, mut parts) = (offset as usize, TAIL_PIECE_BYTES as usize, Vec::new());
        for piece in &self.pieces {
            let start = skip.min(piece.len());
            let length = (piece.len() - start).min(room);
            parts.extend((length > 0).then(|| piece.slice(start..start + length)));
            (skip, room) = (skip - start, room - length);
        }
        match &parts[..] {
            [only] => only.clone(),
            _ => parts
                .iter()
                .fold(BytesMut::new(), |mut all, part| {
                    all.extend_from_slice(part);
                    all
                })
                .freeze(),
        }
    }
}

pub(super) struct BlockWrite {
    pub(super) connection: Arc<Connection>,
    pub(super) disks: Arc<Disks>,
    pub(super) id: BlockId,
    pub(super) permit: Permit,
    /// The disk that each copy is being sent to.
    pub(super) holders: Mutex<Vec<u32>>,
    pub(super) has_a_copy: AtomicBool,
    pub(super) rate: BitRate,
    /// A disk has said that it has no time for a whole block.
    pub(super) is_over_budget: AtomicBool,
}

impl BlockWrite {
    /// Returns the disks that have stored the block. They may be fewer than were wanted, and maintenance then makes the rest.
    pub(super) async fn run(&self, content: watch::Receiver<Content>) -> Result<Vec<u32>, Failure> {
        let count = self.holders.lock().len();
        let mut copies: FuturesUnordered<_> = (0..count).map(|number| self.copy(number, content.clone())).collect();
        let (mut stored, mut last_failure) = (Vec::new(), Failure::unavailable("there is no disk to write to"));
        while let Some(outcome) = copies.next().await {
            match outcome {
                Ok(disk) => stored.push(disk),
                Err(failure) if failure.reason == Reason::NoSuchUpload => return Err(failure),
                Err(failure) => last_failure = failure,
            }
        }
        if stored.is_empty() { Err(last_failure) } else { Ok(stored) }
    }

    async fn copy(&self, number: usize, mut content: watch::Receiver<Content>) -> Result<u32, Failure> {
        let mut failing_since = None;
        loop {
            let disk = self.holders.lock()[number];
            let Err(failure) = self.send(disk, &mut content).await else {
                self.has_a_copy.store(true, Relaxed);
                return Ok(disk);
            };
            tracing::debug!(block = %self.id, disk, %failure, "a disk failed a recording");
            let time_limit = match failure.reason {
                Reason::NoSuchUpload | Reason::Unauthenticated | Reason::Forbidden => Duration::ZERO,
                Reason::NoSpace => FULL_GIVE_UP_TIME,
                _ => GIVE_UP_TIME,
            };
            self.disks.note_failure(disk);
            let is_in_time = failing_since.get_or_insert_with(Instant::now).elapsed() < time_limit;
            if is_in_time && self.substitute(number) {
                continue;
            } else if !is_in_time || self.has_a_copy.load(Relaxed) {
                let disk = self.connection.nodes.describe(DiskId(disk));
                return Err(Failure::new(failure.reason, format!("cannot write to {disk}: {failure}")));
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    fn substitute(&self, number: usize) -> bool {
        let mut holders = self.holders.lock();
        self.disks.substitute(holders[number], &holders).map(|disk| holders[number] = disk).is_some()
    }

    fn has_alternative(&self) -> bool {
        self.has_a_copy.load(Relaxed) || self.disks.has_substitute(&self.holders.lock())
    }

    /// Returns once the disk has stored the block. Each answer says where to go on, so it does not matter what the disk had.
    async fn send(&self, disk_id: u32, content: &mut watch::Receiver<Content>) -> Result<(), Failure> {
        let (mut offset, mut was_excess) = (0, false);
        loop {
            let has_news = |it: &Content| {
                it.seal.is_some() || (!it.is_short && (it.length > offset || it.is_excess != was_excess))
            };
            let request = {
                let content =
                    content.wait_for(has_news).await.map_err(|_| Failure::unavailable("the block was dropped"))?;
                offset = offset.min(content.length);
                let data = content.bytes_from(offset);
                v1::AppendTailRequest {
                    disk_id,
                    block: Some(self.id.into()),
                    offset,
                    checksum: crc32c(&data),
                    seal: content.seal.clone().filter(|_| offset + data.len() as u32 == content.length),
                    data,
                    permit: self.permit.bytes(),
                    has_alternative: self.has_alternative(),
                    is_excess: content.is_excess,
                    bits_per_second: if content.is_short { 0 } else { self.rate.bits_per_second() },
                }
            };
            let is_last = request.seal.is_some();
            was_excess = request.is_excess;
            let reply = self.append(request).await?;
            self.disks.note_backlog(disk_id, Duration::from_millis(reply.backlog_ms.into()));
            self.is_over_budget.fetch_or(reply.wants_short_blocks, Relaxed);
            if is_last && reply.is_stored {
                return Ok(());
            }
            offset = reply.length;
        }
    }

    async fn append(&self, request: v1::AppendTailRequest) -> Result<v1::AppendTailResponse, Failure> {
        let (node, began) = (self.connection.nodes.holding(DiskId(request.disk_id))?, Instant::now());
        let mut call = pin!(async {
            let _room = node.tails.window.acquire_many(request.data.len() as u32).await;
            TailsClient::new(node.tails.channel.clone()).append_tail(request).await
        });
        loop {
            if let Ok(reply) = timeout(RETRY_PAUSE, &mut call).await {
                let reply = reply?.into_inner();
                *node.tails.answered_at.lock() = Instant::now();
                return Ok(reply);
            }
            let silence = began.max(*node.tails.answered_at.lock()).elapsed();
            if began.elapsed() >= CALL_TIMEOUT || (silence >= NODE_SILENCE && self.has_alternative()) {
                return Err(Failure::unavailable("the node does not answer"));
            }
        }
    }
}
