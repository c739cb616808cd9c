//! Posts a signed message to a webhook's URL. The signature is that of the Standard Webhooks specification.
//!
//! Only the given address is ever contacted: no redirect is followed, and no proxy is used.

use std::{
    fmt::Display,
    sync::{Arc, LazyLock},
    time::Duration,
};

use base64_simd::STANDARD;
use bytes::Bytes;
use capstan_proto::failure::Failure;
use capstan_rpc::trust::provider;
use http::{Request, Uri, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use ring::hmac;
use rustls::{ClientConfig, RootCertStore, pki_types::ServerName};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    task::spawn_blocking,
    time::{Instant, timeout_at},
};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use crate::{catalogue::requests::require, replicated::unix_ms};

/// The limit for one attempt, from looking up the host to the end of the answer.
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_URL_BYTES: usize = 2048;
/// An answer's body is read only so that the connection can be used again.
const MAX_ANSWER_BYTES: usize = 64 * 1024;

/// Trusts this machine's authorities, or those in the file that `SSL_CERT_FILE` names.
static TLS: LazyLock<Arc<ClientConfig>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let builder = ClientConfig::builder_with_provider(provider());
    let builder = builder.with_safe_default_protocol_versions().expect("ring has the default versions");
    Arc::new(builder.with_root_certificates(roots).with_no_client_auth())
});

/// A signing key as receivers' libraries take it.
pub(crate) fn shown_secret(key: &[u8]) -> String {
    format!("whsec_{}", STANDARD.encode_to_string(key))
}

fn signature(key: &[u8], id: &str, unix_s: u64, body: &str) -> String {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), format!("{id}.{unix_s}.{body}").as_bytes());
    format!("v1,{}", STANDARD.encode_to_string(tag))
}

/// The parts of a webhook's URL.
pub(crate) struct Address {
    is_secure: bool,
    authority: String,
    host: String,
    port: u16,
    target: String,
}

impl Address {
    pub(crate) fn parse(url: &str) -> Result<Self, Failure> {
        require!(url.len() <= MAX_URL_BYTES, "a webhook's URL has at most {MAX_URL_BYTES} bytes");
        let malformed =
            || Failure::invalid("a webhook's URL must be like http://HOST[:PORT]/PATH, or begin with https");
        let uri: Uri = url.parse().map_err(|_| malformed())?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) = (uri.scheme_str(), uri.authority()) else {
            return Err(malformed());
        };
        require!(!authority.as_str().contains('@'), "a webhook's URL takes no user or password; check the signature");
        let (is_secure, host) = (scheme == "https", authority.host());
        let port = match authority.port_u16() {
            Some(port) if port > 0 && !host.is_empty() => port,
            None if host == authority.as_str() => {
                if is_secure {
                    443
                } else {
                    80
                }
            }
            _ => return Err(malformed()),
        };
        let target = uri.query().map_or_else(|| uri.path().to_owned(), |query| format!("{}?{query}", uri.path()));
        let host = host.trim_matches(['[', ']']).to_owned();
        Ok(Self { is_secure, authority: authority.to_string(), host, port, target })
    }

    async fn connect(&self) -> Result<Connection, Failure> {
        let socket = TcpStream::connect((self.host.as_str(), self.port)).await.map_err(failed("cannot connect"))?;
        socket.set_nodelay(true).map_err(failed("cannot connect"))?;
        if !self.is_secure {
            return Connection::over(socket).await;
        }
        let name = ServerName::try_from(self.host.clone()).map_err(failed("TLS failed"))?;
        // The first use reads files.
        let config = spawn_blocking(|| TLS.clone()).await.map_err(failed("TLS failed"))?;
        Connection::over(TlsConnector::from(config).connect(name, socket).await.map_err(failed("TLS failed"))?).await
    }
}

fn failed<E: Display>(step: &str) -> impl Fn(E) -> Failure {
    move |error| Failure::unavailable(format!("{step} ({error})"))
}

struct Connection {
    sender: SendRequest<Full<Bytes>>,
    _task: AbortOnDropHandle<hyper::Result<()>>,
}

impl Connection {
    async fn over(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> Result<Self, Failure> {
        let (sender, connection) = handshake(TokioIo::new(stream)).await.map_err(failed("cannot connect"))?;
        Ok(Self { sender, _task: AbortOnDropHandle::new(tokio::spawn(connection)) })
    }
}

/// One webhook's receiver, with the connection that its last delivery left open.
#[derive(Default)]
pub(super) struct Receiver {
    connection: Option<Connection>,
}

impl Receiver {
    pub(super) fn hang_up(&mut self) {
        self.connection = None;
    }

    /// Succeeds only if the answer's status is 2xx.
    pub(super) async fn post(&mut self, url: &str, key: &[u8], id: &str, body: String) -> Result<(), Failure> {
        let (address, unix_s, deadline) = (Address::parse(url)?, unix_ms() / 1000, Instant::now() + TIMEOUT);
        let request = Request::post(&address.target)
            .header(header::HOST, &address.authority)
            .header(header::CONTENT_TYPE, "application/json")
            .header(header::USER_AGENT, concat!("Capstan/", env!("CARGO_PKG_VERSION")))
            .header("webhook-id", id)
            .header("webhook-timestamp", unix_s)
            .header("webhook-signature", signature(key, id, unix_s, &body))
            .body(Full::from(body))
            .map_err(failed("the request is malformed"))?;
        let mut kept = self.connection.take();
        let exchange = async {
            if let Some(connection) = &mut kept
                && connection.sender.ready().await.is_err()
            {
                kept = None;
            }
            let mut connection = if let Some(connection) = kept { connection } else { address.connect().await? };
            let answer = connection.sender.send_request(request).await.map_err(failed("it gave no answer"))?;
            Ok::<_, Failure>((connection, answer))
        };
        let silent = |_| Failure::unavailable(format!("it gave no answer within {} s", TIMEOUT.as_secs()));
        let (connection, answer) = timeout_at(deadline, exchange).await.map_err(silent)??;
        let status = answer.status();
        if !status.is_success() {
            let note = if status.is_redirection() { ", and redirects are not followed" } else { "" };
            return Err(Failure::unavailable(format!("it answered {status}{note}")));
        }
        if let Ok(Ok(_)) = timeout_at(deadline, Limited::new(answer.into_body(), MAX_ANSWER_BYTES).collect()).await {
            self.connection = Some(connection);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_split_into_its_parts_or_refused() {
        let parts = |url| Address::parse(url).map(|it| (it.is_secure, it.host, it.port, it.target)).ok();
        assert_eq!(parts("https://a.example?x=1"), Some((true, "a.example".into(), 443, "/?x=1".into())));
        assert_eq!(parts("http://[::1]:81/a/b"), Some((false, "::1".into(), 81, "/a/b".into())));
        for url in
            ["", "a.example/x", "ftp://a/", "http://", "http://:1", "http://a:0", "http://a:70000", "http://u:p@a"]
        {
            assert_eq!(parts(url), None, "{url}");
        }
    }
}
