mod copysets;
mod patterns;

use std::collections::{BTreeMap, BTreeSet};

use capstan_proto::{
    limits::{MAX_COPIES, MIB},
    timing::NODE_SILENCE,
    v1::DiskReport,
};
use rand::{SeedableRng, rngs::StdRng};

use super::*;
use crate::{
    fleet::tests::{disk_report, fleet_of, node_report},
    layout::Shape,
};

const TB: u64 = 1 << 40;

fn batch(copies: u32, blocks: u32) -> Batch<'static> {
    Batch::new(Policy::random(copies), BlobId(0), blocks, 4 * MIB)
}

fn nodes_of(fleet: &Fleet, disks: &[DiskId]) -> BTreeSet<u64> {
    disks.iter().map(|&disk| fleet.disk(disk).unwrap().node.0).collect()
}

fn tally<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<u32> {
    let mut counts = BTreeMap::new();
    items.into_iter().for_each(|item| *counts.entry(item).or_default() += 1);
    counts.into_values().collect()
}

#[test]
fn the_first_block_of_a_batch_meets_each_disk_with_the_right_probability() {
    const DRAWS: u32 = 4000;
    type Nodes = &'static [&'static [u64]];
    let cases: [(Nodes, u32, &[f64]); 4] = [
        // Drawing by weight without replacement would give the large disk 0.76.
        (&[&[4 * TB], &[2 * TB], &[TB, TB], &[TB]], 2, &[8.0 / 9.0, 4.0 / 9.0, 2.0 / 9.0, 2.0 / 9.0, 2.0 / 9.0]),
        // A node with most of the space still gets only one copy.
        (&[&[6 * TB, 2 * TB], &[TB], &[3 * TB]], 2, &[0.75, 0.25, 0.25, 0.75]),
        (&[&[TB, TB, 2 * TB, 9 * TB]], 2, &[0.25, 0.25, 0.5, 1.0]),
        (&[&[TB, TB], &[TB, TB]], 3, &[0.75; 4]),
    ];
    let (now, mut rng) = (Instant::now(), StdRng::seed_from_u64(1));
    for (nodes, copies, expected) in cases {
        let fleet = fleet_of(nodes, now);
        let firsts = (0..DRAWS).flat_map(|n| place(batch(copies, 1 + n % 3), &fleet, now, &mut rng).unwrap().remove(0));
        let counts = tally(firsts);
        assert_eq!(counts.len(), expected.len());
        for (&count, expected) in counts.iter().zip(expected) {
            assert!((f64::from(count) / f64::from(DRAWS) - expected).abs() < 0.03, "{nodes:?}: {counts:?}");
        }
    }
}

#[test]
fn a_film_of_a_hundred_blocks_is_spread_evenly_over_disks_and_pairs_of_nodes() {
    let now = Instant::now();
    // A larger cluster has copysets instead.
    for nodes in 3..=4 {
        let fleet = fleet_of(&vec![&[TB, TB][..]; nodes], now);
        for seed in 0..30 {
            let film = place(batch(2, 100), &fleet, now, &mut StdRng::seed_from_u64(seed)).unwrap();
            let is_even = |counts: &[u32], total: f64, kinds: usize, slack: f64| {
                counts.len() == kinds && counts.iter().all(|&n| (f64::from(n) - total / kinds as f64).abs() <= slack)
            };
            // Independent draws would stray by 10 and more.
            let disks = tally(film.iter().flatten());
            assert!(is_even(&disks, 200.0, 2 * nodes, 2.0), "seed {seed}: {disks:?}");
            let pairs = tally(film.iter().map(|block| nodes_of(&fleet, block)));
            assert!(is_even(&pairs, 100.0, nodes * (nodes - 1) / 2, 3.0), "seed {seed}: {pairs:?}");
        }
    }
}

#[test]
fn copies_are_on_distinct_disks_and_as_many_nodes_as_there_can_be() {
    let now = Instant::now();
    for seed in 0..400 {
        let mut rng = StdRng::seed_from_u64(seed);
        let node = |rng: &mut StdRng| (0..rng.random_range(1..4)).map(|_| 1 << rng.random_range(23..64)).collect();
        let nodes: Vec<Vec<u64>> = (0..rng.random_range(1..6)).map(|_| node(&mut rng)).collect();
        let fleet = fleet_of(&nodes.iter().map(Vec::as_slice).collect::<Vec<_>>(), now);
        let copies = rng.random_range(1..=fleet.disks().len().min(MAX_COPIES as usize));
        let blocks = rng.random_range(1..20);
        let placements = place(batch(copies as u32, blocks), &fleet, now, &mut rng).unwrap();
        assert_eq!(placements.len(), blocks as usize);

        let have = &placements[0][..rng.random_range(0..=copies)];
        let further = place(Batch { have, ..batch(copies as u32, 1) }, &fleet, now, &mut rng).unwrap();
        for block in placements.iter().chain([&[have, &further[0]].concat()]) {
            assert_eq!(tally(block), vec![1; copies], "seed {seed}");
            assert_eq!(nodes_of(&fleet, block).len(), copies.min(nodes.len()), "seed {seed}");
        }
    }
}

