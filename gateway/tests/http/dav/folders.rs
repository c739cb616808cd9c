//! What a PROPFIND says, and the requests with which Finder and Windows connect.

use std::time::{Duration, UNIX_EPOCH};

use capstan_client::PutOptions;
use futures::{StreamExt, stream};

use super::{
    access::{digest, nonce_in},
    resources, vault,
};

fn asking_for(properties: &str) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<D:propfind xmlns:D=\"DAV:\">\n<D:prop>\n{properties}\n</D:prop>\n</D:propfind>\n"
    )
}

#[tokio::test]
async fn any_name_stays_text_and_its_href_leads_to_it() {
    let names = [" a b ", "%2F 50%", "]]><D:href>&amp;\"'", "a#b?c+d;e", "a\\b", "映画 🎬.mp4", "\u{FFFF}"];
    let keys = names.map(|name| format!("x&y/{name}"));
    let pathless = ["x&y//hidden", "x&y/..", "x&y/./hidden"];
    let cluster = vault(&[&keys.each_ref().map(String::as_str)[..], &pathless].concat()).await;
    let (_, key) = cluster.key_for("vault").await;
    let listed = cluster.list("/_dav/vault/x&y", &[&key]).await;
    assert_eq!((&*listed[0]["href"], listed.len()), ("/_dav/vault/x&y/", names.len() + 1));
    for (member, name) in listed[1..].iter().zip(names) {
        assert_eq!(member["displayname"], name.replace('\u{FFFF}', "\u{FFFD}"));
        assert_eq!(cluster.get(&member["href"], &[&key]).await.body().await, format!("x&y/{name}").as_bytes());
    }
}

#[tokio::test]
async fn files_keep_their_times_and_empty_folders_and_other_spellings_are_found() {
    let cluster = vault(&["empty/", "caf\u{E9}/men\u{FA}"]).await;
    let options = PutOptions::new().file_modified(UNIX_EPOCH + Duration::from_secs(784_111_777));
    let stored = cluster.client.put("vault", "film.mkv", &b"bytes"[..], options).await.unwrap();
    let link = cluster.share("vault", "");
    let [_, cafe, empty, film] = &cluster.list(&link, &[]).await[..] else { panic!("the bucket has three members") };
    assert!(cafe.contains_key("collection") && !film.contains_key("collection"));
    let stated = ["getlastmodified", "getcontentlength", "getcontenttype", "getetag"].map(|name| &*film[name]);
    let etag = format!("\"{}\"", stored.etag);
    assert_eq!(stated, ["Sun, 06 Nov 1994 08:49:37 GMT", "5", &stored.content_type, &etag]);
    assert_eq!(cluster.get(&film["href"], &[&format!("If-None-Match: {etag}")]).await.status, 304);
    assert_eq!(cluster.list(&empty["href"], &[]).await.len(), 1);

    let from_a_mac = cluster.list(&format!("{link}cafe%CC%81"), &[]).await;
    assert_eq!(cluster.get(&from_a_mac[1]["href"], &[]).await.status, 200);
    for missing in ["caf", "film.mkv/", "film.mkv/a", "%FF", &"k".repeat(1024), &"k".repeat(1025)] {
        assert_eq!(cluster.stat(&format!("{link}{missing}"), &[]).await, 404, "{missing}");
    }
}

#[tokio::test]
async fn a_folder_of_several_pages_is_streamed_whole_and_other_requests_are_bounded() {
    let cluster = vault(&[]).await;
    let names: Vec<_> = (0..1040).map(|number| format!("{number:04}")).collect();
    stream::iter(&names).for_each_concurrent(64, |name| cluster.put(name, b"")).await;
    let link = cluster.share("media", "");
    assert_eq!(cluster.propfind(&link, &["Depth: 1"], "").await.header("transfer-encoding"), "chunked");
    assert_eq!(cluster.names(&link, &[]).await, names);

    for depth in [&["Depth: infinity"][..], &[]] {
        let mut reply = cluster.propfind(&link, depth, "").await;
        assert!(
            reply.status == 403 && String::from_utf8(reply.body().await).unwrap().contains("propfind-finite-depth")
        );
    }
    assert_eq!(cluster.propfind(&format!("{link}0001"), &[], "").await.status, 207);
    assert_eq!(cluster.propfind(&link, &["Depth: 2"], "").await.status, 400);
    assert_eq!(cluster.propfind(&link, &["Depth: 1"], "<propfind>").await.status, 400);
    assert_eq!(cluster.propfind(&link, &["Depth: 1"], &" ".repeat(17_000)).await.status, 413);
}

