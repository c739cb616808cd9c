//! Sends each request to the plain read path, to S3, to WebDAV or to the write links, and gives every response the
//! headers that all must have. While the gateway is stopping, it redirects requests to other gateways instead.

use std::net::IpAddr;

use capstan_client::Client;
use http::{HeaderValue, Method, Request, Response, StatusCode, header, request::Parts};
use hyper::body::Incoming;

use crate::{
    access_log::AccessLog,
    body::Body,
    cors::Policy,
    dav::{self, Dav},
    host::Domain,
    meters,
    objects::Objects,
    packaging::Packager,
    pages::Pages,
    problem::Problem,
    proxies::{Network, viewer_address},
    range::is_seek,
    redirect,
    s3::{self, S3},
    shutdown::{Phase, Shutdown},
    target::{Form, Target},
    upload_memory::{GATEWAY_MEMORY_MIB, UploadMemory},
    write_links::{self, WriteLinks},
};

pub(crate) struct Router {
    client: Client,
    dav: Dav,
    domain: Domain,
    objects: Objects,
    packager: Packager,
    pages: Pages,
    s3: S3,
    write_links: WriteLinks,
    pub(crate) shutdown: Shutdown,
    pub(crate) trusted_proxies: Vec<Network>,
    pub(crate) access_log: Option<AccessLog>,
}

impl Router {
    pub(crate) fn new(client: Client, objects: Objects, domain: Domain, shutdown: Shutdown) -> Self {
        let upload_memory = UploadMemory::new(GATEWAY_MEMORY_MIB);
        let s3 = S3::new(client.clone(), domain.clone(), upload_memory.clone());
        let write_links = WriteLinks::new(client.clone(), upload_memory, shutdown.grace_ended.clone());
        let (dav, packager, pages) = (Dav::new(&client), Packager::new(&client), Pages::new(&client));
        Self {
            client,
            dav,
            domain,
            objects,
            packager,
            pages,
            s3,
            write_links,
            shutdown,
            trusted_proxies: Vec::new(),
            access_log: None,
        }
    }

    pub(crate) async fn answer(&self, request: Request<Incoming>, peer: IpAddr) -> Response<Body> {
        let (request, body) = request.into_parts();
        let (target, peer) = (self.target(&request), viewer_address(&self.trusted_proxies, peer, &request.headers));
        let id = format!("{:016X}", rand::random::<u64>());
        let mut record = self.access_log.as_ref().map(|log| log.begin(&request, &id, &target.path, peer));
        let mut response = self.serve_or_hand_over(&request, body, &target, peer).await;
        s3::quote_request_id(&mut response, &id);
        response
            .headers_mut()
            .insert("x-amz-request-id", HeaderValue::try_from(&id).expect("digits are fit for a header"));
        record.iter_mut().for_each(|record| record.note_status(response.status()));
        response.body_mut().record = record;
        response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        let status = response.status().as_u16();
        metrics::counter!(meters::REQUESTS, "status" => status.to_string()).increment(1);
        tracing::debug!(id, %peer, method = %request.method, path = ?target.path, status, "answered");
        response
    }

