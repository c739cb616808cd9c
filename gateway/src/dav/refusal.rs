//! The reasons for refusing a request that only WebDAV has, and how each is answered.

use std::time::SystemTime;

use http::{HeaderValue, Response, StatusCode, header};

use super::{digest::new_nonce, multistatus};
use crate::{
    body::Body,
    problem::{Problem, text_response},
};

pub(super) const METHODS: HeaderValue = HeaderValue::from_static("OPTIONS, GET, HEAD, PROPFIND");
const REALM: &str = "capstan";

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Refusal {
    /// With `is_stale`, the key was right, and the client should sign again without asking its user.
    #[error("sign in with an access key's id and secret, from `capstan key create`, or use `capstan url --dav`")]
    NeedsKey { is_stale: bool },
    #[error("this key has no right to this bucket, or to this part of it")]
    ForeignBucket,
    #[error("WebDAV is read-only here; make changes with `capstan` or through S3")]
    ReadOnly,
    #[error("WebDAV is read-only here; use OPTIONS, GET, HEAD or PROPFIND")]
    UnknownMethod,
    #[error("a folder is listed one level at a time; send Depth: 0 or Depth: 1")]
    InfiniteDepth,
    #[error("the request's body, or its list of properties, is too long")]
    LongBody,
    #[error("the request's body did not arrive in time")]
    SlowBody,
    #[error(transparent)]
    Other(#[from] Problem),
}

impl From<capstan_client::Error> for Refusal {
    fn from(error: capstan_client::Error) -> Self {
        Self::Other(error.into())
    }
}

impl Refusal {
    pub(super) fn into_response(self) -> Response<Body> {
        let status = match self {
            Self::Other(problem) => return problem.into_response(),
            Self::NeedsKey { .. } => StatusCode::UNAUTHORIZED,
            // A write does not get 405, because to MKCOL that means that the folder exists.
            Self::ForeignBucket | Self::ReadOnly | Self::InfiniteDepth => StatusCode::FORBIDDEN,
            Self::UnknownMethod => StatusCode::METHOD_NOT_ALLOWED,
            Self::LongBody => StatusCode::PAYLOAD_TOO_LARGE,
            Self::SlowBody => StatusCode::REQUEST_TIMEOUT,
        };
        let mut response = text_response(status, &self.to_string());
        match self {
            Self::NeedsKey { is_stale } => {
                for challenge in challenges(is_stale) {
                    response.headers_mut().append(header::WWW_AUTHENTICATE, challenge);
                }
            }
            Self::UnknownMethod => drop(response.headers_mut().insert(header::ALLOW, METHODS)),
            Self::InfiniteDepth => {
                let text = multistatus::finite_depth_error(&self.to_string());
                response.headers_mut().insert(header::CONTENT_TYPE, multistatus::CONTENT_TYPE);
                response.headers_mut().insert(header::CONTENT_LENGTH, text.len().into());
                *response.body_mut() = Body::text(text);
            }
            _ => {}
        }
        response
    }
}

/// Windows refuses Basic without TLS, knows no Digest but MD5, and needs each challenge in a header of its own.
fn challenges(is_stale: bool) -> [HeaderValue; 2] {
    let (nonce, stale) = (new_nonce(SystemTime::now()), if is_stale { ", stale=true" } else { "" });
    [
        format!("Digest realm=\"{REALM}\", qop=\"auth\", algorithm=MD5, nonce=\"{nonce}\"{stale}"),
        format!("Basic realm=\"{REALM}\""),
    ]
    .map(|challenge| challenge.try_into().expect("a challenge is ASCII"))
}
