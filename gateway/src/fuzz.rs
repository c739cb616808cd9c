//! Fuzz targets: see docs/design/testing.md.

use std::{
    net::Ipv4Addr,
    time::{Duration, SystemTime},
};

use capstan_fuzz::{run, run_text};
use capstan_proto::names;
use capstan_rpc::cluster_file::ClusterFile;
use http::{Request, request::Parts};

use crate::{
    conditions::Validators,
    cors::{self, Policy},
    host::Domain,
    link, proxies,
    query::Query,
    range::{self, Selection},
    url,
    viewings::Viewer,
};

/// A request's head from `METHOD URI` and lines of `NAME: VALUE`, if `hyper` could have passed it on.
pub(crate) fn head(bytes: &[u8]) -> Option<Parts> {
    let mut lines = bytes.split(|&byte| byte == b'\n');
    let (method, uri) = str::from_utf8(lines.next()?).ok()?.split_once(' ')?;
    let headers = lines.filter_map(|line| line.split_at_checked(line.iter().position(|&byte| byte == b':')?));
    let start = Request::builder().method(method).uri(uri);
    let request = headers.fold(start, |request, (name, value)| request.header(name, value[1..].trim_ascii()));
    Some(request.body(()).ok()?.into_parts().0)
}

#[test]
fn ranges() {
    run_text("ranges", &["bytes=0-1", "bytes=-500", "bytes=5-,7-9"], |text| {
        for size in [0, 1, 1000, u64::MAX] {
            if let Selection::Part(part) = range::select(text, size) {
                assert!(part.start < part.end && part.end <= size);
            }
        }
    });
}

#[test]
fn urls() {
    run_text("urls", &["/media/a%20b.mp4", "a/../b", "..", "class=bulk&wait=30s&viewer=a&key=b"], |text| {
        if let Ok((bucket, key)) = url::parse(text, Query::parse(Some(text)).ok().and_then(|it| it.key).as_deref()) {
            assert!(names::check_bucket(&bucket).is_ok() && names::check_key(&key).is_ok());
        }
        if names::check_key(text).is_ok() {
            let uri: http::Uri = url::object_url("http://a", "media", text).parse().unwrap();
            let key = Query::parse(uri.query()).unwrap().key;
            assert_eq!(url::parse(uri.path(), key.as_deref()).unwrap().1, text);
        }
    });
}

#[test]
fn links() {
    let (secret, now) = (ClusterFile::generate(Vec::new()).secret, SystemTime::now());
    let genuine = link::folder_link("", &secret, "media", "show/", "a", now + Duration::from_secs(1 << 20));
    run_text("links", &[genuine], |path| {
        let Some((token, rest)) = link::split(path) else { return };
        let Ok((bucket, key)) = url::parse(rest, None) else { return };
        if link::check(&secret, token, &bucket, &key, now).is_ok() {
            assert!(bucket == "media" && key.starts_with("show/"));
        }
    });
}

#[test]
fn request_heads() {
    let seeds = [
        "GET /a\nhost: media.localhost:1\ncookie: a=b; capstan_viewer=00000000000000ff\nuser-agent: mpv\nx-forwarded-for: 10.0.0.1, [::1]:2",
        "GET /a\nif-match: \"a\", W/\"b\"\nif-none-match: *\nif-range: \"a\"\nrange: bytes=0-",
        "GET /a\nif-modified-since: Sun, 06 Nov 1994 08:49:37 GMT\nif-unmodified-since: Sun Nov  6 08:49:37 1994",
    ];
    let validators = Validators::new("a", SystemTime::UNIX_EPOCH, SystemTime::now()).unwrap();
    let domain = Domain::new("localhost", "http://localhost").unwrap();
    run("request_heads", &seeds, |bytes| {
        let Some(Parts { headers, .. }) = head(bytes) else { return };
        let _ = (validators.judge(&headers), validators.range(&headers));
        assert!(domain.bucket_of(&headers).is_none_or(|bucket| !bucket.contains('/')));
        Viewer::of(&headers, Ipv4Addr::LOCALHOST.into(), &Query::default()).new_cookie();
        proxies::viewer_address(&["0.0.0.0/0".parse().unwrap()], Ipv4Addr::LOCALHOST.into(), &headers);
    });
}

#[test]
fn cors_rules() {
    let seed = "<CORSConfiguration><CORSRule><AllowedOrigin>http://*.a</AllowedOrigin><AllowedMethod>GET</AllowedMethod>\
                <AllowedHeader>x-*</AllowedHeader><ExposeHeader>etag</ExposeHeader></CORSRule></CORSConfiguration>\0\
                GET /\norigin: http://b.a\naccess-control-request-method: GET\naccess-control-request-headers: x-a, range";
    run_text("cors_rules", &[seed], |text| {
        let Some((rules, request)) = text.split_once('\0') else { return };
        let (Some(rules), Some(request)) = (cors::decode(rules.as_bytes()), head(request.as_bytes())) else { return };
        let policy = Policy::Rules(rules);
        policy.apply(&request, policy.preflight(&request.headers).headers_mut());
    });
}
