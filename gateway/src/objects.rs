//! Answers a GET or HEAD of an object, for plain URLs, links, S3 and WebDAV alike.
//!
//! It checks the caller's right and the request's conditions, works out the range, and has the bytes sent as part of
//! a viewing or else as best effort.

use std::{net::IpAddr, ops::Range, sync::Arc, time::SystemTime};

use bytes::Bytes;
use capstan_client::{Access, BucketInfo, Client, Object, ObjectInfo, internal::open_in_bucket};
use capstan_media::playlist::Format;
use capstan_proto::{limits::SMALL_OBJECT_BYTES, names::WRITE_LINK_FIELD, v1::LinkInfo};
use capstan_rpc::cluster_file::Secret;
use futures::{StreamExt, future::OptionFuture};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header, request::Parts};

use crate::{
    body::Body,
    conditions::{Validators, Verdict},
    cors::Policy,
    link,
    playable_type::playable_type,
    port::Activity,
    problem::Problem,
    query::Query,
    range::{self, Selection},
    recordings, redirect, store,
    target::Target,
    url,
    viewings::{LookUp, Read, Served, Viewer, Viewings},
};

/// The headers that are stored with an object and sent with it, besides its type and users' metadata.
pub(crate) const STORED_HEADERS: [&str; 5] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "expires"];
pub(crate) const METADATA_PREFIX: &str = "x-amz-meta-";
/// A key can be stored again at any time, so caches must always ask.
const ANY_CACHE: HeaderValue = HeaderValue::from_static("no-cache");
const OWN_CACHE: HeaderValue = HeaderValue::from_static("private, no-cache");

/// The kind of program that sent a request.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Caller {
    /// A player or browser, with a plain URL or a link.
    Web,
    /// A player or browser, with a URL that was signed for S3.
    Presigned,
    /// An S3 library.
    Program,
    /// A WebDAV client, which may be playing, scanning or copying.
    Dav,
}

/// An object that the caller may read.
pub(crate) struct Opened {
    pub(crate) object: Object,
    pub(crate) bucket: BucketInfo,
    /// Whether anyone else may read it too, which decides how it may be cached.
    pub(crate) access: Access,
    /// Whether the caller has shown a link, a signature or the secret.
    pub(crate) has_right: bool,
    /// The link that it has shown, if it came by one.
    pub(crate) link: Option<LinkInfo>,
}

impl Opened {
    /// Checks access to what was found under `key`. Without `has_right` only a public object can be opened, and a
    /// missing key that would be private is refused like any other, so that strangers cannot learn which keys exist.
    ///
    /// The object's own key is what counts, since it may be another Unicode form of the one that was asked for.
    pub(crate) fn new(
        bucket: BucketInfo,
        key: &str,
        object: Option<Object>,
        has_right: impl FnOnce(&str) -> bool,
    ) -> Result<Self, Problem> {
        let info = object.as_ref().map(Object::info);
        let key = info.map_or(key, |info| &info.key);
        let access = if info.is_some_and(|info| info.public) { Access::Public } else { bucket.access_to(key) };
        let has_right = has_right(key);
        if access != Access::Public && !has_right {
            return Err(Problem::Unauthorized);
        }
        Ok(Self { object: object.ok_or(Problem::NoSuchObject)?, bucket, access, has_right, link: None })
    }
}

/// Who is reading, and how.
pub(crate) struct Reading {
    pub(crate) caller: Caller,
    pub(crate) viewer: Viewer,
    pub(crate) query: Query,
    /// The id of the link or the access key that gave the right.
    pub(crate) credential: Option<Bytes>,
    pub(crate) can_redirect: bool,
}

impl Reading {
    pub(crate) fn look_up<'a>(&'a self, request: &Parts, bucket: &'a str, key: &'a str) -> LookUp<'a> {
        LookUp {
            bucket,
            key,
            viewer: &self.viewer,
            credential: &self.credential,
            is_seek: range::is_seek(&request.headers),
            is_program: self.caller == Caller::Program,
        }
    }
}

pub(crate) struct Objects {
    client: Client,
    pub(crate) secret: Secret,
    pub(crate) viewings: Arc<Viewings>,
}

impl Objects {
    pub(crate) fn new(client: Client, secret: Secret, viewings: Arc<Viewings>) -> Self {
        Self { client, secret, viewings }
    }

    /// Answers a GET or HEAD of a plain URL or a link. Sets `policy` once the bucket is found, since
    /// it applies to errors too.
    pub(crate) async fn get(
        &self,
        request: &Parts,
        target: &Target<'_>,
        peer: IpAddr,
        policy: &mut Policy,
    ) -> Result<Response<Body>, Problem> {
        let query = Query::parse(request.uri.query())?;
        let (bucket, key) = url::parse(&target.path, query.key.as_deref())?;
        let (opened, reading) = self.open(request, target, (&bucket, &key), query, peer, policy).await?;
        redirect::follow(request, self.send(request, &opened, reading).await)
    }

