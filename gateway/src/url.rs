//! Objects' names in URLs.

use capstan_proto::names;
pub(crate) use capstan_rpc::signed_url::ESCAPED_BUT_SLASHES;
pub use capstan_rpc::signed_url::object_url;
use percent_encoding::percent_decode_str;

use crate::problem::Problem;

/// The bucket and key that a request names. `query_key` stands in for a path with no key.
pub(crate) fn parse(path: &str, query_key: Option<&str>) -> Result<(String, String), Problem> {
    let (bucket, key) = path.strip_prefix('/').and_then(|path| path.split_once('/')).unwrap_or_default();
    let decode = |text| {
        let decoded = percent_decode_str(text).decode_utf8();
        decoded.map(String::from).map_err(|_| Problem::BadRequest("the path is not UTF-8".to_owned()))
    };
    let key = if key.is_empty() { query_key.ok_or(Problem::NoKey)?.to_owned() } else { decode(key)? };
    let bucket = decode(bucket)?;
    names::check_bucket(&bucket).map_err(|_| Problem::NoSuchBucket)?;
    names::check_key(&key).map_err(|failure| Problem::BadRequest(failure.message))?;
    Ok((bucket, key))
}

#[cfg(test)]
mod tests {
    use http::Uri;

    use super::*;
    use crate::query::Query;

    #[test]
    fn every_key_survives_its_url() {
        let long = "é".repeat(512);
        let awkward = ["50%.mp4", "%2F", "a#b", "a+b", "a b", "a?b", "a&b", "映画.mp4", "<b>x", "a\\b", &long];
        for key in awkward.into_iter().chain(["../x", "a/./b", "a/..", "/a", "a//b", "a/", ".", ".."]) {
            let uri: Uri = object_url("http://host:1/", "media", key).parse().unwrap();
            assert!(!uri.path().split('/').any(|segment| matches!(segment, "." | "..")), "{uri}");
            assert!(!uri.path().contains("//"), "{uri}");
            let query = Query::parse(uri.query()).unwrap();
            assert_eq!(parse(uri.path(), query.key.as_deref()), Ok(("media".to_owned(), key.to_owned())));
        }
    }

    #[test]
    fn folders_stay_folders_so_that_playlists_find_their_segments() {
        assert_eq!(object_url("http://h", "b", "show 1/index.m3u8"), "http://h/b/show%201/index.m3u8");
    }

    #[test]
    fn a_plus_and_a_stray_percent_sign_are_themselves() {
        assert_eq!(parse("/b/a+50%.mp4", None).unwrap().1, "a+50%.mp4");
    }

    #[test]
    fn paths_that_name_no_object_are_told_apart() {
        for path in ["/", "/media", "/media/", "*"] {
            assert_eq!(parse(path, None), Err(Problem::NoKey), "{path}");
        }
        assert_eq!(parse("/No_Such/a", None), Err(Problem::NoSuchBucket));
        for path in ["/media/%FF", "/media/a%0Ab", &format!("/media/{}", "k".repeat(1025))] {
            assert!(matches!(parse(path, None), Err(Problem::BadRequest(_))), "{path}");
        }
    }
}
