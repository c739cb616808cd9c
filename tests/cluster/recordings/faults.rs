//! Recordings whose writers, nodes and leaders die or freeze.

use rustix::process::Signal;

use super::*;

#[test]
fn a_recording_goes_on_through_a_frozen_node_a_dead_node_and_a_time_with_no_leader() {
    let (mut cluster, data) = (Cluster::start(Shape::REPLICATED), Data::new(27 * MIB));
    let (mut recorder, mut sent) = (record(&cluster, "feed"), 0);
    let mut live = viewer(&cluster, "feed", LiveOptions::new());
    let mut send_to =
        |cluster: &Cluster, end| send(cluster, &mut recorder, &data.slice(std::mem::replace(&mut sent, end)..end));
    let await_blocks =
        |cluster: &Cluster, count| recording_when(cluster, "feed", "blocks are stored", |it| it.object.blocks >= count);
    send_to(&cluster, MIB);
    data.slice(0..MIB).expect_next(&mut live);

    cluster.nodes[0].process().signal(Signal::STOP);
    send_to(&cluster, 9 * MIB);
    await_blocks(&cluster, 2);
    data.slice(MIB..9 * MIB).expect_next(&mut live);
    cluster.nodes[0].process().signal(Signal::CONT);
    cluster.await_disks_up(3);
    cluster.nodes[1].kill();
    send_to(&cluster, 17 * MIB);
    await_blocks(&cluster, 4);
    cluster.nodes[1].restart();
    data.slice(9 * MIB..17 * MIB).expect_next(&mut live);

    cluster.coordinators.iter_mut().for_each(|server| server.kill());
    let stored_bytes = |cluster: &Cluster| cluster.node_total("capstan_node_stored_bytes_total");
    let before = stored_bytes(&cluster);
    send_to(&cluster, 27 * MIB);
    wait_for("the nodes take it with no leader", || (stored_bytes(&cluster) >= before + 10 * MIB).then_some(()));
    cluster.coordinators.iter_mut().for_each(|server| server.restart());
    cluster.block_on(recorder.finish()).unwrap();
    data.slice(17 * MIB..27 * MIB).expect_all(live);
    cluster.expect("feed", &data);
    assert_eq!(recording_when(&cluster, "feed", "it is finished", |_| true).gap_count, 0);
    cluster.answered("wait --timeout 100s").ok();
    cluster.verdict().ok();
}

#[test]
fn the_leader_finishes_what_a_dead_gateway_left_and_a_camera_that_comes_back_appends() {
    let (mut cluster, data) = (Cluster::start(Shape::SMALL), Data::new(7 * MIB));
    let (link, first) = (link(&cluster, ""), data.slice(0..5 * MIB));
    let cameras = ["returns", "vanishes"].map(|name| {
        let mut camera = Camera::admitted(&link, name);
        camera.send(&first);
        first.expect_next(&mut viewer(&cluster, &format!("in/{name}"), LiveOptions::new()));
        camera
    });
    cluster.gateways[0].kill();
    cluster.gateways[0].restart();
    drop(cameras);
    let mut camera = Camera::admitted(&link, "returns");
    camera.send(&data.slice(5 * MIB..7 * MIB));
    assert_eq!(camera.finish(), 200);
    cluster.expect("in/returns", &data);
    assert_eq!(recording_when(&cluster, "in/returns", "it is finished", |_| true).gaps[0].position, 5 * MIB);
    recording_when(&cluster, "in/vanishes", "the leader has finished it", |it| !it.object.is_recording);
    cluster.expect("in/vanishes", &first);
    cluster.verdict().ok();
}

#[test]
fn a_writer_that_was_only_frozen_goes_on_with_nothing_lost() {
    let (mut cluster, data) = (Cluster::start(Shape::SMALL), Data::new(11 * MIB));
    let mut camera = Camera::admitted(&link(&cluster, ""), "feed");
    camera.send(&data.slice(0..5 * MIB));
    recording_when(&cluster, "in/feed", "a block is stored", |it| it.object.blocks == 1);
    cluster.gateways[0].process().signal(Signal::STOP);
    recording_when(&cluster, "in/feed", "the leader has finished it", |it| !it.object.is_recording);
    cluster.gateways[0].process().signal(Signal::CONT);
    camera.send(&data.slice(5 * MIB..11 * MIB));
    assert_eq!(camera.finish(), 201);
    cluster.expect("in/feed", &data);
    assert_eq!(recording_when(&cluster, "in/feed", "it is finished", |_| true).gap_count, 0);
}

#[test]
fn a_disk_is_drained_while_it_has_tails() {
    let (cluster, data) = (Cluster::start(Shape { nodes: 3, ..Shape::SMALL }), Data::new(14 * MIB));
    let mut recorder = record(&cluster, "feed");
    send(&cluster, &mut recorder, &data.slice(0..9 * MIB));
    recording_when(&cluster, "feed", "two blocks are stored", |it| it.object.blocks == 2);
    let admin = cluster.client().admin();
    cluster.block_on(admin.drain_disks(&[1])).unwrap();
    cluster.block_on(admin.wait_for_drain(&[1], |_| {})).unwrap();
    send(&cluster, &mut recorder, &data.slice(9 * MIB..14 * MIB));
    cluster.block_on(recorder.finish()).unwrap();
    // A block is stored in one copy if a node is slow to answer, and repair makes the other.
    cluster.answered("wait --timeout 100s").ok();
    let blocks = cluster.block_on(async { cluster.client().open("media", "feed").await?.blocks().await }).unwrap();
    assert!(blocks.iter().all(|block| block.disk_ids == [2, 3]), "{blocks:?}");
    cluster.expect("feed", &data);
}

#[test]
fn a_recording_in_a_bucket_with_parity_is_encoded_and_can_be_appended_to() {
    let (mut cluster, data) = (Cluster::start(Shape { nodes: 3, ..Shape::SMALL }), Data::new(25 * MIB));
    cluster.capstan("relayout media --parity 2+1").ok();
    for range in [0..16 * MIB, 16 * MIB..25 * MIB] {
        let mut recorder = record(&cluster, "feed");
        send(&cluster, &mut recorder, &data.slice(range));
        cluster.block_on(recorder.finish()).unwrap();
        cluster.answered("wait --timeout 100s").ok();
    }
    assert!(cluster.capstan("stat media/feed").json()["parity_groups"].as_u64() >= Some(3));
    cluster.verdict().ok();
    cluster.nodes[0].kill();
    cluster.expect("feed", &data);
}
