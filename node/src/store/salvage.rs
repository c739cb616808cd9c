//! Finds blocks again whose index records were lost, and keeps them from being overwritten meanwhile.
//!
//! Such a block lies in space that seems free, or under a stale record. So the store takes no new blocks until the
//! salvage ends. The data files are scanned a step at a time, and the leader's orders to repair say what to look for.

use std::{collections::BTreeMap, io::ErrorKind, sync::Arc};

use bytes::Bytes;
use capstan_proto::ids::BlockId;

use super::{
    BufferPool, Entry, Origin, Reservation, Store, StoreError, Written,
    data::{base, file_number, offset},
    frames,
    geometry::PAGE_BYTES,
    is_bad_sector,
    scan::{self, LOOKAHEAD_BYTES, Salvage},
};

pub(crate) const SCAN_STEP_BYTES: u32 = if cfg!(test) { 256 << 10 } else { 4 << 20 };
/// These limits bound the memory, at about 30 bytes a signature. Unlikely signatures stop being kept first.
const MAX_SIGNATURES: usize = 1 << 24;
const MAX_UNLIKELY_SIGNATURES: usize = 1 << 21;
/// At most this many places are tried for one block.
const MAX_CANDIDATES: usize = 64;

const _: () = assert!(SCAN_STEP_BYTES as usize > LOOKAHEAD_BYTES + PAGE_BYTES as usize);

/// A block that has read back whole from a place that the index does not give it.
pub(crate) struct Found {
    block: BlockId,
    entry: Entry,
    /// The blocks that the index still puts in that place. They must be deleted before this one is adopted.
    pub(crate) stale_blocks: Vec<BlockId>,
}

impl Store {
    /// Begins a salvage. Call this after `inspect`, and before any block is written.
    pub(crate) fn begin_salvage(&self) -> Result<(), StoreError> {
        let mut files = Vec::new();
        for (number, file) in self.data.all().iter().enumerate() {
            files.push(base(number)..base(number) + file.length()? / PAGE_BYTES * PAGE_BYTES);
        }
        let mut table = self.table();
        table.withhold_empty_runs(Vec::new());
        let suspects = table.damaged.iter().map(|block| (table.entries[block].address, (*block, table.entries[block])));
        let suspects: BTreeMap<_, _> = suspects.collect();
        let mut used: Vec<_> = table.entries.values().map(|entry| entry.extent()).collect();
        used.sort_unstable_by_key(|extent| extent.start);
        drop(table);

        // The gaps between listed blocks are scanned first, since most lost blocks are there. Elsewhere a lost block
        // can lie only under a suspect one, so only files with suspects are then scanned whole.
        let (mut unscanned, mut used) = (Vec::new(), used.into_iter().peekable());
        for file in &files {
            let mut next = file.start;
            while let Some(extent) = used.next_if(|extent| file_number(extent.start) == file_number(file.start)) {
                unscanned.push(std::mem::replace(&mut next, extent.end)..extent.start.min(file.end));
            }
            unscanned.push(next..file.end);
        }
        unscanned.extend(files.into_iter().filter(|file| suspects.range(file.clone()).next().is_some()));
        unscanned.retain(|range| !range.is_empty());
        unscanned.reverse();
        let (scanner, signatures) = Default::default();
        *self.salvage.lock() = Some(Salvage { unscanned, scanner, signatures, unlikely_signatures: 0, suspects });
        Ok(())
    }

    pub(crate) fn end_salvage(&self) {
        let ended = self.salvage.lock().take();
        drop(ended);
    }

    /// Returns where the next step of the scan reads, as a fraction of the device, or `None` if the scan is over.
    pub(crate) fn scan_position(&self) -> Option<f64> {
        let address = self.salvage.lock().as_ref()?.unscanned.last()?.start;
        Some(self.data.position(address))
    }

    /// Whether the scan has come upon anything but zeros.
    pub(crate) fn has_signatures(&self) -> bool {
        self.salvage.lock().as_ref().is_some_and(|salvage| !salvage.signatures.is_empty())
    }

