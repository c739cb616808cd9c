//! Names, ranges, headers and access.

use std::{fs, os::unix::fs::FileExt, time::UNIX_EPOCH};

use capstan_client::{Access, PutOptions};
use capstan_gateway::{object_link, object_url};

use crate::{
    cluster::{Cluster, FILM, FILM_PATH, MIB},
    wire,
};

#[tokio::test]
async fn ranges_are_exact_at_the_ends_and_on_block_edges() {
    let cluster = Cluster::start(None).await;
    cluster.put_film(&FILM).await;
    let (size, block) = (FILM.len(), 4 * MIB);
    let mut connection = wire::connect(cluster.address).await;
    for (asked, expected) in [
        ("0-1".to_owned(), 0..2),
        ("0-".to_owned(), 0..size),
        ("-500".to_owned(), size - 500..size),
        (format!("{}-{}", size - 3, size + 100), size - 3..size),
        (format!("{0}-{0}", block - 1), block - 1..block),
        (format!("{}-{block}", block - 1), block - 1..block + 1),
        (format!("{block}-{}", 2 * block - 1), block..2 * block),
        (format!("{}-{}", block - 1, 2 * block), block - 1..2 * block + 1),
    ] {
        let mut reply = wire::send(connection, "GET", FILM_PATH, &[&format!("Range: bytes={asked}")]).await;
        assert_eq!(reply.status, 206, "{asked}");
        assert_eq!(reply.header("content-range"), format!("bytes {}-{}/{size}", expected.start, expected.end - 1));
        assert!(reply.body().await == FILM[expected], "{asked}");
        connection = reply.connection;
    }
    let past = cluster.get(FILM_PATH, &[&format!("Range: bytes={size}-")]).await;
    assert_eq!((past.status, past.header("content-range")), (416, &*format!("bytes */{size}")));

    cluster.put("empty", b"").await;
    let whole = cluster.get("/media/empty", &[]).await;
    assert_eq!((whole.status, whole.header("content-length")), (200, "0"));
    let part = cluster.get("/media/empty", &["Range: bytes=0-"]).await;
    assert_eq!((part.status, part.header("content-range")), (416, "bytes */0"));
}

#[tokio::test]
async fn awkward_names_come_back_as_they_are() {
    let cluster = Cluster::start(None).await;
    let long = "é".repeat(512);
    let keys = ["50%.mp4", "a#b", "a+b", "a b", "a?b", "a&b", "映画.mp4", "../x", "x", "..", "<b>x", &long];
    for key in keys {
        cluster.put(key, key.as_bytes()).await;
    }
    for key in keys {
        let mut reply = cluster.get(&object_url("", "media", key), &[]).await;
        assert_eq!((reply.status, reply.body().await), (200, key.into()), "{key}");
    }
}

#[tokio::test]
async fn head_agrees_with_get_and_browsers_get_what_they_need() {
    let cluster = Cluster::start(None).await;
    for (key, content_type) in [
        ("a.mp4", "video/mp4"),
        ("a.MKV", "video/x-matroska"),
        ("a.m3u8", "application/vnd.apple.mpegurl"),
        ("a.ts", "video/mp2t"),
        ("a.html", "text/html"),
        ("a.svg", "image/svg+xml"),
    ] {
        cluster.put(key, b"some bytes").await;
        let path = format!("/media/{key}");
        let mut head = cluster.request("HEAD", &path, &[]).await;
        let mut get = wire::send(head.connection, "GET", &path, &[]).await;
        for headers in [&mut head.headers, &mut get.headers] {
            headers.remove("date").unwrap();
            headers.remove("x-amz-request-id").unwrap();
        }
        assert_eq!((head.status, &head.headers), (get.status, &get.headers));
        assert_eq!((get.header("content-type"), get.header("x-content-type-options")), (content_type, "nosniff"));
        assert_eq!(get.headers.contains_key("content-security-policy"), !content_type.starts_with("video/"));
    }
    cluster.client.put("media", "b.mp4", &b"x"[..], PutOptions::new().content_type("text/x-mine; v=1")).await.unwrap();
    let given = cluster.get("/media/b.mp4", &["Origin: http://elsewhere"]).await;
    assert_eq!(
        (given.header("content-type"), given.header("access-control-allow-origin")),
        ("text/x-mine; v=1", "http://elsewhere")
    );
    assert_eq!(given.header("access-control-allow-credentials"), "true", "a page may send its cookies");
    assert_eq!(cluster.get("/media/b.mp4", &[]).await.header("access-control-allow-origin"), "*");
    assert!(given.header("access-control-expose-headers").contains("Content-Range"));
    let asks = ["Origin: http://a", "Access-Control-Request-Method: GET", "Access-Control-Request-Headers: range"];
    assert_eq!(cluster.request("OPTIONS", "/media/b.mp4", &asks[1..]).await.status, 400);
    let preflight = cluster.request("OPTIONS", "/media/b.mp4", &asks).await;
    assert_eq!(preflight.status, 204);
    assert!(preflight.header("access-control-allow-headers").contains(" Range,"));
}

