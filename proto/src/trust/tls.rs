//! Mutual TLS 1.3. A certificate names a role and no address, so members can move.
//!
//! Each connection gets a configuration of its own, and with it the latest certificate.

use std::{
    io,
    sync::{Arc, LazyLock},
};

use rustls::{
    CertificateError, ClientConfig, RootCertStore, ServerConfig, client::Resumption, crypto::CryptoProvider,
    server::WebPkiClientVerifier, sign::SingleCertAndKey, version::TLS13,
};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::{AuthorityKey, Holder, Secret};
use crate::{failure::Failure, v1::Reason};

/// The name that only a holder of the cluster's secret can serve under.
pub(crate) const COORDINATOR: &str = "coordinator.capstan";
/// The name that nodes can serve under too.
pub(crate) const ANY_SERVER: &str = "node.capstan";
/// The first byte of a handshake, which no HTTP request begins with.
pub(crate) const HANDSHAKE: u8 = 0x16;

/// The cryptography for all of Capstan's TLS.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but the alternative is a large C library to build"
)]
pub fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| rustls::crypto::ring::default_provider().into());
    PROVIDER.clone()
}

fn roots(authority: AuthorityKey) -> RootCertStore {
    RootCertStore { roots: vec![authority.anchor()] }
}

/// Only a machine that is joining has no `secret`.
pub(crate) async fn connect(
    socket: TcpStream,
    authority: AuthorityKey,
    secret: Option<&Secret>,
    name: &'static str,
) -> Result<client::TlsStream<TcpStream>, Failure> {
    let builder = ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13]);
    let builder = builder.expect("ring has TLS 1.3").with_root_certificates(roots(authority));
    let mut config = match secret.map(Secret::identity) {
        // The server would say so only after the handshake, as a broken connection.
        Some(identity) if identity.holder.has_expired() => return Err(expired()),
        Some(identity) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.certified.clone())))
        }
        None => builder.with_no_client_auth(),
    };
    (config.alpn_protocols, config.resumption) = (vec![b"h2".to_vec()], Resumption::disabled());
    let name = name.try_into().expect("the names are fixed");
    TlsConnector::from(Arc::new(config)).connect(name, socket).await.map_err(explain)
}

/// Also returns the caller, if it showed a certificate.
pub(crate) async fn accept(
    socket: TcpStream,
    secret: &Secret,
) -> io::Result<(server::TlsStream<TcpStream>, Option<Holder>)> {
    let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots(secret.authority())), provider());
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect("ring has TLS 1.3")
        .with_client_cert_verifier(verifier.allow_unauthenticated().build().expect("there is a root"))
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(secret.identity().certified.clone())));
    (config.alpn_protocols, config.send_tls13_tickets) = (vec![b"h2".to_vec()], 0);
    let stream = TlsAcceptor::from(Arc::new(config)).accept(socket).await?;
    let holder = stream.get_ref().1.peer_certificates().and_then(|chain| Holder::named_in(chain.first()?));
    Ok((stream, holder))
}

pub(crate) fn expired() -> Failure {
    Failure::new(Reason::Unauthenticated, "these credentials have expired, unless a clock is far ahead; make new ones")
}

fn explain(error: io::Error) -> Failure {
    use CertificateError::*;
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature)) => {
            Failure::new(Reason::Unauthenticated, "the server belongs to another cluster")
        }
        Some(rustls::Error::InvalidCertificate(Expired | ExpiredContext { .. })) => {
            Failure::unavailable("the server's certificate has expired, unless this machine's clock is far ahead")
        }
        Some(rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {
            Failure::unavailable("the server there is not a coordinator")
        }
        _ => Failure::unavailable(format!("the TLS handshake failed: {error}")),
    }
}
