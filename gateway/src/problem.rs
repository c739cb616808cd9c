//! Requests that cannot be met, and how each is answered.

use std::time::Duration;

use capstan_client::Error;
use capstan_media::package::Damaged;
use http::{HeaderValue, Response, StatusCode, header};

use crate::body::Body;

pub(crate) const METHODS: HeaderValue = HeaderValue::from_static("GET, HEAD, OPTIONS, PUT, POST, DELETE");

/// Why a request was refused. Strangers read these messages, so details of the cluster go only to the log.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("{0}")]
    BadRequest(String),
    #[error("this bucket is private; use a link from `capstan url`, or send Authorization: Bearer SECRET")]
    Unauthorized,
    #[error("this link is not for this object, or is no longer valid")]
    WrongLink,
    #[error("this link has expired")]
    ExpiredLink,
    #[error("this link has been revoked")]
    RevokedLink,
    #[error("this link only takes uploads: PUT a file under it, as `curl -T FILE LINK` does")]
    WriteOnlyLink,
    #[error("only a folder's link lists a folder; make one with `capstan url BUCKET/FOLDER/ --page`")]
    NotListable,
    #[error("an operator has ended this viewing")]
    EndedViewing,
    #[error("the bucket's CORS rules do not allow this")]
    ForeignPage,
    #[error("objects are at /BUCKET/KEY")]
    NoKey,
    #[error("there is no such bucket")]
    NoSuchBucket,
    #[error("there is no such object")]
    NoSuchObject,
    #[error("the title has no such playlist or segment, or has been replaced; begin at index.m3u8 or index.mpd")]
    NoSuchPart,
    #[error("this title cannot be played as HLS or DASH: {0}")]
    Unpackaged(String),
    #[error("this title is still being indexed; try again, or add ?wait=10m to wait for that")]
    Indexing,
    #[error("this recording has no whole segment yet; try again")]
    NoSegmentYet,
    #[error("use GET, HEAD or OPTIONS; changes need a link from `capstan url --write`, or a request signed for S3")]
    MethodNotAllowed,
    #[error("the object is not the version that the request names")]
    PreconditionFailed,
    #[error("the range lies outside the object's {size} bytes")]
    Unsatisfiable { size: u64 },
    #[error("there is no room for another stream; try again, or add ?wait=30s to wait in line")]
    NoRoom { retry_after: Duration },
    /// The caller turns this into a redirect, for which it needs the request.
    #[error("this gateway is full; try {url}")]
    Elsewhere { url: String, token: Option<String> },
    #[error("the cluster is not answering; try again")]
    Unavailable,
    #[error("this gateway is stopping; try again, or use another")]
    Stopping,
    #[error("the object cannot be read; the gateway's log says why")]
    Unreadable,
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::NoSuchBucket(_) => Self::NoSuchBucket,
            Error::NoSuchObject(_) => Self::NoSuchObject,
            Error::NoRoom { reason, retry_after, .. } => {
                tracing::debug!(reason, "no room for a stream");
                Self::NoRoom { retry_after }
            }
            error => {
                tracing::warn!(%error, "cannot answer a request");
                if matches!(error, Error::Unavailable(_)) { Self::Unavailable } else { Self::Unreadable }
            }
        }
    }
}

impl From<Damaged> for Problem {
    fn from(damaged: Damaged) -> Self {
        Self::Unpackaged(damaged.to_string())
    }
}

impl Problem {
    fn status(&self) -> StatusCode {
        match self {
            Self::BadRequest(_) => StatusCode::BAD_REQUEST,
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::WrongLink | Self::ExpiredLink | Self::RevokedLink | Self::EndedViewing | Self::ForeignPage => {
                StatusCode::FORBIDDEN
            }
            Self::NotListable | Self::WriteOnlyLink => StatusCode::FORBIDDEN,
            Self::NoKey | Self::NoSuchBucket | Self::NoSuchObject | Self::NoSuchPart => StatusCode::NOT_FOUND,
            Self::Unpackaged(_) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
            Self::Unsatisfiable { .. } => StatusCode::RANGE_NOT_SATISFIABLE,
            Self::NoRoom { .. } | Self::Elsewhere { .. } | Self::Unavailable | Self::Stopping => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Self::Indexing | Self::NoSegmentYet => StatusCode::SERVICE_UNAVAILABLE,
            Self::Unreadable => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }

    pub(crate) fn into_response(self) -> Response<Body> {
        let mut response = text_response(self.status(), &self.to_string());
        response.headers_mut().extend(match self {
            Self::Unauthorized => {
                Some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer realm=\"capstan\"")))
            }
            Self::MethodNotAllowed => Some((header::ALLOW, METHODS)),
            Self::Unsatisfiable { size } => Some((
                header::CONTENT_RANGE,
                format!("bytes */{size}").try_into().expect("numbers are fit for a header"),
            )),
            Self::NoRoom { retry_after } => {
                Some((header::RETRY_AFTER, (retry_after.as_secs_f64().ceil() as u64).max(1).into()))
            }
            Self::Unavailable | Self::Stopping | Self::Indexing | Self::NoSegmentYet => {
                Some((header::RETRY_AFTER, 1.into()))
            }
            _ => None,
        });
        response
    }
}

/// A response of one line, which no cache keeps.
pub(crate) fn text_response(status: StatusCode, line: &str) -> Response<Body> {
    let text = format!("{line}\n");
    let response = Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, "text/plain; charset=utf-8")
        .header(header::CONTENT_LENGTH, text.len())
        .header(header::CACHE_CONTROL, "no-store");
    response.body(Body::text(text)).expect("the headers are constants and numbers")
}
