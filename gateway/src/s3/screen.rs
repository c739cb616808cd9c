//! What must be checked of a request's head before `s3s` sees it.

use std::collections::BTreeMap;

use capstan_proto::names::excerpt;
use http::{HeaderMap, HeaderName, HeaderValue, Method, request::Parts};
use s3s::{S3Result, s3_error};

use super::{MAX_DOCUMENT_BYTES, text};
use crate::router::Target;

const MAX_PRESIGNED_SECONDS: u64 = 7 * 24 * 3600;
/// With one of these, a request is about an object rather than for its bytes.
const ABOUT_OBJECT: [&str; 6] = ["acl", "attributes", "legal-hold", "retention", "tagging", "torrent"];
/// A parameter with no value names an operation, and `s3s` takes one that it does not know for a plain
/// put, get or delete. These are the ones that are implemented, and those whose value may be empty.
const KNOWN_WITHOUT_VALUE: [&str; 16] = [
    "acl",
    "cors",
    "delete",
    "location",
    "tagging",
    "uploads",
    "versioning",
    "continuation-token",
    "delimiter",
    "encoding-type",
    "key-marker",
    "marker",
    "prefix",
    "start-after",
    "upload-id-marker",
    "uploadId",
];
/// Ignoring these would leave the caller believing in a protection or an effect that is not there.
const UNSUPPORTED_HEADERS: [&str; 6] = [
    "x-amz-server-side-encryption",
    "x-amz-copy-source-server-side-encryption",
    "x-amz-object-lock-",
    "x-amz-write-offset-bytes",
    "x-amz-website-redirect-location",
    "x-amz-if-match-",
];

pub(super) type Parameters = BTreeMap<String, String>;

/// What a request's body, or its answer's, is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// It asks for an object's bytes.
    Read,
    /// It brings an object's bytes.
    Upload,
    /// XML or nothing, both ways.
    Other,
}

#[derive(Clone, Copy, PartialEq)]
enum Signing<'a> {
    None,
    /// Version 4, with the names of the headers that it covers.
    Header(&'a str),
    Url(&'a str),
    /// Version 2, which boto3 and the AWS CLI still use for URLs. It covers every `x-amz-` header.
    OldUrl,
}

/// Whether a GET or HEAD is meant for S3. If not, it takes the plain path.
pub(crate) fn is_spoken_by(request: &Parts) -> bool {
    let names = request.uri.query().into_iter().flat_map(|query| query.split('&'));
    let mut names = names.filter_map(|parameter| parameter.split('=').next());
    is_from_program(&request.headers) || names.any(|name| ["X-Amz-Signature", "AWSAccessKeyId"].contains(&name))
}

/// AWS's libraries show themselves even when they do not sign.
pub(super) fn is_from_program(headers: &HeaderMap) -> bool {
    authorization(headers).is_some() || headers.contains_key("amz-sdk-invocation-id")
}

fn authorization(headers: &HeaderMap) -> Option<&str> {
    text(headers, "authorization").filter(|value| value.starts_with("AWS"))
}

/// Returns the head that `s3s` is to see.
pub(super) fn check(request: &Parts, target: &Target<'_>) -> S3Result<(Parts, Kind)> {
    let parameters = parameters(request)?;
    let signing = signing(&request.headers, &parameters)?;
    if let Signing::Header(covered) | Signing::Url(covered) = signing {
        check_coverage(&request.headers, covered)?;
    }
    let mut request = request.clone();
    if !matches!(signing, Signing::Header(_)) {
        request.headers.remove("authorization");
        lower_parameters(&parameters, &mut request.headers, signing)?;
    }
    let kind = kind(&request, target, &parameters);
    check_features(&request, &parameters)?;
    check_body(&request.headers, kind, signing)?;
    Ok((request, kind))
}

/// `s3s` leaves a repeated parameter out of a version 2 signature, but still acts on it.
pub(super) fn parameters(request: &Parts) -> S3Result<Parameters> {
    let mut parameters = Parameters::new();
    for (name, value) in form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes()) {
        if parameters.insert(name.to_string(), value.into()).is_some() {
            return Err(s3_error!(InvalidArgument, "the parameter {} is given twice", excerpt(&name)));
        }
    }
    Ok(parameters)
}

