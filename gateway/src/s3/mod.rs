//! S3, on the gateway's own URLs. `docs/reference/s3.md` describes it.
//!
//! `s3s` checks signatures, and reads and writes the XML. A request passes through:
//!
//! 1. [`screen`] and [`routes`], which refuse what `s3s` would wrongly let by or ignore;
//! 2. [`signature`], where `s3s` checks who sent it;
//! 3. `s3s` again, which takes the body from [`wire`] and asks [`access`] for rights;
//! 4. one of the [`operations`]. A request for an object's bytes goes from step 2 to [`read`], the plain path's code.

mod access;
mod acl;
mod buckets;
mod checksums;
mod chunks;
mod copy;
mod description;
mod errors;
#[cfg(test)]
mod fuzz;
mod intake;
mod listing;
mod multipart;
mod objects;
mod operations;
mod read;
mod routes;
mod screen;
mod signature;
mod spelling;
mod wire;

use std::{net::IpAddr, sync::Arc};

use capstan_client::Client;
use capstan_proto::{limits::MIB, names};
use http::{HeaderValue, Request, Response, StatusCode, header, request::Parts};
use http_body::Body as _;
use hyper::body::Incoming;
use s3s::{
    S3Error, S3Result,
    config::{S3Config, StaticConfigProvider},
    host::{S3Host, VirtualHost},
    s3_error,
    service::{S3Service, S3ServiceBuilder},
    validation::NameValidation,
};

pub(crate) use self::screen::is_spoken_by;
use self::{
    access::Guard,
    operations::Operations,
    screen::{Kind, Screened},
    signature::SignatureOnly,
};
use crate::{body::Body, host::Domain, objects::Objects, router::Target, upload_memory::Progress};

/// Room for a list of 10,000 parts, or of 1,000 long keys.
const MAX_DOCUMENT_BYTES: u64 = 4 * MIB as u64;

pub(crate) struct S3 {
    client: Client,
    service: S3Service,
}

impl S3 {
    pub(crate) fn new(client: Client, domain: Domain) -> Self {
        let mut config = S3Config::default();
        config.xml_max_body_size = MAX_DOCUMENT_BYTES as usize;
        let mut service = S3ServiceBuilder::new(Operations(client.clone()));
        service.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
        let guard = Guard::new(client.clone());
        service.set_auth(guard.clone());
        service.set_access(guard);
        service.set_host(domain);
        service.set_route(SignatureOnly);
        service.set_validation(BucketNames);
        Self { client, service: service.build() }
    }

    pub(crate) async fn answer(
        &self,
        request: &Parts,
        body: Incoming,
        target: &Target<'_>,
        objects: &Objects,
        peer: IpAddr,
    ) -> Response<Body> {
        let (is_empty, is_holding_back) = (body.is_end_stream(), request.headers.contains_key(header::EXPECT));
        let progress = Progress::default();
        let body = wire::Unread::new(body, is_holding_back, progress.clone());
        let outcome = match screen::check(request, target) {
            Ok(Screened { request, route, .. }) if route.kind() == Kind::Read => {
                self.read(request, target, objects, peer).await
            }
            Ok(screened) => self.operate(screened, body, progress).await,
            Err(refusal) => Err(refusal),
        };
        let mut response = outcome.unwrap_or_else(error_response);
        if is_holding_back && (is_empty || !response.status().is_success()) {
            // A refused client may or may not send its body now, so what comes next cannot be told. An
            // empty body is never asked for, after which older boto3s misread the connection's next answer.
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    async fn operate(&self, screened: Screened, body: wire::Unread, progress: Progress) -> S3Result<Response<Body>> {
        let (body, fault) = wire::open(body, &screened)?;
        let (verified, body) = match self.verify(&screened.request, body).await? {
            Ok(passed) => passed,
            Err(refused) => return Ok(*refused),
        };
        let mut request = signature::for_parsing(screened.request, verified)?;
        request.extensions.insert(screened.route);
        request.extensions.insert(progress);
        let response = finish(self.call(request, body).await?);
        // `s3s` takes any failure of a body for its own.
        fault.lock().take().map_or(Ok(response), Err)
    }

    async fn call(&self, request: Parts, body: s3s::Body) -> S3Result<s3s::HttpResponse> {
        self.service.call(Request::from_parts(request, body)).await.map_err(|error| {
            tracing::warn!(?error, "cannot write an S3 response");
            s3_error!(InternalError)
        })
    }
}

pub(crate) fn error_response(error: S3Error) -> Response<Body> {
    finish(error.to_http_response().expect("an error is only text"))
}

/// Every response that `s3s` makes here is in memory.
fn finish(response: s3s::HttpResponse) -> Response<Body> {
    let (mut head, body) = response.into_parts();
    let document = body.bytes().unwrap_or_default();
    if !document.is_empty() {
        head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
        head.headers.insert(header::CONTENT_LENGTH, document.len().into());
    }
    if head.status == StatusCode::SERVICE_UNAVAILABLE {
        head.headers.entry(header::RETRY_AFTER).or_insert(1.into());
    }
    head.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Response::from_parts(head, Body::text(document))
}

impl S3Host for Domain {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(self.bucket_in(host).into_iter().fold(VirtualHost::new(host), VirtualHost::with_bucket))
    }
}

/// Capstan allows shorter names than S3 does.
struct BucketNames;

impl NameValidation for BucketNames {
    fn validate_bucket_name(&self, name: &str) -> bool {
        names::check_bucket(name).is_ok()
    }
}

/// A header's value, if it is there and is ASCII.
fn text<'a>(headers: &'a http::HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}
