//! Keeps the reads of a parity group in memory for as long as a reader is in that group.
//!
//! Decoding a lost block takes the group's other blocks, which a stream reads anyway. It keeps the earlier ones here
//! for the decoding, and the decoding leaves the later ones here for the stream. A degraded group then costs the disks
//! no more reads than a healthy one.

use std::{
    collections::HashMap,
    ops::Range,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use capstan_proto::{ids::BlockId, v1::ReadClass};
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::Instant,
};

/// Bounds the work of a look-up, when a reader's reads are very short.
const MAX_PIECES: usize = 1024;

/// The groups of one version that some reader is in, by their first blocks.
#[derive(Default)]
pub(crate) struct KeptGroups(Mutex<HashMap<BlockId, Weak<KeptGroup>>>);

impl KeptGroups {
    pub(crate) fn get(&self, first: BlockId) -> Arc<KeptGroup> {
        let mut groups = self.0.lock();
        groups.get(&first).and_then(Weak::upgrade).unwrap_or_else(|| {
            let group = Arc::default();
            groups.retain(|_, group| group.strong_count() > 0);
            groups.insert(first, Arc::downgrade(&group));
            group
        })
    }
}

/// Why a piece was read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    /// A reader wanted these very bytes.
    Read,
    /// They were needed to decode another block.
    Input,
    /// They were decoded.
    Decoded,
}

type Chunks = Arc<[Bytes]>;

/// Part of a data block, which has arrived or is on its way.
struct Piece {
    block: BlockId,
    range: Range<u32>,
    origin: Origin,
    /// When a read that is on its way is due, or `None` if it has only best effort.
    due: Option<Instant>,
    chunks: watch::Receiver<Option<Chunks>>,
    _memory: Option<OwnedSemaphorePermit>,
}

impl Piece {
    fn has_arrived(&self) -> bool {
        self.chunks.borrow().is_some()
    }

    fn is_withdrawn(&self) -> bool {
        self.chunks.has_changed().is_err() && !self.has_arrived()
    }
}

/// The duty to deliver a piece. Dropping it withdraws the piece, and whoever waits for that looks elsewhere.
pub(crate) struct Promise(watch::Sender<Option<Chunks>>);

impl Promise {
    pub(crate) fn fulfil(self, chunks: &[Bytes]) {
        self.0.send_replace(Some(chunks.into()));
    }
}

/// What a look-up found.
pub(crate) enum Found {
    Nothing,
    /// The piece that was waited for is not coming.
    Withdrawn,
    /// The start of the range, or all of it.
    Bytes(Vec<Bytes>),
}

#[derive(Default)]
pub(crate) struct KeptGroup {
    pieces: Mutex<Vec<Piece>>,
    /// A lease has memory for the group. Otherwise pieces are kept only while the client's spare buffer lasts.
    is_reserved: AtomicBool,
}

impl KeptGroup {
    pub(crate) fn reserve(&self) {
        self.is_reserved.store(true, Relaxed);
    }

    pub(crate) fn is_reserved(&self) -> bool {
        self.is_reserved.load(Relaxed)
    }

    /// Announces a piece. Returns `None` if it cannot be kept, or would hold more of its block than `block_bytes`.
    pub(crate) fn promise(
        &self,
        (block, block_bytes): (BlockId, u32),
        range: Range<u32>,
        origin: Origin,
        due: Option<Instant>,
        spare: &Arc<Semaphore>,
    ) -> Option<Promise> {
        let mut pieces = self.pieces.lock();
        let is_covered = |it: &Piece| it.block == block && range.start <= it.range.start && it.range.end <= range.end;
        pieces.retain(|piece| !(piece.is_withdrawn() || origin != Origin::Read && is_covered(piece)));
        let held_bytes: usize = pieces.iter().filter(|it| it.block == block).map(|it| it.range.len()).sum();
        if pieces.len() >= MAX_PIECES || origin == Origin::Read && held_bytes + range.len() > block_bytes as usize {
            return None;
        }
        let borrow = || spare.clone().try_acquire_many_owned(range.len() as u32).ok();
        let _memory = if self.is_reserved() { None } else { Some(borrow()?) };
        let (sender, chunks) = watch::channel(None);
        pieces.push(Piece { block, range, origin, due, chunks, _memory });
        Some(Promise(sender))
    }

    /// Looks for the start of a range. `accepts` is given a piece's origin, and whether it has arrived. A piece that is
    /// on its way is waited for only if it is due no later than `due`.
    pub(crate) async fn find(
        &self,
        block: BlockId,
        range: Range<u32>,
        due: Option<Instant>,
        accepts: impl Fn(Origin, bool) -> bool,
    ) -> Found {
        let is_in_time = |piece: &Piece| due.is_none_or(|due| piece.due.is_some_and(|own| own <= due));
        let is_usable = |piece: &&Piece| {
            piece.block == block
                && piece.range.contains(&range.start)
                && accepts(piece.origin, piece.has_arrived())
                && (piece.has_arrived() || !piece.is_withdrawn() && is_in_time(piece))
        };
        let best = self
            .pieces
            .lock()
            .iter()
            .filter(is_usable)
            .max_by_key(|it| it.has_arrived())
            .map(|it| (it.range.start, it.chunks.clone()));
        let Some((start, mut chunks)) = best else { return Found::Nothing };
        match chunks.wait_for(Option::is_some).await.ok().and_then(|chunks| chunks.clone()) {
            Some(chunks) => Found::Bytes(slice(&chunks, range.start - start..range.end - start)),
            None => Found::Withdrawn,
        }
    }
}

/// When a read is due, for [`KeptGroup`].
pub(crate) fn due(class: ReadClass, deadline: Instant) -> Option<Instant> {
    (class != ReadClass::Bulk).then_some(deadline)
}

/// The part of `range` that these consecutive chunks have, without copying.
pub(crate) fn slice(chunks: &[Bytes], range: Range<u32>) -> Vec<Bytes> {
    let (mut start, mut end) = (range.start as usize, range.end as usize);
    let parts = chunks.iter().map(|chunk| {
        let part = chunk.slice(start.min(chunk.len())..end.min(chunk.len()));
        (start, end) = (start.saturating_sub(chunk.len()), end.saturating_sub(chunk.len()));
        part
    });
    parts.filter(|part| !part.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use capstan_proto::ids::BlobId;
    use futures::FutureExt;

    use super::*;

    const BLOCK: BlockId = BlockId { blob: BlobId(1), index: 0 };

    #[test]
    fn pieces_are_awaited_cut_to_size_and_kept_within_the_spare_buffer() {
        let (group, spare) = (KeptGroup::default(), Arc::new(Semaphore::new(6)));
        let promise = |range| group.promise((BLOCK, 10), range, Origin::Read, None, &spare);
        let find = |range, due| Box::pin(group.find(BLOCK, range, due, |_, _| true));
        let (first, mut waiter) = (promise(0..6).unwrap(), find(1..9, None));
        assert!(promise(6..8).is_none() && (&mut waiter).now_or_never().is_none());
        assert!(matches!(find(1..9, Some(Instant::now())).now_or_never(), Some(Found::Nothing)));
        drop(first);
        assert!(matches!(waiter.now_or_never(), Some(Found::Withdrawn)));
        promise(2..8).unwrap().fulfil(&["234".into(), "567".into()]);
        assert!(matches!(find(4..9, None).now_or_never(), Some(Found::Bytes(it)) if it.concat() == b"4567"));
        drop(group);
        assert_eq!(spare.available_permits(), 6);
    }
}
