//! The console's guards and calls, without a browser; `tests/e2e` has that.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    time::{Duration, SystemTime},
};

use capstan_client::PutOptions;
use capstan_gateway::console_link;
use capstan_rpc::cluster_file::ClusterFile;
use futures::{StreamExt, stream};
use serde_json::{Value, json};

use crate::harness::{Cluster, Data, MIB, Sandbox, Server, Shape, http, items, number, wait_for};

struct Answer {
    status: u16,
    head: String,
    json: Value,
}

impl Answer {
    fn read(socket: TcpStream) -> Self {
        let text = std::io::read_to_string(socket).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap_or_default();
        let status = head.split(' ').nth(1).map_or(0, |status| status.parse().unwrap());
        Self { status, head: head.to_owned(), json: serde_json::from_str(body).unwrap_or_default() }
    }
}

/// Calls a console as its page does.
#[derive(Clone)]
struct Page {
    address: String,
    headers: Vec<(&'static str, String)>,
}

impl Page {
    fn at(url: &str) -> Self {
        let address = url.split('/').nth(2).unwrap().to_owned();
        Self { headers: vec![("Host", address.clone()), ("Origin", format!("http://{address}"))], address }
    }

    fn sign_in(link: &str) -> Self {
        let (page, answer) = (Self::at(link), Self::present(link));
        assert_eq!(answer.status, 200, "{}", answer.json);
        let cookie = answer.head.lines().find_map(|line| line.strip_prefix("set-cookie: ")).unwrap();
        assert!(cookie.contains("; HttpOnly") && cookie.contains("; SameSite=Strict"), "{cookie}");
        page.with("Cookie", cookie.split(';').next().unwrap())
            .with("Capstan-Session", answer.json["key"].as_str().unwrap())
    }

    fn present(link: &str) -> Answer {
        Self::at(link).with("Capstan-Ticket", link.split_once("#ticket=").unwrap().1).call("POST /api/session")
    }

    /// An empty value leaves the header out.
    fn with(&self, name: &'static str, value: &str) -> Self {
        let mut page = self.clone();
        page.headers.retain(|(other, _)| *other != name);
        page.headers.extend((!value.is_empty()).then(|| (name, value.to_owned())));
        page
    }

    fn call(&self, line: &str) -> Answer {
        self.send(line, b"", 0)
    }

    #[track_caller]
    fn ok(&self, line: &str) -> Value {
        let answer = self.call(line);
        assert_eq!(answer.status, 200, "{line}: {}", answer.json);
        answer.json
    }

    fn begin(&self, line: &str, stated_length: usize) -> TcpStream {
        let headers: String = self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head = format!("{line} HTTP/1.1\r\n{headers}Content-Length: {stated_length}\r\nConnection: close\r\n\r\n");
        let mut socket = TcpStream::connect(&self.address).unwrap();
        socket.write_all(head.as_bytes()).unwrap();
        socket
    }

    fn send(&self, line: &str, body: &[u8], stated_length: usize) -> Answer {
        let mut socket = self.begin(line, stated_length);
        socket.write_all(body).unwrap();
        if body.len() < stated_length {
            socket.shutdown(Shutdown::Write).unwrap();
        }
        Answer::read(socket)
    }

