//! Answers a GET or HEAD of an object, for plain URLs, links and S3 alike.
//!
//! It checks the caller's right and the request's conditions, works out the range, and chooses the class of service: a
//! stream with a lease, or a best-effort read.

use std::{net::IpAddr, ops::Range, time::SystemTime};

use capstan_client::{Access, BucketInfo, Client, Object, ObjectInfo, internal::open_in_bucket};
use capstan_proto::limits::{PROBE_BYTES, SMALL_OBJECT_BYTES};
use capstan_rpc::cluster_file::Secret;
use futures::future::OptionFuture;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header, request::Parts};

use crate::{
    body::Body,
    conditions::{Validators, Verdict},
    cors::Policy,
    leases::{Leases, Viewer},
    link, meters,
    playable_type::playable_type,
    port::Activity,
    problem::Problem,
    query::Query,
    range::{self, Selection},
    store,
    target::Target,
    url,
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
}

/// An object that the caller may read.
pub(crate) struct Opened {
    pub(crate) object: Object,
    /// Whether anyone else may read it too, which decides how it may be cached.
    access: Access,
}

impl Opened {
    /// Checks access. Without `has_right` only a public object can be opened, and a missing key in a private bucket is
    /// refused like any other, so that strangers cannot learn which keys exist.
    pub(crate) fn new(bucket: &BucketInfo, object: Option<Object>, has_right: bool) -> Result<Self, Problem> {
        let is_public = object.as_ref().is_some_and(|object| object.info().public);
        let access = if is_public { Access::Public } else { bucket.access };
        if access != Access::Public && !has_right {
            return Err(Problem::Unauthorized);
        }
        Ok(Self { object: object.ok_or(Problem::NoSuchObject)?, access })
    }
}

pub(crate) struct Objects {
    client: Client,
    secret: Secret,
    leases: Leases,
}

impl Objects {
    pub(crate) fn new(client: Client, secret: Secret, leases: Leases) -> Self {
        Self { client, secret, leases }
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
        let credentials = request.headers.get(header::AUTHORIZATION);
        let has_secret = credentials.is_some_and(|sent| self.secret.authorizes(sent.as_bytes()));
        // A request that carries the secret needs no valid link, so a server can keep using an expired URL.
        let check = |token| link::check(&self.secret, token, &bucket, &key, SystemTime::now());
        let link = target.token.filter(|_| !has_secret).map(check).transpose()?;
        // Every request looks its key up at the leader anyway, so asking about the link at the same time adds no delay
        // and no new way to fail.
        let is_revoked = OptionFuture::from(link.as_ref().map(|link| store::is_link_revoked(&self.client, link)));
        let (is_revoked, found) = tokio::join!(is_revoked, open_in_bucket(&self.client, &bucket, &key));
        if is_revoked.transpose()? == Some(true) {
            return Err(Problem::RevokedLink);
        }
        let ((bucket, object), has_right) = (found?, has_secret || link.is_some());
        *policy = Policy::of(&bucket);
        let opened = Opened::new(&bucket, object, has_right)?;
        self.send(request, peer, &opened, query, Caller::Web).await
    }

