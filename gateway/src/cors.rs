//! Decides which web pages may use a bucket (CORS). Any page may, unless the bucket has been given rules through S3.
//!
//! Allowing any page is safe, since no right depends on a cookie. That holds for a page that sends its cookies too, which
//! a browser allows only if the answer names the page and has no wildcards.

use std::time::Duration;

use capstan_client::{BucketInfo, Client};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header, request::Parts};
use s3s::{
    dto::{CORSConfiguration, CORSRule},
    xml::{Deserialize, Deserializer},
};
use tokio::time::timeout;

use crate::{
    body::Body,
    problem::{METHODS, Problem},
};

const ANY: HeaderValue = HeaderValue::from_static("*");
const EXPOSED_HEADERS: &str =
    "Accept-Ranges, Content-Length, Content-Range, Date, ETag, Retry-After, X-Amz-Request-Id, *";
/// The wildcard does not cover `Authorization`, and older browsers do not know it.
const ALLOWED_HEADERS: &str = "Authorization, Range, If-Range, If-Match, If-None-Match, If-Modified-Since, \
                               If-Unmodified-Since, Content-Type, *";
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) enum Policy {
    Open,
    Rules(Vec<CORSRule>),
}

impl Policy {
    pub(crate) fn of(bucket: &BucketInfo) -> Self {
        if bucket.cors.is_empty() { Self::Open } else { decode(&bucket.cors).map_or(Self::Open, Self::Rules) }
    }

    /// Finds a bucket's policy. Only a request with an `Origin` costs a call. If the cluster does not answer, the
    /// policy is open, so that the page can still read the error.
    pub(crate) async fn look_up(client: &Client, bucket: &str, request: &HeaderMap) -> Self {
        if !request.contains_key(header::ORIGIN) {
            return Self::Open;
        }
        let found = Box::pin(timeout(LOOKUP_TIMEOUT, client.bucket(bucket))).await;
        found.ok().and_then(Result::ok).as_ref().map_or(Self::Open, Self::of)
    }

    pub(crate) fn apply(&self, request: &Parts, response: &mut HeaderMap) {
        response.insert(header::VARY, HeaderValue::from_static("Origin"));
        match self {
            Self::Open => {
                let is_read = request.method.is_safe() && !request.headers.contains_key(header::AUTHORIZATION);
                if allow_any_page(&request.headers, is_read, response) {
                    let is_stated = |name: &&str| name.starts_with("capstan-") || name.starts_with("x-");
                    let stated: Vec<_> = response.keys().map(HeaderName::as_str).filter(is_stated).collect();
                    let names = [&stated[..], &[EXPOSED_HEADERS]].concat().join(", ");
                    set(response, header::ACCESS_CONTROL_EXPOSE_HEADERS, &names);
                } else {
                    response.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED_HEADERS));
                }
            }
            Self::Rules(rules) => {
                let origin = text(&request.headers, header::ORIGIN);
                if let Some(rule) = rules.iter().find(|rule| allows(rule, origin, request.method.as_str(), "")) {
                    grant(rule, origin, response);
                }
            }
        }
    }

    pub(crate) fn preflight(&self, request: &HeaderMap) -> Response<Body> {
        let mut response = Response::new(Body::default());
        let headers = response.headers_mut();
        headers.insert(header::VARY, HeaderValue::from_static("Origin"));
        let Self::Rules(rules) = self else {
            headers.extend([
                (header::ALLOW, METHODS),
                (header::ACCESS_CONTROL_ALLOW_METHODS, METHODS),
                (header::ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static(ALLOWED_HEADERS)),
                (header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("86400")),
            ]);
            allow_any_page(
                request,
                matches!(text(request, header::ACCESS_CONTROL_REQUEST_METHOD), "GET" | "HEAD"),
                headers,
            );
            *response.status_mut() = StatusCode::NO_CONTENT;
            return response;
        };
        let [origin, method, names] =
            [header::ORIGIN, header::ACCESS_CONTROL_REQUEST_METHOD, header::ACCESS_CONTROL_REQUEST_HEADERS]
                .map(|name| text(request, name));
        let Some(rule) = rules.iter().find(|rule| allows(rule, origin, method, names)) else {
            return Problem::ForeignPage.into_response();
        };
        grant(rule, origin, headers);
        set(headers, header::ACCESS_CONTROL_ALLOW_METHODS, &rule.allowed_methods.join(", "));
        set(headers, header::ACCESS_CONTROL_ALLOW_HEADERS, names);
        headers.extend(rule.max_age_seconds.map(|seconds| (header::ACCESS_CONTROL_MAX_AGE, seconds.into())));
        response
    }
}

/// Lets the page that sent a request see the answer. For a read it may send credentials too, and then this returns true.
fn allow_any_page(request: &HeaderMap, is_read: bool, response: &mut HeaderMap) -> bool {
    let origin = request.get(header::ORIGIN).filter(|_| is_read);
    response.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin.cloned().unwrap_or(ANY));
    origin.inspect(|_| set(response, header::ACCESS_CONTROL_ALLOW_CREDENTIALS, "true")).is_some()
}

/// Rules are stored as S3's own document, whose namespace gives its version.
pub(crate) fn decode(stored: &[u8]) -> Option<Vec<CORSRule>> {
    Some(CORSConfiguration::deserialize(&mut Deserializer::new(stored)).ok()?.cors_rules)
}

fn allows(rule: &CORSRule, origin: &str, method: &str, header_names: &str) -> bool {
    let is_allowed = |name: &str| rule.allowed_headers.iter().flatten().any(|pattern| fits(pattern, name));
    // `Range` is always allowed, since a page that may read must be able to seek.
    let is_free = |name: &str| name.is_empty() || name.eq_ignore_ascii_case("range");
    rule.allowed_origins.iter().any(|pattern| fits(pattern, origin))
        && rule.allowed_methods.iter().any(|allowed| allowed == method)
        && header_names.split(',').map(str::trim).all(|name| is_free(name) || is_allowed(name))
}

/// Whether `text` matches `pattern`, which may have one `*`. Case is ignored.
fn fits(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.to_ascii_lowercase(), text.to_ascii_lowercase());
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

fn grant(rule: &CORSRule, origin: &str, response: &mut HeaderMap) {
    if rule.allowed_origins.iter().any(|pattern| pattern == "*") {
        response.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, ANY);
    } else {
        set(response, header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        set(response, header::ACCESS_CONTROL_ALLOW_CREDENTIALS, "true");
    }
    set(response, header::ACCESS_CONTROL_EXPOSE_HEADERS, &rule.expose_headers.as_deref().unwrap_or(&[]).join(", "));
}

fn text(headers: &HeaderMap, name: HeaderName) -> &str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

fn set(headers: &mut HeaderMap, name: HeaderName, text: &str) {
    headers.extend(HeaderValue::from_str(text).ok().filter(|value| !value.is_empty()).map(|value| (name, value)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_must_allow_the_origin_the_method_and_every_header() {
        let rule = CORSRule {
            allowed_origins: vec!["https://*.a.example".into()],
            allowed_methods: vec!["PUT".into()],
            allowed_headers: Some(vec!["X-Amz-*".into()]),
            ..Default::default()
        };
        assert!(allows(&rule, "https://www.a.example", "PUT", "range, x-amz-acl"));
        assert!(!allows(&rule, "https://www.a.example.org", "PUT", ""));
        assert!(!allows(&rule, "https://www.a.example", "GET", ""));
        assert!(!allows(&rule, "https://www.a.example", "PUT", "x-amz-acl,other"));
    }
}
