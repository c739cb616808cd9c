use std::collections::HashSet;

use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{arrange::*, *};
use crate::{Drive, drive::Zone};

const BOTH: [Blocks; 2] = [Blocks::Fixed, Blocks::Variable];

fn hp() -> Drive {
    Drive::preset("hp-c2247").unwrap()
}

/// Its rates are in no order, as a noisy measurement's may be.
fn generated(random: &mut StdRng, zones: usize) -> Drive {
    let zone = |_| Zone { bytes: random.random_range(20e6..400e6), bytes_per_second: random.random_range(1e6..5e6) };
    Drive { zones: (0..zones).map(zone).collect(), ..hp() }
}

fn demand(drive: &Drive, streams: u32, working_set_megabytes: f64) -> Demand<'_> {
    Demand {
        drive,
        rate: "1.5Mbps".parse().unwrap(),
        streams: Some(streams),
        latency_seconds: None,
        working_set_bytes: working_set_megabytes * MEGABYTE,
        library: None,
        zone_seek_seconds: None,
    }
}

fn best(demand: Demand<'_>, search: Search) -> Result<Plan, PlanError> {
    Ok(demand.plan(&BOTH, search, |_| ())?.plans.remove(0))
}

/// Merged into groups that end after each zone whose bit is set in `cuts`.
fn cut(zones: &[Group], cuts: u32) -> Vec<Group> {
    let (mut groups, mut first) = (Vec::new(), 0);
    for last in (0..zones.len()).filter(|&last| cuts >> last & 1 == 1 || last + 1 == zones.len()) {
        let members = &zones[first..=last];
        let bytes = members.iter().map(|zone| zone.bytes).sum();
        let bytes_per_second = members.iter().map(|zone| zone.bytes_per_second).fold(f64::INFINITY, f64::min);
        groups.push(Group { start: zones[first].start, end: zones[last].end, bytes, bytes_per_second });
        first = last + 1;
    }
    groups
}

#[track_caller]
fn assert_near(found: f64, wanted: f64, tolerance: f64) {
    assert!((found - wanted).abs() <= tolerance, "{found} is not {wanted}");
}

#[test]
fn the_hp_drive_is_best_cut_after_zone_3() {
    let zones = own(&hp());
    for (after, rate, tolerance) in [(2, 2.54, 0.005), (4, 2.52, 0.005), (3, 2.549, 0.0005)] {
        assert_near(expected_bytes_per_second(&cut(&zones, 1 << after)) / MEGABYTE, rate, tolerance);
    }
    assert_eq!(max_t(&zones, 2), cut(&zones, 1 << 3));
}

#[test]
fn max_t_equals_brute_force() {
    let mut random = StdRng::seed_from_u64(1);
    for case in 0..100 {
        let mut drive = generated(&mut random, 1 + case % 10);
        if case % 3 > 0 {
            drive.zones.sort_by(|a, b| b.bytes_per_second.total_cmp(&a.bytes_per_second));
        }
        let zones = own(&drive);
        for count in 1..=zones.len() {
            let all = (0..1u32 << (zones.len() - 1)).filter(|cuts| cuts.count_ones() as usize == count - 1);
            let most = all.map(|cuts| expected_bytes_per_second(&cut(&zones, cuts))).fold(0.0, f64::max);
            let found = max_t(&zones, count);
            assert_eq!(found.len(), count);
            assert_near(expected_bytes_per_second(&found), most, 1e-3);
        }
    }
}

#[test]
fn eight_zones_have_3280_different_arrangements() {
    let (drive, mut seen) = (generated(&mut StdRng::seed_from_u64(4), 8), HashSet::new());
    let candidates = Search::Exhaustive.candidates(&drive, &BOTH).unwrap();
    candidates.for_each(|groups| assert!(seen.insert(format!("{groups:?}"))));
    assert_eq!((seen.len(), candidates.count()), (3280, 3280));
}

