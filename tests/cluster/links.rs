//! Revoking links.

use std::time::{Duration, SystemTime};

use crate::harness::{Cluster, Data, Shape, http, wait_for};

#[test]
fn a_link_is_revoked_alone_or_with_all_before_it_at_every_gateway_and_for_good() {
    let mut cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    cluster.add_gateway("");
    cluster.write("a", Data::new(100));
    cluster.capstan("bucket create own").ok();
    cluster.capstan("put a own/show/a").ok();
    let make = |cluster: &Cluster, place: &str| cluster.capstan("url").arg(place).ok().trim().to_owned();
    let statuses = |cluster: &Cluster, links: &[&String]| -> Vec<u16> {
        let at = |gateway: &str, link: &str| {
            let url = format!("{gateway}{}", &link[link.find("/_link/").unwrap()..]);
            wait_for("the gateway answers", || Some(http::get(&url, &[]).status).filter(|&status| status != 503))
        };
        let everywhere = |link: &&String| {
            let [first, second] = [0, 1].map(|index| at(&cluster.gateways[index].address, link));
            assert_eq!(first, second);
            first
        };
        links.iter().map(everywhere).collect()
    };

    let [one, twin, folder] = ["own/show/a", "own/show/a", "own/show/"].map(|place| make(&cluster, place));
    let (in_folder, expires) = (format!("{folder}a"), SystemTime::now() + Duration::from_secs(600));
    let by_program = capstan_gateway::object_link("", &cluster.file().secret, "own", "show/a", expires);
    for link in [&one, &one, &folder] {
        cluster.capstan("url --revoke").arg(link).ok();
    }
    let respelt = one.replace("show/a", "%73how/a");
    assert_eq!(statuses(&cluster, &[&one, &respelt, &in_folder, &twin, &by_program]), [403, 403, 403, 200, 200]);
    cluster.capstan("url --revoke").arg(&twin[..twin.len() - 1]).fails(2, "not a whole link");
    cluster.capstan("url own/show/a --revoke-all").fails(2, "cannot be used with");

    assert_eq!(cluster.capstan("url --revoke-all").json()["revoked"], "all");
    let [later, revoked_later] = [(); 2].map(|()| make(&cluster, "own/show/a"));
    cluster.capstan("url --revoke").arg(&revoked_later).ok();
    for _ in 0..2 {
        assert_eq!(statuses(&cluster, &[&one, &twin, &by_program, &revoked_later, &later]), [403, 403, 403, 403, 200]);
        cluster.servers().for_each(|server| server.kill());
        cluster.servers().for_each(|server| server.restart());
    }
}
