//! What keys, links and strangers may see.

use std::time::{Duration, Instant, SystemTime};

use capstan_gateway::{folder_link, object_link};
use s3s::crypto::{Checksum, Md5};

use super::{HOUR, basic, vault};
use crate::cluster::TIMEOUT;

/// The header that answers a challenge, as Windows writes it.
pub(super) fn digest(user: &str, password: &str, nonce: &str, (method, path): (&str, &str)) -> String {
    let md5 = |text: String| hex_simd::encode_to_string(Md5::checksum(text.as_bytes()), hex_simd::AsciiCase::Lower);
    let (own, action) = (md5(format!("{user}:capstan:{password}")), md5(format!("{method}:{path}")));
    let response = md5(format!("{own}:{nonce}:00000001:abc:auth:{action}"));
    format!(
        "Authorization: Digest username=\"{user}\",realm=\"capstan\",nonce=\"{nonce}\",uri=\"{path}\",cnonce=\"abc\",\
         nc=00000001,algorithm=MD5,response=\"{response}\",qop=\"auth\""
    )
}

pub(super) fn nonce_in(challenge: &str) -> &str {
    challenge.strip_prefix("Digest ").unwrap().split("nonce=\"").nth(1).unwrap().split('"').next().unwrap()
}

#[tokio::test]
async fn a_key_reads_only_its_buckets_and_only_until_it_is_removed() {
    let cluster = vault(&["a"]).await;
    let ((key, own), (_, other)) = (cluster.key_for("vault").await, cluster.key_for("media").await);
    assert_eq!(cluster.names("/_dav/", &[&own]).await, ["vault"]);
    assert_eq!(cluster.names("/_dav/vault", &[&own]).await, ["a"]);
    assert_eq!(cluster.get("/_dav/vault/a", &[&own]).await.body().await, b"a");
    let (wrong, unknown) = (basic(&key.access_key, &key.secret_key[1..]), basic("nobody", &key.secret_key));
    for path in ["/_dav/vault/", "/_dav/vault/a", "/_dav/vault/missing"] {
        for (headers, status) in [(&[][..], 401), (&[&*wrong], 401), (&[&unknown], 401), (&[&other], 403)] {
            assert_eq!([cluster.stat(path, headers).await, cluster.get(path, headers).await.status], [status; 2]);
        }
    }

    cluster.client.admin().delete_key("vault").await.unwrap();
    let began = Instant::now();
    while cluster.get("/_dav/vault/a", &[&own]).await.status != 401 {
        assert!(began.elapsed() < TIMEOUT, "a removed key went on working");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    assert_eq!(cluster.stat("/_dav/vault/", &[&own]).await, 401);
}

#[tokio::test]
async fn a_digest_opens_one_path_at_any_gateway_until_its_nonce_is_stale() {
    let mut cluster = vault(&["a", "b"]).await;
    let ((key, _), path) = (cluster.key_for("vault").await, "/_dav/vault/a");
    let challenged = cluster.get(path, &[]).await;
    assert_eq!(challenged.headers.get_all("www-authenticate").iter().nth(1).unwrap(), "Basic realm=\"capstan\"");
    let nonce = nonce_in(challenged.header("www-authenticate"));
    let sign = |password, nonce| digest(&key.access_key, password, nonce, ("GET", path));
    let _other;
    (_other, cluster.address) = cluster.add_gateway(|_| {}).await;

    let signed = sign(&key.secret_key, nonce);
    let mut reply = cluster.get(path, &[&signed, "Origin: http://elsewhere.example"]).await;
    assert!(reply.body().await == b"a" && !reply.headers.contains_key("access-control-allow-origin"));
    assert_eq!([cluster.get("/_dav/vault/b", &[&signed]).await.status, cluster.stat(path, &[&signed]).await], [401; 2]);
    for (header, is_stale) in [(sign("wrong", nonce), false), (sign(&key.secret_key, "0000000000000001ff"), true)] {
        let refused = cluster.get(path, &[&header]).await;
        assert_eq!((refused.status, refused.header("www-authenticate").contains("stale=true")), (401, is_stale));
    }
}

#[tokio::test]
async fn a_link_shows_nothing_outside_its_folder_and_ends_when_it_expires_or_is_revoked() {
    let cluster = vault(&["tv/show", "tv/show/1", "tv/show/extras/2", "tv/show2/3", "tv/shot/4", "top"]).await;
    let link = cluster.share("vault", "tv/show/");
    let (bare, bucket) = (link.trim_end_matches('/'), link.replace("tv/show/", ""));
    for path in [&link, bare] {
        assert_eq!(cluster.names(path, &[&basic("guest", "")]).await, ["1", "extras"]);
    }
    assert_eq!(cluster.get(&format!("{link}extras/2"), &[]).await.body().await, b"tv/show/extras/2");
    assert_eq!(cluster.get(bare, &[]).await.status, 403, "an object with the folder's name lies outside it");
    for outside in ["", "tv", "tv/", "top", "tv/show2/", "tv/show2/3", "tv/shot", "tv/shot/4"] {
        let path = format!("{bucket}{outside}");
        assert_eq!(cluster.propfind(&path, &["Depth: 1"], "").await.status, 403, "{outside}");
        assert_eq!(cluster.get(&path, &[]).await.status, 403, "{outside}");
    }
    for upwards in ["../", "%2E%2E/show2/3", "..%2F..%2Ftop"] {
        assert_eq!(cluster.stat(&format!("{link}{upwards}"), &[]).await, 404, "{upwards}");
    }
    assert_eq!(cluster.names(&cluster.share("vault", "not/yet/"), &[]).await, [""; 0]);

    let (secret, now) = (&cluster.file.secret, SystemTime::now());
    let one = object_link("/_share", secret, "vault", "tv/show", now + HOUR);
    assert_eq!(cluster.list(&one, &[]).await[0]["getcontentlength"], "7");
    assert_eq!(cluster.stat(&object_link("/_share", secret, "vault", "tv/show/", now + HOUR), &[]).await, 404);
    let expired = folder_link("/_share", secret, "vault", "tv/show/", "", now - HOUR);
    cluster.client.admin().revoke_link(&link).await.unwrap();
    for (link, reason) in [(expired, "expired"), (link, "revoked")] {
        let (listing, file) = (cluster.propfind(&link, &["Depth: 1"], "").await, cluster.get(&(link + "1"), &[]).await);
        for mut reply in [listing, file] {
            assert!(reply.status == 403 && String::from_utf8(reply.body().await).unwrap().contains(reason));
        }
    }
}

#[tokio::test]
async fn strangers_read_a_public_object_but_list_nothing() {
    let cluster = vault(&[]).await;
    cluster.put("show/a", b"open").await;
    assert_eq!(cluster.get("/_dav/media/show/a", &[]).await.body().await, b"open");
    assert_eq!(cluster.stat("/_dav/media/show/a", &[]).await, 207);
    for path in ["/_dav", "/_dav/media", "/_dav/media/show", "/_dav/media/show/", "/_dav/media/missing"] {
        assert_eq!(cluster.stat(path, &[]).await, 401, "{path}");
    }
}

#[tokio::test]
async fn nothing_can_be_changed_even_by_the_administrator() {
    let cluster = vault(&["a"]).await;
    let secret = format!("Authorization: Bearer {}", cluster.file.secret.root().unwrap());
    let headers = [&secret, "Destination: /_dav/vault/b"];
    for method in ["PUT", "DELETE", "MKCOL", "COPY", "MOVE", "PROPPATCH", "LOCK", "UNLOCK", "POST"] {
        let mut reply = cluster.request(method, "/_dav/vault/a", &headers).await;
        assert_eq!(reply.status, if method.ends_with("LOCK") || method == "POST" { 405 } else { 403 }, "{method}");
        assert!(String::from_utf8(reply.body().await).unwrap().contains("read-only"));
    }
    assert_eq!(cluster.names("/_dav/vault/", &[&secret]).await, ["a"]);
    assert_eq!(cluster.get("/_dav/vault/a", &[&secret]).await.body().await, b"a");
}
