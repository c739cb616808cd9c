//! Making and revoking links.

use std::time::{Duration, SystemTime};

use crate::harness::{CHECKOUT, Cluster, Data, Shape, http, wait_for};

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

#[test]
fn pages_and_playlists_have_links_that_can_be_revoked() {
    let cluster = Cluster::start(Shape { nodes: 1, ..Shape::SMALL });
    cluster.capstan("bucket create own").ok();
    for bucket in ["own", "media"] {
        cluster
            .capstan("put")
            .arg(format!("{CHECKOUT}/media/src/fixtures/film.mkv"))
            .arg(format!("{bucket}/a b/"))
            .ok();
    }
    let make = |place: &str, options: &str| cluster.capstan("url").arg(place).args(options).json();
    let gateway = &cluster.gateways[0].address;
    assert_eq!(make("media/a b/film.mkv", "--page")["url"], format!("{gateway}/_page/media/a%20b/film.mkv"));
    assert_eq!(make("media/a b/film.mkv", "--hls")["url"], format!("{gateway}/_hls/media/a%20b/film.mkv/index.m3u8"));
    for (place, options, expected) in [
        ("own/a b/film.mkv", "--page", "<title>film.mkv"),
        ("own/a b/film.mkv", "--hls", "#EXTM3U"),
        ("own/a b/film.mkv", "--hls --folder", "#EXTM3U"),
        ("media/a b/film.mkv", "--hls --expires 1h", "#EXTM3U"),
        ("media/a b", "--page", "<title>a b"),
        ("own/", "--page", "<title>own"),
    ] {
        let made = make(place, options);
        let link = made["url"].as_str().unwrap();
        assert!(
            made["expires"].is_string()
                && http::get(link, &[]).bytes().windows(expected.len()).any(|it| it == expected.as_bytes()),
            "{link}"
        );
        cluster.capstan("url --revoke").arg(link).ok();
        assert_eq!(http::get(link, &[]).status, 403, "{link}");
    }
    cluster.capstan("url own/ --hls").fails(2, "is a folder");
    cluster.capstan("url own/a --hls --page").fails(2, "cannot be used with");
}
