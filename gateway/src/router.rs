//! Tells plain reads and links from S3, and gives every response the headers that all must have.

use std::{borrow::Cow, net::IpAddr};

use capstan_client::Client;
use capstan_proto::cluster_file::Secret;
use http::{HeaderValue, Method, Request, Response, header, request::Parts};
use hyper::body::Incoming;

use crate::{
    body::Body,
    cors::Policy,
    host::Domain,
    link, meters,
    objects::Objects,
    problem::Problem,
    s3::{self, S3},
};

pub(crate) struct Router {
    client: Client,
    domain: Domain,
    objects: Objects,
    s3: S3,
}

/// What a request is for, wherever its URL says so.
pub(crate) struct Target<'a> {
    /// `/BUCKET/KEY`, still escaped.
    pub(crate) path: Cow<'a, str>,
    /// The token of an expiring link.
    pub(crate) token: Option<&'a str>,
}

impl Target<'_> {
    /// The bucket and the key, either of which may be empty.
    pub(crate) fn split(&self) -> (&str, &str) {
        let path = self.path.strip_prefix('/').unwrap_or_default();
        path.split_once('/').unwrap_or((path, ""))
    }
}

impl Router {
    pub(crate) fn new(client: Client, secret: Secret, domain: Domain) -> Self {
        let (objects, s3) = (Objects::new(client.clone(), secret), S3::new(client.clone(), domain.clone()));
        Self { client, domain, objects, s3 }
    }

    pub(crate) async fn answer(&self, request: Request<Incoming>, peer: IpAddr) -> Response<Body> {
        let (request, body) = request.into_parts();
        let target = self.target(&request);
        let mut response = self.dispatch(&request, body, &target, peer).await;
        response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        let status = response.status().as_u16();
        metrics::counter!(meters::REQUESTS, "status" => status.to_string()).increment(1);
        tracing::debug!(%peer, method = %request.method, path = ?target.path, status, "answered");
        response
    }

    fn target<'a>(&self, request: &'a Parts) -> Target<'a> {
        let path = request.uri.path();
        match (self.domain.bucket_of(&request.headers), link::split(path)) {
            (Some(bucket), _) => Target { path: format!("/{bucket}{path}").into(), token: None },
            (None, Some((token, path))) => Target { path: path.into(), token: Some(token) },
            (None, None) => Target { path: path.into(), token: None },
        }
    }

    async fn dispatch(&self, request: &Parts, body: Incoming, target: &Target<'_>, peer: IpAddr) -> Response<Body> {
        let is_link = target.token.is_some();
        let look_up_policy = || Policy::look_up(&self.client, target.split().0, &request.headers);
        let (mut response, policy) = match request.method {
            Method::GET | Method::HEAD if is_link || !s3::is_spoken_by(request) => {
                let mut policy = Policy::Open;
                let outcome = self.objects.get(request, target, peer, &mut policy).await;
                (outcome.unwrap_or_else(Problem::into_response), policy)
            }
            Method::GET | Method::HEAD | Method::PUT | Method::POST | Method::DELETE if !is_link => {
                // Boxed, so that a plain read does not carry its state.
                tokio::join!(Box::pin(self.s3.answer(request, body, target, &self.objects, peer)), look_up_policy())
            }
            Method::OPTIONS => return look_up_policy().await.preflight(&request.headers),
            _ => (Problem::MethodNotAllowed.into_response(), Policy::Open),
        };
        policy.apply(request, response.headers_mut());
        response
    }
}