    /// Answers a request for an object that the caller may read.
    pub(crate) async fn send(
        &self,
        request: &Parts,
        peer: IpAddr,
        Opened { object, access }: &Opened,
        query: Query,
        caller: Caller,
    ) -> Result<Response<Body>, Problem> {
        let info = object.info();
        let validators = Validators::new(&info.etag, info.modified, SystemTime::now()).ok_or(Problem::Unreadable)?;
        let mut headers = HeaderMap::new();
        validators.add_to(&mut headers);
        add_stored(&mut headers, info, *access, caller);
        match validators.judge(&request.headers) {
            Verdict::Failed => return Err(Problem::PreconditionFailed),
            Verdict::NotModified => return Ok(response(StatusCode::NOT_MODIFIED, headers, Body::default())),
            Verdict::Send => {}
        }

        let is_get = request.method == Method::GET;
        let asked = validators.range(&request.headers).filter(|_| is_get || caller == Caller::Program);
        let (status, range) = match asked.map_or(Selection::Whole, |asked| range::select(asked, info.size)) {
            Selection::Whole => (StatusCode::OK, 0..info.size),
            Selection::Part(range) => {
                let stated = format!("bytes {}-{}/{}", range.start, range.end - 1, info.size);
                headers.insert(header::CONTENT_RANGE, stated.try_into().expect("numbers are fit for a header"));
                (StatusCode::PARTIAL_CONTENT, range)
            }
            Selection::Unsatisfiable => return Err(Problem::Unsatisfiable { size: info.size }),
        };
        let length = range.end - range.start;
        // S3 must give back exactly the type that was stored.
        describe_type(&mut headers, if caller == Caller::Web { playable_type(info) } else { &info.content_type });
        add_rate(&mut headers, info);
        headers.insert(header::CONTENT_LENGTH, length.into());
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));

        let is_piece = caller == Caller::Program && length < info.size && is_piece_of_download(&request.headers);
        let mut activity = if length > SMALL_OBJECT_BYTES { Activity::Downloading } else { Activity::Answering };
        // Only watching takes a lease. Probes, downloads and objects that are not titles are best effort.
        let body = if !is_get || range.is_empty() {
            Body::default()
        } else if is_title(info) && !query.is_bulk && !is_piece && length > PROBE_BYTES {
            let viewer = Viewer::of(&request.headers, peer, query.viewer);
            if let Some(cookie) = viewer.new_cookie().filter(|_| caller != Caller::Program) {
                headers.insert(header::SET_COOKIE, cookie);
                // A shared cache would give many viewers one identity.
                headers.insert(header::CACHE_CONTROL, OWN_CACHE);
            }
            let acquired = self.leases.acquire(object, viewer, range.start, query.wait).await;
            if matches!(acquired, Err(capstan_client::Error::NoRoom { .. })) {
                metrics::counter!(meters::REFUSALS).increment(1);
            }
            let (lease, mut active) = acquired?;
            // A lease lingers in case of a seek. A program that reads whole objects never seeks, and by copying one
            // film after another it would leave many idle leases behind.
            active.lingers = caller != Caller::Program || asked.is_some();
            activity = Activity::Streaming;
            Body::stream(lease.play(range)?, active).await?
        } else {
            best_effort(object, range, query.is_bulk).await?
        };
        let mut response = response(status, headers, body);
        response.extensions_mut().insert(activity);
        Ok(response)
    }
}

/// Whether an object is played as a stream. An HLS segment has a bit rate too, but a lease on one segment would hold no
/// room for the next.
fn is_title(info: &ObjectInfo) -> bool {
    // Uploading tools often take `.ts` for some other type.
    let is_transport_stream = info.content_type.eq_ignore_ascii_case("video/mp2t") || info.key.ends_with(".ts");
    info.bit_rate.is_some() && !(is_transport_stream && info.size <= SMALL_OBJECT_BYTES)
}

/// Whether a range is one of the many that an S3 library downloads at once. Such a range has an end, except the last,
/// which names the version with `If-Match`. A player's range has neither.
fn is_piece_of_download(request: &HeaderMap) -> bool {
    let has_end = request.get(header::RANGE).is_some_and(|range| !range.as_bytes().ends_with(b"-"));
    has_end || request.contains_key(header::IF_MATCH)
}

async fn best_effort(object: &Object, range: Range<u64>, is_bulk: bool) -> capstan_client::Result<Body> {
    // A download made of many small ranges must not go ahead of other work.
    let can_wait = is_bulk && object.info().size > SMALL_OBJECT_BYTES;
    Body::best_effort(if can_wait { object.read_bulk(range).await? } else { object.read(range).await? }).await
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
