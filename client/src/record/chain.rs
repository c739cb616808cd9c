//! Cuts a recording into blocks, and keeps those that the leader has yet to put in the map.
//!
//! A block is normally sent as it grows and sealed when it is full, so the disks write it twice. When a disk says that it has no
//! time for that, or falls behind all the same, the recording turns to *short blocks* for a while, which are sent whole and so
//! are written once.

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    recording::{
        BLOCK_BYTES, MAX_BLOCK_AGE, MAX_OPEN_BLOCKS, MAX_REPORTED_BLOCKS, MAX_UNRECORDED_BLOCKS, TAIL_PIECE_BYTES,
        buffer_bytes,
    },
    units::BitRate,
    v1,
};
use capstan_rpc::trust::Access;
use tokio::{sync::watch, task::JoinSet, time::Instant};

use super::{
    block::{BlockWrite, Content},
    disks::Disks,
    intake::Intake,
};
use crate::{connection::Connection, permits::Permit, tasks::joined};

/// A transport stream is cut only between its packets, so that what a crash or a trim leaves can be played.
const TRANSPORT_STREAM: &str = "video/mp2t";
const PACKET_BYTES: usize = 188;
/// A short block is sealed at this age. Its first bytes had waited for up to one tick before it was opened.
const SHORT_BLOCK_AGE: Duration = Duration::from_millis(550);
/// The chance that a recording turns to short blocks rises from 0 to 1 between these backlogs, so that no more do than must.
const LEAST_BACKLOG_SECONDS: f64 = 3.5;
const MOST_BACKLOG_SECONDS: f64 = 7.0;
const SHORT_BLOCKS_TIME: Duration = Duration::from_secs(8);
/// Bytes are in excess once the feed is a whole buffer ahead of this many times its rate.
const EXCESS_RATIO: f64 = 2.0;
/// A blob's end is proposed this far ahead, so that the leader's answer comes in time.
const PROPOSAL_SECONDS: f64 = 2.0;
const SHORT_BLOCKS_AHEAD: u32 = 4;

struct Blob {
    id: BlobId,
    permit: Permit,
}

struct Block {
    write: Arc<BlockWrite>,
    position: u64,
    length: u32,
    checksum: u32,
    opened_at: Instant,
    /// How many drains had been ordered when its disks were chosen.
    drains: u64,
    /// `None` once it is stored, and normally all before it too. Until then the recording may have to be sent again from there.
    content: Option<watch::Sender<Content>>,
    stored_on: Option<Vec<u32>>,
}

pub(super) struct Chain {
    connection: Arc<Connection>,
    intake: Arc<Intake>,
    pub(super) disks: Arc<Disks>,
    rate: BitRate,
    blob: Blob,
    next_index: u32,
    /// The index at which the blob is to end, and the next blob once the leader has agreed.
    ending: Option<(u32, Option<Blob>)>,
    blocks: VecDeque<Block>,
    /// Whether the last block takes more bytes.
    is_open: bool,
    /// The disks that the last seal named for the next block, with the count of drains.
    announced: Option<(Vec<u32>, u64)>,
    pub(super) end: u64,
    writes: JoinSet<(BlockId, Result<Vec<u32>, Failure>)>,
    /// Until the end, bytes are sent only in multiples of this.
    unit_bytes: usize,
    short_until: Instant,
    /// How many more bytes may come at once without being in excess, and when that was worked out.
    allowance: (f64, Instant),
}

impl Chain {
    pub(super) fn new(connection: Arc<Connection>, intake: Arc<Intake>, begun: v1::BeginRecordingResponse) -> Self {
        let (status, now) = (begun.recording.unwrap_or_default(), Instant::now());
        let (disks, rate) =
            (Arc::new(Disks::new(connection.clone())), BitRate::from_bits_per_second(status.bits_per_second));
        disks.replace(begun.placements.unwrap_or_default());
        let is_transport_stream =
            status.object.is_some_and(|it| it.content_type.eq_ignore_ascii_case(TRANSPORT_STREAM));
        Self {
            blob: blob(&connection, begun.blob.unwrap_or_default()),
            connection,
            intake,
            disks,
            rate,
            next_index: 0,
            ending: None,
            blocks: VecDeque::new(),
            is_open: false,
            announced: None,
            end: status.end,
            writes: JoinSet::new(),
            unit_bytes: if is_transport_stream { PACKET_BYTES } else { 1 },
            short_until: now,
            allowance: (buffer_bytes(rate) as f64, now),
        }
    }

