//! Sends each request to the plain read path or to S3, and gives every response the headers that all must have. While
//! the gateway is stopping, it redirects requests to other gateways instead.

use std::net::IpAddr;

use capstan_client::Client;
use http::{HeaderValue, Method, Request, Response, StatusCode, header, request::Parts};
use hyper::body::Incoming;

use crate::{
    body::Body,
    cors::Policy,
    host::Domain,
    meters,
    objects::Objects,
    problem::Problem,
    s3::{self, S3},
    shutdown::{Phase, Shutdown},
    target::Target,
};

pub(crate) struct Router {
    client: Client,
    domain: Domain,
    objects: Objects,
    s3: S3,
    pub(crate) shutdown: Shutdown,
}

impl Router {
    pub(crate) fn new(client: Client, objects: Objects, domain: Domain, shutdown: Shutdown) -> Self {
        let s3 = S3::new(client.clone(), domain.clone());
        Self { client, domain, objects, s3, shutdown }
    }

    pub(crate) async fn answer(&self, request: Request<Incoming>, peer: IpAddr) -> Response<Body> {
        let (request, body) = request.into_parts();
        let target = self.target(&request);
        let mut response = self.serve_or_hand_over(&request, body, &target, peer).await;
        response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        let status = response.status().as_u16();
        metrics::counter!(meters::REQUESTS, "status" => status.to_string()).increment(1);
        tracing::debug!(%peer, method = %request.method, path = ?target.path, status, "answered");
        response
    }

    /// Finds the bucket in the host name if there is one there, and otherwise in the path.
    fn target<'a>(&self, request: &'a Parts) -> Target<'a> {
        let in_path = Target::in_path(request);
        match self.domain.bucket_of(&request.headers) {
            // A link always has its bucket in its path, so that it works at any host name.
            Some(bucket) if in_path.token.is_none() || s3::is_spoken_by(request) => {
                Target { path: format!("/{bucket}{}", request.uri.path()).into(), token: None }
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
        if (phase == Phase::Leaving || (phase == Phase::Grace && !is_seek(request)))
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

    /// Sends a read to another gateway, unless it would fail there: a signature covers the host, clients keep
    /// credentials to one host, and a browser hides the page's origin after a redirect.
    async fn redirect(&self, request: &Parts, target: &Target<'_>, peer: IpAddr) -> Option<Response<Body>> {
        let is_portable = matches!(request.method, Method::GET | Method::HEAD)
            && !s3::is_spoken_by(request)
            && !request.headers.contains_key(header::AUTHORIZATION)
            && Target::in_path(request).path == target.path;
        let base = self.shutdown.next_gateway(peer, &target.path).filter(|_| is_portable)?;
        let path = request.uri.path_and_query().filter(|path| path.path().starts_with('/'))?;
        let Policy::Open = Policy::look_up(&self.client, target.split().0, &request.headers).await else { return None };
        let redirect = Response::builder()
            .status(StatusCode::TEMPORARY_REDIRECT)
            .header(header::LOCATION, format!("{base}{path}"))
            .header(header::CACHE_CONTROL, "no-store")
            .header(header::CONNECTION, "close");
        let mut redirect = redirect.body(Body::default()).ok()?;
        Policy::Open.apply(request, redirect.headers_mut());
        if is_seek(request) {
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
            Method::GET | Method::HEAD | Method::PUT | Method::POST | Method::DELETE if !is_link => {
                // The S3 future is large. Boxing it keeps that memory out of every plain read.
                tokio::join!(Box::pin(self.s3.answer(request, body, target, &self.objects, peer)), look_up_policy())
            }
            Method::OPTIONS => return look_up_policy().await.preflight(&request.headers),
            _ => (Problem::MethodNotAllowed.into_response(), Policy::Open),
        };
        policy.apply(request, response.headers_mut());
        response
    }
}

fn is_seek(request: &Parts) -> bool {
    request.headers.get(header::RANGE).is_some_and(|range| !range.as_bytes().starts_with(b"bytes=0-"))
}
