use super::*;
use crate::placement::tolerance::Weakest;

fn sets(blocks: &[Vec<DiskId>]) -> BTreeSet<BTreeSet<DiskId>> {
    blocks.iter().map(|disks| disks.iter().copied().collect()).collect()
}

fn title(id: u64, copies: u32, blocks: u32) -> Batch<'static> {
    Batch::new(Policy::random(copies), BlobId(id), blocks, 4 * MIB)
}

#[test]
fn a_title_covers_the_disks_evenly_with_few_sets_and_other_titles_use_others() {
    let (now, mut rng) = (Instant::now(), StdRng::seed_from_u64(1));
    for (nodes, each, pairs) in [(6, 2, 60), (3, 4, 48), (12, 1, 66)] {
        let (fleet, mut all) = (fleet_of(&vec![&[TB; 4][..each]; nodes], now), BTreeSet::new());
        for id in 0..60 {
            let film = place(title(id, 2, 120), &fleet, now, &mut rng).unwrap();
            assert_eq!((sets(&film).len(), tally(film.iter().flatten())), (12, vec![20; 12]), "{nodes} nodes");
            all.extend(sets(&film));
        }
        assert_eq!(all.len(), pairs);
    }
}

#[test]
fn batches_parts_and_substitutes_keep_to_the_same_sets() {
    let (now, mut rng) = (Instant::now(), StdRng::seed_from_u64(1));
    let fleet = fleet_of(&[&[TB, TB][..]; 6], now);
    for avoid in [&[][..], &[DiskId(3), DiskId(4)]] {
        let mut blocks = Vec::new();
        for number in 0..100 {
            let first = BlockId { blob: BlobId(100 + number), index: number as u32 / 50 * 32 };
            let part = Batch { title: Title::part(BlobId(7), number), first, avoid, ..title(0, 2, 2) };
            blocks.extend(place(part, &fleet, now, &mut rng).unwrap());
        }
        assert!((10..=12).contains(&sets(&blocks).len()), "{:?}", sets(&blocks));
        assert!(
            blocks.iter().all(|disks| nodes_of(&fleet, disks).len() == 2 && !avoid.iter().any(|it| disks.contains(it)))
        );
    }
}

#[test]
fn equal_parts_fill_the_disks_evenly() {
    let (now, mut rng) = (Instant::now(), StdRng::seed_from_u64(1));
    let fleet = fleet_of(&[&[TB, TB][..]; 6], now);
    let part = |number| Batch { title: Title::part(BlobId(7), number), ..title(100 + number, 2, 1) };
    let blocks: Vec<_> = (1..=24).flat_map(|number| place(part(number), &fleet, now, &mut rng).unwrap()).collect();
    assert_eq!(tally(blocks.iter().flatten()), vec![4; 12]);
}

#[test]
fn unequal_disks_get_their_shares_and_every_set_is_spread() {
    let (now, mut rng) = (Instant::now(), StdRng::seed_from_u64(1));
    let nodes: [&[u64]; 4] = [&[TB, 2 * TB, 3 * TB], &[4 * TB, 2 * TB], &[TB, TB, TB, 2 * TB], &[2 * TB, TB]];
    let fleet = fleet_of(&nodes, now);
    for copies in [2, 3] {
        let blocks: Vec<_> =
            (0..300).flat_map(|id| place(title(id, copies, 88), &fleet, now, &mut rng).unwrap()).collect();
        assert!(blocks.iter().all(|disks| nodes_of(&fleet, disks).len() == copies as usize));
        for (count, capacity) in tally(blocks.iter().flatten()).into_iter().zip(nodes.concat()) {
            let due = f64::from(300 * 88 * copies) * capacity as f64 / (20 * TB) as f64;
            assert!((f64::from(count) / due - 1.0).abs() < 0.08, "{copies} copies: {count} for {due}");
        }
    }
}

#[test]
fn a_nearly_full_disk_gets_less_of_new_titles() {
    let (now, mut rng) = (Instant::now(), StdRng::seed_from_u64(1));
    let mut fleet = fleet_of(&[&[TB][..]; 12], now);
    fleet.report(node_report(1, vec![DiskReport { used_bytes: TB / 10 * 9, ..disk_report(1, TB) }]), now).unwrap();
    let films: Vec<_> = (0..100).map(|id| place(title(id, 2, 48), &fleet, now, &mut rng).unwrap()).collect();
    let counts = tally(films.iter().flatten().flatten());
    assert!((100..330).contains(&counts[0]) && films.iter().all(|film| sets(film).len() <= 12), "{counts:?}");
}

#[test]
fn the_tolerance_is_that_of_the_weakest_block() {
    let fleet = fleet_of(&[&[TB, TB], &[TB], &[TB]], Instant::now());
    let tolerance = |blocks: &[&[u32]]| {
        let (mut weakest, disk) =
            (Weakest::default(), |&id: &u32| Candidate::of(fleet.disk(DiskId(id)).unwrap(), &fleet));
        blocks.iter().for_each(|disks| weakest.add_copies(disks.iter().map(disk)));
        weakest.tolerance().map(|it| (it.disks, it.nodes))
    };
    assert_eq!(tolerance(&[&[1, 3, 4]]), Some((2, 2)));
    assert_eq!(tolerance(&[&[1, 3, 4], &[1, 2, 3]]), Some((2, 1)));
    assert_eq!(tolerance(&[&[1, 2], &[2, 3, 4]]), Some((1, 0)));
    assert_eq!([tolerance(&[]), tolerance(&[&[1, 3], &[]])], [None, None]);
}

#[test]
fn a_parity_that_would_be_lost_with_a_node_is_no_match_for_copies() {
    let check = |nodes, each, (data, parity)| {
        let fleet = fleet_of(&vec![&[TB; 6][..each]; nodes], Instant::now());
        tolerance::check_spread(capstan_parity::GroupShape { data, parity }, &fleet).is_ok()
    };
    assert!(check(3, 2, (4, 2)) && check(2, 3, (2, 2)) && check(1, 6, (4, 2)));
    assert!(!check(2, 3, (4, 2)) && !check(4, 2, (4, 1)));
}
