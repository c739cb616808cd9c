//! Asks one server's `--metrics` port whether the server is alive, or ready.

use std::{error, time::Duration};

use bytes::Bytes;
use capstan_proto::names::excerpt;
use http::{Request, Response, header};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::{net::TcpStream, time::timeout};

use crate::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_BODY_BYTES: usize = 64 << 10;

/// Succeeds if the server whose `--metrics` port is at `address` (`HOST:PORT`) is ready to serve. It needs no
/// credentials. The error is [`Error::Unavailable`], and gives the reason.
pub async fn check_ready(address: &str) -> Result<()> {
    ask(address, "/readyz", "ready").await
}

/// Like [`check_ready`], but asks only whether the server is alive.
pub async fn check_alive(address: &str) -> Result<()> {
    ask(address, "/healthz", "alive").await
}

async fn ask(address: &str, path: &str, expected: &str) -> Result<()> {
    let response = get(address, path).await;
    let response = response.map_err(|cause| Error::Unavailable(format!("cannot ask {address}: {cause}")))?;
    let (status, text) = (response.status(), String::from_utf8_lossy(response.body()));
    let reason = match text.trim() {
        text if status.is_success() && text == expected => return Ok(()),
        text if text.starts_with("not ready: ") => format!("is {}", &text[..text.floor_char_boundary(500)]),
        text => format!("answers {status} and {}; give the server's --metrics address", excerpt(text)),
    };
    Err(Error::Unavailable(format!("{address} {reason}")))
}

/// One plain HTTP request, bounded in time and size.
pub(super) async fn get(address: &str, path: &str) -> Result<Response<Bytes>, String> {
    let exchange = async {
        let (mut sender, connection) = http1::handshake(TokioIo::new(TcpStream::connect(address).await?)).await?;
        tokio::spawn(timeout(TIMEOUT, connection));
        let request = Request::get(path).header(header::HOST, address).body(Empty::<Bytes>::new())?;
        let (head, body) = sender.send_request(request).await?.into_parts();
        let body = Limited::new(body, MAX_BODY_BYTES).collect().await?;
        Ok::<_, Box<dyn error::Error + Send + Sync>>(Response::from_parts(head, body.to_bytes()))
    };
    let answer = timeout(TIMEOUT, exchange).await.map_err(|_| format!("no answer within {TIMEOUT:?}"))?;
    answer.map_err(|error| error.to_string())
}
