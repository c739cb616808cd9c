//! S3, on the gateway's own URLs. `docs/reference/s3.md` describes it.
//!
//! The `s3s` crate checks signatures, and reads and writes the XML. A request first passes [`validate`] and [`routes`],
//! which refuse what `s3s` would wrongly accept or ignore. In [`signature`], `s3s` then checks who sent it.
//!
//! A request for an object's bytes goes from there to [`read`], which shares the plain path's code. Any other request
//! goes through `s3s` a second time, which takes the body from [`request_body`], asks [`access`] for rights, and calls
//! one of the [`operations`]. Only an upload by a [`form`] does without `s3s`.

mod absent;
mod access;
mod acl;
mod attributes;
mod buckets;
mod checksums;
mod chunks;
mod copy;
mod delete;
mod description;
mod errors;
mod form;
#[cfg(test)]
mod fuzz;
mod head;
mod header_case;
mod lifecycle;
mod listing;
mod locks;
mod multipart;
mod notifications;
mod objects;
mod operations;
mod policy;
mod read;
mod request_body;
mod routes;
mod signature;
mod tags;
mod validate;
mod verifier;
mod versions;

use std::{net::IpAddr, sync::Arc};

use capstan_client::Client;
use capstan_proto::names;
use http::{HeaderValue, Response, header, request::Parts};
use http_body::Body as _;
use hyper::body::Incoming;
use s3s::{
    S3Result,
    config::{S3Config, StaticConfigProvider},
    host::{S3Host, VirtualHost},
    service::S3ServiceBuilder,
    validation::NameValidation,
};

use self::{
    access::Authorizer,
    errors::finish,
    operations::Operations,
    routes::Kind,
    signature::{Service, SignatureOnly},
    validate::{MAX_DOCUMENT_BYTES, Validated},
};
pub(crate) use self::{
    errors::{error_response, not_a_preflight, quote_request_id},
    head::is_spoken_by,
};
use crate::{
    body::Body,
    host::Domain,
    objects::Objects,
    store::AccessKeys,
    target::Target,
    upload_body::Unread,
    upload_memory::{Progress, UploadMemory},
};

pub(crate) struct S3 {
    client: Client,
    authorizer: Authorizer,
    service: Service,
}

impl S3 {
    pub(crate) fn new(client: Client, domain: Domain, upload_memory: Arc<UploadMemory>) -> Self {
        let mut config = S3Config::default();
        config.xml_max_body_size = MAX_DOCUMENT_BYTES as usize;
        let mut service = S3ServiceBuilder::new(Operations(client.clone()));
        service.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
        let keys = Arc::new(AccessKeys::new(client.clone()));
        let authorizer = Authorizer::new(keys.clone(), upload_memory);
        service.set_auth(authorizer.clone());
        service.set_access(authorizer.clone());
        service.set_host(domain);
        service.set_route(SignatureOnly);
        service.set_validation(BucketNames);
        Self { client, authorizer, service: Service { s3s: service.build(), keys } }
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
        let body = Unread::new(body, is_holding_back, request_body::SILENCE, progress.clone());
        let outcome = match validate::check(request, target) {
            Ok(Validated { request, route, .. }) if route.kind() == Kind::Read => {
                read::read(&self.client, &self.service, request, target, objects, peer).await
            }
            Ok(Validated { request, route, .. }) if route.kind() == Kind::Form => {
                form::post_object(&self.client, &self.authorizer, &request, target.split().0, body, &progress).await
            }
            Ok(validated) => self.operate(validated, body, progress).await,
            Err(refusal) => Err(refusal),
        };
        let mut response = outcome.unwrap_or_else(error_response);
        if is_holding_back && (is_empty || !response.status().is_success()) {
            // The connection is closed after these requests with `Expect`. A refused client may or may not still send
            // its body, so the next bytes are ambiguous. And an empty body gets no `100 Continue`, after which older
            // releases of boto3 misread the connection's next answer.
            response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }

    async fn operate(&self, validated: Validated, body: Unread, progress: Progress) -> S3Result<Response<Body>> {
        let (body, fault) = request_body::open(body, &validated)?;
        let (verified, body) = match self.service.verify(&validated.request, body).await? {
            Ok(passed) => passed,
            Err(refused) => return Ok(*refused),
        };
        let mut request = signature::for_parsing(validated.request, verified)?;
        request.extensions.insert(progress);
        let mut response = self.service.call(request, body).await?;
        if validated.route.is_selected_by("attributes") {
            attributes::unquote_etag(&mut response);
        }
        // `s3s` reports any failure of a body as its own internal error, so the true cause replaces its response.
        fault.lock().take().map_or_else(|| Ok(finish(response)), Err)
    }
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
