//! The arguments, replies and errors of the console's calls.

use bytes::Bytes;
use capstan_client::Error;
use capstan_proto::{failure::Failure, names::excerpt, v1::Reason};
use http::{HeaderValue, Response, StatusCode, header};
use http_body_util::Full;
use serde_json::{Value, json};

pub(super) type Reply = Response<Full<Bytes>>;

pub(super) fn reply(content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()));
    reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply
}

pub(super) fn json_reply(value: &Value) -> Reply {
    reply("application/json", value.to_string())
}

/// A call that cannot be met. Only operators get as far as the cluster's own errors, so those are passed on whole.
#[derive(Debug)]
pub(super) struct Refusal {
    status: StatusCode,
    pub(super) message: String,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into() }
    }

    pub(super) fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub(super) fn signed_out(message: &str) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, message)
    }

    pub(super) fn unavailable(message: &str) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }

    pub(super) fn into_reply(self) -> Reply {
        let mut reply = json_reply(&json!({ "error": self.message }));
        *reply.status_mut() = self.status;
        reply
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Invalid(_) | Error::Source(_) => StatusCode::BAD_REQUEST,
            Error::NoSuchBucket(_) | Error::NoSuchObject(_) => StatusCode::NOT_FOUND,
            Error::BucketExists(_) | Error::PreconditionFailed(_) | Error::Conflict(_) => StatusCode::CONFLICT,
            Error::Forbidden(_) => StatusCode::FORBIDDEN,
            Error::NoSpace(_) => StatusCode::INSUFFICIENT_STORAGE,
            Error::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error.to_string())
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        let status = match failure.reason {
            Reason::Invalid => StatusCode::BAD_REQUEST,
            Reason::Conflict => StatusCode::CONFLICT,
            Reason::Unavailable | Reason::NotLeader => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, failure.message)
    }
}

/// A call's query string.
pub(super) struct Arguments(Vec<(String, String)>);

impl Arguments {
    pub(super) fn parse(query: Option<&str>) -> Self {
        Self(form_urlencoded::parse(query.unwrap_or_default().as_bytes()).into_owned().collect())
    }

    /// An argument's value, which is empty if the argument is absent.
    pub(super) fn text(&self, name: &str) -> &str {
        self.0.iter().find(|(found, _)| found == name).map_or("", |(_, value)| value)
    }

    pub(super) fn flag(&self, name: &str) -> Result<bool, Refusal> {
        match self.text(name) {
            "true" => Ok(true),
            "false" | "" => Ok(false),
            other => Err(Refusal::invalid(format!("{name} must be true or false, not {}", excerpt(other)))),
        }
    }

    pub(super) fn number(&self, name: &str) -> Result<u32, Refusal> {
        let text = self.text(name);
        text.parse().map_err(|_| Refusal::invalid(format!("{name} must be a whole number, not {}", excerpt(text))))
    }
}