    /// Checks the caller's right to an object, and opens it. Sets `policy` as [`get`](Self::get) does.
    pub(crate) async fn open(
        &self,
        request: &Parts,
        target: &Target<'_>,
        (bucket, key): (&str, &str),
        query: Query,
        peer: IpAddr,
        policy: &mut Policy,
    ) -> Result<(Opened, Reading), Problem> {
        let credentials = request.headers.get(header::AUTHORIZATION);
        let has_secret = credentials.is_some_and(|sent| self.secret.authorizes(sent.as_bytes()));
        // A request that carries the secret needs no valid link, so a server can keep using an expired URL.
        let check = |token| link::check(&self.secret, token, bucket, key, SystemTime::now());
        let link = target.token.filter(|_| !has_secret).map(check).transpose()?;
        let (viewer, credential) =
            (Viewer::of(&request.headers, peer, &query), link.as_ref().map(|link| link.id.clone()));
        let mut reading = Reading { caller: Caller::Web, viewer, query, credential, can_redirect: false };
        let at_leader = async {
            // Every request looks its key up at the leader anyway, so asking about the link at the same time adds no
            // delay and no new way to fail.
            let is_revoked = OptionFuture::from(link.as_ref().map(|link| store::is_link_revoked(&self.client, link)));
            let (is_revoked, found) = tokio::join!(is_revoked, open_in_bucket(&self.client, bucket, key));
            if is_revoked.transpose()? == Some(true) { Err(Problem::RevokedLink) } else { Ok(found?) }
        };
        let (bucket, object) = self.viewings.look_up(&reading.look_up(request, bucket, key), at_leader).await?;
        *policy = Policy::of(&bucket);
        reading.can_redirect = matches!(policy, Policy::Open) && redirect::is_portable(request, target);
        let opened = Opened::new(bucket, key, object, |_| has_secret || link.is_some())?;
        Ok((Opened { link, ..opened }, reading))
    }

    /// Answers a request for an object that the caller may read.
    pub(crate) async fn send(
        &self,
        request: &Parts,
        Opened { object, bucket, access, link, .. }: &Opened,
        Reading { caller, viewer, query, credential, can_redirect }: Reading,
    ) -> Result<Response<Body>, Problem> {
        let info = object.info();
        let (etag, size) = recordings::named_prefix(info, &request.headers).unwrap_or((&info.etag, info.size));
        let validators = Validators::new(etag, info.modified, SystemTime::now()).ok_or(Problem::Unreadable)?;
        let mut headers = HeaderMap::new();
        add_stored(&mut headers, info, *access, caller);
        let (is_get, wait) = (request.method == Method::GET, query.wait);
        let is_copy = matches!(caller, Caller::Program | Caller::Dav);
        let read = |range| {
            let (viewer, credential) = (viewer.clone(), credential.clone());
            Read { bucket, object, range, viewer, credential, wait, is_copy, can_redirect }
        };
        let (verdict, asked) = (validators.judge(&request.headers), validators.range(&request.headers));
        let asked = asked.filter(|_| is_get || caller == Caller::Program);
        if info.is_recording
            && !request.headers.contains_key(header::IF_MATCH)
            && verdict != Verdict::Failed
            && caller == Caller::Web
            && !query.is_bulk
        {
            let parts = (&self.client, &*self.viewings);
            let live = recordings::answer(parts, request, asked, (query.is_from_now, link.clone()), read(0..0));
            if let Some(mut response) = Box::pin(live).await? {
                describe_type(&mut headers, playable_type(info));
                recordings::forbid_caching(&mut headers);
                response.headers_mut().extend(headers);
                return Ok(response);
            }
        }
        validators.add_to(&mut headers);
        match verdict {
            Verdict::Failed => return Err(Problem::PreconditionFailed),
            // A recording can grow within the second that a date names.
            Verdict::NotModified if info.is_recording && !request.headers.contains_key(header::IF_NONE_MATCH) => {}
            Verdict::NotModified => {
                // A viewer is admitted or refused at the playlist, even if its browser still has a copy of that.
                if is_get && !query.is_bulk && Format::of(&info.key, &info.content_type).is_some() {
                    Box::pin(self.viewings.serve(read(0..info.size))).await?;
                }
                return Ok(response(StatusCode::NOT_MODIFIED, headers, Body::default()));
            }
            Verdict::Send => {}
        }

        let (status, range) = match asked.map_or(Selection::Whole, |asked| range::select(asked, size)) {
            Selection::Whole => (StatusCode::OK, 0..size),
            Selection::Part(range) => {
                let stated = format!("bytes {}-{}/{size}", range.start, range.end - 1);
                headers.insert(header::CONTENT_RANGE, stated.try_into().expect("numbers are fit for a header"));
                (StatusCode::PARTIAL_CONTENT, range)
            }
            Selection::Unsatisfiable => return Err(Problem::Unsatisfiable { size }),
        };
        let length = range.end - range.start;
        // S3 must give back exactly the type that was stored.
        let is_s3 = matches!(caller, Caller::Presigned | Caller::Program);
        describe_type(&mut headers, if is_s3 { &info.content_type } else { playable_type(info) });
        add_rate(&mut headers, info);
        headers.insert(header::CONTENT_LENGTH, length.into());
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));

        let mut body = Body::default();
        if is_get && !range.is_empty() {
            let served = if query.is_bulk { None } else { self.viewings.serve(read(range.clone())).await? };
            // An owner who has let caches keep a public object has chosen that over cookies.
            let is_for_caches = *access == Access::Public && info.metadata.contains_key("cache-control");
            body = match served {
                Some(Served { body, cookie: Some(cookie) }) if !is_for_caches => {
                    headers.insert(header::SET_COOKIE, cookie);
                    // A shared cache would give many viewers one identity.
                    headers.insert(header::CACHE_CONTROL, OWN_CACHE);
                    body
                }
                Some(served) => served.body,
                None => best_effort(object, range, query.is_bulk).await?,
            };
        }
        // Chromium revalidates a cached playlist in two ranges, and a live one can change between them.
        if info.metadata.contains_key(WRITE_LINK_FIELD) && Format::of(&info.key, "").is_some() {
            headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
        if info.is_recording {
            recordings::forbid_caching(&mut headers);
        }
        let activity = match body.rate {
            Some(_) => Activity::Streaming,
            None if is_get && length > SMALL_OBJECT_BYTES => Activity::Downloading,
            None => Activity::Answering,
        };
        let mut response = response(status, headers, body);
        response.extensions_mut().insert(activity);
        Ok(response)
    }
}

