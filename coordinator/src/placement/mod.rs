//! Chooses the disks for new blocks.
//!
//! This file finds the disks that can be written to. If the object's layout gives each copy a home, `ring` turns that
//! into a disk. Otherwise `sampling` draws disks at random, in the proportions that `shares` works out: for each block
//! in a small cluster, and in any other for each of the title's `copysets`, on which `upload` then puts the blocks.
//! `sets_in_use` keeps a title on few sets afterwards, and `tolerance` says which losses a block's disks allow.

mod candidate;
mod copysets;
mod ring;
mod sampling;
mod sets_in_use;
mod shares;
#[cfg(test)]
mod tests;
pub(crate) mod tolerance;
mod upload;

use std::time::Instant;

pub(crate) use candidate::{Candidate, fingerprint_of};
use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId},
    units::format_bytes,
    v1::{DiskState, Reason},
};
use capstan_scheduler::CostModel;
pub(crate) use copysets::{Copysets, LEAST_DISKS};
use rand::Rng;
pub(crate) use ring::Ring;
pub(crate) use sets_in_use::{Offer, SetsInUse, Strictness};
pub(crate) use shares::{LONG_RUN_BLOCKS, long_run_quotas};
pub(crate) use upload::Title;
use upload::Writable;

use crate::{
    fleet::{Disk, Fleet},
    layout::Policy,
};

/// Consecutive blocks of one blob that need disks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Batch<'a> {
    pub(crate) policy: Policy,
    pub(crate) title: Title,
    pub(crate) first: BlockId,
    pub(crate) blocks: u32,
    pub(crate) block_bytes: u32,
    /// Disks that must not be chosen.
    pub(crate) avoid: &'a [DiskId],
    /// Distinct disks that hold a copy already. Only the disks for the remaining copies are chosen.
    pub(crate) have: &'a [DiskId],
    /// Disks that maintenance no longer waits for.
    pub(crate) gone_disk_ids: &'a [u32],
}

impl Batch<'_> {
    /// A batch of the first blocks of a blob.
    pub(crate) fn new(policy: Policy, blob: BlobId, blocks: u32, block_bytes: u32) -> Self {
        let first = BlockId { blob, index: 0 };
        Self {
            policy,
            title: Title::whole(blob),
            first,
            blocks,
            block_bytes,
            avoid: &[],
            have: &[],
            gone_disk_ids: &[],
        }
    }

    pub(crate) fn block_ids(self) -> impl Iterator<Item = BlockId> + use<> {
        let (first, blocks) = (self.first, self.blocks);
        (first.index..first.index + blocks).map(move |index| BlockId { index, ..first })
    }

    /// The length that suits the zone in which a block's first copy will lie. Stripes and groups need equal blocks.
    pub(crate) fn length_of(self, block: BlockId, disks: &[DiskId], fleet: &Fleet) -> u32 {
        let may_vary = self.policy.shape.stripe_width().is_none() && self.policy.shape.group().is_none();
        let profile = disks.first().and_then(|&id| fleet.disk(id)?.profile()).filter(|_| may_vary);
        profile.map_or(self.block_bytes, |profile| profile.block_length(block, self.block_bytes))
    }
}

/// The ring of the cluster's disks.
pub(crate) fn ring(fleet: &Fleet, gone_disk_ids: &[u32], now: Instant) -> Ring {
    Ring::new(members(fleet, gone_disk_ids, now))
}

/// The disks that rings and copysets are made of. One that is down stays until maintenance gives up waiting for it.
fn members(fleet: &Fleet, gone_disk_ids: &[u32], now: Instant) -> Vec<Candidate> {
    let is_member = |disk: &&Disk| !disk.is_draining && (disk.is_readable(now) || !gone_disk_ids.contains(&disk.id.0));
    fleet.disks().filter(is_member).map(|disk| Candidate::of(disk, fleet)).collect()
}

