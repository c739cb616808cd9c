//! Viewers keep their places when gateways and leaders are lost, and an operator can see them.

use std::{fs, io::Read, thread, time::Duration};

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Cluster, Data, KIB, MIB, Machine, Shape, http, items, wait_for, wait_until};

const SEGMENT_BYTES: u64 = 2_000_000;
const SEGMENTS: u64 = 8;

/// A cluster whose one link carries two streams, with a film and a playlist of 8 Mb/s.
fn room_for_two(coordinators: usize, gateway_options: &'static str) -> (Cluster, Data) {
    let shape = Shape { coordinators, nodes: 1, node_options: "--link 20Mbps", gateway_options, ..Shape::SMALL };
    let cluster = Cluster::start(shape);
    let film = cluster.store("film", Data::new(40 * MIB), "--bitrate 8Mbps");
    fs::create_dir(cluster.path("show")).unwrap();
    let mut playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n".to_owned();
    for number in 0..SEGMENTS {
        cluster.write(&format!("show/{number}.ts"), segment(&film, number));
        playlist += &format!("#EXTINF:2,\n{number}.ts\n");
    }
    fs::write(cluster.path("show/index.m3u8"), playlist + "#EXT-X-ENDLIST\n").unwrap();
    cluster.capstan("put show media/show").ok();
    (cluster, film)
}

fn segment(film: &Data, number: u64) -> Data {
    film.slice(number * SEGMENT_BYTES..(number + 1) * SEGMENT_BYTES)
}

/// Fetches so many MiB of the film from a MiB on, as a player with no cookies.
#[track_caller]
fn watch(url: &str, film: &Data, from: u64, length: u64) {
    let range = from * MIB..(from + length) * MIB;
    let response = http::get(url, &[&format!("Range: bytes={}-{}", range.start, range.end - 1), "User-Agent: a\tb"]);
    assert_eq!(response.status, 206);
    film.slice(range).expect_all(response);
}

#[track_caller]
fn watch_segments(base: &str, film: &Data, numbers: impl IntoIterator<Item = u64>) {
    numbers
        .into_iter()
        .for_each(|it| segment(film, it).expect_all(http::get(&format!("{base}/media/show/{it}.ts"), &[])));
}

/// The id, key and gateway of each viewing, all of which must have leases.
fn viewings(cluster: &Cluster) -> Vec<[Value; 3]> {
    let listed = cluster.capstan("viewers").json();
    let all = items(&listed["viewings"]);
    assert!(all.iter().all(|it| it["state"] == "watching" || it["state"] == "holding"), "{listed}");
    let mut found: Vec<_> = all.iter().map(|it| ["id", "key", "gateway"].map(|field| it[field].clone())).collect();
    found.sort_by_key(|[_, key, _]| key.to_string());
    found
}

#[test]
fn viewers_keep_their_places_when_their_gateway_is_killed_or_stopped() {
    let (mut cluster, film) = room_for_two(1, "");
    (0..2).for_each(|_| cluster.add_gateway(""));
    let bases: Vec<_> = cluster.gateways.iter().map(|gateway| gateway.address.clone()).collect();
    watch(&cluster.url("film"), &film, 0, 6);
    assert_eq!(http::get(&cluster.url("show/index.m3u8"), &[]).status, 200);
    watch_segments(&bases[0], &film, 0..3);
    let before = viewings(&cluster);
    let moved_to =
        |base: &str| before.iter().map(|[id, key, _]| [id.clone(), key.clone(), base.into()]).collect::<Vec<_>>();
    let mut rival = cluster.capstan("play media/film --wait 5m").spawn();
    cluster.status_when("the rival waits", |status| status["streams"]["waiting"] == 1);

    cluster.gateways[0].kill();
    watch(&format!("{}/media/film", bases[1]), &film, 30, 2);
    cluster.status_when("the leader has given the gateway up", |status| items(&status["gateways"]).len() == 2);
    assert_eq!(cluster.capstan("viewers").json()["orphaned"], 1);
    watch_segments(&bases[1], &film, 3..6);
    assert_eq!(viewings(&cluster), moved_to(&bases[1]));

    cluster.gateways[1].stop();
    watch(&format!("{}/media/film", bases[2]), &film, 32, 2);
    watch_segments(&bases[2], &film, [0]);
    assert_eq!(viewings(&cluster), moved_to(&bases[2]));
    assert_eq!(cluster.status()["streams"]["waiting"], 1, "the rival never got in");
    assert_eq!(cluster.capstan("viewers --end-all").ok(), "ended 2 viewings\n");
    film.expect_all(&mut rival);
}