#[test]
fn copies_are_on_as_many_devices_as_there_can_be_in_every_layout() {
    let now = Instant::now();
    // The device of each of each node's disks, and the copies wanted.
    let cases: [(&[&[u64]], usize); 6] = [
        (&[&[7, 7, 8]], 2),
        (&[&[7, 8, 7, 9, 9]], 3),
        (&[&[7], &[7], &[8]], 2),
        (&[&[7, 7], &[8, 9]], 3),
        (&[&[7, 7], &[7, 7]], 2),
        (&[&[7, 7]], 2),
    ];
    for (nodes, copies) in cases {
        let capacities: Vec<_> = nodes.iter().map(|disks| vec![TB; disks.len()]).collect();
        let (mut fleet, mut ids) = (fleet_of(&capacities.iter().map(Vec::as_slice).collect::<Vec<_>>(), now), 1..);
        for (node, devices) in (1..).zip(nodes) {
            let report = |(&device_id, id)| DiskReport { device_id, ..disk_report(id, TB) };
            fleet.report(node_report(node, devices.iter().zip(&mut ids).map(report).collect()), now).unwrap();
        }
        let (devices, mut rng) = (nodes.concat(), StdRng::seed_from_u64(1));
        let layouts = [Shape::RANDOM, Shape::striped(1)].map(|shape| Policy { shape, copies: copies as f64 });
        for policy in layouts {
            let placed = place(Batch { policy, ..batch(0, 40) }, &fleet, now, &mut rng).unwrap();
            let have = &placed[0][..1];
            let further = place(Batch { policy, have, ..batch(0, 1) }, &fleet, now, &mut rng).unwrap();
            for block in placed.iter().chain([&[have, &further[0]].concat()]) {
                let spread = tally(block.iter().map(|disk| devices[disk.0 as usize - 1])).len();
                assert_eq!(tally(block), vec![1; copies], "{nodes:?}");
                assert_eq!(spread, copies.min(tally(&devices).len()), "{nodes:?} {policy:?}");
                assert_eq!(nodes_of(&fleet, block).len(), copies.min(nodes.len()), "{nodes:?} {policy:?}");
            }
        }
    }
}

#[test]
fn unfit_disks_are_skipped_and_a_shortage_names_its_cause() {
    let (now, mut rng) = (Instant::now(), StdRng::seed_from_u64(1));
    let mut fleet = fleet_of(&[&[TB, TB, TB], &[TB], &[TB]], now);
    let slow = DiskReport { state: DiskState::Slow.into(), ..disk_report(1, TB) };
    let full = DiskReport { used_bytes: TB - 1, ..disk_report(2, TB) };
    fleet.report(node_report(1, vec![slow, full, disk_report(3, TB)]), now).unwrap();
    let avoid = &[DiskId(4)];
    let placements = place(Batch { avoid, ..batch(2, 50) }, &fleet, now, &mut rng).unwrap();
    assert_eq!(placements.into_iter().flatten().collect::<BTreeSet<_>>(), [DiskId(3), DiskId(5)].into());

    let mut reason = |batch, now| place(batch, &fleet, now, &mut rng).unwrap_err().reason;
    assert_eq!(reason(Batch { avoid, ..batch(3, 1) }, now), Reason::Unavailable);
    assert_eq!(reason(batch(4, 1), now), Reason::NoSpace);
    assert_eq!(reason(batch(5, 1), now), Reason::Unavailable);
    assert_eq!(reason(batch(1, 1), now + NODE_SILENCE), Reason::Unavailable);
}

#[test]
fn copies_default_to_what_the_cluster_can_hold_and_impossible_ones_are_refused() {
    let choose_copies = |copies, disks| Policy::choose(Shape::RANDOM, copies, disks).map(|policy| policy.copies);
    assert_eq!([1, 2, 9].map(|disks| choose_copies(0.0, disks)), [Ok(1.0), Ok(2.0), Ok(2.0)]);
    assert_eq!(choose_copies(3.0, 3), Ok(3.0));
    assert!(choose_copies(3.0, 2).unwrap_err().message.contains("the cluster has 2"));
    for bad in [-1.0, 0.5, 8.25, 9.0, f64::NAN, f64::INFINITY] {
        assert_eq!(choose_copies(bad, 100).unwrap_err().reason, Reason::Invalid);
    }
}
