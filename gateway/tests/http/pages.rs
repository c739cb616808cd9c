//! What the pages get from the gateway: their documents, listings and viewings. `tests/e2e/playback` runs their scripts.

use std::{
    net::{Ipv4Addr, SocketAddr},
    time::{Duration, Instant, SystemTime},
};

use capstan_client::{Access, BitRate, PutOptions};
use capstan_gateway::{folder_link, object_link, object_url};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::{
    cluster::{Cluster, FILM, MIB, ROOM_FOR_ONE, TIMEOUT, room_for},
    wire,
};

const MARKUP: &str = "<\\/script><script>alert(\"1\")<!--.mp4";

/// An open page, with an address and a token of its own.
#[derive(Clone, Copy)]
struct Page {
    gateway: SocketAddr,
    host: u8,
    token: u32,
    key: &'static str,
}

impl Page {
    fn at(gateway: SocketAddr, host: u8) -> Self {
        Self { gateway, host, token: host.into(), key: "film.mp4" }
    }

    async fn send(self, method: &str, prefix: &str, query: &str, headers: &[&str]) -> wire::Reply {
        let connection = wire::connect_from(Ipv4Addr::new(127, 0, 1, self.host), self.gateway).await;
        let target = format!("{prefix}/media/{}?viewing={:032}&{query}", self.key, self.token);
        wire::send(connection, method, &target, headers).await
    }

    async fn call(self, call: &str) -> Value {
        serde_json::from_slice(&self.send("POST", "/_page", &format!("do={call}"), &[]).await.body().await).unwrap()
    }

    async fn state_after(self, call: &str) -> Value {
        self.call(call).await["state"].take()
    }

    async fn until(self, field: &str, wanted: Value) {
        let began = Instant::now();
        while let standing = self.call("keep").await
            && standing[field] != wanted
        {
            assert!(began.elapsed() < TIMEOUT, "it stayed at {standing}");
            sleep(Duration::from_millis(20)).await;
        }
    }

    /// Fetches about eight seconds of the film.
    async fn play(self, offset: usize) {
        let range = format!("Range: bytes={offset}-{}", offset + 2 * MIB - 1);
        assert!(self.send("GET", "", "", &[&range]).await.body().await == FILM[offset..][..2 * MIB]);
    }
}

async fn with_room(link: BitRate) -> Cluster {
    let cluster =
        Cluster::start_with(Some(link), |config| (config.hold, config.cache_bytes) = (Duration::ZERO, 0)).await;
    cluster.put_film(&FILM).await;
    cluster
}

async fn text(cluster: &Cluster, target: &str) -> (u16, String) {
    let mut reply = cluster.get(target, &[]).await;
    (reply.status, String::from_utf8(reply.body().await).unwrap())
}

fn in_an_hour() -> SystemTime {
    SystemTime::now() + Duration::from_secs(3600)
}

#[tokio::test]
async fn pages_at_two_gateways_stand_in_one_line_and_move_up() {
    let cluster = with_room(ROOM_FOR_ONE).await;
    let (_gateway, other) = cluster.add_gateway(|config| config.cache_bytes = 0).await;
    let pages = [(cluster.address, 1), (other, 2), (cluster.address, 3), (other, 4)].map(|(at, n)| Page::at(at, n));
    assert_eq!(pages[0].state_after("join").await, "admitted");
    for (place, page) in pages.iter().enumerate().skip(1) {
        assert_eq!(page.state_after("join").await, "waiting");
        page.until("place", place.into()).await;
    }
    assert_eq!(pages[3].call("join").await["place"], 3, "joining again keeps the place");
    pages[2].call("leave").await;
    pages[3].until("place", 2.into()).await;
    pages[0].call("leave").await;
    pages[1].until("state", "admitted".into()).await;
    pages[3].until("place", 1.into()).await;
    pages[1].play(0).await;
    assert_eq!(pages[0].state_after("keep").await, "unknown");
}

