//! Read-only WebDAV (RFC 4918, class 1), for file managers and media centres. `docs/reference/webdav.md` describes it.
//!
//! A request's path names a `place`. The link in that path, or else the request's `credentials`, decide which of the
//! `resources` there it may see. A `propfind` is answered with a `multistatus` document. A GET shares the plain path's
//! code, as a copy: these clients scan and download as well as play, so `viewings` tells which it is by their pace.

mod credentials;
mod digest;
#[cfg(test)]
mod fuzz;
mod multistatus;
mod place;
mod properties;
mod propfind;
mod refusal;
mod resources;

use std::{net::IpAddr, time::SystemTime};

use capstan_client::{Client, internal::open_in_bucket};
use futures::{StreamExt, TryStreamExt, stream};
use http::{HeaderValue, Method, Response, StatusCode, header, request::Parts};
use hyper::body::Incoming;

use self::{
    credentials::Identity,
    multistatus::{Resource, Writer},
    place::{Name, Place},
    propfind::Depth,
    refusal::{METHODS, Refusal},
    resources::{Members, Rights},
};
use crate::{
    body::Body,
    cors::Policy,
    objects::{Caller, Objects, Opened, Reading},
    port::Activity,
    problem::{Problem, text_response},
    query::Query,
    store::{self, AccessKeys},
    target::{Form, Target},
    viewings::Viewer,
};

/// How many of a folder's members are written at a time.
const MEMBERS_AT_ONCE: usize = 16;

pub(crate) struct Dav {
    client: Client,
    keys: AccessKeys,
}

/// Whether a request is for WebDAV. Windows asks about the server's root before it opens a path, and so may a person who
/// has typed only the host's name. A browser's preflight, which has an origin, is not WebDAV.
pub(crate) fn is_spoken_by(request: &Parts, target: &Target<'_>) -> bool {
    let is_probe = request.method == "PROPFIND"
        || (request.method == Method::OPTIONS && !request.headers.contains_key(header::ORIGIN));
    target.form == Form::Dav || (is_probe && request.uri.path() == "/" && target.path == "/")
}

impl Dav {
    pub(crate) fn new(client: &Client) -> Self {
        Self { client: client.clone(), keys: AccessKeys::new(client.clone()) }
    }

    /// No answer has CORS headers, since a browser that has once been given a key sends it on behalf of any page.
    pub(crate) async fn answer(
        &self,
        objects: &Objects,
        request: &Parts,
        body: Incoming,
        target: &Target<'_>,
        peer: IpAddr,
    ) -> Response<Body> {
        let outcome = match request.method.as_str() {
            "OPTIONS" => Ok(options()),
            "PROPFIND" => self.propfind(objects, request, body, target).await,
            "GET" | "HEAD" => self.get(objects, request, target, peer).await,
            "PUT" | "DELETE" | "MKCOL" | "COPY" | "MOVE" | "PROPPATCH" => Err(Refusal::ReadOnly),
            _ => Err(Refusal::UnknownMethod),
        };
        outcome.unwrap_or_else(Refusal::into_response)
    }

