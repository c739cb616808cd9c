//! Which disks get new blocks. This file finds the disks that may; a layout chooses among them.

mod chunked;
mod layout;
mod random;
mod ring;
mod shares;
mod striped;
#[cfg(test)]
mod tests;

use std::time::Instant;

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId, NodeId},
    units::format_bytes,
    v1::{DiskState, Reason},
};
pub(crate) use layout::{Layout, Shape, choose_copies, default_copies};
use rand::Rng;
pub(crate) use ring::Ring;
pub(crate) use shares::{Candidate, LONG_RUN_BLOCKS, long_run_quotas};
pub(crate) use striped::Stripes;

use crate::fleet::{Disk, Fleet};

/// Blocks that need disks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand<'a> {
    pub(crate) layout: Layout,
    pub(crate) first: BlockId,
    pub(crate) blocks: u32,
    pub(crate) block_bytes: u32,
    /// Disks that must not be chosen.
    pub(crate) avoid: &'a [DiskId],
    /// Distinct disks that hold a copy already. Only the further ones are chosen.
    pub(crate) have: &'a [DiskId],
    /// Disks that maintenance no longer waits for.
    pub(crate) gone_disk_ids: &'a [u32],
}

impl Demand<'_> {
    /// For a blob's first blocks.
    pub(crate) fn new(layout: Layout, blob: BlobId, blocks: u32, block_bytes: u32) -> Self {
        let first = BlockId { blob, index: 0 };
        Self { layout, first, blocks, block_bytes, avoid: &[], have: &[], gone_disk_ids: &[] }
    }

    pub(crate) fn block_ids(self) -> impl Iterator<Item = BlockId> + use<> {
        let (first, blocks) = (self.first, self.blocks);
        (first.index..first.index + blocks).map(move |index| BlockId { index, ..first })
    }

    /// The length that suits the place of a block's first copy. A stripe's fragments stay equal.
    pub(crate) fn length_of(self, block: BlockId, disks: &[DiskId], fleet: &Fleet) -> u32 {
        let is_free = !matches!(self.layout.shape, Shape::Striped { .. });
        let profile = disks.first().and_then(|&id| fleet.disk(id)?.profile()).filter(|_| is_free);
        profile.map_or(self.block_bytes, |profile| profile.block_length(block, self.block_bytes))
    }
}

/// Disks that may be lost together: those of a rack or room, or else of one node and any that share a device with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Domain(pub(crate) u64);

/// Where a disk is. The copies of a block go to as many nodes and as many domains as they can.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Site {
    pub(crate) domain: Domain,
    pub(crate) node: NodeId,
}

/// Uploads begin to spare a disk when less than this part of it is free.
const NEARLY_FULL_FREE_PART: f64 = 0.2;

impl Candidate {
    pub(crate) fn of(disk: &Disk, fleet: &Fleet) -> Self {
        let (name, host) = fleet.node(disk.node).map_or(("", disk.node), |node| (&node.domain, node.host));
        let domain = Domain(if name.is_empty() { host.0 } else { fingerprint(name.bytes()) });
        Self {
            site: Site { domain, node: disk.node },
            device: disk.device,
            disk: disk.id,
            capacity_bytes: disk.report.capacity_bytes,
        }
    }

    /// A nearly full disk counts for less, so that the disks run out together. Otherwise chance leaves the last of the
    /// free space on too few of them to take a block's copies. The square pulls an uneven disk back into line.
    fn for_upload(disk: &Disk, fleet: &Fleet) -> Self {
        let whole = Self::of(disk, fleet);
        let room = disk.free_bytes() as f64 / (NEARLY_FULL_FREE_PART * whole.capacity_bytes as f64);
        let capacity_bytes = (whole.capacity_bytes as f64 * room.min(1.0).powi(2)).ceil() as u64;
        Self { capacity_bytes, ..whole }
    }
}

