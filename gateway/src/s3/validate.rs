//! Checks a request's head before `s3s` sees it, refusing what `s3s` would wrongly accept.

use std::time::{Duration, SystemTime};

use capstan_proto::{limits::MIB, names::excerpt};
use http::{HeaderMap, HeaderName, HeaderValue, Method, request::Parts};
use s3s::{S3Result, s3_error};

use super::{
    checksums::Algorithm,
    head::{
        Parameters, SIGNATURE_PARAMETERS, authorization, body_bytes, is_framed, is_header_or_signature,
        is_signature_apart_from_body, key_with_odd_region, parameters, text,
    },
    routes::{self, Kind, Route},
};
use crate::target::Target;

/// The limit on an XML body. It has room for a list of 10,000 parts, or of 1,000 long keys.
pub(super) const MAX_DOCUMENT_BYTES: u64 = 4 * MIB as u64;
const MAX_PRESIGNED_SECONDS: u64 = 7 * 24 * 3600;
/// How far the time of a signature in a header may be from the gateway's clock.
const MAX_SKEW: Duration = Duration::from_secs(15 * 60);
/// The sub-resources that a signature of version 2 does not cover, because they are newer than it is.
const NEWER_THAN_VERSION_2: [&str; 7] =
    ["attributes", "encryption", "legal-hold", "ownershipControls", "policyStatus", "publicAccessBlock", "retention"];

