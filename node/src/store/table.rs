//! The index in memory, and the allocator: where each block lies, and what each claimed byte is used for.
//!
//! A claimed byte is always in exactly one state. It is free, withheld, held by a compaction, reserved for a write,
//! part of a stored block, or part of a deleted block that is still pinned by a reader.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
};

use capstan_proto::ids::{BlobId, BlockId};

use super::{
    Entry, FIRST_BLOCK,
    bands::Bands,
    entries::Entries,
    free::{FreeSpace, Untrimmed},
    page::Record,
    stored_bytes,
};

/// How far out of order a blob's blocks may arrive and still be laid in order.
const NEIGHBOURS: i32 = 4;

/// Applies a record, passing each entry that it displaces to `displaced`.
pub(super) fn apply(entries: &mut Entries, record: Record, mut displaced: impl FnMut(Entry)) {
    match record {
        Record::Put(block, entry) => entries.insert(block, entry).into_iter().for_each(displaced),
        Record::DeleteBlock(block) => entries.remove(&block).into_iter().for_each(displaced),
        Record::DeleteBlob(blob) => {
            let first_left = |entries: &Entries| Some(*entries.range(BlockId { blob, index: 0 }..).next()?.0);
            while let Some(block) = first_left(entries).filter(|block| block.blob == blob) {
                entries.remove(&block).into_iter().for_each(&mut displaced);
            }
        }
    }
}

/// Where a block that is being written comes from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    Upload,
    /// The block is a copy from another disk. It matches the leader's map, so it replaces whatever has its id.
    Copy,
    /// The block is moving from this place on the same disk. The move counts only if the index still has it there.
    Move(Entry),
    /// The block is a recording's, and begins or continues a run of this many more bytes that are written together.
    Recording(u64),
}

#[derive(Default)]
struct Pin {
    readers: u32,
    is_deleted: bool,
}

/// The space that a compaction keeps from other writers: the holes in its window, and the targets of its moves.
pub(super) struct HeldSpace {
    /// Space that is freed among these addresses is held too.
    pub(super) window: Range<u64>,
    pub(super) free: FreeSpace,
}

struct Reserved {
    entry: Entry,
    /// Whether the blob was deleted meanwhile. If the block were committed then, nothing would ever free it.
    is_revoked: bool,
    origin: Origin,
}

#[derive(Default)]
pub(super) struct Table {
    /// The stored blocks. A block appears here only once it is durable.
    pub(super) entries: Entries,
    pub(super) free: FreeSpace,
    /// Empty runs of the data files, innermost first. They are freed one by one, so that a disk fills from its fast
    /// rim.
    pub(super) withheld_runs: Vec<Range<u64>>,
    /// Under a scheme with zones or regions, these say where each block goes.
    pub(super) bands: Option<Bands>,
    /// Free space that a compaction keeps from other writers.
    pub(super) held: Option<HeldSpace>,
    /// The user of the scratch file: a stored block, a write on its way there, or a read of a block that has left.
    pub(super) scratch: Option<(BlockId, Entry)>,
    /// Freed space that has yet to be trimmed. This is `None` unless some data file is copy-on-write.
    pub(super) untrimmed: Option<Untrimmed>,
    pub(super) used_bytes: u64,
    /// How many records have been applied since the store was opened.
    pub(super) changes: u64,
    /// The stored blocks that failed to read back.
    pub(super) damaged: BTreeSet<BlockId>,
    /// How many times a block has been added to `damaged`.
    pub(super) damage_findings: u64,
    /// The address at which the latest copy from another disk ends.
    copies_end: u64,
    /// The address at which the latest block of a recording ends.
    recordings_end: u64,
    /// Space given to writes in progress, by block and address.
    reservations: BTreeMap<(BlockId, u64), Reserved>,
    pins: HashMap<u64, Pin>,
}

impl Table {
    /// Returns a table and the extents in use, in order, or `None` if two of the extents overlap.
    pub(super) fn new(entries: Entries) -> Option<(Self, Vec<Range<u64>>)> {
        let mut extents = Vec::with_capacity(entries.len());
        extents.extend(entries.values().map(|entry| entry.extent()));
        extents.sort_unstable_by_key(|extent| extent.start);
        if extents.windows(2).any(|pair| pair[0].end > pair[1].start) {
            return None;
        }
        let used_bytes = extents.iter().map(|extent| extent.end - extent.start).sum();
        Some((Self { entries, used_bytes, ..Self::default() }, extents))
    }

