//! Turns failures into S3's errors, and `s3s`'s responses into the gateway's.

use bytes::Bytes;
use capstan_client::Error;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use s3s::{S3Error, S3ErrorCode as Code, s3_error};

use crate::{body::Body, problem::Problem};

const ERROR_END: &[u8] = b"</Error>";

/// An error's document without its end, in the extensions of its response.
#[derive(Clone)]
struct OpenErrorDocument(Bytes);

pub(super) fn translate(error: Error) -> S3Error {
    let code = match error {
        Error::Source(source) => return source.downcast().unwrap_or_else(|_| s3_error!(IncompleteBody)),
        Error::Invalid(_) => Code::InvalidArgument,
        Error::NoSuchBucket(_) => Code::NoSuchBucket,
        Error::NoSuchObject(_) => Code::NoSuchKey,
        Error::NoSuchUpload(_) => Code::NoSuchUpload,
        Error::InvalidPart(_) => Code::InvalidPart,
        Error::PreconditionFailed(_) => Code::PreconditionFailed,
        Error::BucketExists(_) => Code::BucketAlreadyOwnedByYou,
        Error::BucketNotEmpty(_) => Code::BucketNotEmpty,
        Error::Forbidden(_) => Code::AccessDenied,
        Error::Conflict(_) => Code::OperationAborted,
        Error::Incompatible(_) => Code::NotImplemented,
        Error::NoSpace(cause) => return custom("InsufficientStorage", StatusCode::INSUFFICIENT_STORAGE, cause),
        // Strangers may read this, so the disks are named only in the log.
        Error::Damaged(cause) => {
            tracing::warn!(cause, "cannot answer a request");
            return s3_error!(InternalError, "every copy of some of the bytes is damaged or gone; nothing was changed");
        }
        error => return Problem::from(error).into(),
    };
    S3Error::with_message(code, error.to_string())
}

/// An error whose code `s3s` does not know.
pub(super) fn custom(code: &'static str, status: StatusCode, message: String) -> S3Error {
    let mut error = S3Error::with_message(Code::Custom(code.into()), message);
    error.set_status_code(status);
    error
}

impl From<Problem> for S3Error {
    fn from(problem: Problem) -> Self {
        let mut error = match problem {
            Problem::Unauthorized => s3_error!(AccessDenied, "this needs a key that may read the bucket"),
            Problem::NoRoom { .. } | Problem::Elsewhere { .. } => {
                s3_error!(SlowDown, "there is no room for another stream; try again")
            }
            Problem::BadRequest(_) | Problem::NoKey => s3_error!(InvalidArgument, "{problem}"),
            Problem::WrongLink
            | Problem::ExpiredLink
            | Problem::RevokedLink
            | Problem::WriteOnlyLink
            | Problem::NotListable
            | Problem::EndedViewing
            | Problem::ForeignPage => {
                s3_error!(AccessDenied, "{problem}")
            }
            Problem::NoSuchBucket => s3_error!(NoSuchBucket, "{problem}"),
            Problem::NoSuchObject | Problem::NoSuchPart => s3_error!(NoSuchKey, "{problem}"),
            Problem::MethodNotAllowed => s3_error!(MethodNotAllowed, "{problem}"),
            Problem::PreconditionFailed => s3_error!(PreconditionFailed, "{problem}"),
            Problem::Unsatisfiable { .. } => s3_error!(InvalidRange, "{problem}"),
            Problem::Unavailable | Problem::Indexing | Problem::NoSegmentYet | Problem::Stopping => {
                s3_error!(ServiceUnavailable, "{problem}")
            }
            Problem::Unreadable | Problem::Unpackaged(_) => {
                s3_error!(InternalError, "the request failed; the gateway's log says why")
            }
        };
        let mut plain = problem.into_response();
        let kept = [header::RETRY_AFTER, header::CONTENT_RANGE].into_iter();
        error.set_headers(
            kept.filter_map(|name| plain.headers_mut().remove(&name).map(|value| (name, value))).collect(),
        );
        error
    }
}

pub(crate) fn error_response(error: S3Error) -> Response<Body> {
    finish(error.to_http_response().expect("an error is only text"))
}

/// Converts a response from `s3s`, whose body is always in memory, and adds the headers that it lacks.
pub(super) fn finish(response: s3s::HttpResponse) -> Response<Body> {
    let (mut head, body) = response.into_parts();
    let document = body.bytes().unwrap_or_default();
    if !document.is_empty() {
        // Only a bucket's policy is not XML.
        let content_type = if document.starts_with(b"<") { "application/xml" } else { "application/json" };
        head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
        head.headers.insert(header::CONTENT_LENGTH, document.len().into());
    }
    if head.status == StatusCode::SERVICE_UNAVAILABLE {
        head.headers.entry(header::RETRY_AFTER).or_insert(1.into());
    }
    head.headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if !head.status.is_success() && document.ends_with(ERROR_END) {
        head.extensions.insert(OpenErrorDocument(document.slice(..document.len() - ERROR_END.len())));
    }
    Response::from_parts(head, Body::text(document))
}

/// If a response is an error of S3's, adds the id of its request to its document.
pub(crate) fn quote_request_id(response: &mut Response<Body>, id: &str) {
    let Some(OpenErrorDocument(start)) = response.extensions_mut().remove() else { return };
    let document = [&start[..], format!("<RequestId>{id}</RequestId>").as_bytes(), ERROR_END].concat();
    response.headers_mut().insert(header::CONTENT_LENGTH, document.len().into());
    *response.body_mut() = Body::text(document);
}

/// S3's answer to an OPTIONS that lacks a header which every browser's preflight has, or `None` if it has both.
pub(crate) fn not_a_preflight(request: &HeaderMap) -> Option<Response<Body>> {
    let missing = ["Origin", "Access-Control-Request-Method"].into_iter().find(|name| !request.contains_key(*name))?;
    Some(error_response(custom("BadRequest", StatusCode::BAD_REQUEST, format!("OPTIONS needs the header {missing}"))))
}