#[test]
fn block_sizes_follow_the_papers_formulas() {
    let (drive, n, m, rate, t_w, t_c) = (hp(), 12.0, 8.0, 187_500.0, 0.018, 0.022);
    let demand = Demand { zone_seek_seconds: Some(t_w), ..demand(&drive, 12, 100.0) };
    let rates = || drive.zones.iter().map(|zone| zone.bytes_per_second);
    let [fixb, varb] = BOTH.map(|blocks| demand.on_own_zones(blocks).unwrap());
    for (zone, r) in rates().enumerate() {
        let seeking = rate * (t_c + m * n * t_w);
        assert_near(fixb.block_bytes[zone], seeking / (m - rate * n * rates().map(f64::recip).sum::<f64>()), 1e-3);
        assert_near(varb.block_bytes[zone], r * seeking / (rates().sum::<f64>() - rate * n * m), 1e-3);
    }
    for plan in [&fixb, &varb] {
        let visits = plan.block_bytes.iter().zip(rates()).map(|(block, r)| n * (block / r + t_w));
        assert_near(plan.scan_seconds, t_c + visits.sum::<f64>(), 1e-9);
    }
    // As the paper finds on this drive: VARB needs less memory and time, and wastes more space and bandwidth.
    assert!(varb.memory_bytes < fixb.memory_bytes && varb.scan_seconds < fixb.scan_seconds);
    assert!(varb.wasted_bandwidth > fixb.wasted_bandwidth);
    assert_near(fixb.wasted_space, 1.0 - 8.0 * 71.0 / 1003.0, 1e-9);
    assert_near(varb.wasted_space, 1.0 - 25.0 * 22.14 / 1003.0, 1e-9);
    let slowest = demand.at_slowest_zone().unwrap();
    assert_eq!((slowest.ceiling_streams, fixb.ceiling_streams, varb.ceiling_streams), (10, 14, 14));
    assert!(!slowest.meets_demand && fixb.meets_demand);
}

#[test]
fn the_memory_is_what_the_fullest_buffer_needs_when_the_reads_are_played_out() {
    let mut random = StdRng::seed_from_u64(2);
    for case in 0..40 {
        let drive = generated(&mut random, 1 + case % 7);
        let plan = demand(&drive, 5, 1.0).on_own_zones(BOTH[case % 2]).unwrap();
        // Each stream's bytes read less bytes played, at the start and end of each of its reads.
        let (mut now, mut read, mut levels) = (0.0, [0.0; 5], vec![Vec::new(); 5]);
        for _ in 0..3 {
            for (group, block) in plan.groups.iter().zip(&plan.block_bytes) {
                for (read, levels) in read.iter_mut().zip(&mut levels) {
                    for (seconds, bytes) in [(plan.zone_seek_seconds, 0.0), (block / group.bytes_per_second, *block)] {
                        (now, *read) = (now + seconds, *read + bytes);
                        levels.push(*read - now * 187_500.0);
                    }
                }
            }
            now += plan.return_seconds;
        }
        let swings = levels.iter().flat_map(|levels| levels.iter().flat_map(|a| levels.iter().map(move |b| a - b)));
        assert_near(plan.memory_bytes, 5.0 * swings.fold(0.0, f64::max), 1e-3);
    }
}

#[test]
fn splitting_trades_zones_for_space() {
    let drive = hp();
    for blocks in BOTH {
        let arrangements = min_w(&own(&drive), blocks);
        let usable: Vec<_> = arrangements.iter().map(|groups| blocks.usable_bytes(groups)).collect();
        assert!(usable.is_sorted() && usable[usable.len() - 1] > 0.94 * drive.capacity_bytes(), "{usable:?}");
        for (groups, usable) in arrangements.iter().zip(usable) {
            assert!(groups.is_sorted_by(|a, b| a.end <= b.start));
            assert_near(groups.iter().map(|group| group.bytes).sum(), usable, 1e-3);
        }
    }
    // Only splitting keeps both the mean rate and nearly all the space.
    assert!(best(demand(&drive, 14, 940.0), Search::Exhaustive).is_err());
    assert!(best(demand(&drive, 14, 940.0), Search::MinW).unwrap().groups.len() > 8);
}