#[tokio::test]
async fn finders_requests_mount_a_read_only_volume() {
    let cluster = vault(&["film.mp4"]).await;
    let (root, agent) = ("/_dav/vault/", "User-Agent: WebDAVFS/3.0.0 (03008000) Darwin/21.1.0 (x86_64)");
    let options = cluster.request("OPTIONS", root, &[agent]).await;
    assert_eq!((options.status, options.header("dav")), (200, "1"));
    let stat = asking_for("<D:getlastmodified/>\n<D:getcontentlength/>\n<D:creationdate/>\n<D:resourcetype/>");
    assert_eq!(cluster.propfind(root, &[agent, "Depth: 0"], &stat).await.status, 401);
    let (_, key) = cluster.key_for("vault").await;
    let headers = [agent, &key, "Content-Type: text/xml", "Depth: 0"];
    let own = resources(cluster.propfind(root, &headers, &stat).await).await;
    let found: Vec<_> = own[0].keys().collect();
    assert_eq!(found, ["collection", "creationdate", "getlastmodified", "href", "resourcetype"]);
    let quota = asking_for("<D:quota-available-bytes/>\n<D:quota-used-bytes/>\n<D:quota/>\n<D:quotaused/>");
    assert_eq!(resources(cluster.propfind(root, &headers, &quota).await).await[0].len(), 1);
    for litter in ["._.", ".Spotlight-V100", ".metadata_never_index", ".DS_Store", "._film.mp4", "Icon%0D"] {
        assert_eq!(cluster.propfind(&format!("{root}{litter}"), &headers, &stat).await.status, 404, "{litter}");
    }
    let members = asking_for(
        "<D:getcontentlength/>\n<A:appledoubleheader xmlns:A=\"http://www.apple.com/webdav_fs/props/\"/>\n<D:resourcetype/>",
    );
    let listed = resources(cluster.propfind(root, &[agent, &key, "Depth: 1"], &members).await).await;
    assert_eq!((&*listed[1]["getcontentlength"], listed[1].contains_key("appledoubleheader")), ("8", false));
    assert_eq!(cluster.get(&listed[1]["href"], &[agent, &key, "Range: bytes=5-7"]).await.body().await, b"mp4");
}

#[tokio::test]
async fn windows_requests_reach_a_link_with_no_password_and_a_bucket_with_one() {
    let cluster = vault(&["tv/show/1"]).await;
    let windows = ["User-Agent: Microsoft-WebDAV-MiniRedir/10.0.22000", "translate: f"];
    let link = cluster.share("vault", "tv/show/");
    // It names every folder on the way, with no last slash.
    for path in link.match_indices('/').map(|(at, _)| &link[..at.max(1)]) {
        let options = cluster.request("OPTIONS", path, &windows).await;
        assert_eq!((options.status, options.header("dav"), options.header("ms-author-via")), (200, "1", "DAV"));
        let found = resources(cluster.propfind(path, &[windows[0], "Depth: 0"], "").await).await;
        assert!(found.len() == 1 && found[0].contains_key("collection"), "{path}");
    }
    assert_eq!(cluster.stat(&format!("{link}desktop.ini"), &windows).await, 404);
    assert_eq!(cluster.names("/", &windows).await, ["_dav"]);

    let (key, _) = cluster.key_for("vault").await;
    for path in ["/_dav", "/_dav/vault", "/_dav/vault/tv"] {
        let challenged = cluster.propfind(path, &[windows[0], "Depth: 0"], "").await;
        let (user, nonce) = (format!("PC\\{}", key.access_key), nonce_in(challenged.header("www-authenticate")));
        let signed = digest(&user, &key.secret_key, nonce, ("PROPFIND", path));
        assert_eq!(cluster.names(path, &[windows[0], &signed]).await.len(), 1);
    }
}