    /// Reserves space for a block. Copies go one after another, so that a disk is filled without seeking.
    pub(super) fn reserve(&mut self, block: BlockId, length: u32, origin: Origin) -> Option<Entry> {
        let bytes = u64::from(stored_bytes(length));
        let address = loop {
            let taken = match (&self.bands, origin) {
                (Some(bands), _) => bands.take(&mut self.free, bands.tour.spot(block), bytes),
                (None, Origin::Upload | Origin::Move(_)) => self.take_near_neighbours(block, bytes),
                (None, Origin::Recording(run_bytes)) => self
                    .free
                    .take_in_run(bytes, self.recordings_end, run_bytes)
                    .inspect(|at| self.recordings_end = at + bytes),
                (None, Origin::Copy) => {
                    self.free.take(bytes, [self.copies_end]).inspect(|at| self.copies_end = at + bytes)
                }
            };
            match taken {
                Some(address) => break address,
                None => self.free.add(self.withheld_runs.pop()?),
            }
        };
        Some(self.reserve_at(address, block, length, origin))
    }

    /// Records a reservation of space that the caller has already taken out of the free space.
    pub(super) fn reserve_at(&mut self, address: u64, block: BlockId, length: u32, origin: Origin) -> Entry {
        let entry = Entry { address, length, checksum: 0 };
        assert!(self.free.within(entry.extent()).next().is_none(), "reserved space is still free");
        let earlier = self.reservations.insert((block, address), Reserved { entry, is_revoked: false, origin });
        assert!(earlier.is_none(), "space was reserved twice");
        entry
    }

    /// Takes a block's space from what a compaction holds, if all of it has come free.
    pub(super) fn take_held(&mut self, address: u64, length: u32) -> bool {
        let wanted = Entry { address, length, checksum: 0 }.extent();
        self.held.as_mut().is_some_and(|held| held.free.take_exactly(&wanted))
    }

    /// Frees space that nothing names or reads any more.
    pub(super) fn release(&mut self, extent: Range<u64>) {
        assert!(!self.is_pinned(extent.start), "space was freed under a reader");
        // The scratch file is only borrowed, so no other block may settle there.
        if self.scratch.take_if(|(_, entry)| entry.address == extent.start).is_some() {
            return;
        }
        match self.held.as_mut().filter(|held| held.window.contains(&extent.start)) {
            Some(held) => {
                assert!(extent.end <= held.window.end, "a compaction's window ends inside a block");
                held.free.add(extent);
            }
            None => {
                self.untrimmed.iter_mut().for_each(|untrimmed| untrimmed.note(extent.clone()));
                self.free.add(extent);
            }
        }
    }

    /// Returns the addresses of writes in progress, and of deleted blocks that are still being read.
    pub(super) fn busy_addresses(&self) -> impl Iterator<Item = u64> {
        let deleted = self.pins.iter().filter(|(_, pin)| pin.is_deleted).map(|(&address, _)| address);
        self.reservations.keys().map(|&(_, address)| address).chain(deleted)
    }

    /// Whether any of the `busy_addresses` will soon be settled. A segment of the tails' log may stay for ever.
    pub(super) fn is_busy(&self) -> bool {
        self.reservations.keys().any(|&(block, _)| block != FIRST_BLOCK) || self.pins.values().any(|pin| pin.is_deleted)
    }

    pub(super) fn is_pinned(&self, address: u64) -> bool {
        self.pins.contains_key(&address)
    }

    /// Returns the space that is reserved for writes in progress and for start-up replicas.
    pub(super) fn reserved(&self) -> Vec<Range<u64>> {
        self.reservations.values().map(|reserved| reserved.entry.extent()).collect()
    }

    /// Withholds those of `runs`, given with their positions, that are wholly free, and frees any withheld earlier.
    pub(super) fn withhold_empty_runs(&mut self, mut runs: Vec<(Range<u64>, f64)>) {
        self.withheld_runs.drain(..).for_each(|run| self.free.add(run));
        runs.sort_by(|a, b| b.1.total_cmp(&a.1));
        self.withheld_runs = runs.into_iter().map(|(run, _)| run).filter(|run| self.free.take_exactly(run)).collect();
    }

    /// Takes the space that keeps a block in sequence with its nearest neighbours, or else the smallest hole that fits.
    fn take_near_neighbours(&mut self, block: BlockId, bytes: u64) -> Option<u64> {
        let in_line_with = |distance: i32| {
            let neighbour = BlockId { index: block.index.checked_add_signed(distance)?, ..block };
            let reserved = self.reservations.range((neighbour, 0)..=(neighbour, u64::MAX)).next();
            let extent = reserved.map(|(_, reserved)| &reserved.entry).or(self.entries.get(&neighbour))?.extent();
            // Room is left for the blocks in between, on the guess that they are as long as this neighbour.
            let between_bytes = u64::from(distance.unsigned_abs() - 1) * (extent.end - extent.start);
            if distance < 0 {
                Some(extent.end + between_bytes)
            } else {
                extent.start.checked_sub(between_bytes + bytes)
            }
        };
        let preferred = (1..=NEIGHBOURS).flat_map(|distance| [-distance, distance]).filter_map(in_line_with);
        self.free.take(bytes, preferred)
    }

