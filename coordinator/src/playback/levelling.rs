//! Works out how the router levels the disks' load for a title that lies on few copysets.
//!
//! Such a title shares each disk with only a few others, so a lost node's reads fall on those few. But they then have
//! the longer queues, and the router sends more of their other sets' reads elsewhere, as in chained declustering. To
//! price the title as if it did not would refuse up to a fifth of the viewers that fit.

use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::ids::{DiskId, NodeId};

use super::load::Resource;
use crate::placement::LEAST_DISKS;

/// Each sweep passes load on by one more disk. The router sees only queues, so it is not trusted to pass it far.
const SWEEPS: usize = 6;
/// A title with more sets than this for each disk is level as it is.
const SETS_PER_DISK: usize = 3;
/// The most sets times nodes that are levelled, which bounds the time that pricing a title takes.
const MAX_WORK: usize = 1 << 14;

/// A disk that is up.
#[derive(Clone, Copy)]
pub(super) struct Reader {
    pub(super) node: NodeId,
    pub(super) device: Resource,
    /// The share of the device's time that it would take to serve the whole stream.
    pub(super) share: f64,
}

/// The fraction of a set's reads that one of its disks gets.
#[derive(Clone, Copy)]
struct Portion {
    disk: usize,
    fraction: f64,
}

/// Returns the fraction of the reads that each disk gets, and under each node's key the change in that if the node is
/// lost. Returns `None` for a title that is not levelled.
pub(super) fn level(
    sets: &[(Vec<DiskId>, f64)],
    up: &BTreeMap<DiskId, Reader>,
    losses: &BTreeSet<NodeId>,
) -> Option<BTreeMap<(Option<NodeId>, DiskId), f64>> {
    let has_choice = sets.iter().any(|(set, _)| set.len() > 1);
    if !has_choice
        || up.len() < LEAST_DISKS
        || sets.len() > SETS_PER_DISK * up.len()
        || sets.len() * losses.len() > MAX_WORK
    {
        return None;
    }
    let (ids, disks): (Vec<DiskId>, Vec<Reader>) = up.iter().map(|(&id, &disk)| (id, disk)).unzip();
    let devices: Vec<_> = disks.iter().map(|disk| disk.device).collect::<BTreeSet<_>>().into_iter().collect();
    let device_of: Vec<_> = disks.iter().map(|disk| devices.partition_point(|&other| other < disk.device)).collect();
    let fractions = |lost: Option<NodeId>| {
        let mut portions: Vec<_> = sets.iter().map(|(set, whole)| by_speed(set, *whole, lost, &ids, &disks)).collect();
        sweep(&mut portions, &disks, &device_of);
        let mut fractions = vec![0.0; disks.len()];
        portions.iter().flatten().for_each(|portion| fractions[portion.disk] += portion.fraction);
        fractions
    };
    let normal = fractions(None);
    let mut flows: BTreeMap<_, _> = ids.iter().zip(&normal).map(|(&id, &fraction)| ((None, id), fraction)).collect();
    for &lost in losses {
        let changes = fractions(Some(lost)).into_iter().zip(&normal).map(|(later, now)| later - now);
        flows.extend(ids.iter().zip(changes).filter(|&(_, it)| it != 0.0).map(|(&id, it)| ((Some(lost), id), it)));
    }
    Some(flows)
}

fn by_speed(set: &[DiskId], whole: f64, lost: Option<NodeId>, ids: &[DiskId], disks: &[Reader]) -> Vec<Portion> {
    let left = || set.iter().filter_map(|id| ids.binary_search(id).ok()).filter(|&at| Some(disks[at].node) != lost);
    let speed: f64 = left().map(|at| disks[at].share.recip()).sum();
    left().map(|disk| Portion { disk, fraction: whole * disks[disk].share.recip() / speed }).collect()
}

/// In each set in turn, moves reads from the busiest device to the idlest until they are level.
fn sweep(sets: &mut [Vec<Portion>], disks: &[Reader], device_of: &[usize]) {
    let mut loads = vec![0.0; disks.len()];
    sets.iter().flatten().for_each(|it| loads[device_of[it.disk]] += it.fraction * disks[it.disk].share);
    for _ in 0..SWEEPS {
        for set in sets.iter_mut() {
            let load = |at: usize| loads[device_of[set[at].disk]];
            let by_load = |a: &usize, b: &usize| f64::total_cmp(&load(*a), &load(*b));
            let busiest = (0..set.len()).filter(|&at| set[at].fraction > 0.0).max_by(by_load);
            let (Some(from), Some(to)) = (busiest, (0..set.len()).min_by(by_load)) else { continue };
            let (from_share, to_share) = (disks[set[from].disk].share, disks[set[to].disk].share);
            let moved = ((load(from) - load(to)) / (from_share + to_share)).min(set[from].fraction);
            set[from].fraction -= moved;
            set[to].fraction += moved;
            loads[device_of[set[from].disk]] -= moved * from_share;
            loads[device_of[set[to].disk]] += moved * to_share;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use capstan_proto::{ids::BlobId, limits::DEFAULT_BLOCK_BYTES};
    use rand::{SeedableRng, rngs::StdRng};

    use super::*;
    use crate::{
        fleet::tests::fleet_of,
        layout::Policy,
        placement::{self, Batch},
        playback::{Footprint, Headroom, demand::Supply, lease_params::LeaseParams},
    };

    #[test]
    fn one_title_on_copysets_costs_the_disks_little_more_than_one_on_every_pair() {
        let now = Instant::now();
        for (nodes, each, most) in [(6, 2, 1.02), (3, 4, 1.05), (4, 3, 1.1), (12, 1, 1.15), (6, 4, 1.05)] {
            let fleet = fleet_of(&vec![&[1 << 40; 4][..each]; nodes], now);
            let cost = |blocks: Vec<Vec<DiskId>>| {
                let title = Footprint::of(blocks.into_iter().map(|disks| (DEFAULT_BLOCK_BYTES, disks)));
                let params = LeaseParams::offer(&title, "8Mbps".parse().unwrap(), &fleet);
                Supply { fleet: &fleet, headroom: Headroom::Node, cushion_slots: 0, now }.demand(&title, params).peak()
            };
            let pairs = fleet.disks().flat_map(|a| fleet.disks().filter(|b| a.node < b.node).map(|b| vec![a.id, b.id]));
            let on_every_pair = cost(pairs.collect());
            let ratio = |id| {
                let batch = Batch::new(Policy::random(2), BlobId(id), 480, DEFAULT_BLOCK_BYTES);
                cost(placement::place(batch, &fleet, now, &mut StdRng::seed_from_u64(0)).unwrap()) / on_every_pair
            };
            let ratios: Vec<_> = (0..20).map(ratio).collect();
            let mean = ratios.iter().sum::<f64>() / 20.0;
            assert!(mean < most && ratios.iter().all(|&ratio| ratio > 0.99), "{nodes} x {each}: {ratios:?}");
        }
    }
}
