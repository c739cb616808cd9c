//! Striped clusters, after Ghandeharizadeh and Kim, "Striping in Multi-Disk Video Servers".

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
};

use super::ring::Seats;

const DEFAULT_WIDTH: u32 = 2;
const MAX_WIDTH: u32 = 64;

/// How one title goes round the clusters. Titles with the same `ring` and `width` share them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stripes {
    pub(crate) ring: u64,
    pub(crate) width: u32,
    pub(crate) clusters: u32,
    pub(crate) first_cluster: u32,
}

impl Stripes {
    /// Disks that do not fill a cluster belong to none, and hold only further copies.
    pub(crate) fn new(blob: BlobId, width: u32, ring: u64, ring_disks: u32) -> Self {
        let clusters = (ring_disks / width).max(1);
        Self { ring, width, clusters, first_cluster: (blob.0 % u64::from(clusters)) as u32 }
    }
}

pub(super) fn choose_width(asked: u32, registered_disks: usize) -> Result<u32, Failure> {
    match asked {
        0 => Ok(if registered_disks == 1 { 1 } else { DEFAULT_WIDTH }),
        _ if registered_disks > 0 && asked as usize > registered_disks => Err(Failure::invalid(format!(
            "a cluster of {asked} disks is wider than the {registered_disks} that there are; add disks or lower the width"
        ))),
        _ if asked > MAX_WIDTH => Err(Failure::invalid(format!("a cluster is at most {MAX_WIDTH} disks wide"))),
        _ => Ok(asked),
    }
}

pub(super) fn seats(block: BlockId, width: u32, ring_disks: usize) -> Seats {
    let Stripes { clusters, first_cluster, .. } = Stripes::new(block.blob, width, 0, ring_disks as u32);
    let (stripe, fragment) = (block.index / width, block.index % width);
    let cluster = (first_cluster + stripe) % clusters;
    Seats { fixed: vec![(cluster * width + fragment) as usize], round: (stripe / clusters) as usize }
}
