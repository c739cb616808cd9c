use std::time::Instant;

use capstan_proto::{
    ids::{DiskId, NodeId},
    timing::NODE_SILENCE,
    v1::*,
};

use super::{Fleet, SharedFleet, state::WARM_UP};

/// An empty hard disk that is up.
pub(crate) fn disk_report(disk_id: u32, capacity_bytes: u64) -> DiskReport {
    let profile = DiskProfile {
        kind: DiskKind::Rotational.into(),
        near_positioning_seconds: 0.005,
        far_positioning_seconds: 0.02,
        rotation_seconds: 0.008,
        read_bytes_per_second: 150e6,
        write_bytes_per_second: 150e6,
        span: 1.0,
        ..DiskProfile::default()
    };
    DiskReport { disk_id, state: DiskState::Up.into(), capacity_bytes, profile: Some(profile), ..DiskReport::default() }
}

pub(crate) fn node_report(node_id: u64, disks: Vec<DiskReport>) -> ReportNodeRequest {
    ReportNodeRequest {
        node_id,
        scheduler: Scheduler::DeadlineScan.into(),
        disks,
        version: Some(Version::own()),
        ..ReportNodeRequest::default()
    }
}

/// Nodes with disks of these capacities, all up. Nodes and disks are each numbered from 1.
pub(crate) fn fleet_of(nodes: &[&[u64]], now: Instant) -> Fleet {
    let mut fleet = Fleet::new(now);
    let mut disk_ids = 1..;
    for (node_id, capacities) in (1..).zip(nodes) {
        fleet.set_node(NodeId(node_id), format!("node{node_id}:1"));
        let disks: Vec<_> = capacities.iter().zip(&mut disk_ids).map(|(&bytes, id)| disk_report(id, bytes)).collect();
        for disk in &disks {
            fleet.set_disk(DiskId(disk.disk_id), NodeId(node_id), format!("/d{}", disk.disk_id), disk.capacity_bytes);
        }
        assert_eq!(fleet.report(node_report(node_id, disks), now), Ok(true));
    }
    fleet
}

fn states(fleet: &Fleet, now: Instant) -> Vec<DiskState> {
    fleet.disks().map(|disk| disk.state(now)).collect()
}

#[test]
fn a_disk_is_down_once_its_node_is_silent_or_leaves_it_out() {
    let start = Instant::now();
    let mut fleet = fleet_of(&[&[9, 9], &[9]], start);
    assert_eq!(states(&fleet, start), [DiskState::Up; 3]);
    let later = start + NODE_SILENCE;
    fleet.report(node_report(1, vec![disk_report(1, 9)]), later).unwrap();
    assert_eq!(states(&fleet, later), [DiskState::Up, DiskState::Down, DiskState::Down]);
    assert_eq!(fleet.nodes().map(|node| node.is_up(later)).collect::<Vec<_>>(), [true, false]);
}

#[test]
fn a_node_that_is_leaving_is_down_at_once_and_until_it_is_back() {
    let now = Instant::now();
    let mut fleet = fleet_of(&[&[9], &[9]], now);
    for (leaving, state) in [(true, DiskState::Down), (false, DiskState::Up)] {
        fleet.report(ReportNodeRequest { leaving, ..node_report(1, vec![disk_report(1, 9)]) }, now).unwrap();
        assert_eq!(states(&fleet, now), [state, DiskState::Up]);
        assert_eq!(fleet.node(NodeId(1)).unwrap().is_up(now), !leaving);
    }
}

#[test]
fn a_snapshot_neither_holds_up_a_report_nor_sees_it() {
    let now = Instant::now();
    let shared = SharedFleet::new(fleet_of(&[&[9]], now));
    let before = shared.snapshot();
    shared.write().report(node_report(1, vec![disk_report(1, 7)]), now).unwrap();
    let free_bytes = |fleet: &Fleet| fleet.disk(DiskId(1)).unwrap().free_bytes();
    assert_eq!((free_bytes(&before), free_bytes(&shared.read())), (9, 7));
}

#[test]
fn a_new_leader_warms_up_until_all_report_or_time_runs_out() {
    let start = Instant::now();
    let mut fleet = Fleet::new(start);
    fleet.set_node(NodeId(1), "a:1".into());
    assert!(fleet.is_warming_up(start) && !fleet.is_warming_up(start + WARM_UP));
    fleet.report(node_report(1, vec![]), start).unwrap();
    assert!(!fleet.is_warming_up(start));
}

#[test]
fn a_nonsensical_profile_fails_only_its_own_disk() {
    let now = Instant::now();
    let mut fleet = fleet_of(&[&[9, 9]], now);
    for rate in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        let mut bad = disk_report(1, 9);
        bad.profile.as_mut().unwrap().read_bytes_per_second = rate;
        fleet.report(node_report(1, vec![bad, disk_report(2, 9)]), now).unwrap();
        assert_eq!(states(&fleet, now), [DiskState::Failed, DiskState::Up]);
        assert_eq!(fleet.disk(DiskId(1)).unwrap().profile(), None);
    }
}

#[test]
fn strangers_must_register_but_a_pulled_disk_is_not_claimed_back() {
    let now = Instant::now();
    let mut fleet = fleet_of(&[&[9], &[9]], now);
    assert_eq!(fleet.report(node_report(3, vec![disk_report(0, 9)]), now), Ok(false));
    assert_eq!(fleet.report(node_report(1, vec![disk_report(2, 9)]), now), Ok(false));
    let pulled = DiskReport { state: DiskState::Failed.into(), ..disk_report(2, 9) };
    assert_eq!(fleet.report(node_report(1, vec![pulled]), now), Ok(true));
    assert_eq!(states(&fleet, now), [DiskState::Up; 2]);
}
