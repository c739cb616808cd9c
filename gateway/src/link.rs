//! Expiring links, at `/_link/TOKEN/BUCKET/KEY`.
//!
//! The token is in the path, so that a playlist's relative names carry it too. No bucket's name has
//! an underscore. A token is `1.EXPIRY.REACH.SERIAL.NONCE.SIGNATURE`, where the reach is `o` for one object, or
//! else the length of the start of the key that names a folder. Keys are never tidied as paths are,
//! so whatever starts with the folder's name is inside it.
//!
//! The serial tells whether the link is older than the last revocation of all links, and the nonce lets one of two
//! like links be revoked alone. Release 0.1.0 makes neither, and ignores both.
//!
//! The signature is the cluster's authority's, so a gateway can check a link but cannot make one.

use std::time::{SystemTime, UNIX_EPOCH};

use base64_simd::URL_SAFE_NO_PAD;
use capstan_proto::v1::LinkInfo;
use capstan_rpc::{cluster_file::Secret, enrolment::fingerprint};

use crate::{
    problem::Problem,
    query::Query,
    url::{self, object_url},
};

const ROOT: &str = "/_link/";
const VERSION: u32 = 1;
const ONE_OBJECT: &str = "o";
const ID_BYTES: usize = 16;

/// A URL at which anyone can read one object until `expires`, at any gateway of the cluster.
/// It works only if `secret` is the cluster's own.
pub fn object_link(base: &str, secret: &Secret, bucket: &str, key: &str, expires: SystemTime) -> String {
    LinkSigner::by_clock(secret, expires).object(base, bucket, key)
}

/// Like [`object_link`], for `name` in `folder`, and good for everything else in that folder too.
/// `folder` is empty or ends with a slash. `name` may be empty, for the caller to add.
pub fn folder_link(base: &str, secret: &Secret, bucket: &str, folder: &str, name: &str, expires: SystemTime) -> String {
    LinkSigner::by_clock(secret, expires).folder(base, bucket, folder, name)
}

/// Makes links for Capstan's own commands, which ask the leader for the serial and so do not depend on their clock.
#[doc(hidden)]
#[derive(Debug)]
pub struct LinkSigner<'a> {
    pub secret: &'a Secret,
    pub serial: u64,
    pub expires: SystemTime,
}

impl<'a> LinkSigner<'a> {
    fn by_clock(secret: &'a Secret, expires: SystemTime) -> Self {
        // Rounded up, so that a link is later than a revocation in the same millisecond.
        let serial = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64 + 1;
        Self { secret, serial, expires }
    }

    /// See [`object_link`].
    pub fn object(&self, base: &str, bucket: &str, key: &str) -> String {
        link(base, &self.token(ONE_OBJECT, bucket, key), bucket, key)
    }

    /// See [`folder_link`].
    pub fn folder(&self, base: &str, bucket: &str, folder: &str, name: &str) -> String {
        let token = self.token(&folder.len().to_string(), bucket, folder);
        // The last slash stays a slash even if the folder's others must be escaped.
        let folder_url = match folder.strip_suffix('/') {
            Some("." | "..") => link(base, &token, bucket, folder),
            Some(folder) => link(base, &token, bucket, folder) + "/",
            None => link(base, &token, bucket, ""),
        };
        folder_url + &url::escape(name)
    }

    fn token(&self, reach: &str, bucket: &str, scope: &str) -> String {
        let (expiry, nonce) = (unix_seconds(self.expires), URL_SAFE_NO_PAD.encode_to_string(rand::random::<[u8; 6]>()));
        let claims = format!("{VERSION}.{expiry}.{reach}.{}.{nonce}", self.serial);
        let signature = self.secret.vouch(&statement(&claims, bucket, scope)).unwrap_or_default();
        format!("{claims}.{}", URL_SAFE_NO_PAD.encode_to_string(signature))
    }
}

fn link(base: &str, token: &str, bucket: &str, key: &str) -> String {
    object_url(&format!("{}{ROOT}{token}", base.trim_end_matches('/')), bucket, key)
}

/// Takes a link's path apart, into its token and `/BUCKET/KEY`.
pub(crate) fn split(path: &str) -> Option<(&str, &str)> {
    let rest = path.strip_prefix(ROOT)?;
    Some(rest.split_at(rest.find('/').unwrap_or(rest.len())))
}

/// The link, if `shown` opens this object now. Only the leader knows whether it has been revoked.
pub(crate) fn check(
    secret: &Secret,
    shown: &str,
    bucket: &str,
    key: &str,
    now: SystemTime,
) -> Result<LinkInfo, Problem> {
    match verify(secret, shown, bucket, key) {
        None => Err(Problem::WrongLink),
        Some(link) if unix_seconds(now) > link.expires_unix_s => Err(Problem::ExpiredLink),
        Some(link) => Ok(link),
    }
}

