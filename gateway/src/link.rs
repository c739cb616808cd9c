//! Checks the signed link that a request shows. [`capstan_rpc::signed_url`] describes the format.

use std::time::SystemTime;

use capstan_proto::v1::LinkInfo;
pub(crate) use capstan_rpc::signed_url::split;
use capstan_rpc::{
    cluster_file::Secret,
    signed_url::{LinkSigner, unix_seconds, verify},
};

use crate::problem::Problem;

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

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use base64_simd::URL_SAFE_NO_PAD;
    use capstan_rpc::{cluster_file::ClusterFile, signed_url::read_link};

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