/// FNV-1a, which unlike the standard hasher is the same in every release.
pub(crate) fn fingerprint(bytes: impl IntoIterator<Item = u8>) -> u64 {
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// The ring as maintenance sees it: a disk that is only away keeps its place.
pub(crate) fn ring(fleet: &Fleet, gone_disk_ids: &[u32], now: Instant) -> Ring {
    let is_member = |disk: &&Disk| !disk.is_draining && (disk.is_readable(now) || !gone_disk_ids.contains(&disk.id.0));
    Ring::new(fleet.disks().filter(is_member).map(|disk| Candidate::of(disk, fleet)).collect())
}

/// The disks for each block of `demand`.
pub(crate) fn place(
    demand: Demand,
    fleet: &Fleet,
    now: Instant,
    rng: &mut impl Rng,
) -> Result<Vec<Vec<DiskId>>, Failure> {
    let copies: Vec<_> = demand.block_ids().map(|block| demand.layout.copies_of(block)).collect();
    let candidates = candidates(demand, copies.iter().copied().max().unwrap_or(0), fleet, now)?;
    let candidates: Vec<_> = candidates.into_iter().map(|disk| Candidate::for_upload(disk, fleet)).collect();
    let holders = |disks: &[DiskId]| -> Vec<_> {
        disks.iter().filter_map(|&id| Some(Candidate::of(fleet.disk(id)?, fleet))).collect()
    };
    let further: Vec<_> = copies.iter().map(|copies| copies.saturating_sub(demand.have.len())).collect();
    if demand.layout.shape == Shape::Random || !demand.have.is_empty() {
        return Ok(random::place_each(&candidates, &holders(demand.have), &further, rng));
    }
    // Any disk stands in for a home that cannot be written to, until maintenance takes the copy there.
    let ring = ring(fleet, demand.gone_disk_ids, now);
    let place_one = |(block, copies): (BlockId, usize)| {
        let mut disks = demand.layout.homes(block, copies, &ring).unwrap_or_default();
        disks.retain(|home| candidates.binary_search_by_key(home, |candidate| candidate.disk).is_ok());
        if disks.len() < copies {
            let others: Vec<_> = candidates.iter().copied().filter(|other| !disks.contains(&other.disk)).collect();
            disks.extend(random::place_each(&others, &holders(&disks), &[copies - disks.len()], rng).concat());
        }
        disks
    };
    Ok(demand.block_ids().zip(copies).map(place_one).collect())
}

/// The disks that may take a copy, in order of id, provided that with those in `have` they number `needed`.
fn candidates<'a>(demand: Demand, needed: usize, fleet: &'a Fleet, now: Instant) -> Result<Vec<&'a Disk>, Failure> {
    let registered = fleet.active_disks();
    if registered == 0 {
        return Err(Failure::unavailable("the cluster has no disks yet; start a node with `capstan node`"));
    }
    let shortfall = |disks: &[&Disk]| Some(disks.len() + demand.have.len()).filter(|&count| count < needed);
    let mut disks: Vec<_> = fleet.disks().filter(|disk| !disk.is_draining && !demand.have.contains(&disk.id)).collect();

    disks.retain(|disk| disk.state(now) == DiskState::Up);
    if let Some(count) = shortfall(&disks) {
        return Err(Failure::unavailable(format!(
            "too few disks are up: {count} of {registered}, and each block needs {needed}; see `capstan status`"
        )));
    }
    disks.retain(|disk| disk.free_bytes() >= demand.block_bytes.into());
    if let Some(count) = shortfall(&disks) {
        let block = format_bytes(demand.block_bytes.into());
        let message = format!(
            "too few disks have room for a block of {block}: {count} of {registered}, and each block needs {needed}; \
             delete objects or add a disk"
        );
        return Err(Failure::new(Reason::NoSpace, message));
    }
    disks.retain(|disk| !demand.avoid.contains(&disk.id));
    if let Some(count) = shortfall(&disks) {
        return Err(Failure::unavailable(format!(
            "too few disks accept this upload: {count} of {registered}, and each block needs {needed}; \
             see `capstan status`"
        )));
    }
    Ok(disks)
}
