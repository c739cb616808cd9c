//! The HTML of a page, and of the page that says why there is none.
//!
//! Users' text gets into it in two ways only: escaped in the title, and as JSON that is not run.

use http::{HeaderValue, Response, Uri, header, request::Parts};
use serde_json::Value;

use super::assets;
use crate::{body::Body, problem::Problem};

const HTML: &str = "text/html; charset=utf-8";
const ASK_AGAIN: &str = "Ask whoever sent it for a new one.";

/// The page for a title or a folder. `gateways` are the base URLs of those that it may move to.
pub(super) fn page(request: &Parts, name: &str, mut facts: Value, gateways: &[String]) -> Response<Body> {
    let root = root(request);
    (facts["root"], facts["gateways"]) = (root.as_str().into(), gateways.into());
    let (facts, assets) = (facts.to_string().replace('<', "\\u003c"), assets::folder());
    let body = format!(
        r#"<script type="application/json" id="facts">{facts}</script>
<script type="module" src="{root}{assets}/pages/assets/main.js"></script>
<noscript><main class="refusal"><h1>This page needs JavaScript</h1></main></noscript>"#
    );
    let mut response = assets::response(HTML, "no-store", document(&root, name, &body).into());
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy(gateways));
    response
}

/// A problem as a page for somebody who was sent a link, and knows nothing of the cluster.
pub(super) fn refusal(request: &Parts, problem: Problem) -> Response<Body> {
    let cause = format!("The gateway says: {problem}.");
    let (heading, advice) = match problem {
        Problem::ExpiredLink => ("This link has expired", ASK_AGAIN),
        Problem::RevokedLink => ("This link has been revoked", ASK_AGAIN),
        Problem::WrongLink => ("This link does not work", "Check that it was copied whole, or ask for a new one."),
        Problem::Unauthorized => ("This is private", "Ask its owner for a link."),
        Problem::NotListable => ("This folder needs a link", "Ask its owner for a link to the folder."),
        Problem::NoKey | Problem::NoSuchBucket | Problem::NoSuchObject => {
            ("There is no such title", "It may have been renamed or deleted.")
        }
        Problem::Unavailable | Problem::Stopping => ("The server is not answering", "Try again in a moment."),
        _ => ("This page cannot be shown", cause.as_str()),
    };
    let body = format!(r#"<main class="refusal"><h1>{heading}</h1><p>{}</p></main>"#, escape(advice));
    let text = document(&root(request), heading, &body);
    let mut response = problem.into_response();
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(HTML));
    headers.insert(header::CONTENT_LENGTH, text.len().into());
    headers.insert(header::CONTENT_SECURITY_POLICY, policy(&[]));
    response.map(|_| Body::text(text))
}

fn document(root: &str, title: &str, body: &str) -> String {
    let (title, assets) = (escape(title), assets::folder());
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="dark">
<title>{title}</title>
<link rel="icon" href="{root}{assets}/console/assets/icon.svg">
<link rel="stylesheet" href="{root}{assets}/pages/assets/page.css">
<body>
{body}
"#
    )
}

/// The gateway's base URL, relative to the page. It holds behind a proxy that adds a path of its own.
fn root(request: &Parts) -> String {
    "../".repeat(request.uri.path().matches('/').count().saturating_sub(1))
}

/// Lets the page reach the cluster's gateways and nothing else. Any site may frame it, since it can change nothing.
fn policy(gateways: &[String]) -> HeaderValue {
    let (mut named, mut unnamed) = (String::new(), String::new());
    for uri in gateways.iter().filter_map(|url| url.parse::<Uri>().ok()) {
        let Some((scheme, host)) = uri.scheme_str().zip(uri.authority()) else { continue };
        if host.as_str().chars().all(|letter| letter.is_ascii_alphanumeric() || ":.-".contains(letter)) {
            named += &format!(" {scheme}://{host}");
        } else {
            // A policy cannot name an IPv6 address, so media may then come from any host at that port. Scripts may not.
            unnamed += &format!(" {scheme}://*{}", uri.port().map(|port| format!(":{port}")).unwrap_or_default());
        }
    }
    let policy = format!(
        "default-src 'none'; script-src 'self'{named}; style-src 'self'; img-src 'self'; \
         connect-src 'self'{named}{unnamed}; media-src 'self' blob:{named}{unnamed}; base-uri 'none'; \
         form-action 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    );
    policy.try_into().expect("the hosts were checked")
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_policy_names_each_gateway_and_takes_nothing_else_from_its_url() {
        let gateways = ["https://a.example/films", "http://[fd00::1]:7400", "http://b;script-src:1"].map(String::from);
        let policy = policy(&gateways);
        let policy = policy.to_str().unwrap();
        assert!(policy.contains("script-src 'self' https://a.example;"), "{policy}");
        assert!(policy.contains("connect-src 'self' https://a.example http://*:7400 http://*:1;"), "{policy}");
    }
}
