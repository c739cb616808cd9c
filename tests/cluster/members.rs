//! Coordinators come and go while the cluster runs.

use serde_json::Value;

use crate::harness::{Cluster, Data, MIB, Server, Shape, http, items};

fn members(cluster: &Cluster) -> Vec<Value> {
    items(&cluster.capstan("member ls").json()).to_vec()
}

#[test]
fn every_founding_member_can_be_replaced() {
    let mut cluster = Cluster::start(Shape { coordinators: 3, ..Shape::SMALL });
    let film = cluster.store("film", Data::new(8 * MIB), "--bitrate 1Mbps");
    cluster.add_coordinator();
    cluster.add_coordinator();
    let five = members(&cluster);
    assert!(five.len() == 5 && five.iter().all(|member| member["voter"] == true), "{five:?}");
    // A stream's end reaches the leader in a renewal, whose answer tells the gateway of the new members.
    let viewer = http::get(&cluster.url("film"), &[]);
    cluster.await_streams(1);
    drop(viewer);
    cluster.await_streams(0);

    // A dead member goes by its id, and living ones, of which one leads, by their addresses.
    let dead = (cluster.leader() + 1) % 3;
    cluster.coordinators[dead].kill();
    let id = &five.iter().find(|member| member["address"] == *cluster.coordinators[dead].address).unwrap()["id"];
    cluster.capstan("member rm").arg(id.as_str().unwrap()).ok();
    for living in (0..3).filter(|&founder| founder != dead) {
        cluster.capstan("member rm").arg(&cluster.coordinators[living].address).ok();
        cluster.coordinators[living].ended().ok();
    }
    cluster.add_coordinator();
    assert!(cluster.leader() >= 3);
    assert_eq!(members(&cluster).len(), 3);

    // The nodes and the gateway were told only of the founders.
    cluster.await_disks_up(2);
    film.expect_all(http::get(&cluster.url("film"), &[]));
    cluster.expect("sequel", &cluster.store("sequel", film.variant(1), ""));
}

#[test]
fn a_minority_refuses_changes_and_a_majority_resumes() {
    let mut cluster = Cluster::start(Shape { coordinators: 3, ..Shape::SMALL });
    let film = cluster.store("film", Data::new(MIB), "");
    cluster.coordinators[..2].iter_mut().for_each(Server::stop);
    cluster.capstan("bucket create more").fails(4, "coordinator");
    assert_eq!(members(&cluster).len(), 3);

    // Its folder is all that a member needs, even at a new address.
    cluster.coordinators[1].line = format!("coordinator --dir coordinator-1 --listen {}:0", cluster.ip);
    cluster.coordinators[1].restart();
    cluster.await_disks_up(2);
    cluster.expect("film", &film);
}

#[test]
fn coordinators_that_are_given_each_others_addresses_elect_a_leader() {
    let mut cluster = Cluster::start(Shape { coordinators: 3, ..Shape::SMALL });
    cluster.coordinators.iter_mut().for_each(Server::kill);
    let addresses: Vec<_> = cluster.coordinators.iter().map(|server| server.address.clone()).collect();
    for (at, server) in cluster.coordinators.iter_mut().enumerate() {
        server.line = format!("coordinator --dir coordinator-{at} --listen {}", addresses[(at + 1) % 3]);
        server.restart();
    }
    cluster.await_disks_up(2);
}
