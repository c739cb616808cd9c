use rand::{Rng, SeedableRng, rngs::StdRng};

use super::*;
use crate::{MAX_STREAMS, MEGABYTE};

fn demand(drive: &Drive, mbps: f64, streams: u32, latency_seconds: f64) -> Demand<'_> {
    let rate = BitRate::from_bits_per_second((mbps * 1e6) as u64);
    let prices = Prices { disk: 1000.0, megabyte: 35.0 };
    Demand { drive, rate, streams, latency_seconds, prices, memory: MemoryFormula::Tables }
}

fn barracuda() -> Drive {
    Drive::preset("barracuda-2hp").unwrap()
}

#[test]
fn every_row_of_the_papers_tables_comes_out() {
    let drive = barracuda();
    let rows: Vec<_> = include_str!("tables.csv").lines().filter(|row| !row.starts_with('#')).collect();
    assert_eq!(rows.len(), 109);
    for row in rows {
        let cells: Vec<Option<f64>> = row.split(',').map(|cell| cell.parse().ok()).collect();
        let [_, mbps, streams, latency, memory, disks, clusters, width, cost] =
            std::array::from_fn(|column| cells[column].unwrap());
        let plan = demand(&drive, mbps, streams as u32, latency).plan().unwrap();
        let best = plan.best;
        assert_eq!([best.disks(), best.clusters, best.width].map(f64::from), [disks, clusters, width], "{row}");
        assert!((best.memory_bytes / MEGABYTE - memory).abs() < 1.0 && (best.cost - cost).abs() < 15.0, "{row}");
        for (other, saving) in [(plan.widest, cells[9]), (plan.narrowest, cells[10])] {
            assert_eq!(other.is_some(), saving.is_some(), "{row}");
            let error = other.zip(saving).map_or(0.0, |(other, saving)| plan.saving(&other) * 100.0 - saving);
            assert!(error.abs() < 0.02, "{row}");
        }
    }
}

#[test]
fn the_short_cuts_miss_nothing_that_a_full_search_finds() {
    let (drive, mut random, mut compared) = (barracuda(), StdRng::seed_from_u64(1), 0);
    for case in 0..60 {
        let streams = random.random_range(1..25);
        let latency = f64::from(streams) * random.random_range(0.03..0.3);
        let demand = Demand {
            prices: Prices { disk: 1000.0, megabyte: 10f64.powf(random.random_range(-2.0..3.0)) },
            memory: [MemoryFormula::Tables, MemoryFormula::Text][case % 2],
            ..demand(&drive, random.random_range(1.0..150.0), streams, latency)
        };
        let best = demand.plan().unwrap().best;
        assert!(best.streams >= streams && best.latency_seconds <= latency);
        let most_disks = (best.cost / 1000.0) as u32;
        for split in
            (1..=streams).flat_map(|clusters| (streams.div_ceil(clusters)..=streams).map(move |n| (clusters, n)))
        {
            for other in (1..=most_disks / split.0).filter_map(|width| demand.prompt_server(split, width)) {
                assert!(other.cost >= best.cost, "{other:?} beats {best:?}");
                compared += 1;
            }
        }
    }
    assert!(compared > 100, "{compared}");
}

#[test]
fn the_texts_formula_counts_half_a_block_for_each_stream() {
    let drive = barracuda();
    let best = Demand { memory: MemoryFormula::Text, ..demand(&drive, 15.0, 100, 4.0) }.plan().unwrap().best;
    assert_eq!((best.clusters, best.width), (20, 3));
    assert!((best.memory_bytes / MEGABYTE - 18.23).abs() < 0.01, "{best:?}");
}

#[test]
fn an_impossible_demand_is_told_the_nearest_that_is_possible() {
    let drive = barracuda();
    let message = demand(&drive, 15.0, 100, 2.0).plan().unwrap_err().to_string();
    assert!(message.ends_with("80 streams, or a latency of 2.48s"), "{message}");
    assert!(demand(&drive, 15.0, 80, 2.0).plan().is_ok() && demand(&drive, 15.0, 100, 2.48).plan().is_ok());
    let message = demand(&drive, 1e5, MAX_STREAMS, 1e9).plan().unwrap_err().to_string();
    assert!(message.contains("more than 1000000 disks"), "{message}");
    for (streams, latency) in [(0, 1.0), (u32::MAX, 1.0), (1, 0.0), (1, f64::NAN)] {
        assert!(matches!(demand(&drive, 15.0, streams, latency).plan(), Err(PlanError::Invalid(_))));
    }
}
