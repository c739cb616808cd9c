//! Gathers a block from its copies or its parity group, piecing it together if each is damaged somewhere.

use std::sync::Arc;

use capstan_proto::{
    failure::Failure,
    limits::CHUNK_BYTES,
    v1::{DiskAddress, Reason},
};

use super::{
    expected::ExpectedBlock,
    group::Group,
    peer::{Peers, note_failure},
};
use crate::{
    disk::{DiskIo, SPAN_BYTES},
    store::{BufferPool, Frames, Pinned, Sealed},
};

pub(super) struct Fetch<'a> {
    pub(super) block: ExpectedBlock,
    pub(super) disk: &'a DiskIo,
    pub(super) pool: &'a BufferPool,
    pub(super) peers: Peers<'a>,
    /// The other disks that may have the block, the best first.
    pub(super) sources: Vec<DiskAddress>,
    /// The damaged copy that is to be replaced.
    pub(super) own: Option<Arc<Pinned>>,
    pub(super) group: Option<Group<'a>>,
}

impl Fetch<'_> {
    /// Fetches the block a span at a time. A span that nothing can give whole is halved, down to a single chunk.
    pub(super) async fn run(mut self) -> Result<Sealed, Failure> {
        let ExpectedBlock { id, length, checksum } = self.block;
        let (mut frames, mut span_bytes, mut unanswered) = (Frames::new(self.pool, length), SPAN_BYTES, None);
        while frames.missing_bytes() > 0 {
            let start = self.filled(&frames);
            if self.fill_to(length.min(start + span_bytes), &mut frames, &mut unanswered).await? {
                span_bytes = SPAN_BYTES.min(2 * span_bytes);
            } else if span_bytes > CHUNK_BYTES {
                span_bytes /= 2;
            } else {
                let lost = || Failure::new(Reason::Corrupt, format!("every copy of block {id} is damaged or missing"));
                return Err(unanswered.or_else(|| self.group?.unanswered()).unwrap_or_else(lost));
            }
        }
        // Every part has passed its own checksum, so a mismatch says nothing against the sources.
        frames.seal(id, checksum).map_err(|error| Failure::unavailable(error.to_string()))
    }

    fn filled(&self, frames: &Frames) -> u32 {
        self.block.length - frames.missing_bytes() as u32
    }

    /// Tries each copy and then the group until `end` is reached, and returns whether it was. A source that fails is not
    /// asked again, unless it is only damaged, since other parts of its copy may be sound.
    async fn fill_to(
        &mut self,
        end: u32,
        frames: &mut Frames,
        unanswered: &mut Option<Failure>,
    ) -> Result<bool, Failure> {
        let mut at = 0;
        while let Some(source) = self.sources.get(at) {
            // The leader puts slow disks last, so only one that has just turned slow is passed over.
            let (range, has_alternative) = (self.filled(frames)..end, self.sources.len() > 1 && at == 0);
            let outcome =
                self.peers.read(source, self.block, range, has_alternative, |data| frames.append(&data)).await;
            match outcome {
                _ if self.filled(frames) == end => return Ok(true),
                Err(failure) if note_failure(source, &failure, unanswered) => at += 1,
                _ => drop(self.sources.remove(at)),
            }
        }
        if let Some(own) = &self.own {
            match self.disk.read(own, self.filled(frames)..end, self.peers.class, self.pool).await {
                Ok(chunks) => chunks.iter().for_each(|chunk| frames.append(chunk)),
                Err(failure) if failure.reason == Reason::Corrupt => {}
                Err(failure) => *unanswered = Some(failure),
            }
        }
        let rest = self.filled(frames)..end;
        if let Some(group) = self.group.as_mut().filter(|_| !rest.is_empty()) {
            group.restore(rest).await?.iter().flatten().for_each(|chunk| frames.append(chunk));
        }
        Ok(self.filled(frames) == end)
    }
}
