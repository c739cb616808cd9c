//! Why a change under a write link was not made, and how that is answered.

use std::time::Duration;

use capstan_client::Error;
use capstan_proto::units::format_bytes;
use http::{HeaderValue, Response, StatusCode, header};

use crate::{
    body::Body,
    problem::{Problem, text_response},
    upload_body::BodyError,
};

/// Strangers read these messages, so details of the cluster go only to the log.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error(transparent)]
    Problem(#[from] Problem),
    #[error("{0}")]
    Body(#[from] BodyError),
    #[error("a write link takes PUT and DELETE; give ffmpeg `-method PUT`")]
    Method,
    #[error("{0} is not supported")]
    Unsupported(&'static str),
    #[error("this link takes files of up to {} ({} bytes)", format_bytes(*.0), .0)]
    TooLarge(u64),
    #[error("the body is empty, so nothing was stored; an empty file needs `Content-Length: 0` and an unused name")]
    Empty,
    #[error("the name is taken, and this link may replace or delete only what it has stored; use another name")]
    NotOwn,
    #[error("a later request under this link has changed the object already")]
    Superseded,
    #[error("something else changed the object at the same moment; try again")]
    Raced,
    #[error("the bucket does not allow this change")]
    Forbidden,
    #[error("there is no space for this")]
    NoSpace,
    #[error("this gateway has too many {0}; try again, or use another")]
    Busy(&'static str),
    #[error("the name is being recorded to, or has a file that a recording cannot be added to; use another name")]
    InUse,
    #[error("the recording has been deleted")]
    Deleted,
    #[error("the cluster has no room for another recording at this rate; try again")]
    NoRoom(Duration),
    /// A recording ended early, and what had arrived is kept.
    #[error("{0}; the recording ends there")]
    CutOff(Box<Self>),
    #[error("the change failed; the gateway's log says why")]
    Failed,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Source(error) => error.downcast().unwrap_or(Self::Failed),
            Error::PreconditionFailed(_) | Error::NoSuchObject(_) => Self::Raced,
            Error::Conflict(_) => Self::InUse,
            Error::NoSuchBucket(_) | Error::Unavailable(_) => Self::Problem(error.into()),
            error => {
                tracing::warn!(%error, "cannot make a change under a write link");
                match error {
                    Error::NoSpace(_) => Self::NoSpace,
                    Error::Forbidden(_) => Self::Forbidden,
                    _ => Self::Failed,
                }
            }
        }
    }
}

impl Refusal {
    pub(super) fn into_response(self) -> Response<Body> {
        let status = match self {
            Self::Problem(problem) => return problem.into_response(),
            Self::CutOff(cause) => {
                let text = format!("{cause}; the recording ends there");
                return text_response(cause.into_response().status(), &text);
            }
            Self::Body(BodyError::CutShort) | Self::Empty | Self::Unsupported(_) => StatusCode::BAD_REQUEST,
            Self::Body(BodyError::Silent(_) | BodyError::TooSlow(_)) => StatusCode::REQUEST_TIMEOUT,
            Self::Method => StatusCode::METHOD_NOT_ALLOWED,
            Self::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Self::NotOwn | Self::Forbidden => StatusCode::FORBIDDEN,
            Self::Superseded | Self::Raced | Self::InUse | Self::Deleted => StatusCode::CONFLICT,
            Self::NoSpace => StatusCode::INSUFFICIENT_STORAGE,
            Self::Busy(_) | Self::NoRoom(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::Failed => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let is_about_body = matches!(self, Self::Body(_) | Self::Unsupported(_) | Self::TooLarge(_) | Self::NoSpace);
        let mut response =
            text_response(status, &format!("{self}{}", if is_about_body { ", so nothing was stored" } else { "" }));
        response.headers_mut().extend(match self {
            Self::Method => Some((header::ALLOW, HeaderValue::from_static("PUT, DELETE, OPTIONS"))),
            Self::Busy(_) => Some((header::RETRY_AFTER, 5.into())),
            Self::NoRoom(wait) => Some((header::RETRY_AFTER, wait.as_secs().max(1).into())),
            _ => None,
        });
        response
    }
}
