//! What a write's headers say of the object, and of when it may be written.

use capstan_client::gateway::{Condition, Description, Fields};
use capstan_proto::names;
use http::HeaderMap;
use s3s::{S3Result, s3_error};

use super::{acl, errors::translate, text};
use crate::objects::{METADATA_PREFIX, STORED_HEADERS};

/// Of names and values together, as in S3.
const MAX_METADATA_BYTES: usize = 2048;

pub(super) fn description(key: &str, headers: &HeaderMap) -> S3Result<Description> {
    names::check_key(key).map_err(|failure| s3_error!(InvalidArgument, "{}", failure.message))?;
    let (mut metadata, mut metadata_bytes) = (Fields::new(), 0);
    for (name, value) in headers {
        let own_name = name.as_str().strip_prefix(METADATA_PREFIX);
        if own_name.is_none() && !STORED_HEADERS.contains(&name.as_str()) {
            continue;
        }
        let value = str::from_utf8(value.as_bytes()).map_err(|_| s3_error!(InvalidArgument, "{name} is not UTF-8"))?;
        metadata_bytes += own_name.map_or(0, |name| name.len() + value.len());
        metadata.insert(name.to_string(), value.to_owned());
    }
    if metadata_bytes > MAX_METADATA_BYTES {
        return Err(s3_error!(MetadataTooLarge, "metadata may have at most {MAX_METADATA_BYTES} bytes"));
    }
    if let Some(codings) = metadata.remove("content-encoding") {
        // The framing is gone by the time that the bytes are stored.
        let kept: Vec<_> = codings.split(',').filter(|coding| coding.trim() != "aws-chunked").collect();
        let kept = kept.join(",").trim().to_owned();
        metadata.extend((!kept.is_empty()).then(|| ("content-encoding".to_owned(), kept)));
    }
    let content_type = text(headers, "content-type").filter(|stated| !stated.is_empty()).map(String::from);
    let description = Description { content_type, metadata, public: acl::is_public(headers, None)? };
    description.check().map_err(translate)?;
    Ok(description)
}

pub(super) fn condition(headers: &HeaderMap) -> S3Result<Condition> {
    let stated = |name| headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    match (stated("if-match").as_deref(), stated("if-none-match").as_deref()) {
        (None, None) => Ok(Condition::Always),
        (None, Some("*")) => Ok(Condition::Absent),
        (Some("*"), None) => Ok(Condition::Present),
        (Some(tag), None) => Ok(Condition::Matches(tag.trim_matches('"').to_owned())),
        _ => Err(s3_error!(NotImplemented, "a write takes either If-Match, or If-None-Match: *")),
    }
}