    async fn propfind(
        &self,
        objects: &Objects,
        request: &Parts,
        body: Incoming,
        target: &Target<'_>,
    ) -> Result<Response<Body>, Refusal> {
        // The body is read first, so that the connection can be used again after a challenge.
        let (body, depth) = (propfind::read_body(body).await?, Depth::of(&request.headers)?);
        let (resource, members) = match Place::of(request, target)? {
            Place::Server => (Resource::Folder, resources::of_server()),
            Place::AboveLink if depth == Depth::Zero => (Resource::Folder, stream::empty().boxed()),
            Place::AboveLink => return Err(Problem::WrongLink.into()),
            Place::Buckets => {
                (Resource::Folder, resources::buckets(&self.client, self.identify(objects, request).await?)?)
            }
            Place::Named(name) => {
                let rights = self.rights(objects, request, target, &name).await?;
                resources::find(&self.client, &name, rights).await?
            }
        };
        let members = match (&resource, depth) {
            (Resource::Object(_), _) | (_, Depth::Zero) => stream::empty().boxed(),
            (Resource::Folder, Depth::One) => members,
            (Resource::Folder, Depth::Infinity) => return Err(Refusal::InfiniteDepth),
        };
        let writer = Writer::new(request.uri.path(), propfind::parse(&body)?, SystemTime::now());
        let mut response = multistatus_response(writer, &resource, members).await?;
        *response.status_mut() = StatusCode::MULTI_STATUS;
        response.headers_mut().extend([
            (header::CONTENT_TYPE, multistatus::CONTENT_TYPE),
            (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
        ]);
        response.extensions_mut().insert(Activity::Downloading);
        Ok(response)
    }

    async fn get(
        &self,
        objects: &Objects,
        request: &Parts,
        target: &Target<'_>,
        peer: IpAddr,
    ) -> Result<Response<Body>, Refusal> {
        let name = match Place::of(request, target)? {
            Place::Named(name) if !name.is_folder() => name,
            Place::Named(name) => {
                let rights = self.rights(objects, request, target, &name).await?;
                return resources::find(&self.client, &name, rights).await.map(|_| folder_notice());
            }
            Place::AboveLink => return Err(Problem::WrongLink.into()),
            Place::Server | Place::Buckets => return Ok(folder_notice()),
        };
        let query = Query::parse(request.uri.query())?;
        let (opened, reading) = match target.token {
            Some(_) => objects.open(request, target, (&name.bucket, &name.key), query, peer, &mut Policy::Open).await?,
            None => self.open_with_key(objects, request, &name, query, peer).await?,
        };
        Ok(objects.send(request, &opened, Reading { caller: Caller::Dav, can_redirect: false, ..reading }).await?)
    }

    async fn open_with_key(
        &self,
        objects: &Objects,
        request: &Parts,
        Name { bucket, key }: &Name,
        query: Query,
        peer: IpAddr,
    ) -> Result<(Opened, Reading), Refusal> {
        let identify = || self.identify(objects, request);
        let (identity, is_unconfirmed) = AccessKeys::with_patience(objects.viewings.patience(), identify()).await;
        let (mut identity, viewer) = (identity?, Viewer::of(&request.headers, peer, &query));
        let reading = Reading { caller: Caller::Dav, viewer, query, credential: identity.id(), can_redirect: false };
        let look_up = reading.look_up(request, bucket, key);
        // With no leader to confirm it, a key is good only for going on with its own viewing.
        let (found, object) = match is_unconfirmed.then(|| objects.viewings.recall(&look_up)) {
            Some(Some(recalled)) => recalled,
            unrecalled => {
                if unrecalled.is_some() {
                    identity = identify().await?;
                }
                let at_leader = async { Ok(open_in_bucket(&self.client, bucket, key).await?) };
                objects.viewings.look_up(&look_up, at_leader).await?
            }
        };
        let opened = Opened::new(found, key, object, |key| identity.may_read_under(bucket, key));
        Ok((opened.map_err(|problem| identity.explain(problem))?, reading))
    }

    async fn identify(&self, objects: &Objects, request: &Parts) -> Result<Identity, Refusal> {
        credentials::identify(request, &objects.secret, &self.keys).await
    }

    /// A link stands alone: some clients send a user's name even where none is needed.
    async fn rights(
        &self,
        objects: &Objects,
        request: &Parts,
        target: &Target<'_>,
        name: &Name,
    ) -> Result<Rights, Refusal> {
        let Some(token) = target.token else { return Ok(Rights::Of(self.identify(objects, request).await?)) };
        let (link, covered) = name.check_link(&objects.secret, token, SystemTime::now())?;
        match store::is_link_revoked(&self.client, &link).await? {
            true => Err(Problem::RevokedLink.into()),
            false => Ok(Rights::Link(covered)),
        }
    }
}

/// Windows gives up if this needs a key. Finder mounts a server read-only if it states no class 2, which is locking.
fn options() -> Response<Body> {
    let response = Response::builder().header("dav", "1").header("ms-author-via", "DAV").header(header::ALLOW, METHODS);
    response.header(header::CONTENT_LENGTH, 0).body(Body::default()).expect("the headers are constants")
}

fn folder_notice() -> Response<Body> {
    text_response(StatusCode::OK, "this is a WebDAV folder; open its URL in a file manager or a media centre")
}

/// A failure among the first members still gets a status. A later one cuts the response short, so that no client takes
/// part of a folder for all of it.
async fn multistatus_response(writer: Writer, own: &Resource, members: Members) -> Result<Response<Body>, Refusal> {
    let mut batches = members.try_chunks(MEMBERS_AT_ONCE).map_err(|failure| failure.1);
    let first = batches.try_next().await?.unwrap_or_default();
    let start = writer.begin(own) + &writer.members(&first);
    if first.len() < MEMBERS_AT_ONCE {
        let response = Response::builder().header(header::CONTENT_LENGTH, start.len() + multistatus::END.len());
        return Ok(response.body(Body::text(start + multistatus::END)).expect("a number is fit for a header"));
    }
    let rest = batches.map_ok(move |batch| writer.members(&batch).into());
    Ok(Response::new(Body::long_text(start, rest.chain(stream::iter([Ok(multistatus::END.into())])).boxed())))
}
