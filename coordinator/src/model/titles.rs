//! Places the model's titles as uploads are placed, and places them again when the disks change.

use std::sync::Arc;

use capstan_parity::GroupShape;
use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId},
    v1::BlockRecord,
};
use rand::Rng;

use super::Model;
use crate::{
    catalogue::groups::{Group, Member},
    layout::{Arrangement, Policy, Shape},
    placement::{self, Batch},
    playback::Footprint,
};

/// How a title is stored: the options of `capstan put`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Storage {
    /// The layout.
    pub shape: Shape,
    /// The number of copies, which may be fractional, or 0 for the default.
    pub copies: f64,
    /// The size of a block, or of a whole stripe.
    pub block_bytes: u32,
}

/// A block of the map. A stripe is several.
#[derive(Clone, Debug, PartialEq)]
pub struct Block {
    /// Where the block begins in its title.
    pub offset: u64,
    /// The block's length.
    pub bytes: u32,
    /// The disks that hold the block.
    pub disk_ids: Vec<u32>,
}

/// A stored title.
#[derive(Clone, Debug)]
pub struct Title {
    pub(super) blob: BlobId,
    pub(super) layout: Policy,
    pub(super) footprint: Arc<Footprint>,
    blocks: Vec<Block>,
    /// Disks with higher ids have joined since the title was placed.
    last_disk_id: u32,
}

impl Title {
    /// The title's blocks, of which there is at least one.
    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// The id of one of the title's blocks.
    pub fn block_id(&self, index: usize) -> BlockId {
        BlockId { blob: self.blob, index: index as u32 }
    }

    /// The title's length.
    pub fn bytes(&self) -> u64 {
        self.blocks.last().map_or(0, |block| block.offset + u64::from(block.bytes))
    }

    /// The copies of a block, on average.
    pub fn copies(&self) -> f64 {
        self.layout.copies
    }
}

impl Model {
    /// Places a title of about `bytes`, in whole blocks.
    pub fn store(&mut self, storage: Storage, bytes: u64, rng: &mut impl Rng, now: f64) -> Result<Title, Failure> {
        let layout = self.layout(storage)?;
        let block_bytes = layout.stored_bytes(storage.block_bytes);
        let blocks = bytes.div_ceil(block_bytes.into()).max(1) as u32;
        let batch = Batch::new(layout, BlobId(rng.random()), blocks, block_bytes);
        let placed = placement::place(batch, &self.fleet, self.instant(now), rng)?;
        let sized = |(id, disks): (BlockId, Vec<DiskId>)| (batch.length_of(id, &disks, &self.fleet), disks);
        let title = self.title(batch, batch.block_ids().zip(placed).map(sized).collect(), now);
        self.publish(&title);
        Ok(title)
    }

    /// A title with one block on each of these sets of disks. With parity it has a group on each, data first.
    pub fn store_on(&mut self, storage: Storage, sets: Vec<Vec<u32>>, now: f64) -> Result<Title, Failure> {
        let layout = self.layout(storage)?;
        let block_bytes = layout.stored_bytes(storage.block_bytes);
        let batch = Batch::new(layout, BlobId(0), sets.len() as u32, block_bytes);
        let block = |set: Vec<u32>| (block_bytes, set.into_iter().map(DiskId).collect());
        let title = match layout.shape.group() {
            Some(shape) => self.grouped_title(batch, shape, &sets, now),
            None => self.title(batch, sets.into_iter().map(block).collect(), now),
        };
        self.publish(&title);
        Ok(title)
    }

