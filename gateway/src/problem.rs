//! Requests that cannot be met, and how each is answered.

use std::time::Duration;

use capstan_client::Error;
use http::{HeaderValue, Response, StatusCode, header};

use crate::body::Body;

pub(crate) const METHODS: HeaderValue = HeaderValue::from_static("GET, HEAD, OPTIONS, PUT, POST, DELETE");

/// Why a request was refused. Strangers read these messages, so details of the cluster go only to the log.
#[derive(Debug, PartialEq, thiserror::Error)]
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
    #[error("the bucket's CORS rules do not allow this")]
    ForeignPage,
    #[error("objects are at /BUCKET/KEY")]
    NoKey,
    #[error("there is no such bucket")]
    NoSuchBucket,
    #[error("there is no such object")]
    NoSuchObject,
    #[error("use GET, HEAD or OPTIONS; changes need a request signed for S3")]
    MethodNotAllowed,
    #[error("the object is not the version that the request names")]
    PreconditionFailed,
    #[error("the range lies outside the object's {size} bytes")]
    Unsatisfiable { size: u64 },
    #[error("there is no room for another stream; try again, or add ?wait=30s to wait in line")]
    NoRoom { retry_after: Duration },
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

impl Problem {
    fn status(&self) -> StatusCode {
        match self {
            Self::BadRequest(_) => StatusCode::BAD_REQUEST,
            Self::Unauthorized => StatusCode::UNAUTHORIZED,
            Self::WrongLink | Self::ExpiredLink | Self::RevokedLink | Self::ForeignPage => StatusCode::FORBIDDEN,
            Self::NoKey | Self::NoSuchBucket | Self::NoSuchObject => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
            Self::Unsatisfiable { .. } => StatusCode::RANGE_NOT_SATISFIABLE,
            Self::NoRoom { .. } | Self::Unavailable | Self::Stopping => StatusCode::SERVICE_UNAVAILABLE,
            Self::Unreadable => StatusCode::INTERNAL_SERVER_ERROR,
        }
    }

    pub(crate) fn into_response(self) -> Response<Body> {
        let text = format!("{self}\n");
        let response = Response::builder()
            .status(self.status())
            .header(header::CONTENT_TYPE, "text/plain; charset=utf-8")
            .header(header::CONTENT_LENGTH, text.len())
            .header(header::CACHE_CONTROL, "no-store");
        let response = match self {
            Self::Unauthorized => response.header(header::WWW_AUTHENTICATE, "Bearer realm=\"capstan\""),
            Self::MethodNotAllowed => response.header(header::ALLOW, METHODS),
            Self::Unsatisfiable { size } => response.header(header::CONTENT_RANGE, format!("bytes */{size}")),
            Self::NoRoom { retry_after } => {
                response.header(header::RETRY_AFTER, (retry_after.as_secs_f64().ceil() as u64).max(1))
            }
            Self::Unavailable | Self::Stopping => response.header(header::RETRY_AFTER, 1),
            _ => response,
        };
        response.body(Body::text(text)).expect("the headers are constants and numbers")
    }
}