#[test]
fn viewers_who_are_in_seek_and_resume_with_no_leader_and_nobody_else_gets_in() {
    let (mut cluster, film) = room_for_two(1, "");
    let link = cluster.capstan("url media/film --expires 1h").ok().trim().to_owned();
    let other_link = cluster.capstan("url media/film --expires 1h").ok().trim().to_owned();
    watch(&link, &film, 0, 6);
    assert_eq!(http::get(&cluster.url("show/index.m3u8"), &[]).status, 200);
    let base = cluster.gateways[0].address.clone();
    watch_segments(&base, &film, 0..3);
    // This takes two renewals, in which the gateway has looked the other segments up.
    (0..2).for_each(|_| assert_eq!(viewings(&cluster).len(), 2));

    cluster.coordinators[0].kill();
    [(6, 2), (30, 3), (3, 1), (4, 1), (5, 4)].into_iter().for_each(|(from, length)| watch(&link, &film, from, length));
    watch_segments(&base, &film, [3, 6, 0, 1]);
    let (seek, stranger) = ("Range: bytes=5000000-", "User-Agent: stranger");
    assert_eq!(http::get(&link, &[seek, stranger]).status, 503);
    assert_eq!(http::get(&other_link, &[seek, "User-Agent: a\tb"]).status, 503, "that link may have been revoked");
}

/// Reads the film at its rate from a MiB on, until it has a lease at this gateway. It fails if the film ends first.
#[track_caller]
fn play_by_webdav(cluster: &Cluster, base: &str, key: &str, from: u64) {
    let mut response = http::get(&format!("{base}/_dav/vault/film"), &[key, &format!("Range: bytes={}-", from * MIB)]);
    let is_in = || {
        let listed = cluster.capstan("viewers").json();
        items(&listed["viewings"]).iter().any(|it| it["gateway"] == base && it["state"] != "copying")
    };
    thread::scope(|scope| {
        let admission = scope.spawn(|| wait_until("the player has a lease", is_in));
        while !admission.is_finished() {
            response.read_exact(&mut [0; 25_000]).expect("the film should last until the player has a lease");
            thread::sleep(Duration::from_millis(50));
        }
    });
}

#[test]
fn a_webdav_player_keeps_its_place_when_its_gateway_is_killed_and_seeks_with_no_leader() {
    let mut cluster = Cluster::start(Shape { nodes: 1, node_options: "--link 7Mbps", ..Shape::SMALL });
    cluster.add_gateway("");
    let bases: Vec<_> = cluster.gateways.iter().map(|gateway| gateway.address.clone()).collect();
    let film = cluster.write("film", Data::new(40 * MIB));
    cluster.capstan("bucket create vault").ok();
    cluster.capstan("put film vault/film --bitrate 4Mbps").ok();
    let [key, other] = ["one", "other"].map(|name| {
        let made = cluster.capstan("key create").arg(name).json();
        let pair = ["access_key", "secret_key"].map(|field| made[field].as_str().unwrap()).join(":");
        format!("Authorization: Basic {}", base64_simd::STANDARD.encode_to_string(pair))
    });
    play_by_webdav(&cluster, &bases[0], &key, 0);
    let before = viewings(&cluster);
    let _rival = cluster.capstan("play vault/film --wait 5m").spawn();
    cluster.status_when("the rival waits", |status| status["streams"]["waiting"] == 1);

    cluster.gateways[0].kill();
    play_by_webdav(&cluster, &bases[1], &key, 5);
    assert_eq!(viewings(&cluster)[0][0], before[0][0]);
    assert_eq!(cluster.status()["streams"]["waiting"], 1, "the rival never got in");

    let (url, seek) = (format!("{}/_dav/vault/film", bases[1]), format!("Range: bytes={}-", 38 * MIB));
    assert_eq!(http::request("HEAD", &url, &[&other]).status, 200);
    cluster.coordinators[0].kill();
    assert_eq!(http::get(&url, &[&other, &seek]).status, 503, "that key may have been removed");
    film.slice(38 * MIB..40 * MIB).expect_all(http::get(&url, &[&key, &seek]));
}

#[test]
fn viewers_who_are_in_go_on_under_the_old_name_after_a_rename_but_not_after_a_delete() {
    let (cluster, film) = room_for_two(1, "");
    let (url, base) = (cluster.url("film"), &cluster.gateways[0].address);
    watch(&url, &film, 0, 6);
    assert_eq!(http::get(&cluster.url("show/index.m3u8"), &[]).status, 200);
    watch_segments(base, &film, 0..3);
    // This takes two renewals, in which the gateway has looked the other segments up.
    (0..2).for_each(|_| assert_eq!(viewings(&cluster).len(), 2));

    cluster.capstan("mv media/film media/renamed").ok();
    cluster.capstan("mv -r media/show media/series").ok();
    [(6, 2), (30, 3), (3, 1)].into_iter().for_each(|(from, length)| watch(&url, &film, from, length));
    watch_segments(base, &film, [3, 6, 0]);
    let seek = "Range: bytes=5000000-";
    assert_eq!(http::get(&url, &[seek, "User-Agent: stranger"]).status, 404);
    cluster.capstan("rm media/renamed").ok();
    wait_until("the deleted film is gone", || http::get(&url, &[seek, "User-Agent: a\tb"]).status == 404);
}