    /// Works out where a title belongs now that disks have joined, or those in `gone_disk_ids` have been given up.
    /// Admission goes by the old places until the result is [published](Self::publish).
    pub fn place_again(
        &self,
        old: &Title,
        gone_disk_ids: &[u32],
        rng: &mut impl Rng,
        now: f64,
    ) -> Result<Title, Failure> {
        let batch = Batch::new(old.layout, old.blob, old.blocks.len() as u32, old.blocks[0].bytes);
        let (batch, instant) = (Batch { gone_disk_ids, ..batch }, self.instant(now));
        let mut blocks = Vec::new();
        let fresh = placement::place(batch, &self.fleet, instant, rng)?;
        for ((first, block), fresh) in batch.block_ids().zip(&old.blocks).zip(fresh) {
            let left = block.disk_ids.iter().filter(|id| !gone_disk_ids.contains(id));
            let mut disks: Vec<_> = left.copied().map(DiskId).collect();
            if disks.is_empty() {
                disks.extend(block.disk_ids.iter().copied().map(DiskId));
            } else if old.layout.shape.is_pinned() {
                disks = fresh;
            } else {
                // New disks take just the copies that an upload would give them, so no more moves than must.
                let joined: Vec<_> = fresh.iter().filter(|disk| disk.0 > old.last_disk_id).collect();
                while disks.len() + joined.len() > fresh.len() {
                    disks.swap_remove(rng.random_range(0..disks.len()));
                }
                disks.extend(joined);
                if disks.len() < fresh.len() {
                    let short = Batch { first, blocks: 1, have: &disks, ..batch };
                    let further = placement::place(short, &self.fleet, instant, rng)?;
                    disks.extend(further.concat());
                }
            }
            blocks.push((block.bytes, disks));
        }
        Ok(self.title(batch, blocks, now))
    }

    /// Has admission price a title's streams by where it lies now.
    pub fn publish(&mut self, title: &Title) {
        self.footprints.insert(title.blob, title.footprint.clone());
        self.clients.renew_all_soon();
    }

    /// The copies that a title would be stored with.
    pub fn copies(&self, storage: Storage) -> Result<f64, Failure> {
        Ok(self.layout(storage)?.copies)
    }

    pub(super) fn layout(&self, storage: Storage) -> Result<Policy, Failure> {
        Policy::choose(storage.shape, storage.copies, self.fleet.active_disks())
    }

    fn grouped_title(&self, batch: Batch, shape: GroupShape, sets: &[Vec<u32>], now: f64) -> Title {
        assert!(sets.iter().all(|set| set.len() == shape.width()), "a group has a disk for each member");
        let record = |disk_id| BlockRecord { length: batch.block_bytes, checksum: 0, disk_ids: vec![disk_id] };
        // Admission does not look at the members' names.
        let member = |&disk_id: &u32| Member { id: batch.first, record: record(disk_id) };
        let groups: Vec<_> =
            sets.iter().map(|set| Group { shape, members: set.iter().map(member).collect() }).collect();
        let data = sets.iter().flat_map(|set| &set[..shape.data as usize]);
        let title = self.title(batch, data.map(|&disk_id| (batch.block_bytes, vec![DiskId(disk_id)])).collect(), now);
        let arrangement = Arrangement::new(batch.policy.shape, title.blob, 0, 0);
        Title { footprint: Arc::new(Footprint::with_groups([], &groups).arranged(arrangement)), ..title }
    }

    fn title(&self, batch: Batch, placed: Vec<(u32, Vec<DiskId>)>, now: f64) -> Title {
        let (blob, layout) = (batch.first.blob, batch.policy);
        let ring = placement::ring(&self.fleet, batch.gone_disk_ids, self.instant(now));
        let arrangement = Arrangement::new(layout.shape, blob, ring.fingerprint, ring.len() as u32);
        let (mut blocks, mut offset) = (Vec::with_capacity(placed.len()), 0);
        for (bytes, disks) in &placed {
            blocks.push(Block { offset, bytes: *bytes, disk_ids: disks.iter().map(|disk| disk.0).collect() });
            offset += u64::from(*bytes);
        }
        let footprint = Arc::new(Footprint::of(placed).arranged(arrangement));
        Title { blob, layout, footprint, blocks, last_disk_id: self.fleet.disks().len() as u32 }
    }
}
