//! Uploads and deletions under write links, from a client that can be as abrupt as ffmpeg.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    time::{Duration, SystemTime},
};

use capstan_client::{Error, admin::LinkOptions};

use crate::harness::{Cluster, Data, MIB, Shape, TIMEOUT, http, items, wait_until};

const CHUNKED: &str = "Transfer-Encoding: chunked";

fn head(method: &str, url: &str, header: &str) -> Vec<u8> {
    let path = url.splitn(4, '/').nth(3).unwrap();
    format!("{method} /{path} HTTP/1.1\r\nHost: gateway\r\n{header}\r\n\r\n").into_bytes()
}

/// A connection on which requests are written a piece at a time.
struct Sender(BufReader<TcpStream>);

impl Sender {
    fn begin(method: &str, url: &str, header: &str) -> Self {
        let socket = TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(BufReader::new(socket)).send(&head(method, url, header))
    }

    fn send(mut self, bytes: &[u8]) -> Self {
        self.0.get_mut().write_all(bytes).unwrap();
        self
    }

    /// An empty chunk ends the body.
    fn chunk(self, bytes: &[u8]) -> Self {
        self.send(&[format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat())
    }

    /// Reads one answer, and asserts its status and a phrase in its text.
    #[track_caller]
    fn expect(mut self, status: u16, phrase: &str) -> Self {
        let head: Vec<_> = (&mut self.0).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        let mut text = String::new();
        if head.iter().any(|line| line.starts_with("Content-Type")) {
            self.0.read_line(&mut text).unwrap();
        }
        assert!(head[0].contains(&format!(" {status} ")) && text.contains(phrase), "{head:?} {text}");
        self
    }
}

fn put(url: &str, body: &[u8]) -> Sender {
    Sender::begin("PUT", url, &format!("Content-Length: {}", body.len())).send(body)
}

fn put_chunked(url: &str, body: &[u8]) -> Sender {
    Sender::begin("PUT", url, CHUNKED).chunk(body).chunk(b"")
}

fn delete(url: &str) -> Sender {
    Sender::begin("DELETE", url, CHUNKED).chunk(b"")
}

fn start() -> Cluster {
    Cluster::start(Shape { nodes: 1, ..Shape::SMALL })
}

fn link(cluster: &Cluster, options: &str) -> String {
    cluster.capstan("url media/in/ --write --expires 1h").args(options).ok().trim().to_owned()
}

fn keys(cluster: &Cluster) -> Vec<String> {
    let listing = cluster.capstan("ls media").json();
    items(&listing).iter().map(|object| object["key"].as_str().unwrap().to_owned()).collect()
}

fn content(cluster: &Cluster, key: &str) -> Vec<u8> {
    http::get(&cluster.url(key), &[]).bytes()
}

#[test]
fn a_link_changes_only_what_it_stored_in_its_own_folder_and_reads_nothing() {
    let cluster = start();
    let kept = cluster.store("in/kept", Data::new(100), "");
    let (own, other, any) = (link(&cluster, ""), link(&cluster, ""), link(&cluster, "--replace"));
    put(&format!("{own}a"), b"1").expect(201, "stored 1 bytes");
    put_chunked(&format!("{own}/a"), b"22").expect(200, "stored 2 bytes");
    put(&format!("{own}b"), b"1").expect(201, "");
    cluster.capstan("mv media/in/b media/in/moved").ok();
    for url in [format!("{own}kept"), format!("{own}moved"), format!("{other}a")] {
        put(&url, b"3").expect(403, "only what it has stored");
        delete(&url).expect(403, "only what it has stored");
    }
    // The name is free when this upload begins, and is taken before it ends.
    let late = Sender::begin("PUT", &format!("{own}late"), &format!("{CHUNKED}\r\nExpect: 100-continue"));
    let late = late.expect(100, "").chunk(b"4");
    cluster.store("in/late", kept.clone(), "");
    late.chunk(b"").expect(403, "only what it has stored");
    cluster.expect("in/kept", &kept);
    cluster.expect("in/late", &kept);
    assert_eq!(content(&cluster, "in/a"), b"22");

    let reads = cluster.capstan("url media/in/ --expires 1h").ok().trim().to_owned();
    put(&format!("{reads}new"), b"5").expect(405, "--write");
    delete(&format!("{reads}a")).expect(405, "--write");
    put(&own.replace("/in/", "/ex/new"), b"5").expect(403, "not for this object");
    put(&format!("{own}..%2Fnew"), b"5").expect(400, "`..`");
    put(&own, b"5").expect(400, "add the file's name");
    for (prefix, ending) in [("", "a"), ("/_page", ""), ("/_page", "a"), ("/_share", "a"), ("/_hls", "a/index.m3u8")] {
        let url = own.replace("/_link/", &format!("{prefix}/_link/")) + ending;
        assert_eq!(http::get(&url, &[]).status, 403, "{url}");
    }
    assert_eq!(http::request("PROPFIND", &own.replace("/_link/", "/_share/_link/"), &["Depth: 1"]).status, 403);

    delete(&format!("{own}a")).expect(204, "");
    delete(&format!("{own}a")).expect(404, "");
    put(&format!("{any}kept"), b"6").expect(200, "");
    delete(&format!("{any}moved")).expect(204, "");
    let open = Sender::begin("PUT", &format!("{own}open"), &format!("{CHUNKED}\r\nExpect: 100-continue"));
    let open = open.expect(100, "").chunk(b"7");
    cluster.capstan("url --revoke").arg(&own).ok();
    put(&format!("{own}new"), b"7").expect(403, "revoked");
    open.expect(403, "revoked");
    assert_eq!(keys(&cluster), ["in/kept", "in/late"]);
}

#[test]
fn a_bad_upload_is_refused_with_its_cause_and_stores_nothing() {
    let cluster = start();
    let (url, film) = (link(&cluster, "--max-size 5MiB") + "a.html", Data::new(5 * MIB));
    put_chunked(&url, &film.to_vec()).expect(201, "");
    let too_large = Data::new(5 * MIB + 1).to_vec();
    put(&url, &too_large).expect(413, "5242880 bytes");
    put_chunked(&url, &too_large).expect(413, "5242880 bytes");
    Sender::begin("PUT", &url, "Content-Length: 6000000\r\nExpect: 100-continue").expect(413, "");
    Sender::begin("PUT", &url, CHUNKED).chunk(b"").expect(400, "empty");
    put(&url, b"").expect(400, "empty");
    put(&format!("{url}?record=fast"), b"1").expect(400, "`record` takes a bit rate");
    Sender::begin("POST", &url, CHUNKED).expect(405, "-method PUT");
    Sender::begin("PUT", &url, "Content-Length: 1\r\nContent-Range: bytes 5-5/6").expect(400, "Content-Range");
    Sender::begin("PUT", &url, "Content-Length: 1\r\nIf-None-Match: *").expect(412, "");
    for cut in
        [Sender::begin("PUT", &url, CHUNKED).chunk(b"1"), Sender::begin("PUT", &url, "Content-Length: 2").send(b"1")]
    {
        cut.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        cut.expect(400, "ended early");
    }
    let served = http::get(&cluster.url("in/a.html"), &[]);
    assert_eq!(served.header("content-type"), "application/octet-stream");
    film.expect_all(served);
    put(&url.replace("a.html", "empty"), b"").expect(201, "");

    cluster.capstan("url media/in --write").fails(2, "needs a folder");
    cluster.capstan("url media/in/ --page --replace").fails(2, "--write");
    let admin = cluster.client().admin();
    let make = |key, options| cluster.block_on(admin.create_link(&cluster.gateways[0].address, "media", key, options));
    let expired = LinkOptions::until(SystemTime::now() - Duration::from_secs(2));
    put(&(make("in/", expired.write(true)).unwrap() + "b"), b"1").expect(403, "expired");
    assert!(matches!(make("in/b", expired.write(true)), Err(Error::Invalid(_))));
    assert!(matches!(make("in/", expired.max_size(1)), Err(Error::Invalid(_))));
    assert_eq!(keys(&cluster), ["in/a.html", "in/empty"]);
}

#[test]
fn a_playlist_waits_for_its_segments_and_never_goes_back() {
    let cluster = start();
    let link = link(&cluster, "");
    let (playlist, expecting) = (format!("{link}live.m3u8"), format!("{CHUNKED}\r\nExpect: 100-continue"));
    let [segment, feed, stale] = ["0.ts", "archive.ts", "live.m3u8"]
        .map(|name| Sender::begin("PUT", &format!("{link}{name}"), &expecting).expect(100, "").chunk(b"start"));
    let newer = put_chunked(&playlist, b"#EXTM3U\n#EXTINF:1,\n0.ts\n");
    // These later uploads take longer than the playlist would, had it not waited.
    for _ in 0..3 {
        put(&format!("{link}other"), &Data::new(MIB).to_vec()).expect(201, "");
        delete(&format!("{}other", self::link(&cluster, "--replace"))).expect(204, "");
    }
    assert_eq!(keys(&cluster), [""; 0]);
    segment.chunk(b"").expect(201, "");
    newer.expect(201, "");
    stale.chunk(b"").expect(409, "a later request");
    assert!(content(&cluster, "in/live.m3u8").ends_with(b"0.ts\n"));
    feed.chunk(b"").expect(201, "");
}

#[test]
fn requests_are_carried_out_after_their_sender_has_gone() {
    let cluster = start();
    let (link, segment) = (link(&cluster, ""), Data::new(MIB / 16));
    let url = |number: u32| format!("{link}{number}.ts");
    let persistent = format!("{CHUNKED}\r\nConnection: keep-alive");
    let first = Sender::begin("PUT", &url(10), &format!("{persistent}\r\nExpect: 100-continue")).expect(100, "");
    // The rest is one write, so that the gateway is never without input, however busy this machine is.
    let body = [format!("{:x}\r\n", segment.len()).as_bytes(), &segment.to_vec(), b"\r\n0\r\n\r\n"].concat();
    let rest = (11..30).flat_map(|number| [head("PUT", &url(number), &persistent), body.clone()]);
    drop(first.send(&[body.clone()].into_iter().chain(rest).collect::<Vec<_>>().concat()));
    // This overtakes the upload that it is meant to undo.
    drop(delete(&url(28)));
    (30..40).for_each(|number| drop(put_chunked(&url(number), &segment.to_vec())));
    let expected: Vec<_> = (10..40).filter(|&number| number != 28).map(|number| format!("in/{number}.ts")).collect();
    wait_until("all have been carried out", || keys(&cluster) == expected);
    cluster.expect("in/29.ts", &segment);
}
