use capstan_proto::{
    ids::{BlobId, BlockId},
    limits::{CHUNK_BYTES, DEFAULT_BLOCK_BYTES},
    v1::{Band, DiskKind, DiskProfile, PlatterScheme, Scheduler, Zone},
};

use super::*;
use crate::cost::CostModel;

/// The sizes in MB and the rates in MB/s of the HP C2247's zones.
const C2247: [(f64, f64); 8] =
    [(324., 3.40), (112., 3.17), (76., 3.04), (77., 2.92), (71., 2.78), (145., 2.54), (109., 2.27), (89., 2.02)];

fn block(blob: u64, index: u32) -> BlockId {
    BlockId { blob: BlobId(blob), index }
}

/// Four zones of 160, 140, 100 and 80 MB/s.
fn disk(scheme: PlatterScheme) -> DiskProfile {
    let bands = equal_bands(4);
    let zone = |(band, rate): (&Band, f64)| Zone { start: band.start, read_bytes_per_second: rate * 1e6 };
    DiskProfile {
        kind: DiskKind::Rotational.into(),
        near_positioning_seconds: 0.005,
        far_positioning_seconds: 0.022,
        zones: bands.iter().zip([160.0, 140.0, 100.0, 80.0]).map(zone).collect(),
        read_bytes_per_second: 130e6,
        span: 1.0,
        scheme: scheme.into(),
        bands: if scheme_for(scheme).has_bands() { bands } else { Vec::new() },
        ..Default::default()
    }
}

#[test]
fn regions_hold_the_segments_of_tables_2_and_3() {
    // The paper counts from 1.
    let table = |scheme, video| -> Vec<Vec<u32>> {
        let tour = Tour::new(scheme, 8).unwrap();
        (0..8).map(|region| (1..=16).filter(|j| tour.spot(block(video, j - 1)).band == region).collect()).collect()
    };
    for video in 1..=3 {
        assert_eq!(
            table(PlatterScheme::Zigzag, video),
            [[1, 16], [2, 15], [3, 14], [4, 13], [5, 12], [6, 11], [7, 10], [8, 9]]
        );
        for scheme in [PlatterScheme::Unidirectional, PlatterScheme::Sequential, PlatterScheme::Constrained] {
            assert_eq!(table(scheme, video), [[1, 9], [2, 10], [3, 11], [4, 12], [5, 13], [6, 14], [7, 15], [8, 16]]);
        }
    }
}

#[test]
fn blocks_go_round_the_zones_from_any_of_them() {
    let tour = Tour::new(PlatterScheme::Fixb, 3).unwrap();
    let zones = |blob| [0, 1, 2, 3].map(|index| tour.spot(block(blob, index)).band);
    assert_eq!([zones(6), zones(7), zones(8)], [[0, 1, 2, 0], [1, 2, 0, 1], [2, 0, 1, 2]]);
}

#[test]
fn a_replica_is_as_long_as_the_way_to_the_titles_own_start() {
    let tour = Tour::new(PlatterScheme::Unidirectional, 8).unwrap();
    let bands = |index| tour.replica_spots(block(1, index), 3).map(|spot| spot.band).collect::<Vec<_>>();
    let expected: [&[usize]; 7] = [&[2, 4, 6], &[3, 5, 7], &[4, 6], &[5, 7], &[6], &[7], &[]];
    assert_eq!([0, 1, 2, 3, 4, 5, 6].map(bands), expected);
}

#[test]
fn varb_blocks_take_equally_long_to_read() {
    let lengths = |scheme, bytes| [0, 1, 2, 3].map(|index| disk(scheme).block_length(block(4, index), bytes));
    assert_eq!(lengths(PlatterScheme::Varb, 64 * CHUNK_BYTES), [64, 56, 40, 32].map(|chunks| chunks * CHUNK_BYTES));
    assert_eq!(lengths(PlatterScheme::Varb, CHUNK_BYTES), [CHUNK_BYTES; 4]);
    assert_eq!(lengths(PlatterScheme::Fixb, DEFAULT_BLOCK_BYTES), [DEFAULT_BLOCK_BYTES; 4]);
}

#[test]
fn admission_counts_on_each_schemes_own_rate() {
    use PlatterScheme::*;
    let megabytes = |scheme| (disk(scheme).counted_bytes_per_second() / 1e6).round();
    assert_eq!([Unspecified, SlowestZone, Fixb, Varb].map(megabytes), [130.0, 80.0, 111.0, 120.0]);
    let rate = "8Mbps".parse().unwrap();
    let share = |scheme| disk(scheme).stream_share(Scheduler::DeadlineScan, rate, DEFAULT_BLOCK_BYTES);
    assert!(share(Fixb).max(share(Varb)) < 0.85 * share(SlowestZone) && share(Sequential) < share(Unidirectional));
    let depth = |scheme| disk(scheme).stream_depth(rate, DEFAULT_BLOCK_BYTES);
    assert_eq!([Unspecified, SlowestZone, Fixb, Zigzag].map(depth), [1, 1, 2, 2]);
}

#[test]
fn an_arrangement_merges_eliminates_and_splits() {
    let arranged = |text: &str| text.parse::<Arrangement>().unwrap().apply(&C2247);
    assert_eq!(arranged("0-2,3-7"), Ok(vec![(512.0, 3.04), (491.0, 2.02)]));
    assert_eq!(arranged("0/2,1+3"), Ok(vec![(162.0, 3.40), (162.0, 3.40), (189.0, 2.92)]));
    assert!(arranged("0-8").unwrap_err().0.contains("no zone 8"));

    let arrangement: Arrangement = "0-1+3/2,5".parse().unwrap();
    assert_eq!(arrangement.to_string(), "0-1+3/2,5");
    let cut = arrangement.cut(&[10; 6]).unwrap();
    let ends = cut.iter().map(|zone| zone.iter().map(|it| (it.start, it.end)).collect()).collect::<Vec<Vec<_>>>();
    assert_eq!(ends, [vec![(0, 10), (10, 15)], vec![(15, 20), (30, 40)], vec![(50, 60)]]);
    for bad in ["", "1,0", "0-2,2", "3-1", "0/0", "0/99999", "0-99999999999", "a", "0,", "-1", "0/2/2"] {
        assert!(bad.parse::<Arrangement>().is_err(), "{bad}");
    }
}
