//! Answers requests for objects.

use std::{net::IpAddr, ops::Range, time::SystemTime};

use capstan_client::{Access, Client, Object, ObjectInfo};
use capstan_proto::{cluster_file::Secret, limits::MIB};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header, request::Parts};

use crate::{
    body::Body,
    conditions::{Validators, Verdict},
    leases::{Leases, Viewer},
    meters,
    problem::{METHODS, Problem},
    query::Query,
    range::{self, Selection},
    url,
};

/// A response up to this long is a probe, not a stream.
const PROBE_BYTES: u64 = MIB as u64;
/// An object up to this long is read promptly even as best effort.
const SMALL_OBJECT_BYTES: u64 = 8 * MIB as u64;

const ON_EVERY_RESPONSE: [(HeaderName, &str); 3] = [
    (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    (header::ACCESS_CONTROL_EXPOSE_HEADERS, "Accept-Ranges, Content-Length, Content-Range, Date, ETag, Retry-After"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
];
/// The wildcard does not cover `Authorization`, and older browsers do not know it.
const ALLOWED_HEADERS: &str =
    "Authorization, Range, If-Range, If-Match, If-None-Match, If-Modified-Since, If-Unmodified-Since, *";
/// A key can be stored again at any time, so caches must always ask.
const ANY_CACHE: HeaderValue = HeaderValue::from_static("no-cache");
const OWN_CACHE: HeaderValue = HeaderValue::from_static("private, no-cache");

pub(crate) struct Objects {
    client: Client,
    secret: Secret,
    leases: Leases,
}

impl Objects {
    pub(crate) fn new(client: Client, secret: Secret) -> Self {
        Self { client, secret, leases: Leases::new() }
    }

    pub(crate) async fn answer(&self, request: &Parts, peer: IpAddr) -> Response<Body> {
        let outcome = match request.method {
            Method::GET | Method::HEAD => self.get(request, peer).await,
            Method::OPTIONS => Ok(options()),
            _ => Err(Problem::MethodNotAllowed),
        };
        if matches!(outcome, Err(Problem::NoRoom { .. })) {
            metrics::counter!(meters::REFUSALS).increment(1);
        }
        let mut response = outcome.unwrap_or_else(Problem::into_response);
        response.headers_mut().extend(ON_EVERY_RESPONSE.map(|(name, value)| (name, HeaderValue::from_static(value))));
        let status = response.status().as_u16();
        metrics::counter!(meters::REQUESTS, "status" => status.to_string()).increment(1);
        tracing::debug!(%peer, method = %request.method, path = ?request.uri.path(), status, "answered");
        response
    }

    async fn get(&self, request: &Parts, peer: IpAddr) -> Result<Response<Body>, Problem> {
        let query = Query::parse(request.uri.query())?;
        let (access, object) = self.open(request, &query).await?;
        let info = object.info();
        let validators = Validators::new(&info.etag, info.modified, SystemTime::now()).ok_or(Problem::Unreadable)?;
        let mut headers = HeaderMap::new();
        validators.add_to(&mut headers);
        headers.insert(header::CACHE_CONTROL, if access == Access::Public { ANY_CACHE } else { OWN_CACHE });
        match validators.judge(&request.headers) {
            Verdict::Failed => return Err(Problem::PreconditionFailed),
            Verdict::NotModified => return Ok(response(StatusCode::NOT_MODIFIED, headers, Body::default())),
            Verdict::Send => {}
        }

        let is_get = request.method == Method::GET;
        let asked = validators.range(&request.headers).filter(|_| is_get);
        let (status, range) = match asked.map_or(Selection::Whole, |asked| range::select(asked, info.size)) {
            Selection::Whole => (StatusCode::OK, 0..info.size),
            Selection::Part(range) => {
                let stated = format!("bytes {}-{}/{}", range.start, range.end - 1, info.size);
                headers.insert(header::CONTENT_RANGE, stated.try_into().expect("numbers are fit for a header"));
                (StatusCode::PARTIAL_CONTENT, range)
            }
            Selection::Unsatisfiable => return Err(Problem::Unsatisfiable { size: info.size }),
        };
        describe_content(&mut headers, &info.content_type, range.end - range.start);

        let body = if !is_get || range.is_empty() {
            Body::default()
        } else if is_title(info) && !query.is_bulk && range.end - range.start > PROBE_BYTES {
            let viewer = Viewer::of(&request.headers, peer, query.viewer);
            if let Some(cookie) = viewer.new_cookie() {
                headers.insert(header::SET_COOKIE, cookie);
                // A shared cache would give many viewers one identity.
                headers.insert(header::CACHE_CONTROL, OWN_CACHE);
            }
            let (lease, seat) = self.leases.acquire(&object, viewer, range.start > 0, query.wait).await?;
            Body::stream(lease.play(range)?, seat).await?
        } else {
            best_effort(&object, range, query.is_bulk).await?
        };
        Ok(response(status, headers, body))
    }

    async fn open(&self, request: &Parts, query: &Query) -> Result<(Access, Object), Problem> {
        let (bucket, key) = url::parse(request.uri.path(), query.key.as_deref())?;
        let (bucket, object) = self.client.open_in_bucket(&bucket, &key).await?;
        let credentials = request.headers.get(header::AUTHORIZATION);
        if bucket.access != Access::Public && !credentials.is_some_and(|sent| self.secret.authorizes(sent.as_bytes())) {
            return Err(Problem::Unauthorized);
        }
        Ok((bucket.access, object.ok_or(Problem::NoSuchObject)?))
    }
}

/// An HLS segment has a rate too, but a lease on one would hold no room for the next.
fn is_title(info: &ObjectInfo) -> bool {
    let is_segment = info.size <= SMALL_OBJECT_BYTES && info.content_type.eq_ignore_ascii_case("video/mp2t");
    info.bit_rate.is_some() && !is_segment
}

async fn best_effort(object: &Object, range: Range<u64>, is_bulk: bool) -> capstan_client::Result<Body> {
    // A download made of many small ranges must not go ahead of other work.
    let can_wait = is_bulk && object.info().size > SMALL_OBJECT_BYTES;
    Body::best_effort(if can_wait { object.read_bulk(range).await? } else { object.read(range).await? }).await
}

fn describe_content(headers: &mut HeaderMap, content_type: &str, length: u64) {
    let stated = HeaderValue::from_str(content_type).ok().filter(|stated| !stated.is_empty());
    headers.insert(header::CONTENT_TYPE, stated.unwrap_or(HeaderValue::from_static("application/octet-stream")));
    headers.insert(header::CONTENT_LENGTH, length.into());
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    if !is_plain_media(content_type) {
        headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    }
}

/// Whether a browser can only play this type. Its own player does not work in a sandbox.
fn is_plain_media(content_type: &str) -> bool {
    let content_type = content_type.to_ascii_lowercase();
    // Of several types, browsers take the last; and any XML may hold scripts.
    let hides_another = content_type.matches('/').count() > 1 || content_type.contains("xml");
    (content_type.starts_with("video/") || content_type.starts_with("audio/")) && !hides_another
}

fn options() -> Response<Body> {
    let headers = HeaderMap::from_iter([
        (header::ALLOW, METHODS),
        (header::ACCESS_CONTROL_ALLOW_METHODS, METHODS),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static(ALLOWED_HEADERS)),
        (header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("86400")),
    ]);
    response(StatusCode::NO_CONTENT, headers, Body::default())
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
