//! The figures are from Chang and Garcia-Molina, *Reducing Initial Latency in a Multimedia Storage System*.

use super::*;

fn plan_with(replicas: Replicas, scheme: Scheme, goal: Goal) -> Result<Plan, PlanError> {
    let drive = Drive::preset("barracuda-2hp").unwrap();
    Disk { drive: &drive, rate: "1.5Mbps".parse().unwrap(), titles: 100, replicas }.plan(scheme, goal)
}

fn plan(scheme: Scheme, goal: Goal) -> Plan {
    plan_with(Replicas::Count(25), scheme, goal).unwrap()
}

#[test]
fn table_6_comes_out() {
    for (regions, megabytes, seconds) in [
        (1, 29.92, 7.42),
        (2, 28.57, 14.18),
        (4, 27.62, 27.41),
        (8, 26.95, 53.48),
        (16, 26.47, 105.06),
        (32, 26.13, 207.45),
        (64, 25.90, 411.12),
    ] {
        let plan = plan(Scheme::Constrained, Goal::LeastMemory { streams: 43, regions });
        assert!((plan.memory_bytes / MEGABYTE - megabytes).abs() < 0.01, "{plan:?}");
        assert!((plan.latency_seconds - seconds).abs() < 0.01, "{plan:?}");
    }
}

#[test]
fn table_5_has_these_streams_and_regions() {
    // With 4 MB one region fewer than the paper's is enough, by 3 kB.
    for (megabytes, streams, regions, fewest) in [(4, 33, 24, 23), (16, 41, 35, 35), (32, 43, 21, 21), (64, 44, 6, 6)] {
        let memory_bytes = f64::from(megabytes) * MEGABYTE;
        assert_eq!(plan(Scheme::Constrained, Goal::MostStreams { memory_bytes, regions: 1 }).streams, streams);
        assert_eq!(plan(Scheme::Zigzag, Goal::MostStreams { memory_bytes, regions }).streams, streams);
        assert_eq!(plan(Scheme::Zigzag, Goal::FewestRegions { streams, memory_bytes }).regions, fewest);
    }
}

#[test]
fn each_scheme_changes_what_the_paper_says_it_does() {
    let goal = Goal::LeastMemory { streams: 43, regions: 8 };
    let [zigzag, one_way, sequential, constrained, replicated] = Scheme::ALL.map(|scheme| plan(scheme, goal));
    for (ratio, wanted) in [
        (zigzag.latency_seconds / one_way.latency_seconds, 2.0),
        (zigzag.memory_bytes / one_way.memory_bytes, 1.0),
        (sequential.latency_seconds / constrained.latency_seconds, 9.0 / 8.0),
        (sequential.memory_bytes / constrained.memory_bytes, 2.0),
        (constrained.latency_seconds / replicated.latency_seconds, 26.0),
        (constrained.instant_start_bytes / constrained.latency_seconds, 100.0 * 187_500.0),
        (replicated.replica_bytes / constrained.instant_start_bytes, 12.5),
    ] {
        assert!((ratio / wanted - 1.0).abs() < 1e-9, "{ratio} is not {wanted}");
    }
    let undivided = Goal::LeastMemory { streams: 43, regions: 1 };
    assert_eq!(plan(Scheme::Zigzag, undivided), plan(Scheme::Unidirectional, undivided));
    // 7.42 s in parts of at most 0.04 s.
    assert_eq!(plan_with(Replicas::ForLatency(0.04), Scheme::Replicated, undivided).unwrap().replicas, 185);
}

#[test]
fn an_impossible_demand_is_told_the_nearest_that_is_possible() {
    for (goal, ending) in [
        (Goal::LeastMemory { streams: 46, regions: 1 }, "is 45 streams"),
        (Goal::FewestRegions { streams: 43, memory_bytes: 16e6 }, "is 41 streams, or 25.4MB of memory"),
        (Goal::LeastMemory { streams: 1, regions: 0 }, "1 to 10000 regions"),
        (Goal::MostStreams { memory_bytes: f64::NAN, regions: 1 }, "more than zero"),
    ] {
        let message = plan_with(Replicas::Count(0), Scheme::Constrained, goal).unwrap_err().to_string();
        assert!(message.ends_with(ending), "{message}");
    }
}