    /// Frees reserved space, unless a block was committed in it.
    pub(super) fn cancel_reservation(&mut self, block: BlockId, address: u64) {
        if let Some(reserved) = self.reservations.remove(&(block, address)) {
            self.release(reserved.entry.extent());
        }
    }

    pub(super) fn is_revoked(&self, block: BlockId, address: u64) -> bool {
        self.reservations[&(block, address)].is_revoked
    }

    pub(super) fn origin(&self, block: BlockId, address: u64) -> Origin {
        self.reservations[&(block, address)].origin
    }

    pub(super) fn revoke_reservations(&mut self, blob: BlobId) {
        let of_blob = (BlockId { blob, index: 0 }, 0)..=(BlockId { blob, index: u32::MAX }, u64::MAX);
        self.reservations.range_mut(of_blob).for_each(|(_, reserved)| reserved.is_revoked = true);
    }

    /// Lists up to `most` of a blob's blocks.
    pub(super) fn blocks_of(&self, blob: BlobId, most: usize) -> Vec<BlockId> {
        let from_first = self.entries.range(BlockId { blob, index: 0 }..).map(|(&block, _)| block);
        from_first.take_while(|block| block.blob == blob).take(most).collect()
    }

    /// Applies a record that is durable.
    pub(super) fn apply(&mut self, record: Record) {
        self.changes += 1;
        if let Record::Put(block, entry) = record {
            let reserved = self.reservations.remove(&(block, entry.address)).map(|reserved| reserved.entry.length);
            assert_eq!(reserved, Some(entry.length), "a block is committed in the space that was reserved for it");
            self.used_bytes += u64::from(stored_bytes(entry.length));
        }
        match record {
            Record::Put(block, _) | Record::DeleteBlock(block) => drop(self.damaged.remove(&block)),
            Record::DeleteBlob(blob) => self.damaged.retain(|block| block.blob != blob),
        }
        let mut displaced = Vec::new();
        apply(&mut self.entries, record, |entry| displaced.push(entry));
        for entry in displaced {
            let bytes = stored_bytes(entry.length).into();
            self.used_bytes = self.used_bytes.checked_sub(bytes).expect("the used bytes include every block");
            match self.pins.get_mut(&entry.address) {
                Some(pin) => pin.is_deleted = true,
                None => self.release(entry.extent()),
            }
        }
    }

    /// Keeps a block's space from being reused until `unpin`.
    pub(super) fn pin(&mut self, block: BlockId) -> Option<Entry> {
        let entry = *self.entries.get(&block)?;
        self.pins.entry(entry.address).or_default().readers += 1;
        Some(entry)
    }

    /// Checks that every claimed byte has exactly one use. It goes through the whole table, so only tests call it.
    #[cfg(test)]
    pub(super) fn check_invariants(&self, claimed_bytes: u64) {
        let bytes = |extents: &[Range<u64>]| extents.iter().map(|extent| extent.end - extent.start).sum::<u64>();
        let mut all: Vec<_> = self.entries.values().map(|entry| entry.extent()).collect();
        assert_eq!(bytes(&all), self.used_bytes);
        assert!(self.damaged.iter().all(|block| self.entries.get(block).is_some()));
        all.extend(self.free.extents().chain(self.held.iter().flat_map(|held| held.free.extents())));
        all.extend(self.reserved().into_iter().chain(self.withheld_runs.clone()));
        all.retain(|extent| self.scratch.is_none_or(|(_, entry)| entry.address != extent.start));
        all.sort_by_key(|extent| (extent.start, extent.end));
        assert!(all.windows(2).all(|pair| pair[0].end <= pair[1].start), "space has two uses");
        // The table does not know the length of a deleted block that is still being read.
        assert!(bytes(&all) == claimed_bytes || self.pins.values().any(|pin| pin.is_deleted), "space has leaked");
    }

    pub(super) fn unpin(&mut self, entry: Entry) {
        let pin = self.pins.get_mut(&entry.address).expect("every unpin follows a pin");
        pin.readers -= 1;
        if pin.readers == 0 && self.pins.remove(&entry.address).is_some_and(|pin| pin.is_deleted) {
            self.release(entry.extent());
        }
    }
}
