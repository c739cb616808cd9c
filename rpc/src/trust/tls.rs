//! Mutual TLS 1.3. A certificate names a role and no address, so members can move.
//!
//! Each connection gets a configuration of its own, and with it the latest certificate.

use std::{io, sync::Arc};

use capstan_proto::{failure::Failure, v1::Reason};
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
    WantsVerifier,
    client::{
        Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::verify_tls13_signature,
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{Acceptor, WebPkiClientVerifier},
    sign::SingleCertAndKey,
    version::TLS13,
};
use tokio::net::TcpStream;
use tokio_rustls::{LazyConfigAcceptor, TlsConnector, client, server};

pub(crate) use super::authority::{ANY_SERVER, COORDINATOR};
use super::{AuthorityKey, Holder, Identity, Secret, provider};

/// The first byte of a handshake, which no HTTP request begins with.
pub(crate) const HANDSHAKE: u8 = 0x16;

fn roots(authority: AuthorityKey) -> RootCertStore {
    RootCertStore { roots: vec![authority.anchor()] }
}

/// An ALPN protocol name by which a caller says which authority it knows. It is offered after `h2` and never chosen.
fn hint(authority: AuthorityKey) -> Vec<u8> {
    [&b"capstan-authority-"[..], &authority.0[..8]].concat()
}

fn client_builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13]).expect("ring has TLS 1.3")
}

/// Makes a client's handshake. Only a machine that is joining or rejoining has no `identity`.
pub(crate) async fn connect(
    socket: TcpStream,
    authority: AuthorityKey,
    identity: Option<&Identity>,
    name: &'static str,
) -> Result<client::TlsStream<TcpStream>, Failure> {
    let builder = client_builder().with_root_certificates(roots(authority));
    let mut config = match identity {
        // The server would say so only after the handshake, as a broken connection.
        Some(identity) if identity.holder.has_expired() => return Err(expired()),
        Some(identity) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity.certified.clone())))
        }
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec(), hint(authority)];
    handshake(socket, config, name).await
}

/// Makes a handshake with any server at all. Nothing secret may be sent on the connection, and the answer must carry
/// its own proof.
pub(crate) async fn connect_unverified(socket: TcpStream) -> Result<client::TlsStream<TcpStream>, Failure> {
    let builder = client_builder().dangerous().with_custom_certificate_verifier(Arc::new(AnyServer));
    let mut config = builder.with_no_client_auth();
    config.alpn_protocols = vec![b"h2".to_vec()];
    handshake(socket, config, COORDINATOR).await
}

async fn handshake(
    socket: TcpStream,
    mut config: ClientConfig,
    name: &'static str,
) -> Result<client::TlsStream<TcpStream>, Failure> {
    config.resumption = Resumption::disabled();
    let name = name.try_into().expect("the names are fixed");
    TlsConnector::from(Arc::new(config)).connect(name, socket).await.map_err(explain)
}

/// Makes a server's handshake. Returns the stream, the authority that both ends used, and the caller if it showed a
/// certificate.
///
/// During a rotation a server has two authorities, and uses the one that the caller knows.
pub(crate) async fn accept(
    socket: TcpStream,
    secret: &Secret,
) -> io::Result<(server::TlsStream<TcpStream>, AuthorityKey, Option<Holder>)> {
    let start = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
    let is_offered = |wanted: &[u8]| start.client_hello().alpn().is_some_and(|mut all| all.any(|it| it == wanted));
    let keys = secret.find(|keys| is_offered(&hint(keys.authority))).unwrap_or_else(|| secret.current());
    let verifier = WebPkiClientVerifier::builder_with_provider(Arc::new(roots(keys.authority)), provider());
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect("ring has TLS 1.3")
        .with_client_cert_verifier(verifier.allow_unauthenticated().build().expect("there is a root"))
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(keys.identity.certified.clone())));
    (config.alpn_protocols, config.send_tls13_tickets) = (vec![b"h2".to_vec()], 0);
    let stream = start.into_stream(Arc::new(config)).await?;
    let holder = stream.get_ref().1.peer_certificates().and_then(|chain| Holder::named_in(chain.first()?));
    Ok((stream, keys.authority, holder))
}

#[derive(Debug)]
struct AnyServer;

impl ServerCertVerifier for AnyServer {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::Error::General("only TLS 1.3 is offered".to_owned()))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &provider().signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}

pub(crate) fn expired() -> Failure {
    Failure::new(Reason::Unauthenticated, "these credentials have expired, unless a clock is far ahead; make new ones")
}

fn explain(error: io::Error) -> Failure {
    use CertificateError::*;
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature)) => Failure::new(
            Reason::Unauthenticated,
            "the server belongs to another cluster, or the secret has been rotated",
        ),
        Some(rustls::Error::InvalidCertificate(Expired | ExpiredContext { .. })) => {
            Failure::unavailable("the server's certificate has expired, unless this machine's clock is far ahead")
        }
        Some(rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })) => {
            Failure::unavailable("the server there is not a coordinator")
        }
        _ => Failure::unavailable(format!("the TLS handshake failed: {error}")),
    }
}