    #[track_caller]
    fn status_when(&self, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        wait_for(what, || Some(self.ok("GET /api/status")).filter(&holds))
    }
}

/// Gives a link from `capstan console`.
fn start(shape: Shape) -> (Cluster, String) {
    let cluster = Cluster::start(Shape { gateway_options: "--console 127.0.0.1:0", ..shape });
    let [line] = &cluster.gateways[0].printed[..] else { panic!("{:?}", cluster.gateways[0].printed) };
    assert!(!line.contains("ticket"), "{line}");
    let link = cluster.capstan("console --url").arg(line.strip_prefix("console ").unwrap()).ok();
    (cluster, link.trim().to_owned())
}

fn disks(status: &Value) -> impl Iterator<Item = &Value> {
    items(&status["cluster"]["nodes"]).iter().flat_map(|node| items(&node["disks"]))
}

#[test]
fn only_its_own_page_with_a_whole_session_is_answered() {
    let (mut cluster, link) = start(Shape { nodes: 0, ..Shape::SMALL });
    let (page, url) = (Page::sign_in(&link), link.split_once("/#").unwrap().0);
    assert_eq!(page.ok("GET /api/status")["health"]["headline"], "The cluster has no disks yet");

    let calls = [
        "GET /api/status",
        "GET /api/buckets",
        "POST /api/rebalance?paused=true",
        "PUT /api/object?bucket=media&key=a",
    ];
    for (expected, stranger) in [
        (401, Page::at(&link)),
        // The cookie alone is what a server on another port of this host is sent.
        (401, page.with("Capstan-Session", "")),
        (401, page.with("Cookie", "")),
        (403, page.with("Host", "rebound.example").with("Origin", "http://rebound.example")),
        (403, page.with("Origin", &cluster.gateways[0].address)),
        (403, page.with("Origin", "null")),
        (403, page.with("Sec-Fetch-Site", "same-site")),
    ] {
        for call in calls {
            let answer = stranger.call(call);
            assert_eq!(answer.status, expected, "{call} with {:?}", stranger.headers);
            assert!(!answer.head.contains("access-control"), "{}", answer.head);
        }
    }
    assert_eq!(page.with("Origin", "").call(calls[2]).status, 403);
    assert_eq!(page.with("Host", "rebound.example").call("GET /").status, 403);
    assert_eq!(cluster.status()["maintenance"]["paused"], false);
    let front = Page::at(&link).call("GET /");
    assert!(front.status == 200 && front.head.contains("default-src 'none'; script-src 'self';"), "{}", front.head);
    assert_eq!(page.with("Padding", &"x".repeat(40_000)).call("GET /").status, 431);

    let (now, minute) = (SystemTime::now(), Duration::from_secs(60));
    for (secret, expires, complaint) in [
        (cluster.file().secret, now - minute, "expired"),
        (ClusterFile::generate(Vec::new()).secret, now + minute, "another cluster"),
    ] {
        let answer = Page::present(&console_link(url, &secret, expires).unwrap());
        assert!(answer.status == 401 && !answer.head.contains("set-cookie"), "{}", answer.head);
        assert!(answer.json["error"].as_str().unwrap().contains(complaint), "{}", answer.json);
    }
    cluster.capstan("console --expires 25h").fails(2, "24h");
    cluster.capstan("console --url http://localhost/console").fails(2, "no path");

    // One can sign in, and see the last that was known, with no leader.
    cluster.coordinators[0].kill();
    let later = Page::sign_in(&link);
    let status = later.status_when("the leader is missed", |status| status["is_live"] == false);
    assert_eq!((&status["health"]["level"], &status["cluster"]["buckets"]), (&json!("critical"), &json!(1)));
    page.ok("DELETE /api/session");
    assert_eq!(page.call("GET /api/status").status, 401);
    assert!(!cluster.gateways[0].process().stderr().contains(link.rsplit('.').next().unwrap()));
}

#[test]
fn slow_uploads_make_way_for_another() {
    let (cluster, link) = start(Shape::SMALL);
    let page = Page::sign_in(&link);
    let _slow = [1, 2, 3, 4].map(|number| {
        let line = format!("PUT /api/object?bucket=media&key=slow{number}");
        let mut socket = page.with("Expect", "100-continue").begin(&line, 1 << 30);
        socket.read_exact(&mut [0; 25]).unwrap();
        socket.write_all(b"x").unwrap();
        socket
    });
    assert_eq!(page.send("PUT /api/object?bucket=media&key=quick", b"data", 4).status, 200);
    assert_eq!(cluster.capstan("get media/quick -").ok(), "data");
}

#[test]
fn a_name_from_a_mac_is_searched_for_as_it_is_typed_and_not_replaced() {
    let (cluster, link) = start(Shape::SMALL);
    let (page, data) = (Page::sign_in(&link), cluster.store("Ame\u{301}lie", Data::new(10), ""));
    assert_eq!(page.ok("GET /api/search?bucket=media&words=am%C3%A9lie")["objects"][0]["key"], "Ame\u{301}lie");
    assert_eq!(page.send("PUT /api/object?bucket=media&key=Am%C3%A9lie", b"twin", 4).status, 200);
    cluster.expect("Ame\u{301}lie", &data);
}

#[test]
fn the_library_is_stored_in_listed_searched_and_linked_to() {
    let (mut cluster, link) = start(Shape::SMALL);
    let page = Page::sign_in(&link);
    page.ok("POST /api/buckets?bucket=own");
    let put = "PUT /api/object?bucket=own&key=pages%2F%3Cb%3E.html";
    assert_ne!(page.send(put, b"<p>", 9).status, 200, "the body was cut short");
    assert_eq!(page.send(put, b"<p>old", 6).json["content_type"], "text/html");
    assert_eq!(page.send(put, b"<p>new", 6).status, 409);
    assert_eq!(page.send(&format!("{put}&replace=true"), b"<p>new", 6).status, 200);

    // An object that appears during an upload is not replaced unasked.
    let (mut slow, mut go_on) =
        (page.with("Expect", "100-continue").begin("PUT /api/object?bucket=media&key=a", 1), [0; 25]);
    slow.read_exact(&mut go_on).unwrap();
    let first = cluster.store("a", Data::new(10), "");
    slow.write_all(b"x").unwrap();
    assert_eq!(Answer::read(slow).status, 409);
    cluster.expect("a", &first);

    let signed = page.ok("POST /api/link?bucket=own&key=pages%2F%3Cb%3E.html&seconds=600");
    let (signed, gateway) = (signed["url"].as_str().unwrap(), &cluster.gateways[0].address);
    assert_eq!(http::get(signed, &[]).bytes(), b"<p>new");
    assert_eq!(page.call(&format!("GET {}", signed.strip_prefix(gateway).unwrap())).status, 404);

    let (client, keys) = (cluster.client(), (0..230).map(|number| format!("Clips/Take {number:03}")));
    let store = async |key: String| drop(client.put("own", &key, &b""[..], PutOptions::new()).await.unwrap());
    cluster.block_on(stream::iter(keys).for_each_concurrent(32, store));
    assert_eq!(page.ok("GET /api/folder?bucket=own")["folders"], json!(["Clips/", "pages/"]));
    for call in ["GET /api/folder?bucket=own&prefix=Clips/", "GET /api/search?bucket=own&words=take+clips"] {
        let first = page.ok(call);
        let rest = page.ok(&format!("{call}&after={}", first["next"].as_str().unwrap().replace(' ', "+")));
        assert_eq!([&first, &rest].map(|page| items(&page["objects"]).len()), [200, 30]);
        assert_eq!((&rest["objects"][0]["key"], &rest["next"]), (&json!("Clips/Take 200"), &Value::Null));
    }
    assert_eq!(items(&page.ok("GET /api/search?bucket=own&words=TAKE+229")["objects"]).len(), 1);
    assert_eq!(page.call("GET /api/folder?bucket=absent").status, 404);

    // An upload outlives the order to stop.
    let mut last = page.with("Expect", "100-continue").begin("PUT /api/object?bucket=media&key=last", 1);
    last.read_exact(&mut go_on).unwrap();
    cluster.gateways[0].process().signal(rustix::process::Signal::TERM);
    wait_for("the port is closed", || TcpStream::connect(&page.address).err());
    last.write_all(b"x").unwrap();
    assert_eq!(Answer::read(last).status, 200);
    cluster.gateways[0].ended().ok();
}

#[test]
fn it_shows_a_stream_and_its_blocks_and_drains_and_pauses() {
    let (cluster, link) = start(Shape { nodes: 3, ..Shape::SMALL });
    let page = Page::sign_in(&link);
    // The first balancing must not move a block between the two looks.
    cluster.capstan("wait").ok();
    cluster.store("film", Data::new(16 * MIB), "--bitrate 8Mbps --block-size 64KiB");
    let picture = page.ok("GET /api/blocks?bucket=media&key=film");
    assert_eq!((number(&picture["blocks"]), number(&picture["blocks_per_column"])), (256, 2));
    for disk in items(&cluster.capstan("stat media/film").json()["disks"]) {
        let row = items(&picture["rows"]).iter().find(|row| row["disks"][0] == disk["id"]).unwrap();
        assert_eq!(items(&row["cells"]).iter().map(number).sum::<u64>(), number(&disk["blocks"]));
    }

    assert!(disks(&page.ok("GET /api/status")).all(|disk| disk["slack_ms"].is_null()));
    let mut viewer = http::get(&cluster.url("film"), &[]);
    viewer.read_exact(&mut vec![0; 6 * MIB as usize]).unwrap();
    page.status_when("the stream shows", |status| {
        let has_read =
            items(&status["history"]).iter().any(|point| point[1]["read_bytes_per_second"].as_u64() > Some(0));
        status["cluster"]["streams"]["active"] == 1 && has_read && disks(status).any(|disk| disk["slack_ms"].is_i64())
    });

    page.ok("POST /api/rebalance?paused=true");
    assert_eq!(cluster.status()["maintenance"]["paused"], true);
    let roles = || disks(&page.ok("GET /api/status")).filter(|disk| disk["role"] == "active").count();
    page.ok("POST /api/drain?disk=1");
    wait_for("the drain shows", || (roles() == 2).then_some(()));
    assert_eq!(page.call("POST /api/drain?disk=2").status, 409, "one disk cannot keep two copies");
    page.ok("POST /api/drain?disk=1&cancel=true");
    wait_for("the drain is undone", || (roles() == 3).then_some(()));
}

#[test]
fn dev_prints_a_link_to_the_next_port_or_to_another_if_that_is_taken() {
    let sandbox = Sandbox::new();
    // Below the ports that the kernel hands out, so that no other test takes them meanwhile.
    let bind = |port: u16| TcpListener::bind(("127.0.0.1", port)).ok();
    let (port, next) = wait_for("two ports are free", || {
        let port = rand::random_range(20_000..30_000);
        bind(port).and(bind(port + 1)).map(|next| (port, next))
    });
    let console_port = || {
        let mut dev = Server::start(&sandbox, &format!("dev --nodes 1 --disks 1 --port {port}"));
        let page = Page::sign_in(dev.printed[0].strip_prefix("console ").unwrap());
        assert_eq!(page.ok("GET /api/buckets"), json!([{ "name": "media", "is_public": true, "has_trash": false }]));
        dev.stop();
        page.address.rsplit(':').next().unwrap().parse::<u16>().unwrap()
    };
    assert_ne!(console_port(), port + 1);
    drop(next);
    assert_eq!(console_port(), port + 1);
}

#[test]
fn a_rotation_under_dev_ends_sessions_and_tickets() {
    let sandbox = Sandbox::new();
    let film = sandbox.write("film", Data::new(MIB));
    let mut dev = Server::start(&sandbox, "dev film --port 0 --nodes 2 --disks 1");
    let old_link = dev.printed[1].strip_prefix("console ").unwrap().to_owned();
    let page = Page::sign_in(&old_link);
    // With a copy, so that it is `dev` that brings its own file up to date.
    for copy in ["old.toml", "used.toml"] {
        std::fs::copy(sandbox.path("data/capstan/dev/cluster.toml"), sandbox.path(copy)).unwrap();
    }
    sandbox.capstan("secret rotate --cluster used.toml").ok();
    assert_eq!((page.call("GET /api/status").status, Page::present(&old_link).status), (401, 401));
    Page::sign_in(sandbox.capstan("console --url").arg(&page.address).ok().trim()).ok("GET /api/status");
    for _ in 0..2 {
        sandbox.capstan("ls --cluster old.toml").fails(1, "rotated");
        sandbox.capstan("put film media/again").ok();
        film.expect_all(http::get(&dev.printed[0], &[]));
        dev.kill();
        dev.restart();
    }
}
