//! Expiring links from `capstan url`.

use crate::harness::{Cluster, Data, MIB, Shape, http, wait_until};

fn status(url: &str) -> u16 {
    http::get(url, &[]).status
}

#[test]
fn a_link_opens_its_object_or_folder_at_any_gateway_until_it_expires() {
    let mut cluster = Cluster::start(Shape::SMALL);
    cluster.capstan("bucket create vault").ok();
    let (small, film) = (cluster.write("small", Data::new(100)), cluster.write("film", Data::new(4 * MIB)));
    for key in ["show/index.m3u8", "show/hd/50%.ts", "show2/a", "other"] {
        cluster.capstan(&format!("put small vault/{key}")).ok();
    }
    cluster.capstan("put film vault/film --bitrate 8Mbps").ok();
    let link = |line: &str| cluster.capstan("url").args(line).ok().trim().to_owned();

    let mut viewer = http::get(&link("vault/film --expires 2s"), &[]);
    assert_eq!((viewer.status, viewer.header("cache-control")), (200, "private, no-cache"));
    film.slice(0..10).expect_next(&mut viewer);
    cluster.await_streams(1);
    let brief = link("vault/other --expires 2s");

    let one = link("vault/show/index.m3u8");
    small.expect_all(http::get(&format!("{one}?viewer=1"), &[]));
    assert_eq!(status(&one.replace("index.m3u8", "hd/50%25.ts")), 403);
    assert_eq!(http::request("DELETE", &one, &[]).status, 405);
    assert!(cluster.capstan("url vault/show/index.m3u8").run().stderr.contains("--folder"));

    for named in ["vault/show/", "vault/show", "vault/show/index.m3u8 --folder"] {
        let folder = link(&format!("{named} --expires 1h")).replace("index.m3u8", "");
        small.expect_all(http::get(&format!("{folder}hd/50%25.ts"), &[]));
        let root = folder.strip_suffix("show/").unwrap();
        for (outside, expected) in
            [("show2/a", 403), ("other", 403), ("?key=other", 403), ("show/../other", 404), ("show/%2e%2e/other", 404)]
        {
            assert_eq!(status(&format!("{root}{outside}")), expected, "{outside}");
        }
    }

    let described = cluster.capstan("url vault/other").json();
    assert!(described["public"] == false && described["expires"].is_string(), "{described}");
    let described = cluster.capstan("url media/show/").json();
    assert!(described["url"] == *(cluster.url("show") + "/") && described["expires"].is_null(), "{described}");
    cluster.capstan("url vault --expires 1h").fails(2, "BUCKET/KEY");
    cluster.capstan("url vault/other --expires 0s").fails(2, "at least 1s");

    wait_until("the link expires", || status(&brief) == 403);
    film.slice(10..film.len()).expect_all(viewer);
    cluster.add_gateway("");
    small.expect_all(http::get(&one.replace(&cluster.gateways[0].address, &cluster.gateways[1].address), &[]));
}