fn signing<'a>(headers: &'a HeaderMap, parameters: &'a Parameters) -> S3Result<Signing<'a>> {
    if headers.get_all("authorization").iter().count() > 1 {
        return Err(s3_error!(InvalidArgument, "the Authorization header is given twice"));
    }
    match (authorization(headers), parameters.contains_key("X-Amz-Signature"), parameters.contains_key("Signature")) {
        (None, false, false) => Ok(Signing::None),
        (None, false, true) => Ok(Signing::OldUrl),
        (None, true, false) => {
            let seconds = parameters.get("X-Amz-Expires").and_then(|text| text.parse::<u64>().ok());
            if seconds.is_none_or(|seconds| seconds > MAX_PRESIGNED_SECONDS) {
                let complaint = "X-Amz-Expires must be a number of seconds, up to a week";
                return Err(s3_error!(AuthorizationQueryParametersError, "{complaint}"));
            }
            Ok(Signing::Url(parameters.get("X-Amz-SignedHeaders").map_or("", String::as_str)))
        }
        // In version 2, `s3s` would accept a header of any age.
        (Some(header), false, false) if !header.starts_with("AWS4-HMAC-SHA256 ") => {
            Err(s3_error!(InvalidRequest, "this kind of signature is not supported; use AWS4-HMAC-SHA256"))
        }
        (Some(header), false, false) => match header.split("SignedHeaders=").collect::<Vec<_>>()[..] {
            [_, rest] => Ok(Signing::Header(rest.split(',').next().unwrap_or_default())),
            _ => Err(s3_error!(AuthorizationHeaderMalformed, "SignedHeaders must be given once")),
        },
        _ => Err(s3_error!(InvalidArgument, "a request may be signed in only one way")),
    }
}

/// Otherwise whoever has a URL for an upload could make it a copy of any object, or make it public.
fn check_coverage(headers: &HeaderMap, covered: &str) -> S3Result {
    let matters = |name: &&str| {
        *name == "host" || (name.starts_with("x-amz-") && !["x-amz-content-sha256", "x-amz-user-agent"].contains(name))
    };
    let is_bare = |name: &&str| !covered.split(';').any(|signed| signed == *name);
    match headers.keys().map(HeaderName::as_str).filter(matters).find(is_bare) {
        Some(name) => Err(s3_error!(AccessDenied, "the header {} is not signed", excerpt(name))),
        None => Ok(()),
    }
}

/// Libraries move headers into the URLs that they sign. This moves them back.
fn lower_parameters(parameters: &Parameters, headers: &mut HeaderMap, signing: Signing<'_>) -> S3Result {
    let is_header = |name: &str| match signing {
        Signing::OldUrl => name.starts_with("x-amz-") || ["content-type", "content-md5"].contains(&name),
        // Some put in the checksum of an empty body, whatever is to be sent.
        _ => name.starts_with("x-amz-") && (name == "x-amz-checksum-mode" || !name.contains("-checksum-")),
    };
    for (name, value) in parameters.iter().filter(|(name, _)| is_header(name)) {
        let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
        let (name, value) = header.ok_or_else(|| s3_error!(InvalidArgument, "{} is malformed", excerpt(name)))?;
        headers.entry(name).or_insert(value);
    }
    Ok(())
}

fn kind(request: &Parts, target: &Target<'_>, parameters: &Parameters) -> Kind {
    let is_for_bytes = !target.split().1.is_empty() && !ABOUT_OBJECT.iter().any(|name| parameters.contains_key(*name));
    match request.method {
        Method::HEAD if !target.split().1.is_empty() => Kind::Read,
        Method::GET if is_for_bytes && !parameters.contains_key("uploadId") => Kind::Read,
        Method::PUT if is_for_bytes && !request.headers.contains_key("x-amz-copy-source") => Kind::Upload,
        _ => Kind::Other,
    }
}

