//! Which disks get new blocks. This file finds the disks that may; a layout chooses among them.

mod random;
mod shares;
#[cfg(test)]
mod tests;

use std::time::Instant;

use capstan_proto::{
    failure::Failure,
    ids::{DiskId, NodeId},
    limits::{DEFAULT_COPIES, MAX_COPIES},
    units::format_bytes,
    v1::{DiskState, Reason},
};
use rand::Rng;
pub(crate) use shares::{Candidate, LONG_RUN_BLOCKS, long_run_quotas};

use crate::fleet::{Disk, Fleet};

/// How an object's blocks are spread over the disks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Layout {
    /// Whole copies on random disks in different failure domains.
    Random { copies: u32 },
}

/// Blocks that need disks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand<'a> {
    pub(crate) layout: Layout,
    pub(crate) blocks: u32,
    pub(crate) block_bytes: u32,
    /// Disks that must not be chosen.
    pub(crate) avoid: &'a [DiskId],
    /// Distinct disks that hold a copy already. Only the further ones are chosen.
    pub(crate) have: &'a [DiskId],
}

/// Disks that may be lost together: those of a rack or room, or of one node that names none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Domain(pub(crate) u64);

/// Where a disk is. The copies of a block go to as many nodes and as many domains as they can.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Site {
    pub(crate) domain: Domain,
    pub(crate) node: NodeId,
}

impl Candidate {
    pub(crate) fn of(disk: &Disk, fleet: &Fleet) -> Self {
        let name = fleet.node(disk.node).map_or("", |node| &node.domain);
        let domain = Domain(if name.is_empty() { disk.node.0 } else { fingerprint(name.bytes()) });
        Self { site: Site { domain, node: disk.node }, disk: disk.id, capacity_bytes: disk.report.capacity_bytes }
    }
}

/// FNV-1a, which unlike the standard hasher is the same in every release.
pub(crate) fn fingerprint(bytes: impl IntoIterator<Item = u8>) -> u64 {
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
}

/// The copies that a cluster of so many disks keeps unless told otherwise.
pub(crate) fn default_copies(registered_disks: usize) -> u32 {
    registered_disks.clamp(1, DEFAULT_COPIES as usize) as u32
}

/// The copies to write for an upload that asks for `asked`, where 0 is the default.
pub(crate) fn choose_copies(asked: f64, registered_disks: usize) -> Result<u32, Failure> {
    if asked == 0.0 {
        return Ok(default_copies(registered_disks));
    }
    if !(1.0..=f64::from(MAX_COPIES)).contains(&asked) || asked.fract() != 0.0 {
        return Err(Failure::invalid(format!(
            "cannot keep {asked:?} copies: use a whole number from 1 to {MAX_COPIES}"
        )));
    }
    // With no disks at all the nodes are probably still starting, which `place` reports.
    if registered_disks > 0 && asked as usize > registered_disks {
        return Err(Failure::invalid(format!(
            "{asked} copies need {asked} disks, and the cluster has {registered_disks}; add disks or ask for fewer copies"
        )));
    }
    Ok(asked as u32)
}

/// The disks for each block of `demand`.
pub(crate) fn place(
    demand: Demand,
    fleet: &Fleet,
    now: Instant,
    rng: &mut impl Rng,
) -> Result<Vec<Vec<DiskId>>, Failure> {
    let Layout::Random { copies } = demand.layout;
    let further = (copies as usize).saturating_sub(demand.have.len());
    let candidates = candidates(demand, copies as usize, fleet, now)?;
    let candidates: Vec<_> = candidates.into_iter().map(|disk| Candidate::of(disk, fleet)).collect();
    let have = demand.have.iter().filter_map(|&id| fleet.disk(id));
    let taken: Vec<_> = have.map(|disk| Candidate::of(disk, fleet).site).collect();
    Ok(random::place(&candidates, &taken, further, demand.blocks as usize, rng))
}

/// The disks that may take a copy, provided that with those in `have` they number `needed`.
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