async fn best_effort(object: &Object, range: Range<u64>, is_bulk: bool) -> capstan_client::Result<Body> {
    // A download made of many small ranges must not go ahead of other work.
    let can_wait = is_bulk && object.info().size > SMALL_OBJECT_BYTES;
    let reader = if can_wait { object.read_bulk(range).await? } else { object.read(range).await? };
    Body::best_effort(reader.boxed()).await
}

fn add_stored(headers: &mut HeaderMap, info: &ObjectInfo, access: Access, caller: Caller) {
    let stored = info.metadata.iter().filter(|(name, _)| is_stored_header(name));
    headers.extend(stored.filter_map(stored_header));
    let is_stated = headers.contains_key(header::CACHE_CONTROL);
    let caching = match (caller, access == Access::Public) {
        // An S3 library would take a default for the object's own header, and store it with its copies.
        (Caller::Program, _) => return,
        (Caller::Presigned, _) | (_, true) if is_stated => return,
        (_, true) => ANY_CACHE,
        (_, false) => OWN_CACHE,
    };
    headers.insert(header::CACHE_CONTROL, caching);
}

/// States a title's duration in seconds, and its mean and peak rates in bits a second.
fn add_rate(headers: &mut HeaderMap, info: &ObjectInfo) {
    if let Some(duration) = info.duration {
        let seconds = format!("{:.3}", duration.as_secs_f64());
        headers.insert("x-content-duration", seconds.try_into().expect("numbers are fit for a header"));
    }
    if let Some((mean, peak)) = info.bit_rate.zip(info.peak_bit_rate) {
        headers.insert("capstan-bit-rate", mean.bits_per_second().into());
        headers.insert("capstan-peak-bit-rate", peak.bits_per_second().into());
    }
}

pub(crate) fn is_stored_header(name: &str) -> bool {
    STORED_HEADERS.contains(&name) || name.starts_with(METADATA_PREFIX)
}

pub(crate) fn stored_header((name, value): (&String, &String)) -> Option<(HeaderName, HeaderValue)> {
    // The value is converted from bytes, since it may be any UTF-8 and not only ASCII.
    name.try_into().ok().zip(value.as_bytes().try_into().ok())
}

/// Sets a response's content type. Nothing else may set it, since most types also need a sandbox that keeps an uploaded
/// page from running scripts.
pub(crate) fn describe_type(headers: &mut HeaderMap, content_type: &str) {
    let stated = HeaderValue::from_str(content_type).ok().filter(|stated| !stated.is_empty());
    headers.insert(header::CONTENT_TYPE, stated.unwrap_or(HeaderValue::from_static("application/octet-stream")));
    if is_plain_media(content_type) {
        headers.remove(header::CONTENT_SECURITY_POLICY);
    } else {
        headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    }
}

/// Whether a browser can do nothing with this type but play it. Such types get no sandbox, because the browser's own
/// player does not work in one.
fn is_plain_media(content_type: &str) -> bool {
    let content_type = content_type.to_ascii_lowercase();
    // Of several types, browsers take the last; and any XML may hold scripts.
    let hides_another = content_type.matches('/').count() > 1 || content_type.contains("xml");
    (content_type.starts_with("video/") || content_type.starts_with("audio/")) && !hides_another
}

fn response(status: StatusCode, headers: HeaderMap, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_video_and_audio_escape_the_sandbox() {
        for plain in ["video/mp4", "Audio/Ogg", "video/mp4; codecs=\"avc1, mp4a\""] {
            assert!(is_plain_media(plain), "{plain}");
        }
        for other in ["text/html", "image/svg+xml", "video/x+XML", "video/mp4, text/html", ""] {
            assert!(!is_plain_media(other), "{other}");
        }
    }
}
