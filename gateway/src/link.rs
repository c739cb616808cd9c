//! Checks the signed link that a request shows. [`capstan_rpc::signed_url`] describes the format.

use std::time::SystemTime;

use capstan_proto::v1::LinkInfo;
pub(crate) use capstan_rpc::signed_url::split;
use capstan_rpc::{
    cluster_file::Secret,
    signed_url::{LinkSigner, Verified, WriteRights, unix_seconds, verify, writable_folder_length},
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

/// The link, if `shown` lets this object be read now. Only the leader knows whether it has been revoked.
pub(crate) fn check(
    secret: &Secret,
    shown: &str,
    bucket: &str,
    key: &str,
    now: SystemTime,
) -> Result<LinkInfo, Problem> {
    if writable_folder_length(shown).is_some() {
        return Err(Problem::WriteOnlyLink);
    }
    let Verified { info, writes: None } = current(secret, shown, bucket, key, now)? else {
        return Err(Problem::WrongLink);
    };
    Ok(info)
}

/// Returns once a link has expired or has been revoked. While there is no leader, only the first can be known.
pub(crate) async fn until_invalid(client: capstan_client::Client, link: LinkInfo) {
    const INTERVAL: std::time::Duration = std::time::Duration::from_secs(5);
    while SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() <= link.expires_unix_s
        && !matches!(crate::store::is_link_revoked(&client, &link).await, Ok(true))
    {
        tokio::time::sleep(INTERVAL).await;
    }
}

/// Like [`check`], for a change to the object.
pub(crate) fn check_write(
    secret: &Secret,
    shown: &str,
    bucket: &str,
    key: &str,
    now: SystemTime,
) -> Result<(LinkInfo, WriteRights), Problem> {
    let Verified { info, writes } = current(secret, shown, bucket, key, now)?;
    Ok((info, writes.ok_or(Problem::WrongLink)?))
}

fn current(secret: &Secret, shown: &str, bucket: &str, key: &str, now: SystemTime) -> Result<Verified, Problem> {
    match verify(secret, shown, bucket, key) {
        None => Err(Problem::WrongLink),
        Some(link) if unix_seconds(now) > link.info.expires_unix_s => Err(Problem::ExpiredLink),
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
    fn a_link_reads_or_writes_and_no_edit_changes_its_rights() {
        let ours = secret();
        let (signer, rights) =
            (LinkSigner::by_clock(&ours, at(100)), WriteRights { max_bytes: Some(777), replaces_any: false });
        let write = |link: &str, seconds| {
            let (token, path) = split(link).unwrap();
            let (bucket, key) = url::parse(path, None)?;
            check_write(&ours, token, &bucket, &key, at(seconds)).map(|(_, rights)| rights)
        };
        let (writes, reads) =
            (signer.writable_folder("", "media", "show/", "a", rights), signer.folder("", "media", "show/", "a"));
        assert_eq!((write(&writes, 100), write(&writes, 101)), (Ok(rights), Err(Problem::ExpiredLink)));
        assert_eq!(follow(&ours, &writes, 0), Err(Problem::WriteOnlyLink));
        assert_eq!(follow(&ours, &writes.replacen(".w5.", ".5.", 1), 0), Err(Problem::WrongLink));
        assert_eq!(write(&reads, 0), Err(Problem::WrongLink));
        for (from, to) in [(".777.", ".any."), (".own.", ".any."), (".w5.", ".w0."), ("/show/", "/shoe/")] {
            assert_eq!(write(&writes.replacen(from, to, 1), 0), Err(Problem::WrongLink), "{to}");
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