#[test]
fn a_viewer_of_the_leaders_machine_keeps_its_place_when_that_machine_dies() {
    let options = "--disk disk:1GiB --disk-speed 2GB/s";
    let mut first = Machine::start(&format!("capstan up {options}"));
    let invitation = first.invitation();
    let mut others = [(); 2].map(|()| Machine::join(&invitation, options));
    let bases = [first.ready(), others[0].ready(), others[1].ready()];
    first.await_voters(3);
    let film = first.write("film", Data::new(24 * MIB));
    first.capstan("put film media/film --bitrate 8Mbps --copies 3").ok();
    let mut machines: Vec<_> = [first].into_iter().chain(others).collect();
    let members = machines[0].capstan("member ls").json();
    let leads = |machine: &Machine| {
        items(&members).iter().any(|it| it["leader"] == true && it["address"] == format!("{}:7410", machine.ip))
    };
    let (leader, survivor) = machines.iter().position(leads).map(|leader| (leader, (leader + 1) % 3)).unwrap();
    wait_until("the survivor has the secret", || machines[survivor].file().secret.root().is_some());
    watch(&format!("{}/media/film", bases[leader]), &film, 0, 6);
    let listed = |machine: &Machine| machine.capstan("viewers").json();
    // Each list takes a renewal, so that by the third the other coordinators have a copy of one.
    let id = [(); 3].map(|()| listed(&machines[survivor])["viewings"][0]["id"].clone())[2].clone();

    machines[leader].end(Signal::KILL);
    let url = format!("{}/media/film", bases[survivor]);
    let newcomer = wait_for("a newcomer is let in", || Some(http::get(&url, &[])).filter(|it| it.status == 200));
    watch(&url, &film, 6, 2);
    let after = listed(&machines[survivor]);
    assert!(items(&after["viewings"]).iter().any(|it| it["id"] == id) && after["orphaned"] == 0, "{after}");
    film.expect_all(newcomer);
}

#[test]
fn an_operator_sees_who_watches_and_who_was_refused_and_ends_a_viewing() {
    let (cluster, film) = room_for_two(1, "--trust-proxy 127.0.0.0/8,::1 --access-log access.log");
    let link = cluster.capstan("url media/film --expires 1h").ok().trim().to_owned();
    let from = |address: &str| http::get(&link, &[&format!("X-Forwarded-For: {address}"), "User-Agent: mpv\u{202e}"]);
    let (mut viewer, mut direct) = (from("192.0.2.1"), cluster.capstan("play media/film").spawn());
    film.slice(0..KIB).expect_next(&mut direct);
    film.slice(0..KIB).expect_next(&mut viewer);
    assert_eq!(from("192.0.2.2").status, 503);

    let listed = cluster.capstan("viewers").json();
    let (viewing, refusal) = (&listed["viewings"][0], &listed["refusals"][0]);
    assert_eq!(
        [&viewing["address"], &viewing["key"], &viewing["gateway"]],
        ["192.0.2.1", "film", &cluster.gateways[0].address]
    );
    assert!(
        refusal["address"] == "192.0.2.2" && refusal["reason"].as_str().unwrap().contains("link of node"),
        "{listed}"
    );
    let table = cluster.capstan("viewers").ok();
    assert!(
        ["watching", "mpv\\u202e", "media/film", "also 1 stream", "192.0.2.2"].iter().all(|it| table.contains(it)),
        "{table}"
    );

    cluster.capstan("viewers --end nonsense").fails(2, "not an id");
    cluster.capstan("viewers --end 1").fails(1, "no viewing");
    assert_eq!(cluster.capstan("viewers --end").arg(viewing["id"].as_str().unwrap()).ok(), "ended 1 viewing\n");
    fs::rename(cluster.path("access.log"), cluster.path("access.log.1")).unwrap();
    let admitted = from("192.0.2.2");
    let request_id = admitted.header("x-amz-request-id").to_owned();
    film.expect_all(admitted);
    let last: Value = wait_for("the log goes on in a new file", || {
        serde_json::from_slice(&fs::read(cluster.path("access.log")).ok()?).ok()
    });
    assert_eq!(
        [&last["path"], &last["status"], &last["sent_bytes"]],
        [&"/media/film".into(), &200.into(), &Value::from(film.len())]
    );
    assert_eq!(last["request_id"], request_id);
    assert!(String::from_utf8(cluster.read("access.log.1")).unwrap().contains("\"status\":503"));
    cluster.capstan("gateway --listen 127.0.0.1:0 --access-log absent/log").fails(1, "cannot open the access log");
    cluster.capstan("gateway --trust-proxy proxy").fails(2, "not an IP address");
}