fn check_features(request: &Parts, parameters: &Parameters) -> S3Result {
    let headers = &request.headers;
    let is_unsupported = |name: &&HeaderName| UNSUPPORTED_HEADERS.iter().any(|start| name.as_str().starts_with(start));
    let is_form = |value: &HeaderValue| value.as_bytes().to_ascii_lowercase().starts_with(b"multipart/form-data");
    let operation = unknown_operation(request, parameters).map(excerpt);
    let feature = if let Some(name) = headers.keys().find(is_unsupported) {
        name.as_str()
    } else if headers.get("x-amz-tagging").is_some_and(|tags| !tags.is_empty()) {
        "tagging"
    } else if parameters.get("versionId").is_some_and(|version| version != "null") {
        "versioning"
    } else if let Some(name) = &operation {
        name.as_str()
    } else if request.method == Method::POST && headers.get_all("content-type").iter().any(is_form) {
        // `s3s` would hold the whole file in memory, before it asked for any rights.
        "uploading by a form"
    } else if request.method == Method::PUT
        && parameters.contains_key("uploadId") != parameters.contains_key("partNumber")
    {
        return Err(s3_error!(InvalidArgument, "a part needs both uploadId and partNumber"));
    } else {
        return Ok(());
    };
    Err(s3_error!(NotImplemented, "{feature} is not implemented"))
}

fn unknown_operation<'a>(request: &Parts, parameters: &'a Parameters) -> Option<&'a str> {
    // Players and pages add parameters of their own.
    if request.method.is_safe() && !is_from_program(&request.headers) {
        return None;
    }
    let is_header = |name: &str| ["x-", "X-", "content-", "response-"].iter().any(|start| name.starts_with(start));
    let mut bare = parameters.iter().filter(|(_, value)| value.is_empty()).map(|(name, _)| name.as_str());
    bare.find(|name| !KNOWN_WITHOUT_VALUE.contains(name) && !is_header(name))
}

fn check_body(headers: &HeaderMap, kind: Kind, signing: Signing<'_>) -> S3Result {
    let is_framed = is_framed(headers);
    let looks_framed = is_framed
        || text(headers, "content-encoding").is_some_and(|codings| codings.contains("aws-chunked"))
        || ["x-amz-decoded-content-length", "x-amz-trailer"].iter().any(|name| headers.contains_key(*name));
    let is_given_once = headers.get_all("x-amz-content-sha256").iter().count() == 1;
    let will_be_decoded = is_framed && is_given_once && matches!(signing, Signing::Header(_));
    if kind == Kind::Upload && looks_framed && !will_be_decoded && signing != Signing::None {
        let needs = "an Authorization header, and an x-amz-content-sha256 that starts with STREAMING-";
        return Err(s3_error!(InvalidRequest, "an aws-chunked body needs {needs}"));
    }
    if kind == Kind::Other && body_bytes(headers).is_some_and(|bytes| bytes > MAX_DOCUMENT_BYTES) {
        return Err(s3_error!(MaxMessageLengthExceeded, "this request may have at most {MAX_DOCUMENT_BYTES} bytes"));
    }
    Ok(())
}

/// Whether the body is `aws-chunked`.
pub(super) fn is_framed(headers: &HeaderMap) -> bool {
    text(headers, "x-amz-content-sha256").is_some_and(|kind| kind.starts_with("STREAMING-"))
}

/// The length that is stated for the body, without its framing.
pub(super) fn body_bytes(headers: &HeaderMap) -> Option<u64> {
    text(headers, if is_framed(headers) { "x-amz-decoded-content-length" } else { "content-length" })?.parse().ok()
}
