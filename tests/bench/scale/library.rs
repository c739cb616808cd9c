//! A library that is computed rather than stored, so that the map and the disks' indexes agree.

use std::sync::LazyLock;

use capstan_proto::{checksum::crc32c_append, limits::DEFAULT_BLOCK_BYTES, v1::*};

pub(crate) const BUCKET: &str = "media";
pub(crate) const OBJECT_BLOCKS: u64 = 25;
pub(crate) const NODE_DISKS: u64 = 20;

/// Blocks are numbered through all the objects, in order of name. Each round of as many blocks as there are disks
/// gives every disk two copies.
#[derive(Clone, Copy)]
pub(crate) struct Library {
    pub(crate) objects: u64,
    pub(crate) disks: u64,
}

impl Library {
    pub(crate) fn blocks(self) -> u64 {
        self.objects * OBJECT_BLOCKS
    }

    /// Keys are in another order than blobs, as real ones are.
    pub(crate) fn key(object: u64) -> String {
        format!("shows/{:08x}/episode-{object}.mp4", scramble(object) as u32)
    }

    /// The id of each blob is drawn from a stretch of this length.
    fn stretch(self) -> u64 {
        u64::MAX / self.objects.max(1)
    }

    fn name(self, block: u64) -> BlockName {
        let object = block / OBJECT_BLOCKS;
        let blob_id = object * self.stretch() + 1 + scramble(object) % (self.stretch() - 1);
        BlockName { blob_id, index: (block % OBJECT_BLOCKS) as u32 }
    }

    /// How many disks on from the first copy the second lies, which puts it in another node.
    fn shift(self, round: u64) -> u64 {
        NODE_DISKS + scramble(round) % (self.disks - 2 * NODE_DISKS + 1)
    }

    pub(crate) fn holders(self, block: u64) -> Vec<u32> {
        [0, self.shift(block / self.disks)].map(|shift| ((block + shift) % self.disks + 1) as u32).into()
    }

    pub(crate) fn commit(self, object: u64) -> CommitUploadRequest {
        let first = object * OBJECT_BLOCKS;
        commit(self.name(first).blob_id, (first..).map(|block| self.holders(block)))
    }

    /// A disk's index from `start` on. A disk that was added later has nothing.
    pub(crate) fn held_by(self, disk_id: u32, start: BlockName) -> impl Iterator<Item = BlockSummary> {
        let disk = u64::from(disk_id) - 1;
        let rounds = if disk < self.disks { self.blocks().div_ceil(self.disks) } else { 0 };
        let blocks = (start.blob_id / self.stretch() * OBJECT_BLOCKS / self.disks..rounds).flat_map(move |round| {
            let other = (disk + self.disks - self.shift(round)) % self.disks;
            [disk.min(other), disk.max(other)].map(|place| round * self.disks + place)
        });
        let names = blocks.filter(move |&block| block < self.blocks()).map(move |block| self.name(block));
        names
            .skip_while(move |name| (name.blob_id, name.index) < (start.blob_id, start.index))
            .map(|name| BlockSummary { name: Some(name), length: DEFAULT_BLOCK_BYTES, checksum: checksum(name.index) })
    }
}

/// The commit of an object whose blocks went to these disks.
pub(crate) fn commit(blob_id: u64, holders: impl Iterator<Item = Vec<u32>>) -> CommitUploadRequest {
    static WHOLE_CHECKSUM: LazyLock<u32> = LazyLock::new(|| {
        (0..OBJECT_BLOCKS as u32).fold(0, |sum, index| crc32c_append(sum, checksum(index), DEFAULT_BLOCK_BYTES.into()))
    });
    let block = |(index, disk_ids)| BlockRecord { length: DEFAULT_BLOCK_BYTES, checksum: checksum(index), disk_ids };
    let blocks = (0..OBJECT_BLOCKS as u32).zip(holders).map(block).collect();
    CommitUploadRequest {
        run: Some(BlockRun { blob_id, blocks, ..Default::default() }),
        size: OBJECT_BLOCKS * u64::from(DEFAULT_BLOCK_BYTES),
        checksum: *WHOLE_CHECKSUM,
        content_type: "video/mp4".to_owned(),
        rate: Some(MediaRate {
            mean_bits_per_second: 6_000_000,
            peak_bits_per_second: 8_000_000,
            duration_ms: 139_810,
        }),
        ..Default::default()
    }
}

fn checksum(index: u32) -> u32 {
    scramble(index.into()) as u32
}

/// A different number for each, in no order.
pub(crate) fn scramble(number: u64) -> u64 {
    let mix = |bits: u64| (bits ^ bits >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mix(mix(number + 1)).rotate_left(32)
}
