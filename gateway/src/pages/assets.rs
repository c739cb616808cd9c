//! The pages' scripts and styles, which are compiled in and served to anyone.
//!
//! Their URLs mirror the source tree, so that a script imports the console's by the same path in both. The URLs also hold
//! a hash of all the files, so that a browser can keep them for good.

use std::sync::LazyLock;

use bytes::Bytes;
use http::{Response, header};

use crate::{body::Body, digest::digest, target::PAGE_PREFIX};

/// No bucket's name has an underscore.
const ROOT: &str = "/_assets/";

macro_rules! files {
    ($($path:literal),* $(,)?) => { [$(($path, include_str!(concat!("../", $path)))),*] };
}

static FILES: &[(&str, &str)] = &files![
    "console/assets/dom.js",
    "console/assets/format.js",
    "console/assets/icon.svg",
    "pages/assets/page.css",
    "pages/assets/choices.js",
    "pages/assets/folder.js",
    "pages/assets/gateways.js",
    "pages/assets/hls-source.js",
    "pages/assets/keys.js",
    "pages/assets/listing.js",
    "pages/assets/main.js",
    "pages/assets/memory.js",
    "pages/assets/place.js",
    "pages/assets/playback.js",
    "pages/assets/sources.js",
    "pages/assets/viewing.js",
    "pages/assets/watch.js",
    "pages/vendor/hls.min.js",
    "pages/vendor/LICENSE",
];

static HASH: LazyLock<String> = LazyLock::new(|| {
    format!("{:016x}", FILES.iter().fold(0, |hash: u64, (_, text)| digest([&hash.to_be_bytes(), text.as_bytes()])))
});

/// The path of the files' folder, relative to the gateway's base URL.
pub(super) fn folder() -> String {
    format!("{}{ROOT}{}", &PAGE_PREFIX[1..], *HASH)
}

/// Finds a file by its path after the pages' prefix.
pub(super) fn find(path: &str) -> Option<Response<Body>> {
    let (hash, wanted) = path.strip_prefix(ROOT)?.split_once('/')?;
    let &(name, text) = FILES.iter().find(|(name, _)| *name == wanted)?;
    let content_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    // During an upgrade the page may have come from another release. It gets these files, but must not keep them.
    let caching = if hash == *HASH { "public, max-age=31536000, immutable" } else { "no-store" };
    Some(response(content_type, caching, text.into()))
}

pub(super) fn response(content_type: &'static str, caching: &'static str, bytes: Bytes) -> Response<Body> {
    let response = Response::builder()
        .header(header::CONTENT_TYPE, content_type)
        .header(header::CONTENT_LENGTH, bytes.len())
        .header(header::CACHE_CONTROL, caching);
    response.body(Body::text(bytes)).expect("the headers are constants and numbers")
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};

    use super::*;

    #[test]
    fn the_player_is_the_pinned_release() {
        let (_, script) = FILES.iter().find(|(name, _)| name.ends_with("hls.min.js")).unwrap();
        let checksum = hex_simd::encode_to_string(Sha256::digest(script), hex_simd::AsciiCase::Lower);
        assert!(include_str!("vendor/README.md").contains(&checksum), "its SHA-256 is {checksum}");
    }
}