#[tokio::test]
async fn validators_follow_the_version() {
    let cluster = Cluster::start(None).await;
    cluster.put("a", b"first").await;
    let etag = cluster.get("/media/a", &[]).await.header("etag").to_owned();
    let answers = async || {
        let mut statuses = Vec::new();
        for name in ["If-None-Match", "If-Match", "If-Range"] {
            statuses.push(cluster.get("/media/a", &[&format!("{name}: {etag}"), "Range: bytes=1-"]).await.status);
        }
        statuses
    };
    assert_eq!(answers().await, [304, 206, 206]);
    cluster.put("a", b"other").await;
    assert_eq!(answers().await, [206, 412, 200]);
}

#[tokio::test]
async fn a_private_bucket_shows_strangers_nothing() {
    let cluster = Cluster::start(None).await;
    cluster.client.create_bucket("vault", Access::Private).await.unwrap();
    cluster.client.put("vault", "here", &b"secret"[..], PutOptions::new()).await.unwrap();
    let mut answers = Vec::new();
    for path in ["/vault/here", "/vault/absent"] {
        for header in ["Accept: */*", "Authorization: Bearer wrong", "If-None-Match: *", "Range: bytes=99-"] {
            let mut reply = cluster.get(path, &[header]).await;
            reply.headers.remove("date");
            reply.headers.remove("x-amz-request-id");
            answers.push((reply.status, reply.body().await, reply.headers));
        }
    }
    assert!(answers.iter().all(|answer| answer.0 == 401 && *answer == answers[0]), "{answers:?}");

    let credentials = format!("Authorization: Bearer {}", cluster.file.secret.root().unwrap());
    let mut reply = cluster.get("/vault/here", &[&credentials]).await;
    assert_eq!(reply.body().await, b"secret");
    assert!(reply.header("cache-control").contains("private"));
    assert_eq!(cluster.get("/vault/absent", &[&credentials]).await.status, 404);

    let expired = object_link("", &cluster.file.secret, "vault", "here", UNIX_EPOCH);
    assert_eq!(cluster.get(&expired, &["Authorization: Bearer wrong"]).await.status, 403);
    assert_eq!(cluster.get(&expired, &[&credentials]).await.body().await, b"secret");
}

#[tokio::test]
async fn mistakes_get_a_status_and_a_line() {
    let cluster = Cluster::start(None).await;
    for (method, target, status, complaint) in [
        ("GET", "/", 404, "/BUCKET/KEY"),
        ("GET", "/absent/a", 404, "no such bucket"),
        ("GET", "/media/absent", 404, "no such object"),
        ("GET", "/media/a%0D%0Ab", 400, "control character"),
        ("GET", "/media/a?wait=30", 400, "30s"),
        ("DELETE", "/media/a", 403, "<Code>AccessDenied</Code>"),
        ("DELETE", "/media/a?annotation", 501, "<Code>NotImplemented</Code>"),
        ("PATCH", "/media/a", 405, "GET"),
    ] {
        let mut reply = cluster.request(method, target, &[]).await;
        let text = String::from_utf8(reply.body().await).unwrap();
        assert!(reply.status == status && text.contains(complaint) && text.lines().count() == 1, "{target}: {text}");
        assert_eq!(reply.headers.contains_key("allow"), status == 405);
    }
    assert_eq!(cluster.get("/media/a", &[&format!("X-Long: {}", "x".repeat(40_000))]).await.status, 431);
}

#[tokio::test]
async fn damage_never_looks_like_a_complete_response() {
    let cluster = Cluster::start(None).await;
    cluster.put_film(&FILM).await;
    // A block begins on a page of its file.
    let damaged_at = 8 * MIB;
    let mut hits = 0;
    for entry in walkdir::WalkDir::new(&cluster.disk).into_iter().flatten().filter(|entry| entry.file_type().is_file())
    {
        let file = fs::File::options().read(true).write(true).open(entry.path()).unwrap();
        let mut page = [0; 4096];
        for offset in (0..32 * MIB as u64).step_by(page.len()) {
            if file.read_exact_at(&mut page, offset).is_ok() && page == FILM[damaged_at..][..page.len()] {
                file.write_all_at(b"damage", offset).and_then(|()| file.sync_all()).unwrap();
                hits += 1;
            }
        }
    }
    assert_eq!(hits, 1);

    let bytes = cluster.watch("").await.body().await;
    assert!((MIB..=damaged_at).contains(&bytes.len()) && FILM.starts_with(&bytes), "{} bytes", bytes.len());
    assert_eq!(cluster.get(FILM_PATH, &[&format!("Range: bytes={damaged_at}-")]).await.status, 500);
}