/// Chooses the disks for each block of a batch.
pub(crate) fn place(
    batch: Batch,
    fleet: &Fleet,
    now: Instant,
    rng: &mut impl Rng,
) -> Result<Vec<Vec<DiskId>>, Failure> {
    let copies: Vec<_> = batch.block_ids().map(|block| batch.policy.copies_of(block)).collect();
    let candidates = candidates(batch, copies.iter().copied().max().unwrap_or(0), fleet, now)?;
    let candidates: Vec<_> = candidates.into_iter().map(|disk| Candidate::for_upload(disk, fleet)).collect();
    let holders = |disks: &[DiskId]| -> Vec<_> {
        disks.iter().filter_map(|&id| Some(Candidate::of(fleet.disk(id)?, fleet))).collect()
    };
    let further: Vec<_> = copies.iter().map(|copies| copies.saturating_sub(batch.have.len())).collect();
    let members = members(fleet, batch.gone_disk_ids, now);
    if !batch.policy.shape.is_pinned() && members.len() >= LEAST_DISKS && copies.iter().any(|&copies| copies > 1) {
        let (writable, have) = (Writable::new(&candidates, &members), holders(batch.have));
        let copysets = Copysets::new(members);
        // A block with one copy is lost with any disk, so those are only spread evenly.
        let singles: Vec<_> = further.iter().copied().filter(|&count| count == 1 && have.is_empty()).collect();
        let mut singles = sampling::place_each(&candidates, &[], &singles, rng).into_iter();
        let homes = |block, count| match batch.policy.shape.group() {
            Some(shape) => batch.title.homes_in_group(&copysets, block, count, shape),
            None => batch.title.homes(&copysets, block, count),
        };
        let place_one = |(block, count): (BlockId, usize)| match count {
            1 if have.is_empty() => singles.next().unwrap_or_default(),
            _ => writable.complete(batch.title, (&homes(block, count), &have), count, rng),
        };
        return Ok(batch.block_ids().zip(further).map(place_one).collect());
    }
    if !batch.policy.shape.is_pinned() || !batch.have.is_empty() {
        return Ok(sampling::place_each(&candidates, &holders(batch.have), &further, rng));
    }
    // If a copy's home cannot be written to, a random disk takes the copy until maintenance moves it home.
    let ring = Ring::new(members);
    let place_one = |(block, copies): (BlockId, usize)| {
        let mut disks = ring.homes(batch.policy, block, copies).unwrap_or_default();
        disks.retain(|home| candidates.binary_search_by_key(home, |candidate| candidate.disk).is_ok());
        if disks.len() < copies {
            let others: Vec<_> = candidates.iter().copied().filter(|other| !disks.contains(&other.disk)).collect();
            disks.extend(sampling::place_each(&others, &holders(&disks), &[copies - disks.len()], rng).concat());
        }
        disks
    };
    Ok(batch.block_ids().zip(copies).map(place_one).collect())
}

/// The disks that may take a copy, in order of id. Fails if, with the disks in `have`, there are fewer than `needed`.
/// The conditions are applied one at a time so that the error can name the one that left too few.
fn candidates<'a>(batch: Batch, needed: usize, fleet: &'a Fleet, now: Instant) -> Result<Vec<&'a Disk>, Failure> {
    let registered = fleet.active_disks();
    if registered == 0 {
        return Err(Failure::unavailable("the cluster has no disks yet; start a node with `capstan node`"));
    }
    let shortfall = |disks: &[&Disk]| Some(disks.len() + batch.have.len()).filter(|&count| count < needed);
    let mut disks: Vec<_> = fleet.disks().filter(|disk| !disk.is_draining && !batch.have.contains(&disk.id)).collect();

    disks.retain(|disk| disk.state(now) == DiskState::Up);
    if let Some(count) = shortfall(&disks) {
        return Err(Failure::unavailable(format!(
            "too few disks are up: {count} of {registered}, and each block needs {needed}; see `capstan status`"
        )));
    }
    disks.retain(|disk| disk.free_bytes() >= batch.block_bytes.into());
    if let Some(count) = shortfall(&disks) {
        let block = format_bytes(batch.block_bytes.into());
        let message = format!(
            "too few disks have room for a block of {block}: {count} of {registered}, and each block needs {needed}; \
             delete objects or add a disk"
        );
        return Err(Failure::new(Reason::NoSpace, message));
    }
    disks.retain(|disk| !batch.avoid.contains(&disk.id));
    if let Some(count) = shortfall(&disks) {
        return Err(Failure::unavailable(format!(
            "too few disks accept this upload: {count} of {registered}, and each block needs {needed}; \
             see `capstan status`"
        )));
    }
    Ok(disks)
}
