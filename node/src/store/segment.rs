//! The space of the log in which a disk keeps its recordings' tails.
//!
//! The log lies in the data files, in *segments* that are as long as a default block, so that it competes with blocks for
//! space and can use any hole that one has left. The index does not list segments. To the allocator each is a reservation
//! that is never committed, so whoever owns the log must take them again at each start, before anything else is written.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use capstan_proto::limits::DEFAULT_BLOCK_BYTES;

use super::{
    BufferPool, Entry, FIRST_BLOCK, LogBatch, Origin, Reservation, Store, StoreError, data::file_number,
    geometry::PAGE_BYTES, stored_bytes,
};

pub(crate) const SEGMENT_BYTES: u32 = stored_bytes(DEFAULT_BLOCK_BYTES);

/// Dropping it frees the space.
pub(crate) struct Segment(Reservation);

impl Store {
    /// Takes a segment, where `further` more are likely to fit after it. It claims space if need be.
    pub(crate) fn take_segment(self: &Arc<Self>, further: usize) -> Result<Segment, StoreError> {
        let run_bytes = (further as u64 + 1) * u64::from(SEGMENT_BYTES);
        self.reserve(FIRST_BLOCK, DEFAULT_BLOCK_BYTES, Origin::Recording(run_bytes)).map(Segment)
    }

    /// Takes again the segments of an earlier start, but for any whose space is no longer free. This does no I/O.
    pub(crate) fn retake_segments(self: &Arc<Self>, addresses: &[u64]) -> Vec<Segment> {
        let entries: Vec<_> = {
            let (runs, mut table) = (self.data.runs(), self.table());
            table.withhold_empty_runs(Vec::new());
            let mut retake = |address: u64| {
                let is_free = address.is_multiple_of(PAGE_BYTES)
                    && address.checked_add(SEGMENT_BYTES.into()).is_some()
                    && table.free.take_exactly(&Entry { address, length: DEFAULT_BLOCK_BYTES, checksum: 0 }.extent());
                is_free.then(|| table.reserve_at(address, FIRST_BLOCK, DEFAULT_BLOCK_BYTES, Origin::Recording(0)))
            };
            let entries = addresses.iter().filter_map(|&address| retake(address)).collect();
            table.withhold_empty_runs(runs);
            entries
        };
        entries
            .into_iter()
            .map(|entry| Segment(Reservation { store: self.clone(), block: FIRST_BLOCK, entry }))
            .collect()
    }

    /// Makes what was written to these segments durable. A failure is final, as it is in a commit.
    pub(crate) fn sync_segments(&self, segments: &[Arc<Segment>]) -> Result<(), StoreError> {
        self.check()?;
        let files: BTreeSet<_> = segments.iter().map(|segment| file_number(segment.address())).collect();
        let synced = files.into_iter().try_for_each(|number| self.data.file(number).sync());
        synced.map_err(|cause| self.fail(cause.to_string()))
    }
}

impl Segment {
    pub(crate) fn address(&self) -> u64 {
        self.0.entry.address
    }

    /// Returns where an offset in the segment lies, as a fraction of the device.
    pub(crate) fn position(&self, offset: u32) -> f64 {
        self.0.store.data.position(self.address() + u64::from(offset))
    }

    pub(crate) fn write(&self, offset: u32, batch: &LogBatch) -> Result<(), StoreError> {
        assert!(offset + batch.length() <= SEGMENT_BYTES, "a batch runs past its segment");
        self.0.store.check()?;
        self.0.store.data.write(self.address() + u64::from(offset), batch.0.as_ref())
    }

    /// Reads the whole segment, unchecked.
    pub(crate) fn read(&self, pool: &BufferPool) -> Result<Bytes, StoreError> {
        Ok(self.0.store.read_pages(self.0.entry, &(0..DEFAULT_BLOCK_BYTES), pool, ())?)
    }
}
