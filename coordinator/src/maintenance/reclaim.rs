//! Decides which blobs can be freed, and which disks have yet to delete them. It does no I/O.
//!
//! Freeing a blob takes it out of the map and appends it to the garbage log, which `sweeper` carries to the disks.

use std::{
    collections::{BTreeMap, HashMap},
    time::{Duration, Instant},
};

use capstan_proto::{
    ids::{BlobId, DiskId},
    limits::MAX_DELETE_BLOBS,
    timing::HOLD_LIFE,
};

use crate::{
    catalogue::{COMMAND_BLOCKS, command::Free, queries, records::Part},
    consensus::kv::{KvError, View},
    holds::Holds,
};

/// An aborted upload is freed after this long, so that writes that were on their way land before the deletion.
pub(super) const ABORT_GRACE: Duration = Duration::from_secs(3);
/// A leader that has not scanned for this long was frozen, and so has missed the clients' renewals of their holds too.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How many uploads, and how many retired versions, one scan reads.
pub(super) const SCAN_ROWS: usize = 1024;

const _: () = assert!(2 * LONGEST_PAUSE.as_millis() < HOLD_LIFE.as_millis());

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Upload,
    Aborted,
    Version,
}

struct Candidate {
    id: BlobId,
    kind: Kind,
    blocks: u64,
}

/// Where the next scan begins in each table.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    upload_id: u64,
    retired_id: u64,
}

/// Some of the blobs that might be freed. Successive scans go round all of them.
pub(crate) struct Scan {
    candidates: Vec<Candidate>,
    next: Cursor,
}

impl Scan {
    pub(crate) fn read(view: &dyn View, from: Cursor) -> Result<Self, KvError> {
        let mut candidates = Vec::new();
        let mut uploads = queries::uploads(view, from.upload_id);
        for row in uploads.by_ref().take(SCAN_ROWS) {
            let (id, upload) = row?;
            // A recording whose writer has gone is finished, not freed.
            if upload.recording_id == 0 {
                candidates.push(Candidate {
                    id: BlobId(id),
                    kind: Kind::Upload,
                    blocks: upload.recorded.part(id).work(),
                });
            }
        }
        let mut retired = queries::retired(view, from.retired_id);
        for row in retired.by_ref().take(SCAN_ROWS) {
            let (id, retired) = row?;
            let kind = if retired.was_aborted { Kind::Aborted } else { Kind::Version };
            let blocks = retired.parts.iter().map(Part::work).sum();
            candidates.push(Candidate { id: BlobId(id), kind, blocks });
        }
        let upload_id = uploads.next().transpose()?.map_or(0, |(id, _)| id);
        let retired_id = retired.next().transpose()?.map_or(0, |(id, _)| id);
        Ok(Self { candidates, next: Cursor { upload_id, retired_id } })
    }
}

/// One leader's memory of what is waiting to be freed.
pub(crate) struct Reclaimer {
    pub(crate) cursor: Cursor,
    /// When this leader first saw each blob. Waits are timed from then, so that no two clocks need agree.
    first_seen_at: HashMap<BlobId, Instant>,
    looked_at: Instant,
}

impl Reclaimer {
    pub(crate) fn new(now: Instant) -> Self {
        Self { cursor: Cursor::default(), first_seen_at: HashMap::new(), looked_at: now }
    }

    /// The command that frees what is due, if anything is. If the command is lost, a later scan finds its blobs again.
    pub(crate) fn decide(&mut self, scan: Scan, holds: &mut Holds, now: Instant) -> Option<Free> {
        if now > self.looked_at + LONGEST_PAUSE {
            holds.touch_all(now);
        }
        holds.forget_lapsed(now);
        (self.cursor, self.looked_at) = (scan.next, now);
        let (mut free, mut freed_blocks) = (Free::default(), 0);
        for Candidate { id, kind, blocks } in scan.candidates {
            let mut has_waited = |wait| now >= *self.first_seen_at.entry(id).or_insert(now) + wait;
            let is_dead = match kind {
                Kind::Upload => !holds.is_held(id, now),
                Kind::Aborted => has_waited(ABORT_GRACE),
                Kind::Version => has_waited(HOLD_LIFE) && !holds.is_held(id, now),
            };
            if is_dead && freed_blocks < COMMAND_BLOCKS {
                freed_blocks += blocks;
                self.first_seen_at.remove(&id);
                if kind == Kind::Upload { &mut free.upload_ids } else { &mut free.retired_ids }.push(id.0);
            }
        }
        (free != Free::default()).then_some(free)
    }
}

/// The next stretch of the garbage log, for some disks that are at the same position in it.
pub(crate) struct Sweep {
    pub(crate) disks: Vec<DiskId>,
    pub(crate) blob_ids: Vec<u64>,
    /// A disk's position in the log once it has deleted these blobs.
    pub(crate) end: u64,
}

/// The state of the garbage log.
#[derive(Default)]
pub(crate) struct Backlog {
    /// Every disk gets every blob, since a failed write may have left a copy that the map never knew.
    pub(crate) sweeps: Vec<Sweep>,
    /// Every disk has passed the start of the log.
    pub(crate) can_trim: bool,
}

impl Backlog {
    /// Plans sweeps for the disks in `ready`, which is sorted. Others keep their place in the log for later.
    pub(crate) fn read(view: &dyn View, ready: &[DiskId]) -> Result<Self, KvError> {
        let totals = queries::totals(view)?;
        if totals.garbage_start == totals.garbage_end {
            return Ok(Self::default());
        }
        let disks = queries::disks(view)?;
        let mut behind = BTreeMap::<u64, Vec<DiskId>>::new();
        for (id, disk) in &disks {
            if disk.swept_to < totals.garbage_end && ready.binary_search(id).is_ok() {
                behind.entry(disk.swept_to).or_default().push(*id);
            }
        }
        let mut sweeps = Vec::new();
        for (position, disks) in behind {
            let blob_ids = queries::garbage(view, position, MAX_DELETE_BLOBS)?;
            sweeps.push(Sweep { disks, end: position + blob_ids.len() as u64, blob_ids });
        }
        Ok(Self { sweeps, can_trim: disks.iter().all(|(_, disk)| disk.swept_to > totals.garbage_start) })
    }
}
