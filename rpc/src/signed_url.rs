//! The URLs of objects, and the signed links that expire. Clients make them, and gateways check them.
//!
//! A link is `/_link/TOKEN/BUCKET/KEY`. The token is in the path, so that a playlist's relative names carry it too, and
//! no bucket's name has an underscore. A token is `1.EXPIRY.REACH.SERIAL.NONCE.SIGNATURE`. The reach is `o` for one
//! object, or else the length of the key's prefix that names a folder. Keys are never normalised as paths are, so
//! whatever starts with the folder's name is inside it.
//!
//! The serial tells whether the link is older than the last revocation of all links, and the nonce lets one of two
//! otherwise equal links be revoked alone. Release 0.1.0 makes neither, and ignores both.
//!
//! A write link's token is `1.EXPIRY.wREACH.SERIAL.NONCE.MAX_BYTES.REPLACES.SIGNATURE`. Release 0.1.0 cannot parse that
//! reach, and so refuses the link. A token with any further field is refused here too, so a later release can add limits
//! that this one cannot be made to overlook.
//!
//! The cluster's authority makes the signature, so a gateway can check a link but cannot make one.

use std::time::{SystemTime, UNIX_EPOCH};

use base64_simd::URL_SAFE_NO_PAD;
use capstan_proto::v1::LinkInfo;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::{cluster_file::Secret, enrolment::fingerprint};

const ROOT: &str = "/_link/";
/// What stands before a link, or before a public object's path, to ask for the title as HLS or DASH. The name of a
/// playlist or a segment then follows the key.
pub const PACKAGED_PREFIX: &str = "/_hls";
/// What stands there to ask for the page that plays the title or lists the folder.
pub const PAGE_PREFIX: &str = "/_page";
/// What stands before a bucket's name to ask for WebDAV with a key.
pub const DAV_PREFIX: &str = "/_dav";
/// What stands before a link to ask for WebDAV. Windows decides by a path's first segment whether it needs a password,
/// so links have a prefix of their own.
pub const DAV_LINK_PREFIX: &str = "/_share";
const VERSION: u32 = 1;
const ONE_OBJECT: &str = "o";
const WRITES: &str = "w";
const REPLACES_OWN: &str = "own";
const REPLACES_ANY: &str = "any";
const ID_BYTES: usize = 16;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The characters that are escaped in a key whose slashes stay as they are.
pub const ESCAPED_BUT_SLASHES: &AsciiSet = &ESCAPED.remove(b'/');

/// The URL of an object at the gateway whose base URL is `base`.
///
/// Clients and proxies tidy `.`, `..` and empty segments out of a path, so a key with any of them
/// has its slashes escaped too.
pub fn object_url(base: &str, bucket: &str, key: &str) -> String {
    let base = base.trim_end_matches('/');
    if matches!(key, "." | "..") {
        // Browsers remove these even when the dots are escaped.
        return format!("{base}/{bucket}/?key={key}");
    }
    format!("{base}/{bucket}/{}", escape(key))
}

fn escape(key: &str) -> String {
    let is_tidy = key.split('/').all(|segment| !matches!(segment, "" | "." | ".."));
    utf8_percent_encode(key, if is_tidy { ESCAPED_BUT_SLASHES } else { ESCAPED }).to_string()
}

/// What a write link allows in its folder.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WriteRights {
    /// The size of the largest object that it may store.
    pub max_bytes: Option<u64>,
    /// Whether it may replace and delete any object, and not only those that were stored through it.
    pub replaces_any: bool,
}

/// A link whose signature has been checked. It may have expired or been revoked.
#[derive(Debug)]
pub struct Verified {
    /// What the leader knows it by.
    pub info: LinkInfo,
    /// `None` for a link that reads. A link never does both.
    pub writes: Option<WriteRights>,
}

/// Makes signed links.
#[derive(Debug)]
pub struct LinkSigner<'a> {
    /// The cluster's secret. Links that are signed with other credentials open nothing.
    pub secret: &'a Secret,
    /// A number above the serial of the last revocation of all links.
    pub serial: u64,
    /// When the links stop working.
    pub expires: SystemTime,
}

impl<'a> LinkSigner<'a> {
    /// Takes the serial from this machine's clock, for a caller that cannot ask the leader.
    pub fn by_clock(secret: &'a Secret, expires: SystemTime) -> Self {
        // Rounded up, so that a link is later than a revocation in the same millisecond.
        let serial = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64 + 1;
        Self { secret, serial, expires }
    }

    /// A link that opens one object.
    pub fn object(&self, base: &str, bucket: &str, key: &str) -> String {
        link(base, &self.token(ONE_OBJECT, "", bucket, key), bucket, key)
    }

    /// A link to `name` that opens everything in `folder`, which is empty or ends with a slash. `name` may be empty.
    pub fn folder(&self, base: &str, bucket: &str, folder: &str, name: &str) -> String {
        folder_link(base, &self.token(&folder.len().to_string(), "", bucket, folder), bucket, folder) + &escape(name)
    }

    /// Like [`folder`](Self::folder), for a link that stores objects and reads none.
    pub fn writable_folder(&self, base: &str, bucket: &str, folder: &str, name: &str, rights: WriteRights) -> String {
        let max_bytes = rights.max_bytes.map_or("any".to_owned(), |bytes| bytes.to_string());
        let limits = format!(".{max_bytes}.{}", if rights.replaces_any { REPLACES_ANY } else { REPLACES_OWN });
        let token = self.token(&format!("{WRITES}{}", folder.len()), &limits, bucket, folder);
        folder_link(base, &token, bucket, folder) + &escape(name)
    }

