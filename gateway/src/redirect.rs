//! Sends a viewer to another gateway: because this one is full, or is stopping.

use std::net::IpAddr;

use http::{Method, Response, StatusCode, Uri, header, request::Parts};

use crate::{body::Body, problem::Problem, s3, target::Target};

/// Whether a request would work at another gateway. A signature covers the host, clients keep credentials to one host,
/// and a bucket that is named by the host would be lost. The caller must also check that the bucket has no CORS rules,
/// since a browser hides the page's origin after a redirect.
pub(crate) fn is_portable(request: &Parts, target: &Target<'_>) -> bool {
    matches!(request.method, Method::GET | Method::HEAD)
        && !s3::is_spoken_by(request)
        && !request.headers.contains_key(header::AUTHORIZATION)
        && Target::in_path(request).path == target.path
        && request.uri.path().starts_with('/')
}

/// A redirect to the same path at the gateway `base`, with a viewing's `token` added to the query.
pub(crate) fn response(request: &Parts, base: &str, token: Option<&str>) -> Option<Response<Body>> {
    let token = token.map(|token| format!("viewing={token}"));
    let query: Vec<_> = request.uri.query().into_iter().chain(token.as_deref()).collect();
    let separator = if query.is_empty() { "" } else { "?" };
    let redirect = Response::builder()
        .status(StatusCode::TEMPORARY_REDIRECT)
        .header(header::LOCATION, format!("{base}{}{separator}{}", request.uri.path(), query.join("&")))
        .header(header::CONTENT_LENGTH, 0)
        .header(header::CACHE_CONTROL, "no-store");
    redirect.body(Body::default()).ok()
}

/// Turns the outcome of a request into a redirect, if it is that only another gateway has room.
pub(crate) fn follow(request: &Parts, outcome: Result<Response<Body>, Problem>) -> Result<Response<Body>, Problem> {
    match outcome {
        Err(Problem::Elsewhere { url, token }) => response(request, &url, token.as_deref()).ok_or(Problem::Unavailable),
        outcome => outcome,
    }
}

/// Whether the viewers of the gateway `own` can be sent to `other`. A redirect must not lead back here, from HTTPS to
/// plain HTTP, or from a remote viewer to a loopback address.
pub(crate) fn can_redirect_to(other: &str, own: &str) -> bool {
    let is_local = |url: &str| {
        let is_loopback = |host: &str| host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        url.parse::<Uri>().is_ok_and(|uri| uri.host().is_some_and(|host| host == "localhost" || is_loopback(host)))
    };
    let is_as_safe = other.starts_with("https://") || (other.starts_with("http://") && own.starts_with("http://"));
    other != own && is_as_safe && (is_local(own) || !is_local(other))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn viewers_are_sent_only_where_they_can_safely_go() {
        for (other, own) in [("http://b", "http://a"), ("https://b", "http://a"), ("http://[::1]:2", "http://[::1]:1")]
        {
            assert!(can_redirect_to(other, own), "{other}");
        }
        for other in ["https://a", "http://b", "ftp://b", "https://127.0.0.1:1", "https://[::1]", "https://localhost"] {
            assert!(!can_redirect_to(other, "https://a"), "{other}");
        }
    }
}