    /// Scans a little further. The caller runs one step at a time.
    pub(crate) fn scan_step(&self, pool: &BufferPool) -> Result<(), StoreError> {
        let next = |salvage: &mut Salvage| Some((salvage.unscanned.last()?.clone(), salvage.scanner.clone()));
        let Some((range, mut scanner)) = self.salvage.lock().as_mut().and_then(next) else { return Ok(()) };
        let bytes = (range.end - range.start).min(SCAN_STEP_BYTES.into());
        let (mut window, is_last, mut found) =
            (pool.take(bytes as usize), range.start + bytes == range.end, Vec::new());
        if !self.read_raw(range.start, window.as_mut())? {
            window.as_mut().fill(0);
        }
        let next = scanner.scan(range.start, window.as_ref(), is_last, &mut found);

        let mut salvage = self.salvage.lock();
        let Some(salvage) = salvage.as_mut() else { return Ok(()) };
        salvage.unscanned.pop();
        salvage.unscanned.extend((!is_last).then_some(next..range.end));
        salvage.scanner = scanner;
        for hit in found {
            if salvage.signatures.len() < MAX_SIGNATURES
                && (hit.is_likely || salvage.unlikely_signatures < MAX_UNLIKELY_SIGNATURES)
            {
                let is_new = salvage.signatures.insert((hit.signature, hit.address));
                salvage.unlikely_signatures += usize::from(is_new && !hit.is_likely);
            }
        }
        Ok(())
    }

    /// Fills `buffer` from an address, and returns whether there was anything readable there.
    fn read_raw(&self, address: u64, buffer: &mut [u8]) -> Result<bool, StoreError> {
        match self.data.read(address, buffer) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof || is_bad_sector(&error) => Ok(false),
            result => Ok(result.map(|()| true)?),
        }
    }

    /// Returns the places where, going by the scan so far, a block may lie. This does no I/O.
    pub(crate) fn candidates(&self, block: BlockId, length: u32, checksum: u32) -> Vec<Entry> {
        let salvage = self.salvage.lock();
        let Some((salvage, (least, most, distance))) =
            salvage.as_ref().zip(scan::signatures_of(block, length, checksum))
        else {
            return Vec::new();
        };
        let pages = salvage.signatures.range((least, 0)..=(most, u64::MAX)).map(|&(_, page)| page);
        let addresses = pages.filter(|&page| offset(page) >= distance).map(|page| page - distance);
        addresses.take(MAX_CANDIDATES).map(|address| Entry { address, length, checksum }).collect()
    }

    /// Returns where a candidate lies, as a fraction of the device.
    pub(crate) fn position_of(&self, candidate: Entry) -> f64 {
        self.data.position(candidate.address)
    }

    /// Reads a candidate, and checks every chunk of it.
    pub(crate) fn examine(&self, block: BlockId, entry: Entry, pool: &BufferPool) -> Result<Option<Found>, StoreError> {
        let (extent, mut buffer) = (entry.extent(), pool.take(frames::stored_bytes(entry.length) as usize));
        if !self.read_raw(entry.address, buffer.as_mut())?
            || frames::unpack(block, entry.length, entry.checksum, &(0..entry.length), &Bytes::from_owner(buffer))
                .is_err()
        {
            return Ok(None);
        }
        let overlapping = |salvage: &Salvage| {
            let before_end = salvage.suspects.range(..extent.end).rev().map(|(_, &suspects)| suspects);
            before_end.take_while(|(_, other)| other.extent().end > extent.start).collect::<Vec<_>>()
        };
        let overlapping = self.salvage.lock().as_ref().map(overlapping).unwrap_or_default();
        let table = self.table();
        let is_listed = |(other, at): &(BlockId, Entry)| table.entries.get(other) == Some(at);
        let stale_blocks = overlapping.into_iter().filter(is_listed).map(|(other, _)| other).collect();
        Ok(Some(Found { block, entry, stale_blocks }))
    }

    /// Reserves a found block's space, if it is free and cannot have been written since. This does no I/O.
    pub(crate) fn adopt(self: &Arc<Self>, found: &Found) -> Option<Written> {
        let (salvage, &Found { block, entry, .. }) = (self.salvage.lock(), found);
        let mut table = self.table();
        (salvage.is_some() && table.free.take_exactly(&entry.extent())).then(|| {
            table.reserve_at(entry.address, block, entry.length, Origin::Copy);
            Written(Reservation { store: self.clone(), block, entry })
        })
    }
}
