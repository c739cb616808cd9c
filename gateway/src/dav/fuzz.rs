//! Fuzz targets: see docs/design/testing.md.

use std::time::{Duration, SystemTime};

use capstan_fuzz::{run, run_text};
use capstan_rpc::{cluster_file::ClusterFile, signed_url::DAV_LINK_PREFIX};
use quick_xml::{Reader, events::Event};

use super::{
    digest::{Digest, tests::EXAMPLE},
    multistatus::{END, Resource, Writer},
    place::{Covered, Place},
    propfind::{self, Depth, MAX_BODY_BYTES},
};
use crate::{fuzz::head, link, target::Target};

/// Whatever a request asks for and a member is called, the answer is one document with one response for each resource.
#[test]
fn dav_bodies() {
    let seeds = [
        "<D:propfind xmlns:D='DAV:'><D:prop><D:getetag/><a:b xmlns:a='c&quot;'/><d/></D:prop></D:propfind>",
        "<?xml version='1.0'?><propfind xmlns='DAV:'><!-- a --><allprop/><include><b/></include></propfind>",
    ];
    run("dav_bodies", &seeds, |body| {
        let Ok(wanted) = propfind::parse(&body[..body.len().min(MAX_BODY_BYTES)]) else { return };
        let (writer, name) = (Writer::new("/_dav/a&b", wanted, SystemTime::now()), String::from_utf8_lossy(body));
        let answer = writer.begin(&Resource::Folder) + &writer.members(&[(name.into(), Resource::Folder)]) + END;
        let (mut reader, mut depth, mut responses) = (Reader::from_str(&answer), 0, 0);
        loop {
            match reader.read_event().unwrap() {
                Event::Start(_) => (depth, responses) = (depth + 1, responses + usize::from(depth == 1)),
                Event::End(_) => depth -= 1,
                Event::Empty(element) => assert!(element.attributes().all(|attribute| attribute.is_ok())),
                Event::Eof => break,
                _ => {}
            }
        }
        assert_eq!((depth, responses), (0, 2));
    });
}

/// A folder's link covers nothing outside the folder, and no header is signed by a password that its sender lacks.
#[test]
fn dav_heads() {
    let (secret, now) = (ClusterFile::generate(Vec::new()).secret, SystemTime::now());
    let link = link::folder_link(DAV_LINK_PREFIX, &secret, "media", "a/b/", "c", now + Duration::from_secs(1 << 20));
    let seeds = [format!("PROPFIND {link}\ndepth: 1"), format!("GET /_dav/dir/index.html\nauthorization: {EXAMPLE}")];
    run_text("dav_heads", &seeds, |text| {
        let Some(request) = head(text.as_bytes()) else { return };
        let (target, _) = (Target::in_path(&request), Depth::of(&request.headers));
        if let Some(digest) = request.headers.get("authorization").and_then(|it| Digest::parse(it.to_str().ok()?)) {
            let _ = digest.is_fresh(now);
            assert!(!digest.is_signed(&request, "a password"));
        }
        if let (Ok(Place::Named(name)), Some(token)) = (Place::of(&request, &target), target.token)
            && let Ok((_, covered)) = name.check_link(&secret, token, now)
        {
            let opened = if covered == Covered::OwnFolder { name.as_folder() } else { name.key };
            assert!(name.bucket == "media" && opened.starts_with("a/b/"));
        }
    });
}