    /// Moves the waiting bytes into blocks, and seals a block that is due. Returns whether it opened one.
    pub(super) fn feed(&mut self, now: Instant) -> bool {
        let ((mut waiting, is_closed), unit) = (self.intake.waiting(), self.unit_bytes);
        waiting -= if is_closed { 0 } else { waiting % unit };
        let (block_bytes, piece_bytes) = (BLOCK_BYTES as usize / unit * unit, TAIL_PIECE_BYTES as usize / unit * unit);
        let (is_excess, mut has_opened) = (self.is_excess(waiting, now), false);
        while self.is_open || (waiting > 0 && self.blocks.len() < MAX_UNRECORDED_BLOCKS) {
            if !self.is_open {
                self.open(now);
                has_opened = true;
            }
            let block = self.blocks.back_mut().expect("a block is open");
            let piece = self.intake.take(waiting.min(piece_bytes).min(block_bytes - block.length as usize));
            (waiting, self.end) = (waiting - piece.len(), self.end + piece.len() as u64);
            let (content, mut is_short) = (block.content.as_ref().expect("an open block is held"), false);
            content.send_if_modified(|content| {
                let has_changed = !piece.is_empty() || content.is_excess != is_excess;
                (!piece.is_empty()).then(|| content.push(piece));
                (content.is_excess, block.length, block.checksum, is_short) =
                    (is_excess, content.length, content.checksum, content.is_short);
                has_changed
            });
            if block.write.is_over_budget.load(Relaxed) {
                (is_short, self.short_until) = (true, now + SHORT_BLOCKS_TIME);
            }
            let is_old = now >= block.opened_at + if is_short { SHORT_BLOCK_AGE } else { MAX_BLOCK_AGE };
            // A drain waits for every block that was placed before it.
            let is_due = is_closed || is_old || block.drains < self.disks.drains();
            if block.length as usize == block_bytes || (waiting == 0 && is_due) {
                self.seal();
            } else if waiting == 0 {
                break;
            }
        }
        has_opened
    }

    fn is_excess(&mut self, bytes: usize, now: Instant) -> bool {
        let ((allowance, at), bytes_per_second) = (self.allowance, EXCESS_RATIO * self.rate.bytes_per_second());
        let earned = (allowance + (now - at).as_secs_f64() * bytes_per_second).min(buffer_bytes(self.rate) as f64);
        // The debt is kept small, so that a feed which slows down is soon made durable again.
        self.allowance = ((earned - bytes as f64).max(-bytes_per_second / 4.0), now);
        self.allowance.0 < 0.0
    }

    fn open(&mut self, now: Instant) {
        let backlog = self.disks.backlog().as_secs_f64();
        let chance = (backlog - LEAST_BACKLOG_SECONDS) / (MOST_BACKLOG_SECONDS - LEAST_BACKLOG_SECONDS);
        if now >= self.short_until && rand::random::<f64>() < chance {
            self.short_until = now + SHORT_BLOCKS_TIME;
        }
        let announced = self.announced.take().filter(|&(_, drains)| drains == self.disks.drains());
        let (holders, drains) = announced.unwrap_or_else(|| (self.disks.next(), self.disks.drains()));
        let write = Arc::new(BlockWrite {
            connection: self.connection.clone(),
            disks: self.disks.clone(),
            id: BlockId { blob: self.blob.id, index: self.next_index },
            permit: self.blob.permit.clone(),
            holders: holders.into(),
            has_a_copy: false.into(),
            rate: self.rate,
            is_over_budget: false.into(),
        });
        let (content, changes) = watch::channel(Content { is_short: self.has_short_blocks(now), ..Content::default() });
        let writing = write.clone();
        self.writes.spawn(async move { (writing.id, writing.run(changes).await) });
        let (position, content) = (self.end, Some(content));
        self.blocks.push_back(Block {
            write,
            position,
            length: 0,
            checksum: 0,
            opened_at: now,
            drains,
            content,
            stored_on: None,
        });
        (self.next_index, self.is_open) = (self.next_index + 1, true);
    }

    fn seal(&mut self) {
        // Without the leader's agreement the blob goes on, and its end is proposed again.
        if let Some((_, Some(next))) = self.ending.take_if(|(end, _)| *end <= self.next_index) {
            (self.blob, self.next_index) = (next, 0);
        }
        let (disk_ids, block) = (self.disks.next(), self.blocks.back_mut().expect("a block is open"));
        (self.announced, self.is_open) = (Some((disk_ids.clone(), self.disks.drains())), false);
        let next =
            v1::TailPlace { block: Some(BlockId { blob: self.blob.id, index: self.next_index }.into()), disk_ids };
        let seal = v1::Seal { checksum: block.checksum, next: Some(next) };
        block.content.as_ref().expect("an open block is held").send_modify(|content| content.seal = Some(seal));
    }

    pub(super) fn has_short_blocks(&self, now: Instant) -> bool {
        now < self.short_until
    }

