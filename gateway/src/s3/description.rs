//! Reads from a write's headers the object's description, and the condition under which it may be written.

use capstan_client::{Client, internal::stat_exactly};
use capstan_proto::names;
use http::HeaderMap;
use httpdate::HttpDate;
use s3s::{S3Result, s3_error};

use super::{acl, errors::translate, head::text, locks, tags};
use crate::{
    objects::{METADATA_PREFIX, is_stored_header},
    store::{self, Condition, Description, Fields},
};

/// The limit on users' metadata, counting names and values together, as in S3.
const MAX_METADATA_BYTES: usize = 2048;
pub(super) const STORAGE_CLASS: &str = "x-amz-storage-class";
/// These storage classes promise no more than every object gets, so they are accepted and kept as a label. The archive
/// classes behave differently, and are refused.
const OTHER_CLASSES: [&str; 5] =
    ["REDUCED_REDUNDANCY", "STANDARD_IA", "ONEZONE_IA", "INTELLIGENT_TIERING", "GLACIER_IR"];

/// Describes a new object, and checks that its bucket and the cluster can give it its lock and its tags.
pub(super) async fn description(
    client: &Client,
    bucket: &str,
    key: &str,
    headers: &HeaderMap,
) -> S3Result<Description> {
    let description = without_lock(key, headers)?;
    store::check_taggable(client, bucket, &description.tags).await.map_err(translate)?;
    Ok(Description { lock: locks::stated(client, bucket, headers).await?, ..description })
}

/// The part of a description that follows from the headers alone.
pub(super) fn without_lock(key: &str, headers: &HeaderMap) -> S3Result<Description> {
    names::check_key(key).map_err(|failure| s3_error!(InvalidArgument, "{}", failure.message))?;
    let (mut metadata, mut metadata_bytes) = (Fields::new(), 0);
    for name in headers.keys().filter(|name| is_stored_header(name.as_str())) {
        // A header that is repeated is one list, as in S3.
        let values: Vec<_> = headers.get_all(name).iter().map(|value| value.as_bytes()).collect();
        let value =
            String::from_utf8(values.join(&b',')).map_err(|_| s3_error!(InvalidArgument, "{name} is not UTF-8"))?;
        metadata_bytes += name.as_str().strip_prefix(METADATA_PREFIX).map_or(0, |name| name.len() + value.len());
        metadata.insert(name.to_string(), value);
    }
    match headers.get(STORAGE_CLASS).map(|class| class.to_str().unwrap_or("?")) {
        None | Some("" | "STANDARD") => {}
        Some(class) if OTHER_CLASSES.contains(&class) => drop(metadata.insert(STORAGE_CLASS.into(), class.into())),
        Some(class) => {
            return Err(s3_error!(InvalidStorageClass, "there is no {}; use STANDARD", names::excerpt(class)));
        }
    }
    if metadata_bytes > MAX_METADATA_BYTES {
        return Err(s3_error!(MetadataTooLarge, "metadata may have at most {MAX_METADATA_BYTES} bytes"));
    }
    if let Some(codings) = metadata.remove("content-encoding") {
        // `aws-chunked` is left out, since that framing is removed before the bytes are stored.
        let kept: Vec<_> = codings.split(',').filter(|coding| coding.trim() != "aws-chunked").collect();
        let kept = kept.join(",").trim().to_owned();
        metadata.extend((!kept.is_empty()).then(|| ("content-encoding".to_owned(), kept)));
    }
    let content_type = text(headers, "content-type").filter(|stated| !stated.is_empty()).map(String::from);
    let (public, tags) = (acl::is_public(headers, None)?, tags::in_header(headers)?);
    let description = Description { content_type, metadata, public, tags, lock: None };
    description.check().map_err(translate)?;
    Ok(description)
}

/// The condition that the commit must test.
pub(super) async fn condition(client: &Client, bucket: &str, key: &str, headers: &HeaderMap) -> S3Result<Condition> {
    let stated = |name| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let [tag, absent, date] = ["if-match", "if-none-match", "if-unmodified-since"].map(stated);
    match (tag.as_deref(), absent.as_deref(), date.as_deref()) {
        (None, None, None) => Ok(Condition::Always),
        // A date cannot fail where there is no object, so it is ignored here.
        (None, Some("*"), _) => Ok(Condition::Absent),
        // HTTP says that a tag outranks a date.
        (Some("*"), None, _) => Ok(Condition::Present),
        (Some(tag), None, _) => Ok(Condition::Matches(tag.trim_matches('"').to_owned())),
        (None, None, Some(date)) => unmodified_since(client, bucket, key, date).await,
        _ => Err(s3_error!(NotImplemented, "a write takes either If-Match, or If-None-Match: *")),
    }
}

/// The catalogue tests no dates. So the date is tested now, and the commit tests that the object is still the same.
async fn unmodified_since(client: &Client, bucket: &str, key: &str, date: &str) -> S3Result<Condition> {
    let date: HttpDate =
        date.parse().map_err(|_| s3_error!(InvalidArgument, "If-Unmodified-Since must be an HTTP date"))?;
    match stat_exactly(client, bucket, key).await.map_err(translate)? {
        None => Ok(Condition::Absent),
        Some(object) if HttpDate::from(object.modified) <= date => Ok(Condition::Matches(object.etag)),
        Some(_) => Err(s3_error!(PreconditionFailed, "the object has been modified since {date}")),
    }
}
