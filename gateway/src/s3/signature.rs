//! Has `s3s` check a request's signature, as a step of its own.
//!
//! The signature covers the headers as they were sent, but `s3s` cannot parse an operation's input from some that S3
//! accepts, such as `Expires: 0`. So it sees each request twice: here as it was sent, and then without those headers.

use std::sync::Arc;

use async_trait::async_trait;
use capstan_client::gateway::AccessKey;
use http::{Extensions, HeaderMap, Method, Response, Uri, request::Parts};
use s3s::{S3Request, S3Response, S3Result, TrailingHeaders, route::S3Route, s3_error};

use super::{S3, access::find_key, finish, screen};
use crate::body::Body;

/// What is known of a request whose signature is right, or that has none.
#[derive(Clone)]
pub(super) struct Verified {
    pub(super) key: Option<Arc<AccessKey>>,
    pub(super) headers: HeaderMap,
    pub(super) trailers: Option<TrailingHeaders>,
}

/// A refusal that is a response already.
pub(super) type Refused = Box<Response<Body>>;

/// In a request's extensions, makes `s3s` stop after the signature, and answer with what it has found.
#[derive(Clone)]
pub(super) struct SignatureOnly;

#[derive(Clone)]
struct Findings {
    access_key: Option<String>,
    headers: HeaderMap,
    trailers: Option<TrailingHeaders>,
}

#[async_trait]
impl S3Route for SignatureOnly {
    fn is_match(&self, _: &Method, _: &Uri, _: &HeaderMap, extensions: &mut Extensions) -> bool {
        extensions.get::<Self>().is_some()
    }

    async fn check_access(&self, _: &mut S3Request<s3s::Body>) -> S3Result {
        Ok(())
    }

    async fn call(&self, request: S3Request<s3s::Body>) -> S3Result<S3Response<s3s::Body>> {
        let S3Request { input, credentials, headers, trailing_headers: trailers, .. } = request;
        let mut response = S3Response::new(input);
        response.extensions.insert(Findings { access_key: credentials.map(|it| it.access_key), headers, trailers });
        Ok(response)
    }
}

impl S3 {
    /// Also returns the body, which from now on is decoded and checked against the signature as it is read.
    pub(super) async fn verify(
        &self,
        request: &Parts,
        body: s3s::Body,
    ) -> S3Result<Result<(Verified, s3s::Body), Refused>> {
        let mut probe = request.clone();
        probe.extensions.insert(SignatureOnly);
        let (findings, body) = if let Some(access_key) = key_with_odd_region(request) {
            if screen::is_framed(&request.headers) {
                return Err(s3_error!(InvalidRequest, "an aws-chunked body needs a region in lower case"));
            }
            let response = self.call(probe, s3s::Body::empty()).await?;
            if !is_only_region_refused(&response) {
                return Ok(Err(finish(response).into()));
            }
            (Findings { access_key: Some(access_key), headers: request.headers.clone(), trailers: None }, body)
        } else {
            let mut response = self.call(probe, body).await?;
            let Some(findings) = response.extensions_mut().remove() else { return Ok(Err(finish(response).into())) };
            (findings, response.into_body())
        };
        let key = match findings.access_key {
            Some(access_key) => Some(find_key(&self.client, &access_key).await?),
            None => None,
        };
        Ok(Ok((Verified { key, headers: findings.headers, trailers: findings.trailers }, body)))
    }
}

/// The access key of a request that is signed for a region which `s3s` refuses, such as s3cmd's `US`. `s3s` never sees
/// the body of such a request, so `wire` checks its hash.
pub(super) fn key_with_odd_region(request: &Parts) -> Option<String> {
    let credential = match screen::authorization(&request.headers) {
        Some(header) => header.strip_prefix("AWS4-HMAC-SHA256")?.trim_start().strip_prefix("Credential=")?.to_owned(),
        None => {
            let mut parameters = screen::parameters(request).ok()?;
            parameters.remove("X-Amz-Signature").and(parameters.remove("X-Amz-Credential"))?
        }
    };
    let [access_key, _, region, ..] = credential.split('/').collect::<Vec<_>>()[..] else { return None };
    (!region.is_empty() && region.parse::<s3s::region::Region>().is_err()).then(|| access_key.to_owned())
}

/// `s3s` looks at the region only once it has found the signature right, and has no other way to say so. The version of
/// `s3s` is pinned, and a test signs for such a region with a wrong secret. No caller can forge this text, since
/// whatever an error quotes is escaped.
fn is_only_region_refused(response: &s3s::HttpResponse) -> bool {
    let document = response.body().bytes().unwrap_or_default();
    let verdict = "<Error><Code>InvalidRequest</Code><Message>invalid credential region: ";
    str::from_utf8(&document).is_ok_and(|document| document.contains(verdict))
}

/// The head from which `s3s` is to parse an operation's input: with no signature, and without the headers that
/// [`description`](super::description) reads for itself.
pub(super) fn for_parsing(mut request: Parts, verified: Verified) -> S3Result<Parts> {
    let is_parsed = |name: &str| name != "authorization" && !crate::objects::is_stored_header(name);
    let parsed = verified.headers.iter().filter(|(name, _)| is_parsed(name.as_str()));
    request.headers = parsed.map(|(name, value)| (name.clone(), value.clone())).collect();
    let is_signature = |pair: &&str| {
        form_urlencoded::parse(pair.as_bytes()).any(|(name, _)| name == "Signature" || name == "X-Amz-Signature")
    };
    let query: Vec<_> = request.uri.query().unwrap_or_default().split('&').filter(|pair| !is_signature(pair)).collect();
    let uri = format!("{}?{}", request.uri.path(), query.join("&"));
    request.uri = uri.parse().map_err(|_| s3_error!(InvalidURI))?;
    request.extensions.insert(verified);
    Ok(request)
}
