//! Reads facts from a request's head: who sent it, its parameters and the length of its body.

use std::collections::BTreeMap;

use capstan_proto::names::excerpt;
use http::{HeaderMap, request::Parts};
use s3s::{S3Result, s3_error};

/// These parameters are a URL's signature, in version 4 and in version 2.
pub(super) const SIGNATURE_PARAMETERS: [&str; 9] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
    "AWSAccessKeyId",
    "Expires",
    "Signature",
];
/// Libraries move these headers into the URLs that they sign, as well as those that begin with `x-amz-`.
const MOVED_HEADERS: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-md5", "content-type"];

pub(super) type Parameters = BTreeMap<String, String>;

/// A header's value, if it is there and is ASCII.
pub(super) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// Whether a GET or HEAD is meant for S3. If not, it takes the plain path.
pub(crate) fn is_spoken_by(request: &Parts) -> bool {
    let names = request.uri.query().into_iter().flat_map(|query| query.split('&'));
    let mut names = names.filter_map(|parameter| parameter.split('=').next());
    is_from_program(&request.headers)
        || names.any(|name| ["X-Amz-Signature", "AWSAccessKeyId", "versionId"].contains(&name))
}

/// Whether a request comes from an S3 library. AWS's libraries can be recognised even when they do not sign.
pub(super) fn is_from_program(headers: &HeaderMap) -> bool {
    authorization(headers).is_some() || headers.contains_key("amz-sdk-invocation-id")
}

pub(super) fn authorization(headers: &HeaderMap) -> Option<&str> {
    text(headers, "authorization").filter(|value| value.starts_with("AWS"))
}

/// Parses the query. A repeated parameter is refused, because `s3s` leaves it out of a version 2 signature but still
/// acts on it.
pub(super) fn parameters(request: &Parts) -> S3Result<Parameters> {
    let mut parameters = Parameters::new();
    for (name, value) in form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes()) {
        if parameters.insert(name.to_string(), value.into()).is_some() {
            return Err(s3_error!(InvalidArgument, "the parameter {} is given twice", excerpt(&name)));
        }
    }
    Ok(parameters)
}

/// Whether a parameter is part of a signature or stands for a header.
pub(super) fn is_header_or_signature(parameter: &str) -> bool {
    let name = parameter.to_ascii_lowercase();
    name.starts_with("x-amz-") || MOVED_HEADERS.contains(&name.as_str()) || SIGNATURE_PARAMETERS.contains(&parameter)
}

/// Whether the body is `aws-chunked`.
pub(super) fn is_framed(headers: &HeaderMap) -> bool {
    text(headers, "x-amz-content-sha256").is_some_and(|kind| kind.starts_with("STREAMING-"))
}

/// The length that is stated for the body, without its framing.
pub(super) fn body_bytes(headers: &HeaderMap) -> Option<u64> {
    text(headers, if is_framed(headers) { "x-amz-decoded-content-length" } else { "content-length" })?.parse().ok()
}

/// The length that the body must have, or `None` if it is sent in HTTP's chunks and states none.
pub(super) fn expected_bytes(headers: &HeaderMap) -> Option<u64> {
    body_bytes(headers).or((!headers.contains_key("transfer-encoding")).then_some(0))
}

/// Whether the request has a signature of version 2 in its header.
pub(super) fn has_old_signature(headers: &HeaderMap) -> bool {
    authorization(headers).is_some_and(|value| value.starts_with("AWS "))
}

/// Whether `s3s` must check the signature without seeing the body, which leaves `request_body` to check the body's
/// hash. It would refuse a body with no length, and it checks no hash in version 2.
pub(super) fn is_signature_apart_from_body(headers: &HeaderMap) -> bool {
    has_old_signature(headers) || (expected_bytes(headers).is_none() && !is_framed(headers))
}

/// The access key of a request that is signed for a region which `s3s` refuses, such as s3cmd's `US`. `s3s` never sees
/// the body of such a request, so `request_body` checks its hash.
pub(super) fn key_with_odd_region(request: &Parts) -> Option<String> {
    let credential = match authorization(&request.headers) {
        Some(header) => header.strip_prefix("AWS4-HMAC-SHA256")?.trim_start().strip_prefix("Credential=")?.to_owned(),
        None => {
            let mut parameters = parameters(request).ok()?;
            parameters.remove("X-Amz-Signature").and(parameters.remove("X-Amz-Credential"))?
        }
    };
    let [access_key, _, region, ..] = credential.split('/').collect::<Vec<_>>()[..] else { return None };
    (!region.is_empty() && region.parse::<s3s::region::Region>().is_err()).then(|| access_key.to_owned())
}