    /// Waits until a block has been stored, which is for ever if none is being written. It is safe to cancel.
    pub(super) async fn next_stored(&mut self) -> Result<(), Failure> {
        let Some(ended) = self.writes.join_next().await else { return std::future::pending().await };
        let (id, outcome) = joined(ended);
        let block =
            self.blocks.iter_mut().rfind(|block| block.write.id == id).expect("a block is kept until it is stored");
        block.stored_on = Some(outcome?);
        // A block that a busy disk has logged may wait there for long, and must not fill the buffer with those after it.
        let is_backlogged = self.disks.backlog().as_secs_f64() > LEAST_BACKLOG_SECONDS;
        let passed = self.blocks.iter_mut().take_while(|block| is_backlogged || block.stored_on.is_some());
        for block in passed.filter(|block| block.stored_on.is_some()) {
            block.content.take().inspect(|_| self.intake.release(block.length as usize));
        }
        Ok(())
    }

    /// Whether every byte that will ever come is stored.
    pub(super) fn is_complete(&self) -> bool {
        self.intake.waiting() == (0, true) && self.writes.is_empty()
    }

    /// Describes the blocks. The caller adds the rest.
    pub(super) fn report(&self) -> v1::RecordingReport {
        let mut blocks = Vec::new();
        for block in self.blocks.iter().take(MAX_REPORTED_BLOCKS) {
            let Some(disk_ids) = block.stored_on.clone() else { break };
            let record = v1::BlockRecord { length: block.length, checksum: block.checksum, disk_ids };
            blocks.push(v1::RecordedBlock { name: Some(block.write.id.into()), record: Some(record) });
        }
        let rest = || self.blocks.iter().skip(blocks.len());
        let open_block = |block: &Block| {
            let holders = block.write.holders.lock().clone();
            let place = v1::TailPlace { block: Some(block.write.id.into()), disk_ids: self.disks.working(holders) };
            v1::OpenBlock { place: Some(place), position: block.position, ..Default::default() }
        };
        let proposed = self.ending.as_ref().filter(|(_, next)| next.is_none());
        v1::RecordingReport {
            start: self.blocks.front().map_or(self.end, |block| block.position),
            open_blocks: rest().skip(rest().len().saturating_sub(MAX_OPEN_BLOCKS)).map(open_block).collect(),
            end: self.end,
            drains: rest().map(|block| block.drains).fold(self.disks.drains(), u64::min),
            wants_placements: self.disks.are_stale(),
            blob_end: proposed.map(|&(index, _)| BlockId { blob: self.blob.id, index }.into()),
            is_finished: self.is_complete() && rest().len() == 0,
            blocks,
            ..Default::default()
        }
    }

    /// Takes the answer to a report that proposed `blob_end`, and returns whether there is more to report at once.
    pub(super) fn take_receipt(&mut self, receipt: v1::Receipt, blob_end: Option<v1::BlockName>, now: Instant) -> bool {
        while self
            .blocks
            .pop_front_if(|it| it.content.is_none() && it.position + u64::from(it.length) <= receipt.recorded_end)
            .is_some()
        {}
        receipt.placements.into_iter().for_each(|placements| self.disks.replace(placements));
        let is_proposed = |index| blob_end == Some(BlockId { blob: self.blob.id, index }.into());
        match (&mut self.ending, receipt.next_blob) {
            (Some((end, next)), Some(granted)) if is_proposed(*end) => *next = Some(blob(&self.connection, granted)),
            (None, _) if receipt.full_blob_id == self.blob.id.0 => {
                let ahead = (self.rate.bytes_per_second() * PROPOSAL_SECONDS / f64::from(BLOCK_BYTES)) as u32;
                let ahead = ahead + if now < self.short_until { SHORT_BLOCKS_AHEAD } else { 0 };
                self.ending = Some((self.next_index + u32::from(!self.is_open) + ahead, None));
                return true;
            }
            _ => {}
        }
        self.blocks.front().is_some_and(|block| block.stored_on.is_some())
    }

    /// Stops all writes, and returns the last run of bytes that are still held, with the position of the first.
    pub(super) fn dismantle(&mut self) -> (Vec<Bytes>, u64) {
        self.writes = JoinSet::new();
        let first = self.blocks.iter().rposition(|block| block.content.is_none()).map_or(0, |at| at + 1);
        let held = || self.blocks.range(first..).filter_map(|block| Some((block.position, block.content.as_ref()?)));
        (
            held().flat_map(|(_, content)| content.borrow().pieces.clone()).collect(),
            held().next().map_or(self.end, |(at, _)| at),
        )
    }
}

fn blob(connection: &Connection, v1::WritableBlob { id, permit }: v1::WritableBlob) -> Blob {
    Blob { id: BlobId(id), permit: connection.permits.track(id, Access::Write, permit) }
}
