//! Gathers a block from its copies, piecing it together if each is damaged somewhere.

use std::{ops::Range, sync::Arc, time::Duration};

use capstan_proto::{
    checksum::crc32c_joined,
    failure::Failure,
    limits::CHUNK_BYTES,
    v1::{DiskAddress, ReadBlockRequest, ReadClass, Reason, blocks_client::BlocksClient},
};
use capstan_rpc::transport::Channels;
use capstan_scheduler::Class;
use tokio::time::timeout;

use super::expected::ExpectedBlock;
use crate::{
    disk::{DiskIo, SPAN_BYTES},
    store::{BufferPool, Frames, Pinned, Sealed},
};

/// A source sends signs of life several times a second, however long a read waits, so this silence is a failure.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Fetch<'a> {
    pub(super) block: ExpectedBlock,
    pub(super) class: Class,
    pub(super) disk: &'a DiskIo,
    pub(super) pool: &'a BufferPool,
    pub(super) peers: &'a Channels,
    /// The other disks that may have the block, the best first.
    pub(super) sources: Vec<DiskAddress>,
    /// The damaged copy that is to be replaced.
    pub(super) own: Option<Arc<Pinned>>,
}

impl Fetch<'_> {
    /// Fetches the block a span at a time. A span that no copy can give whole is halved, down to a single chunk.
    pub(super) async fn run(mut self) -> Result<Sealed, Failure> {
        let ExpectedBlock { id, length, checksum } = self.block;
        let (mut frames, mut span_bytes, mut unanswered) = (Frames::new(self.pool, length), SPAN_BYTES, None);
        while frames.missing_bytes() > 0 {
            let start = self.filled(&frames);
            if self.fill_to(length.min(start + span_bytes), &mut frames, &mut unanswered).await {
                span_bytes = SPAN_BYTES.min(2 * span_bytes);
            } else if span_bytes > CHUNK_BYTES {
                span_bytes /= 2;
            } else {
                let lost = || Failure::new(Reason::Corrupt, format!("every copy of block {id} is damaged or missing"));
                return Err(unanswered.unwrap_or_else(lost));
            }
        }
        // Every part has passed its own checksum, so a mismatch says nothing against the sources.
        frames.seal(id, checksum).map_err(|error| Failure::unavailable(error.to_string()))
    }

    fn filled(&self, frames: &Frames) -> u32 {
        self.block.length - frames.missing_bytes() as u32
    }

    /// Tries each copy until `end` is reached, and returns whether it was. A source that fails is not asked again,
    /// unless it is only damaged, since other parts of its copy may be sound.
    async fn fill_to(&mut self, end: u32, frames: &mut Frames, unanswered: &mut Option<Failure>) -> bool {
        let mut at = 0;
        while let Some(source) = self.sources.get(at) {
            let outcome = self.read_from(source, self.filled(frames)..end, frames).await;
            match outcome {
                _ if self.filled(frames) == end => return true,
                Err(failure) if failure.reason == Reason::Corrupt => at += 1,
                Err(failure) if failure.reason != Reason::NoSuchBlock => {
                    *unanswered = Some(Failure::unavailable(format!("cannot read disk {}: {failure}", source.disk_id)));
                    self.sources.remove(at);
                }
                _ => drop(self.sources.remove(at)),
            }
        }
        let Some(own) = &self.own else { return false };
        match self.disk.read(own, self.filled(frames)..end, self.class, self.pool).await {
            Ok(chunks) => chunks.iter().for_each(|chunk| frames.append(chunk)),
            Err(failure) if failure.reason == Reason::Corrupt => {}
            Err(failure) => *unanswered = Some(failure),
        }
        self.filled(frames) == end
    }

    async fn read_from(&self, source: &DiskAddress, range: Range<u32>, frames: &mut Frames) -> Result<(), Failure> {
        let request = ReadBlockRequest {
            disk_id: source.disk_id,
            block: Some(self.block.id.into()),
            block_checksum: self.block.checksum,
            offset: range.start,
            length: range.len() as u32,
            class: if self.class == Class::Repair { ReadClass::Repair } else { ReadClass::Maintenance }.into(),
            // The leader puts slow disks last, so only one that has just turned slow is passed over.
            has_alternative: self.sources.len() > 1 && self.sources.first() == Some(source),
            ..Default::default()
        };
        let silent = |_| Failure::unavailable("its node is silent");
        let mut client = BlocksClient::new(self.peers.channel(&source.address)?);
        let mut replies = timeout(SILENCE_TIMEOUT, client.read_block(request)).await.map_err(silent)??.into_inner();
        let mut missing_bytes = range.len();
        while let Some(reply) = timeout(SILENCE_TIMEOUT, replies.message()).await.map_err(silent)?? {
            let bytes: usize = reply.data.iter().map(|data| data.len()).sum();
            if bytes > missing_bytes || crc32c_joined(&reply.data) != reply.checksum {
                return Err(Failure::unavailable("its bytes were damaged on the way"));
            }
            reply.data.iter().for_each(|data| frames.append(data));
            missing_bytes -= bytes;
        }
        if missing_bytes == 0 { Ok(()) } else { Err(Failure::unavailable("it sent too little")) }
    }
}