    /// Finds the bucket in the host name if there is one there, and otherwise in the path.
    fn target<'a>(&self, request: &'a Parts) -> Target<'a> {
        let in_path = Target::in_path(request);
        match self.domain.bucket_of(&request.headers) {
            // A link always has its bucket in its path, so that it works at any host name.
            Some(bucket) if in_path.token.is_none() || s3::is_spoken_by(request) => {
                Target { path: format!("/{bucket}{}", request.uri.path()).into(), token: None, form: Form::Stored }
            }
            _ => in_path,
        }
    }

    async fn serve_or_hand_over(
        &self,
        request: &Parts,
        body: Incoming,
        target: &Target<'_>,
        peer: IpAddr,
    ) -> Response<Body> {
        let phase = self.shutdown.phase().await;
        // During the grace period a seek is still served here, where it may find its lease. There may be no room for it
        // at any other gateway.
        if (phase == Phase::Leaving || (phase == Phase::Grace && !is_seek(&request.headers)))
            && let Some(redirect) = self.redirect(request, target, peer).await
        {
            return redirect;
        }
        if phase != Phase::Leaving {
            let response = self.dispatch(request, body, target, peer).await;
            let is_refusal = response.status() == StatusCode::SERVICE_UNAVAILABLE;
            // The phase is read again, because the gateway may have begun to stop while this request waited in line. In
            // that case a refusal becomes a redirect.
            if !is_refusal || self.shutdown.phase().await == Phase::Serving {
                return response;
            }
            if let Some(redirect) = self.redirect(request, target, peer).await {
                return redirect;
            }
        }
        self.refuse_as_stopping(request, target).await
    }

    /// Sends a read to another gateway, unless it would fail there.
    async fn redirect(&self, request: &Parts, target: &Target<'_>, peer: IpAddr) -> Option<Response<Body>> {
        let base = self.shutdown.next_gateway(peer, &target.path).filter(|_| redirect::is_portable(request, target))?;
        let Policy::Open = Policy::look_up(&self.client, target.split().0, &request.headers).await else { return None };
        let mut redirect = redirect::response(request, &base, None)?;
        redirect.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        Policy::Open.apply(request, redirect.headers_mut());
        if is_seek(&request.headers) {
            self.shutdown.note_return();
        }
        Some(redirect)
    }

    async fn refuse_as_stopping(&self, request: &Parts, target: &Target<'_>) -> Response<Body> {
        let mut response = if s3::is_spoken_by(request) {
            s3::error_response(Problem::Stopping.into())
        } else {
            Problem::Stopping.into_response()
        };
        Policy::look_up(&self.client, target.split().0, &request.headers).await.apply(request, response.headers_mut());
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
        response
    }

    async fn dispatch(&self, request: &Parts, body: Incoming, target: &Target<'_>, peer: IpAddr) -> Response<Body> {
        let is_link = target.token.is_some();
        let look_up_policy = || Policy::look_up(&self.client, target.split().0, &request.headers);
        let (mut response, policy) = match request.method {
            _ if is_link && write_links::is_spoken_by(&request.method, &request.uri) => {
                tokio::join!(
                    Box::pin(self.write_links.answer(&self.objects.secret, request, body, target)),
                    look_up_policy()
                )
            }
            Method::GET | Method::HEAD if target.form == Form::Packaged => {
                let mut policy = Policy::Open;
                let outcome = Box::pin(self.packager.get(&self.objects, request, target, peer, &mut policy)).await;
                (outcome.unwrap_or_else(Problem::into_response), policy)
            }
            _ if dav::is_spoken_by(request, target) => {
                return Box::pin(self.dav.answer(&self.objects, request, body, target, peer)).await;
            }
            _ if target.form == Form::Page => {
                return Box::pin(self.pages.answer(&self.objects, request, target, peer)).await;
            }
            Method::GET | Method::HEAD if is_link || !s3::is_spoken_by(request) => {
                let mut policy = Policy::Open;
                let in_path = Target::in_path(request);
                let outcome = match self.objects.get(request, target, peer, &mut policy).await {
                    // A host such as `video.localhost` may be only a name for the gateway, so the path is tried too.
                    Err(Problem::NoSuchBucket) if in_path.path != target.path => {
                        Box::pin(self.objects.get(request, &in_path, peer, &mut policy)).await
                    }
                    outcome => outcome,
                };
                (outcome.unwrap_or_else(Problem::into_response), policy)
            }
            Method::GET | Method::HEAD | Method::PUT | Method::POST | Method::DELETE
                if !is_link && target.form == Form::Stored =>
            {
                // The S3 future is large. Boxing it keeps that memory out of every plain read.
                tokio::join!(Box::pin(self.s3.answer(request, body, target, &self.objects, peer)), look_up_policy())
            }
            Method::OPTIONS => match s3::not_a_preflight(&request.headers) {
                Some(refusal) => return refusal,
                None => return look_up_policy().await.preflight(&request.headers),
            },
            _ => (Problem::MethodNotAllowed.into_response(), Policy::Open),
        };
        policy.apply(request, response.headers_mut());
        response
    }
}
