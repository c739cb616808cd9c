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

impl<'a> Target<'a> {
    /// What the path alone says.
    fn in_path(request: &'a Parts) -> Self {
        let path = request.uri.path();
        let (token, path) = link::split(path).map_or((None, path), |(token, path)| (Some(token), path));
        Self { path: path.into(), token }
    }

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
        let in_path = Target::in_path(request);
        match self.domain.bucket_of(&request.headers) {
            // A link is good at any host.
            Some(bucket) if in_path.token.is_none() || s3::is_spoken_by(request) => {
                Target { path: format!("/{bucket}{}", request.uri.path()).into(), token: None }
            }
            _ => in_path,
        }
    }

    async fn dispatch(&self, request: &Parts, body: Incoming, target: &Target<'_>, peer: IpAddr) -> Response<Body> {
        let is_link = target.token.is_some();
        let look_up_policy = || Policy::look_up(&self.client, target.split().0, &request.headers);
        let (mut response, policy) = match request.method {
            Method::GET | Method::HEAD if is_link || !s3::is_spoken_by(request) => {
                let mut policy = Policy::Open;
                let in_path = Target::in_path(request);
                let outcome = match self.objects.get(request, target, peer, &mut policy).await {
                    // A host such as `video.localhost` may be just a name for the gateway.
                    Err(Problem::NoSuchBucket) if in_path.path != target.path => {
                        Box::pin(self.objects.get(request, &in_path, peer, &mut policy)).await
                    }
                    outcome => outcome,
                };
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
