//! Expiring links, at `/_link/TOKEN/BUCKET/KEY`.
//!
//! The token is in the path, so that a playlist's relative names carry it too. No bucket's name has
//! an underscore. A token is `1.EXPIRY.REACH.SIGNATURE`, where the reach is `o` for one object, or
//! else the length of the start of the key that names a folder. Keys are never tidied as paths are,
//! so whatever starts with the folder's name is inside it.
//!
//! The signature is the cluster's authority's, so a gateway can check a link but cannot make one.

use std::time::{SystemTime, UNIX_EPOCH};

use base64_simd::URL_SAFE_NO_PAD;
use capstan_proto::cluster_file::Secret;

use crate::{problem::Problem, url::object_url};

const ROOT: &str = "/_link/";
const VERSION: u32 = 1;
const ONE_OBJECT: &str = "o";

/// A URL at which anyone can read one object until `expires`, at any gateway of the cluster.
/// It works only if `secret` is the cluster's own.
pub fn object_link(base: &str, secret: &Secret, bucket: &str, key: &str, expires: SystemTime) -> String {
    link(base, &token(secret, unix_seconds(expires), ONE_OBJECT, bucket, key), bucket, key)
}

/// Like [`object_link`], for `name` in `folder`, and good for everything else in that folder too.
/// `folder` is empty or ends with a slash. `name` may be empty, for the caller to add.
pub fn folder_link(base: &str, secret: &Secret, bucket: &str, folder: &str, name: &str, expires: SystemTime) -> String {
    let token = token(secret, unix_seconds(expires), &folder.len().to_string(), bucket, folder);
    // The last slash stays a slash even if the folder's others must be escaped.
    let folder_url = match folder.strip_suffix('/') {
        Some("." | "..") => link(base, &token, bucket, folder),
        Some(folder) => link(base, &token, bucket, folder) + "/",
        None => link(base, &token, bucket, ""),
    };
    folder_url + &crate::url::escape(name)
}

fn link(base: &str, token: &str, bucket: &str, key: &str) -> String {
    object_url(&format!("{}{ROOT}{token}", base.trim_end_matches('/')), bucket, key)
}

/// Takes a link's path apart, into its token and `/BUCKET/KEY`.
pub(crate) fn split(path: &str) -> Option<(&str, &str)> {
    let rest = path.strip_prefix(ROOT)?;
    Some(rest.split_at(rest.find('/').unwrap_or(rest.len())))
}

/// Whether `shown` opens this object now.
pub(crate) fn check(secret: &Secret, shown: &str, bucket: &str, key: &str, now: SystemTime) -> Result<(), Problem> {
    let genuine_expiry = || {
        let (claims, signature) = shown.rsplit_once('.')?;
        let mut fields = claims.split('.').skip(1);
        let (expiry, reach): (u64, _) = (fields.next()?.parse().ok()?, fields.next()?);
        let scope = match reach {
            ONE_OBJECT => key,
            length => key.get(..length.parse().ok()?).filter(|folder| folder.is_empty() || folder.ends_with('/'))?,
        };
        let signature = URL_SAFE_NO_PAD.decode_to_vec(signature).ok()?;
        secret.is_vouched_for(&statement(claims, bucket, scope), &signature).then_some(expiry)
    };
    match genuine_expiry() {
        None => Err(Problem::WrongLink),
        Some(expiry) if unix_seconds(now) > expiry => Err(Problem::ExpiredLink),
        Some(_) => Ok(()),
    }
}

fn token(secret: &Secret, expiry: u64, reach: &str, bucket: &str, scope: &str) -> String {
    let claims = format!("{VERSION}.{expiry}.{reach}");
    let signature = secret.vouch(&statement(&claims, bucket, scope)).unwrap_or_default();
    format!("{claims}.{}", URL_SAFE_NO_PAD.encode_to_string(signature))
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

    use capstan_proto::cluster_file::ClusterFile;

    use super::*;
    use crate::url;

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
        check(secret, token, &bucket, &key, at(seconds)).map(|()| key)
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
        }
    }
}