/// What the leader needs to revoke the link at a URL. `None` unless the cluster's secret signed it.
#[doc(hidden)]
pub fn read_link(secret: &Secret, link: &str) -> Option<LinkInfo> {
    let link = link.trim().split('#').next()?;
    let (path, query) = link.split_once('?').map_or((link, None), |(path, query)| (path, Some(query)));
    let (token, path) = split(&path[path.find(ROOT)?..])?;
    // The link to a whole bucket names no key, and any will do.
    let key = Query::parse(query).ok().and_then(|query| query.key).unwrap_or_else(|| "any".to_owned());
    let (bucket, key) = url::parse(path, Some(&key)).ok()?;
    verify(secret, token, &bucket, &key)
}

fn verify(secret: &Secret, token: &str, bucket: &str, key: &str) -> Option<LinkInfo> {
    let (claims, signature) = token.rsplit_once('.')?;
    let mut fields = claims.split('.').skip(1);
    let (expires_unix_s, reach) = (fields.next()?.parse().ok()?, fields.next()?);
    let serial = fields.next().map_or(Ok(0), str::parse).ok()?;
    let scope = match reach {
        ONE_OBJECT => key,
        length => key.get(..length.parse().ok()?).filter(|folder| folder.is_empty() || folder.ends_with('/'))?,
    };
    let (statement, signature) = (statement(claims, bucket, scope), URL_SAFE_NO_PAD.decode_to_vec(signature).ok()?);
    // The id follows from what was signed, so spelling the URL differently does not get round a revocation.
    let id = fingerprint(&statement).slice(..ID_BYTES);
    secret.is_vouched_for(&statement, &signature).then_some(LinkInfo { id, serial, expires_unix_s })
}

fn statement(claims: &str, bucket: &str, scope: &str) -> Vec<u8> {
    format!("link\n{claims}\n{bucket}\n{scope}").into_bytes()
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use capstan_rpc::cluster_file::ClusterFile;

    use super::*;

    fn secret() -> Secret {
        ClusterFile::generate(Vec::new()).secret
    }

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    /// The key that a link opens.
    fn follow(secret: &Secret, link: &str, seconds: u64) -> Result<String, Problem> {
        let (token, path) = split(link).unwrap();
        let (bucket, key) = url::parse(path, None)?;
        check(secret, token, &bucket, &key, at(seconds)).map(|_| key)
    }

    #[test]
    fn a_link_opens_one_object_until_it_expires() {
        let ours = secret();
        let link = object_link("", &ours, "media", "a b/", at(100));
        assert_eq!(follow(&ours, &link, 100).unwrap(), "a b/");
        assert_eq!(follow(&ours, &link, 101), Err(Problem::ExpiredLink));
        assert_eq!(follow(&secret(), &link, 0), Err(Problem::WrongLink));
        let changes = [(".100.", ".999."), ("/media/", "/other/"), (".o.", ".4."), ("/1.", "/2."), ("%2F", "%2Fc")];
        for (from, to) in changes {
            assert_eq!(follow(&ours, &link.replacen(from, to, 1), 0), Err(Problem::WrongLink), "{to}");
        }
    }

    #[test]
    fn a_folders_link_never_reaches_outside_it() {
        let ours = secret();
        let link = folder_link("", &ours, "media", "show/", "", at(100));
        for (name, key) in [("hd/1.ts", "show/hd/1.ts"), ("../x", "show/../x"), ("%2e%2e%2Fx", "show/../x")] {
            assert_eq!(follow(&ours, &format!("{link}{name}"), 0).unwrap(), key);
        }
        for outside in ["show2/a", "show", "other/a", "é映/a", "../show/a"] {
            assert_eq!(follow(&ours, &link.replace("show/", outside), 0), Err(Problem::WrongLink), "{outside}");
        }
        assert_eq!(follow(&ours, &(link.replacen(".5.", ".0.", 1) + "a"), 0), Err(Problem::WrongLink));
    }

    #[test]
    fn any_folder_can_have_a_link() {
        let ours = secret();
        for folder in ["", "/", "a//b/", "../", "映 画/"] {
            let link = folder_link("", &ours, "media", folder, "a#.m3u8", at(1));
            assert_eq!(follow(&ours, &link, 0).unwrap(), format!("{folder}a#.m3u8"));
            let bare = read_link(&ours, &link.replace("a%23.m3u8", ""));
            assert!(bare.is_some() && bare == read_link(&ours, &format!("https://a/b{link}?wait=1s#t=5")), "{link}");
        }
    }

    #[test]
    fn like_links_differ_and_those_of_the_first_release_are_read() {
        let ours = secret();
        let [one, other] = [(); 2].map(|()| read_link(&ours, &object_link("", &ours, "media", "..", at(9))).unwrap());
        assert_ne!(one.id, other.id);
        let signature = URL_SAFE_NO_PAD.encode_to_string(ours.vouch(b"link\n1.9.o\nmedia\na").unwrap());
        let old = format!("/_link/1.9.o.{signature}/media/a");
        assert_eq!((follow(&ours, &old, 9).unwrap().as_str(), read_link(&ours, &old).unwrap().serial), ("a", 0));
        assert_eq!(read_link(&secret(), &old), None);
    }
}