#[test]
fn a_small_working_set_keeps_to_the_rim_and_no_heuristic_beats_the_exhaustive_search() {
    let drive = hp();
    let streams = |megabytes, search| {
        let demand = Demand { streams: None, latency_seconds: Some(5.0), ..demand(&drive, 1, megabytes) };
        best(demand, search).unwrap().streams
    };
    assert_eq!([streams(300.0, Search::Exhaustive), streams(1003.0, Search::Exhaustive)], [16, 10]);
    for megabytes in [300.0, 500.0, 700.0, 900.0] {
        let most = streams(megabytes, Search::Exhaustive);
        assert!((1..8).all(|count| streams(megabytes, Search::MaxT(count)) <= most));
    }
}

#[test]
fn wasted_space_sends_requests_to_tertiary_storage() {
    let drive = hp();
    let library = Library { bytes: 2250e6, title_bytes: 45e6, working_set_share: 0.9, bytes_per_second: 1e6 };
    let demand = Demand { library: Some(library), ..demand(&drive, 5, 450.0) };
    // Of 40 titles outside the working set, the whole disk has room for 12 and its own zones for 2.
    assert_near(demand.at_slowest_zone().unwrap().tertiary_seconds, 0.1 * 28.0 / 40.0 * 45.0, 1e-9);
    assert_near(demand.on_own_zones(Blocks::Fixed).unwrap().tertiary_seconds, 0.1 * 38.0 / 40.0 * 45.0, 1e-9);
    let hurried = best(Demand { latency_seconds: Some(3.7), ..demand }, Search::Combined).unwrap();
    assert!(hurried.latency_seconds() <= 3.7);
    assert!(hurried.usable_bytes > best(demand, Search::Combined).unwrap().usable_bytes);
}

#[test]
fn what_cannot_be_done_is_refused_with_the_reason() {
    let (drive, huge) = (hp(), generated(&mut StdRng::seed_from_u64(3), 60));
    for (demand, phrase) in [
        (demand(&drive, 18, 1003.0), "is 10 streams, or a working set of 324MB"),
        (demand(&drive, 5, 2000.0), "is a working set of 1003MB"),
        (Demand { latency_seconds: Some(0.01), ..demand(&drive, 5, 100.0) }, "is a latency of 0."),
        (demand(&huge, 5, 100.0), "up to 14 zones, not 60"),
        (demand(&drive, 0, 100.0), "from 1 to"),
        (demand(&drive, 5, f64::NAN), "more than zero"),
    ] {
        let message = best(demand, Search::Exhaustive).unwrap_err().to_string();
        assert!(message.contains(phrase), "{message}");
    }
    assert!(best(demand(&huge, 5, 100.0), Search::Combined).is_ok());
}

#[test]
fn a_plan_is_given_to_a_node_in_its_own_32_zones() {
    let zone = |(size, rate): (f64, f64)| Zone { bytes: size * 1e8, bytes_per_second: rate * 1e6 };
    let drive = Drive { zones: [(4.0, 4.0), (1.0, 0.5), (1.0, 3.9), (2.0, 3.8)].map(zone).to_vec(), ..hp() };
    for (streams, megabytes, search, wanted) in [
        (15, 400.0, Search::Exhaustive, "0-15"),
        (15, 700.0, Search::Exhaustive, "0-15+20-31"),
        (2, 800.0, Search::MinW, "0-15/4,16-19,20-23,24-31/2"),
    ] {
        let found = demand(&drive, streams, megabytes).plan(&[Blocks::Fixed], search, |_| ()).unwrap();
        assert_eq!(found.plans[0].node_arrangement(&drive).unwrap().to_string(), wanted);
    }
}
