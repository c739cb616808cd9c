//! The papers' own examples and rules.

use super::*;

/// The disks of each block of the blob that begins at the first disk.
fn laid_out(nodes: &[&[u64]], shape: Shape, copies: f64, blocks: u32) -> Vec<Vec<u32>> {
    let now = Instant::now();
    let fleet = fleet_of(nodes, now);
    let policy = Policy::choose(shape, copies, fleet.active_disks()).unwrap();
    let placed = place(Batch::new(policy, BlobId(0), blocks, MIB), &fleet, now, &mut StdRng::seed_from_u64(1));
    placed.unwrap().into_iter().map(|disks| disks.into_iter().map(|disk| disk.0).collect()).collect()
}

fn on_disk(placed: &[Vec<u32>], disk_id: u32) -> Vec<usize> {
    (0..placed.len()).filter(|&index| placed[index].contains(&disk_id)).collect()
}

#[test]
fn stripes_lie_as_in_figures_1_and_5_of_the_striping_paper() {
    let striped = |disks, width, blocks| laid_out(&[&vec![TB; disks]], Shape::striped(width), 1.0, blocks).concat();
    // Six disks as three clusters of two: X0.0 X0.1, X1.0 X1.1, X2.0 X2.1, and round again.
    assert_eq!(striped(6, 2, 8), [1, 2, 3, 4, 5, 6, 1, 2]);
    assert_eq!(striped(3, 1, 5), [1, 2, 3, 1, 2]);
    assert_eq!(striped(3, 3, 6), [1, 2, 3, 1, 2, 3]);
    assert_eq!(striped(5, 2, 6), [1, 2, 3, 4, 1, 2], "k is the whole part of D / d");
}

#[test]
fn titles_begin_at_any_cluster_and_clusters_span_nodes() {
    let now = Instant::now();
    let fleet = fleet_of(&[&[TB; 2][..]; 3], now);
    let (ring, policy) = (ring(&fleet, &[], now), Policy { shape: Shape::striped(2), copies: 1.0 });
    let first_stripe = |blob| [0, 1].map(|index| ring.homes(policy, BlockId { blob: BlobId(blob), index }, 1).unwrap());
    let clusters: BTreeSet<_> = (0..30).map(|blob| first_stripe(blob).concat()).collect();
    assert_eq!(clusters.len(), 3);
    assert!(clusters.iter().all(|cluster| nodes_of(&fleet, cluster).len() == 2));
}

#[test]
fn the_second_copies_of_a_disks_fragments_are_spread_over_the_other_nodes() {
    let placed = laid_out(&[&[TB][..]; 4], Shape::striped(2), 2.0, 240);
    assert_eq!(tally(placed.iter().filter(|disks| disks[0] == 1).map(|disks| disks[1])), [20; 3]);
    assert_eq!(tally(placed.concat()), [120; 4]);
}

#[test]
fn chunks_lie_as_in_figure_2_of_the_2d_bubbleup_paper() {
    let chunked = |chunk, overlap, blocks| laid_out(&[&[TB][..]; 3], Shape::chunked(chunk, overlap), 0.0, blocks);
    // Film X: X1 X2 on the first disk, X2 X3 on the second, X3 and X1 on the third.
    let x = chunked(2, 1, 3);
    assert_eq!([1, 2, 3].map(|disk| on_disk(&x, disk)), [[0, 1], [1, 2], [0, 2]]);
    // Film Y: Y1 to Y4, Y4 to Y7, and Y7 to Y9 and round to Y1, which is four thirds of a copy.
    let y = chunked(4, 1, 9);
    assert_eq!([1, 2, 3].map(|disk| on_disk(&y, disk)), [[0, 1, 2, 3], [3, 4, 5, 6], [0, 6, 7, 8]]);
}