#[tokio::test]
async fn a_page_has_one_viewing_for_all_its_requests_until_an_operator_ends_it() {
    let cluster = with_room(room_for(4)).await;
    let (page, admin) = (Page::at(cluster.address, 1), cluster.client.admin());
    page.call("join").await;
    let _open = page.send("GET", "", "", &[]).await;
    for offset in [8 * MIB, 0, 4 * MIB] {
        page.play(offset).await;
    }
    let viewings = admin.viewers().await.unwrap().viewings;
    assert_eq!(viewings.len(), 1, "{viewings:?}");
    admin.end_viewings(&[viewings[0].id]).await.unwrap();
    for call in ["keep", "join"] {
        assert_eq!(page.state_after(call).await, "ended");
    }
    cluster.streams_become(0, 0).await;
}

#[tokio::test]
async fn a_page_keeps_its_place_from_title_to_title_and_from_gateway_to_gateway() {
    let cluster = with_room(ROOM_FOR_ONE).await;
    let options = PutOptions::new().bit_rate(BitRate::from_bits_per_second(2_000_000));
    cluster.client.put("media", "sequel.mp4", &FILM[..], options).await.unwrap();
    let (page, rival) = (Page::at(cluster.address, 1), Page::at(cluster.address, 2));
    page.call("join").await;
    page.play(0).await;
    rival.call("join").await;
    rival.until("place", 1.into()).await;

    let sequel = Page { key: "sequel.mp4", ..page };
    sequel.call("join&after=film.mp4").await;
    sequel.until("state", "admitted".into()).await;
    assert_eq!(page.state_after("keep").await, "unknown");
    // A page that has watched nothing has no place to hand on.
    let pretender = Page::at(cluster.address, 3);
    pretender.call("join&after=sequel.mp4").await;
    pretender.until("place", 2.into()).await;

    let (_gateway, gateway) = cluster.add_gateway(|config| config.cache_bytes = 0).await;
    sleep(capstan_proto::timing::RENEW_INTERVAL * 2).await;
    let moved = Page { gateway, ..sequel };
    assert_eq!(moved.state_after("keep").await, "unknown");
    assert_eq!(moved.state_after("join").await, "admitted");
    sequel.until("state", "away".into()).await;
    assert_eq!(rival.call("keep").await["place"], 1);
}

#[tokio::test]
async fn a_page_at_a_full_gateway_is_told_of_one_with_room() {
    let cluster = Cluster::with_film().await;
    let (other, _) = cluster.add_gateway(|_| ()).await;
    Page::at(cluster.address, 1).call("join").await;
    assert_eq!(Page::at(cluster.address, 2).call("join").await["gateways"], json!([other.url()]));
}

#[tokio::test]
async fn idle_pages_at_one_address_hold_neither_the_cluster_nor_the_line() {
    let cluster = with_room(room_for(4)).await;
    let pages = [10, 11, 12, 13].map(|token| Page { token, ..Page::at(cluster.address, 1) });
    for page in pages {
        assert_eq!(page.state_after("join").await, "admitted");
    }
    let newcomer = Page::at(cluster.address, 2);
    assert_eq!(newcomer.state_after("join").await, "waiting");
    newcomer.until("state", "admitted".into()).await;
    let began = Instant::now();
    let count = async |state: &str| {
        let states = futures::future::join_all(pages.map(|page| page.state_after("keep"))).await;
        states.iter().filter(|it| *it == state).count()
    };
    while count("away").await == 0 {
        assert!(began.elapsed() < TIMEOUT);
        sleep(Duration::from_millis(50)).await;
    }
    assert!(count("admitted").await >= 2, "its share outlasts the hold");

    let mut statuses = Vec::new();
    for token in 100..170 {
        statuses.push(Page { token, ..pages[0] }.send("POST", "/_page", "do=join", &[]).await.status);
    }
    assert!(statuses[..64] == [200; 64] && statuses[69] == 503, "{statuses:?}");
    assert_eq!(Page::at(cluster.address, 3).send("POST", "/_page", "do=join", &[]).await.status, 200);
}

