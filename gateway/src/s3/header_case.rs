//! Sends the names of metadata headers in lower case.
//!
//! The gateway capitalises header names, for the sake of old players. But S3 sends metadata's names in lower case, and
//! boto3 hands them to its caller exactly as they were sent.

use std::convert::Infallible;

use http::{Request, Response};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;

use crate::{body::Body, objects::METADATA_PREFIX};

/// Hyper takes the case of names from a table in the response's extensions, which only its own parser can make. So this
/// function has it parse a request, in memory, that has these names.
pub(super) async fn keep_metadata_in_lower_case(response: &mut Response<Body>) {
    let names = response.headers().keys().filter(|name| name.as_str().starts_with(METADATA_PREFIX));
    let lines: Vec<_> = names.map(|name| format!("{name}:\r\n")).collect();
    if lines.is_empty() {
        return;
    }
    let sample = format!("GET / HTTP/1.0\r\n{}\r\n", lines.concat());
    let case_table = Mutex::new(None);
    let keep = service_fn(|request: Request<Incoming>| {
        *case_table.lock() = Some(request.into_parts().0.extensions);
        std::future::ready(Ok::<_, Infallible>(Response::new(Body::default())))
    });
    let connection = TokioIo::new(tokio::io::join(std::io::Cursor::new(sample), tokio::io::sink()));
    let parsing = http1::Builder::new().preserve_header_case(true).half_close(true).serve_connection(connection, keep);
    let _ = parsing.await;
    response.extensions_mut().extend(case_table.into_inner().unwrap_or_default());
}