#[test]
fn every_pattern_keeps_a_blocks_copies_on_as_many_nodes_as_it_can() {
    let clusters: [&[&[u64]]; 4] = [&[&[TB; 5], &[TB]], &[&[TB; 2], &[TB], &[TB]], &[&[TB; 4]], &[&[TB; 3][..]; 3]];
    let shapes = [1, 2, 4].map(Shape::striped);
    for (nodes, copies) in clusters.into_iter().flat_map(|nodes| [(nodes, 2), (nodes, 3)]) {
        let fleet = fleet_of(nodes, Instant::now());
        for shape in shapes.into_iter().chain([Shape::chunked(0, 0)]) {
            for disk_ids in laid_out(nodes, shape, copies as f64, 100) {
                let disks: Vec<_> = disk_ids.into_iter().map(DiskId).collect::<BTreeSet<_>>().into_iter().collect();
                assert_eq!(
                    (disks.len(), nodes_of(&fleet, &disks).len()),
                    (copies, copies.min(nodes.len())),
                    "{shape:?}"
                );
            }
        }
    }
}

#[test]
fn another_disk_stands_in_for_a_home_that_cannot_be_written_to() {
    let now = Instant::now();
    let (fleet, policy) = (fleet_of(&[&[TB][..]; 3], now), Policy { shape: Shape::striped(3), copies: 2.0 });
    let batch = Batch { avoid: &[DiskId(2)], ..Batch::new(policy, BlobId(7), 30, MIB) };
    for disks in place(batch, &fleet, now, &mut StdRng::seed_from_u64(1)).unwrap() {
        assert_eq!(nodes_of(&fleet, &disks), BTreeSet::from([1, 3]));
    }
}

#[test]
fn a_fraction_of_the_blocks_has_another_copy_and_a_higher_one_keeps_those() {
    let doubled = |copies, blob, blocks| -> Vec<u32> {
        let has_two = |&index: &u32| Policy::random(copies).copies_of(BlockId { blob: BlobId(blob), index }) == 2;
        (0..blocks).filter(has_two).collect()
    };
    let (quarter, half) = (doubled(1.25, 5, 256), doubled(1.5, 5, 256));
    assert_eq!((quarter.len(), half.len()), (64, 128));
    assert!(quarter.iter().all(|index| half.contains(index)));
    assert_eq!(tally(quarter.iter().map(|index| index % 4)).len(), 4, "they keep step with no stripe or zone");
    let small_objects = (0..1000).filter(|&blob| !doubled(1.25, blob, 1).is_empty()).count();
    assert!((220..280).contains(&small_objects), "{small_objects}");
    assert_eq!(tally(laid_out(&[&[TB][..]; 4], Shape::RANDOM, 1.25, 256).concat()), [80; 4]);
}

#[test]
fn a_chunk_is_chosen_for_the_copies_and_impossible_layouts_are_refused_with_the_reason() {
    let chunked = Shape::chunked;
    let chosen = [0.0, 1.0, 1.25, 1.33, 3.0].map(|copies| Policy::choose(chunked(0, 0), copies, 4).unwrap().shape);
    assert_eq!(chosen, [chunked(2, 1), chunked(2, 0), chunked(5, 1), chunked(4, 1), chunked(3, 2)]);
    let refusals = [
        (Shape::striped(5), 0.0, "wider than the 4"),
        (chunked(4, 4), 0.0, "not below the chunk size"),
        (chunked(0, 1), 0.0, "not below the chunk size"),
        (chunked(5, 4), 0.0, "more than the 4 disks"),
        (chunked(4, 1), 2.0, "not 2"),
        (chunked(0, 0), 1.01, "no short chunk"),
        (chunked(u32::MAX, 1), 0.0, "at most 1024"),
        (Shape::RANDOM, 4.5, "need 5 disks"),
    ];
    for (shape, copies, reason) in refusals {
        let refusal = Policy::choose(shape, copies, 4).unwrap_err();
        assert!(refusal.reason == Reason::Invalid && refusal.message.contains(reason), "{refusal}");
    }
}