    fn token(&self, reach: &str, limits: &str, bucket: &str, scope: &str) -> String {
        let (expiry, nonce) = (unix_seconds(self.expires), URL_SAFE_NO_PAD.encode_to_string(rand::random::<[u8; 6]>()));
        let claims = format!("{VERSION}.{expiry}.{reach}.{}.{nonce}{limits}", self.serial);
        let signature = self.secret.vouch(&statement(&claims, bucket, scope)).unwrap_or_default();
        format!("{claims}.{}", URL_SAFE_NO_PAD.encode_to_string(signature))
    }
}

/// The last slash stays a slash even if the folder's others must be escaped.
fn folder_link(base: &str, token: &str, bucket: &str, folder: &str) -> String {
    match folder.strip_suffix('/') {
        Some("." | "..") => link(base, token, bucket, folder),
        Some(folder) => link(base, token, bucket, folder) + "/",
        None => link(base, token, bucket, ""),
    }
}

fn link(base: &str, token: &str, bucket: &str, key: &str) -> String {
    object_url(&format!("{}{ROOT}{token}", base.trim_end_matches('/')), bucket, key)
}

/// Takes a link's path apart, into its token and `/BUCKET/KEY`.
pub fn split(path: &str) -> Option<(&str, &str)> {
    let rest = path.strip_prefix(ROOT)?;
    Some(rest.split_at(rest.find('/').unwrap_or(rest.len())))
}

/// Reads the link in a URL, so that it can be revoked. Returns `None` unless the cluster's secret signed it.
pub fn read_link(secret: &Secret, link: &str) -> Option<LinkInfo> {
    let link = link.trim().split('#').next()?;
    let (path, query) = link.split_once('?').unwrap_or((link, ""));
    let (before, path) = path.split_at(path.find(ROOT)?);
    let (token, path) = split(path)?;
    let path = if before.ends_with(PACKAGED_PREFIX) { path.rsplit_once('/')?.0 } else { path };
    let (bucket, key) = path.strip_prefix('/')?.split_once('/')?;
    let key = match key {
        // The keys `.` and `..` travel in the query. A link to a whole bucket names no key, and any will do.
        "" => query.rsplit('&').find_map(|pair| pair.strip_prefix("key=")).unwrap_or("any"),
        key => key,
    };
    let [bucket, key] = [bucket, key].map(|text| percent_decode_str(text).decode_utf8().ok());
    verify(secret, token, &bucket?, &key?).map(|link| link.info)
}

/// Returns the link if the token is signed and covers this object.
pub fn verify(secret: &Secret, token: &str, bucket: &str, key: &str) -> Option<Verified> {
    let (claims, signature) = token.rsplit_once('.')?;
    let mut fields = claims.split('.').skip(1);
    let (expires_unix_s, reach) = (fields.next()?.parse().ok()?, fields.next()?);
    let serial = fields.next().map_or(Ok(0), str::parse).ok()?;
    let (reach, writes) = match reach.strip_prefix(WRITES) {
        Some(length) => (length, Some(write_rights(fields.skip(1))?)),
        None => (reach, None),
    };
    let scope = match reach {
        ONE_OBJECT => key,
        length => key.get(..length.parse().ok()?).filter(|folder| folder.is_empty() || folder.ends_with('/'))?,
    };
    let (statement, signature) = (statement(claims, bucket, scope), URL_SAFE_NO_PAD.decode_to_vec(signature).ok()?);
    // The id follows from what was signed, so spelling the URL differently does not get round a revocation.
    let id = fingerprint(&statement).slice(..ID_BYTES);
    let info = LinkInfo { id, serial, expires_unix_s };
    secret.is_vouched_for(&statement, &signature).then_some(Verified { info, writes })
}

fn write_rights<'a>(mut fields: impl Iterator<Item = &'a str>) -> Option<WriteRights> {
    let max_bytes = Some(fields.next()?).filter(|&bytes| bytes != "any").map(str::parse).transpose().ok()?;
    match (fields.next()?, fields.next()) {
        (REPLACES_OWN, None) => Some(WriteRights { max_bytes, replaces_any: false }),
        (REPLACES_ANY, None) => Some(WriteRights { max_bytes, replaces_any: true }),
        _ => None,
    }
}

/// The length of the name of the folder that a token claims to write in. It is `None` for a link that reads.
pub fn writable_folder_length(token: &str) -> Option<usize> {
    token.split('.').nth(2)?.strip_prefix(WRITES)?.parse().ok()
}

/// The folder that a token opens, given a key in it that has passed [`verify`]. It is `None` for one object's link.
pub fn opened_folder<'a>(token: &str, key: &'a str) -> Option<&'a str> {
    key.get(..folder_length(token)?)
}

/// The length of the name of the folder that a token claims to open. It is `None` for one object's link.
pub fn folder_length(token: &str) -> Option<usize> {
    token.split('.').nth(2)?.parse().ok()
}

fn statement(claims: &str, bucket: &str, scope: &str) -> Vec<u8> {
    format!("link\n{claims}\n{bucket}\n{scope}").into_bytes()
}

/// A time in the unit of a link's expiry.
pub fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
