//! Works out the share of each disk, link and gateway's memory that the recordings need.
//!
//! Each block of a recording goes to disks that are drawn afresh, so a recording is charged to all the disks in the
//! proportions in which placement draws them. With headroom, the loss of a node moves its part onto the other disks.

use std::collections::BTreeMap;

use capstan_proto::{
    ids::{NodeId, SessionId},
    recording::{BLOCK_BYTES, DISK_TAIL_BYTES, MAX_BLOCK_AGE, buffer_bytes},
    units::BitRate,
    v1::{DiskProfile, DiskState},
};
use capstan_scheduler::recording;

use super::{
    demand::{Headroom, Supply, device_of, link_share},
    load::{Load, Resource},
    sessions::Sessions,
};
use crate::{
    fleet::Disk,
    placement::{Candidate, LONG_RUN_BLOCKS, long_run_quotas},
};

/// How long a sealed tail may stay in a node's memory.
const HARD_DISK_BACKLOG_SECONDS: f64 = 8.0;
const SOLID_STATE_BACKLOG_SECONDS: f64 = 2.0;

/// What admission knows of one recording.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WriteDemand {
    pub(crate) copies: usize,
    pub(crate) rate: BitRate,
    /// A new leader does not know it until the writer has reported.
    pub(crate) session: SessionId,
}

/// Returns the load of some recordings together.
pub(super) fn load_of<'a>(
    recordings: impl Iterator<Item = &'a WriteDemand>,
    sessions: &Sessions,
    supply: Supply,
) -> Load {
    let (mut load, mut by_copies) = (Load::default(), BTreeMap::<usize, BTreeMap<BitRate, f64>>::new());
    for &WriteDemand { copies, rate, session } in recordings {
        *by_copies.entry(copies).or_default().entry(rate).or_default() += 1.0;
        let outlet = sessions.outlet(session);
        if outlet.link_bits_per_second > 0 {
            load.add(
                Resource::OutletLink(session),
                None,
                copies as f64 * link_share(rate, outlet.link_bits_per_second),
            );
        }
        if outlet.memory_bytes > 0 {
            load.add(Resource::OutletMemory(session), None, buffer_bytes(rate) as f64 / outlet.memory_bytes as f64);
        }
    }
    // For each device, the tails that it can expect to have, the time that they take, and its profile.
    let mut tails = BTreeMap::<Resource, (f64, f64, _)>::new();
    for (copies, rates) in by_copies {
        let fractions = fractions(copies, supply);
        let mut of_nodes = BTreeMap::<NodeId, f64>::new();
        fractions.iter().for_each(|(disk, fraction)| *of_nodes.entry(disk.node).or_default() += fraction);
        let total: f64 = of_nodes.values().sum();
        for (disk, fraction) in fractions {
            let (Some(profile), Some(node)) = (disk.profile(), supply.fleet.node(disk.node)) else { continue };
            let sum =
                |each: &dyn Fn(BitRate) -> f64| rates.iter().map(|(&rate, count)| count * each(rate)).sum::<f64>();
            let time = sum(&|rate| disk_share(profile, rate));
            let link =
                (node.link_bits_per_second > 0).then(|| sum(&|rate| link_share(rate, node.link_bits_per_second)));
            let losses = of_nodes.iter().filter(|&(&lost, _)| supply.headroom == Headroom::Node && lost != disk.node);
            // A disk never takes two copies of one block.
            let shifts =
                losses.map(|(&lost, part)| (Some(lost), (fraction * part / (total - part)).min(1.0 - fraction)));
            for (lost, fraction) in shifts.chain([(None, fraction)]).filter(|&(_, fraction)| fraction > 0.0) {
                load.add(device_of(disk), lost, fraction * time);
                link.inspect(|link| load.add(Resource::NodeLink(node.id), lost, fraction * link));
            }
            let (count, share, _) = tails.entry(device_of(disk)).or_insert((0.0, 0.0, profile));
            (*count, *share) = (*count + fraction * sum(&|_| 1.0), *share + fraction * time);
        }
    }
    for (device, (count, share, profile)) in tails {
        let overhead = count.min(1.0) * recording::overhead(profile);
        load.add(device, None, overhead + recording::kept_from_streams(profile, share + overhead));
    }
    load
}

/// Returns the disks that take new blocks, each with the fraction of all blocks that it gets a copy of.
fn fractions<'a>(copies: usize, Supply { fleet, now, .. }: Supply<'a>) -> Vec<(&'a Disk, f64)> {
    let is_usable =
        |disk: &&Disk| !disk.is_draining && disk.state(now) == DiskState::Up && disk.free_bytes() >= BLOCK_BYTES.into();
    let candidates: Vec<_> = fleet.disks().filter(is_usable).map(|disk| Candidate::of(disk, fleet)).collect();
    if candidates.is_empty() {
        return Vec::new();
    }
    let quotas = long_run_quotas(&candidates, &[], copies.min(candidates.len()) as u64).into_iter();
    quotas.filter_map(|quota| Some((fleet.disk(quota.disk)?, quota.copies as f64 / LONG_RUN_BLOCKS as f64))).collect()
}

/// A disk is also full once its tails could take all the memory that they may have.
fn disk_share(profile: &DiskProfile, rate: BitRate) -> f64 {
    let backlog_seconds = if profile.is_rotational() { HARD_DISK_BACKLOG_SECONDS } else { SOLID_STATE_BACKLOG_SECONDS };
    let open_bytes = (rate.bytes_per_second() * MAX_BLOCK_AGE.as_secs_f64()).min(BLOCK_BYTES.into());
    recording::share(profile, rate)
        .max((open_bytes + rate.bytes_per_second() * backlog_seconds) / DISK_TAIL_BYTES as f64)
}