#[tokio::test]
async fn only_a_folders_link_lists_and_only_inside_its_folder() {
    let cluster = Cluster::start(None).await;
    for key in ["show/", "show/a.mp4", "show/extra/b.mp3", "show2/secret.mp4", "secret.mp4"] {
        cluster.put(key, b"x").await;
    }
    let secret = &cluster.file.secret;
    let link = folder_link("/_page", secret, "media", "show/", "", in_an_hour());
    let listing: Value = serde_json::from_str(&text(&cluster, &format!("{link}?do=list")).await.1).unwrap();
    let title = json!({ "key": "show/a.mp4", "kind": "video", "size": 1, "duration_ms": null });
    assert_eq!(listing, json!({ "folders": ["show/extra/"], "objects": [title], "next": null }));
    assert!(text(&cluster, &format!("{link}extra/?do=list")).await.1.contains("b.mp3"));
    let whole = folder_link("/_page", secret, "media", "", "", in_an_hour());
    assert!(text(&cluster, &format!("{whole}?do=list")).await.1.contains("secret.mp4"));

    let (above, of_marker) = (link.replace("show/", ""), object_link("/_page", secret, "media", "show/", in_an_hour()));
    let of_title = object_link("/_page", secret, "media", "show/a.mp4", in_an_hour());
    let outside = [&above, &format!("{above}show"), &format!("{above}show2/"), &link.replace(".5.", ".0.")];
    let unlisted = [&of_marker, &of_title, &of_title.replace("a.mp4", ""), "/_page/media/", "/_page/media/show/"];
    for target in outside.map(String::as_str).into_iter().chain(unlisted) {
        assert_eq!(text(&cluster, &format!("{target}?do=list")).await.0, 403, "{target}");
    }
    for target in
        [format!("{link}../?do=list"), format!("{link}?do=list&after=secret"), format!("{link}?do=list&after=show/z")]
    {
        assert!(!text(&cluster, &target).await.1.contains(".mp4"), "{target}");
    }
    assert!(text(&cluster, &of_title).await.1.contains(r#""top":null"#));

    cluster.client.admin().revoke_link(&link).await.unwrap();
    for target in [link.clone(), format!("{link}?do=list"), format!("{link}a.mp4"), format!("{link}a.mp4?class=bulk")] {
        let (status, body) = text(&cluster, &target).await;
        assert!(status == 403 && body.contains("link has been revoked"), "{target}: {body}");
    }
}

#[tokio::test]
async fn a_page_keeps_names_as_text_and_its_link_to_itself() {
    let cluster = Cluster::start(None).await;
    cluster.client.create_bucket("own", Access::Private).await.unwrap();
    cluster.client.put("own", MARKUP, &b"film"[..], PutOptions::new()).await.unwrap();
    let link = object_link("/_page", &cluster.file.secret, "own", MARKUP, in_an_hour());
    let mut reply = cluster.get(&link, &[]).await;
    let body = String::from_utf8(reply.body().await).unwrap();
    assert!(body.matches("<script").count() == 2 && !body.contains("<!--"), "{body}");
    assert_eq!((reply.header("referrer-policy"), reply.header("cache-control")), ("no-referrer", "no-store"));
    assert!(reply.header("content-security-policy").starts_with("default-src 'none'; script-src 'self'"));

    let mut saved = cluster.get(&format!("{link}?class=bulk"), &[]).await;
    let name = "script%3E%3Cscript%3Ealert%28%221%22%29%3C%21--.mp4";
    assert_eq!(saved.header("content-disposition"), format!("attachment; filename*=UTF-8''{name}"));
    assert_eq!(saved.body().await, b"film");

    let expired = object_link("/_page", &cluster.file.secret, "own", MARKUP, SystemTime::UNIX_EPOCH);
    for (target, status, heading) in [
        (&*expired, 403, "This link has expired"),
        (&object_url("/_page", "own", MARKUP), 401, "This is private"),
        ("/_page/own/absent", 401, "This is private"),
        ("/_page/media/absent", 404, "There is no such title"),
        ("/_page/media/", 403, "This folder needs a link"),
        ("/_page/media/a?class=%3Cscript%3E", 400, "This page cannot be shown"),
    ] {
        let (found, body) = text(&cluster, target).await;
        assert!(found == status && body.contains(&format!("<h1>{heading}")) && !body.contains("<script"), "{body}");
    }
    let join = format!("{}?do=join&viewing={:032}", object_url("/_page", "own", MARKUP), 1);
    assert_eq!(cluster.request("POST", &join, &[]).await.status, 401);
    assert_eq!(cluster.request("POST", &format!("{link}?do=join"), &[]).await.status, 400);
    assert_eq!(cluster.request("DELETE", &link, &[]).await.status, 405);
}
