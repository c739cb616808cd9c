//! Has `s3s` check a request's signature, as a step of its own.
//!
//! The signature covers the headers as they were sent, but `s3s` cannot parse an operation's input from some that S3
//! accepts, such as `Expires: 0`. So it sees each request twice: here as it was sent, and then without those headers.

use std::sync::Arc;

use async_trait::async_trait;
use capstan_client::admin::AccessKey;
use http::{Extensions, HeaderMap, Method, Request, Response, Uri, request::Parts};
use s3s::{S3Request, S3Response, S3Result, TrailingHeaders, route::S3Route, s3_error, service::S3Service};

use super::{
    errors::{finish, translate},
    head::{self, key_with_odd_region},
    routes::Route,
};
use crate::{body::Body, store::AccessKeys};

/// What is known about a request that has a valid signature, or none at all.
#[derive(Clone)]
pub(super) struct Verified {
    pub(super) key: Option<Arc<AccessKey>>,
    pub(super) headers: HeaderMap,
    pub(super) trailers: Option<TrailingHeaders>,
}

/// A refusal that `s3s` has already made into a response.
pub(super) type Refused = Box<Response<Body>>;

/// A marker in a request's extensions. It makes `s3s` stop after the signature, and answer with its [`Findings`].
#[derive(Clone)]
pub(super) struct SignatureOnly;

/// The name of the access key that `s3s` found, and what it verified. The key itself has yet to be looked up.
#[derive(Clone)]
struct Findings(Option<String>, Verified);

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
        let verified = Verified { key: None, headers, trailers };
        response.extensions.insert(Findings(credentials.map(|it| it.access_key), verified));
        Ok(response)
    }
}

/// The `s3s` service, with the keys that it checks signatures against.
pub(super) struct Service {
    pub(super) s3s: S3Service,
    pub(super) keys: Arc<AccessKeys>,
}

impl Service {
    pub(super) async fn call(&self, request: Parts, body: s3s::Body) -> S3Result<s3s::HttpResponse> {
        self.s3s.call(Request::from_parts(request, body)).await.map_err(|error| {
            tracing::warn!(?error, "cannot write an S3 response");
            s3_error!(InternalError)
        })
    }

    /// Checks a request's signature. Also returns the body, which from now on is decoded and checked against the
    /// signature as it is read.
    pub(super) async fn verify(
        &self,
        request: &Parts,
        body: s3s::Body,
    ) -> S3Result<Result<(Verified, s3s::Body), Refused>> {
        let mut probe = request.clone();
        probe.extensions.insert(SignatureOnly);
        let (Findings(access_key, mut verified), body) = if let Some(access_key) = key_with_odd_region(request) {
            if head::is_framed(&request.headers) {
                return Err(s3_error!(InvalidRequest, "an aws-chunked body needs a region in lower case"));
            }
            let response = self.call(probe, s3s::Body::empty()).await?;
            if !is_only_region_refused(&response) {
                return Ok(Err(finish(response).into()));
            }
            (Findings(Some(access_key), Verified { key: None, headers: request.headers.clone(), trailers: None }), body)
        } else if head::is_signature_apart_from_body(&request.headers) {
            let mut response = self.call(probe.clone(), s3s::Body::empty()).await?;
            if let Some(uri) = with_slash_after_bucket(request).filter(|_| !response.status().is_success()) {
                probe.uri = uri;
                response = self.call(probe, s3s::Body::empty()).await?;
            }
            let Some(findings) = response.extensions_mut().remove() else { return Ok(Err(finish(response).into())) };
            (findings, body)
        } else {
            let mut response = self.call(probe, body).await?;
            let Some(findings) = response.extensions_mut().remove() else { return Ok(Err(finish(response).into())) };
            (findings, response.into_body())
        };
        if let Some(access_key) = access_key {
            verified.key = Some(find_key(&self.keys, &access_key).await?);
        }
        Ok(Ok((verified, body)))
    }
}

/// In version 2, boto3 signs `/bucket/` but sends `/bucket`. The two name the same thing, unless the host names the
/// bucket, in which case they are two keys.
fn with_slash_after_bucket(request: &Parts) -> Option<Uri> {
    let is_bucket = request.extensions.get::<&Route>().is_some_and(|route| route.is_for_bucket());
    let (path, query) = (request.uri.path(), request.uri.query().unwrap_or_default());
    let applies = is_bucket && head::has_old_signature(&request.headers) && !path.ends_with('/');
    applies.then(|| format!("{path}/?{query}").parse().ok())?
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

pub(super) async fn find_key(keys: &AccessKeys, access_key: &str) -> S3Result<Arc<AccessKey>> {
    let key = keys.find(access_key).await.map_err(translate)?;
    key.ok_or_else(|| s3_error!(InvalidAccessKeyId, "there is no such key; make one with `capstan key create`"))
}

/// The key that signed a request, once `access` has let the request through.
pub(super) fn signer(request: &Extensions) -> &AccessKey {
    request.get::<Arc<AccessKey>>().expect("the authorizer comes before every operation")
}