#[derive(Clone, Copy, PartialEq)]
enum Signing<'a> {
    None,
    /// Version 4, with the names of the headers that it covers.
    Header(&'a str),
    Url(&'a str),
    /// Version 2, which boto3 and the AWS CLI still use for URLs. It covers every `x-amz-` header.
    OldUrl,
    OldHeader,
}

/// A request that has passed the checks.
pub(super) struct Validated {
    /// The head that `s3s` is to see.
    pub(super) request: Parts,
    pub(super) route: &'static Route,
    /// Whether `s3s` will compare the body with its `x-amz-content-sha256`.
    pub(super) is_payload_checked: bool,
}

pub(super) fn check(request: &Parts, target: &Target<'_>) -> S3Result<Validated> {
    let parameters = parameters(request)?;
    let signing = signing(&request.headers, &parameters)?;
    if let Signing::Header(covered) | Signing::Url(covered) = signing {
        check_coverage(&request.headers, covered)?;
    }
    let mut request = request.clone();
    if !matches!(signing, Signing::Header(_) | Signing::OldHeader) {
        request.headers.remove("authorization");
    }
    request.headers.values_mut().for_each(latin1_to_utf8);
    lower_parameters(&parameters, &mut request.headers)?;
    if signing == Signing::OldHeader {
        check_age(&request.headers, SystemTime::now())?;
    }
    let route = routes::find(&request, target, &parameters)?;
    request.extensions.insert(route);
    check_form(&request, route, signing)?;
    if let Some(name) =
        NEWER_THAN_VERSION_2.iter().find(|name| route.is_selected_by(name) && signing == Signing::OldUrl)
    {
        // Otherwise whoever has a URL for an upload could add `retention` to it, and lock the object.
        return Err(s3_error!(InvalidRequest, "a URL for {name} must be signed with AWS4-HMAC-SHA256"));
    }
    if request.method == Method::PUT && parameters.contains_key("uploadId") && !parameters.contains_key("partNumber") {
        return Err(s3_error!(InvalidArgument, "a part needs both uploadId and partNumber"));
    }
    check_body(&request.headers, route, signing)?;
    let is_payload_checked = signing != Signing::OldUrl
        && key_with_odd_region(&request).is_none()
        && !is_signature_apart_from_body(&request.headers);
    Ok(Validated { request, route, is_payload_checked })
}

/// In version 2, `s3s` would accept a header of any age.
fn check_age(headers: &HeaderMap, now: SystemTime) -> S3Result {
    // Only one of the two is signed, and a repeated one is not.
    let name = if headers.contains_key("x-amz-date") { "x-amz-date" } else { "date" };
    let date = text(headers, name).filter(|_| headers.get_all(name).iter().count() == 1).unwrap_or_default();
    let date = httpdate::parse_http_date(&date.replace("+0000", "GMT").replace("UTC", "GMT"))
        .map_err(|_| s3_error!(AccessDenied, "a signature of version 2 needs a valid Date or x-amz-date, in GMT"))?;
    match now.duration_since(date).unwrap_or_else(|ahead| ahead.duration()) {
        skew if skew > MAX_SKEW => {
            Err(s3_error!(RequestTimeTooSkewed, "the request's date is {} s off", skew.as_secs()))
        }
        _ => Ok(()),
    }
}

fn check_form(request: &Parts, route: &Route, signing: Signing<'_>) -> S3Result {
    let is_form = |value: &HeaderValue| value.as_bytes().to_ascii_lowercase().starts_with(b"multipart/form-data");
    let is_form = request.method == Method::POST && request.headers.get_all("content-type").iter().any(is_form);
    match (route.kind() == Kind::Form, is_form) {
        (true, false) => Err(s3_error!(RequestIsNotMultiPartContent, "a POST to a bucket must be multipart/form-data")),
        (true, true) if signing != Signing::None => {
            Err(s3_error!(InvalidArgument, "a form is signed only in its fields"))
        }
        // `s3s` would take it for an upload, and hold the whole file in memory before it asked for any rights.
        (false, true) => Err(routes::not_implemented(&format!("a form for {}", route.operation))),
        _ => Ok(()),
    }
}

/// Browsers and Python send `é` in a header as one byte, which is HTTP's old encoding. Everything else sends UTF-8.
fn latin1_to_utf8(value: &mut HeaderValue) {
    if str::from_utf8(value.as_bytes()).is_err() {
        let text: String = value.as_bytes().iter().copied().map(char::from).collect();
        *value = HeaderValue::from_bytes(text.as_bytes()).expect("only bytes past ASCII have changed");
    }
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
        (Some(header), false, false) if header.starts_with("AWS ") => match header.split_once(':') {
            Some(_) => Ok(Signing::OldHeader),
            None => Err(s3_error!(InvalidArgument, "the Authorization header must be AWS KEY:SIGNATURE")),
        },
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

/// Checks that the signature covers every header that matters. Otherwise whoever has a URL for an upload could make it
/// a copy of any object, or make it public.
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
fn lower_parameters(parameters: &Parameters, headers: &mut HeaderMap) -> S3Result {
    let is_header = |name: &str| is_header_or_signature(name) && !SIGNATURE_PARAMETERS.contains(&name);
    for (name, value) in
        parameters.iter().filter(|(name, value)| is_header(name) && !says_nothing(name, value, parameters))
    {
        let header = HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
        let (name, value) = header.ok_or_else(|| s3_error!(InvalidArgument, "{} is malformed", excerpt(name)))?;
        // Browsers add a type unasked, and may add a character set to the one that they are given.
        if *headers.entry(&name).or_insert(value.clone()) != value && name != "content-type" {
            return Err(s3_error!(InvalidArgument, "{} is given twice, with different values", excerpt(name.as_str())));
        }
    }
    Ok(())
}

/// AWS's library for JavaScript signs an upload before it has the body. It then states that the body is not signed, and
/// adds the checksum of no bytes under the algorithm that it names, whatever is to be sent.
fn says_nothing(name: &str, value: &str, parameters: &Parameters) -> bool {
    let algorithm = parameters.get("x-amz-sdk-checksum-algorithm").and_then(|name| Algorithm::parse(name).ok());
    algorithm.is_some_and(|algorithm| name == algorithm.header() && value == algorithm.of(b""))
        || (name.eq_ignore_ascii_case("x-amz-content-sha256") && value == "UNSIGNED-PAYLOAD")
}

fn check_body(headers: &HeaderMap, route: &Route, signing: Signing<'_>) -> S3Result {
    let kind = route.kind();
    if route.is_copy() && body_bytes(headers).is_some_and(|bytes| bytes > 0) {
        return Err(s3_error!(InvalidRequest, "a copy takes no body"));
    }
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
