//! The gateway and the console under HTTPS.

use std::{
    fs,
    net::SocketAddr,
    os::unix::fs::symlink,
    sync::Arc,
    time::{Duration, SystemTime},
};

use capstan_gateway::{Console, ConsoleConfig, Https, console_link};
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;
use tokio::{
    io::BufReader,
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::{
    cluster::{self, Cluster, FILM, FILM_PATH, TIMEOUT},
    wire::{self, Reply},
};

/// A certificate for `localhost`, in a folder of its own.
pub(crate) struct Certificate {
    dir: TempDir,
    /// Trusts only this one.
    connector: TlsConnector,
}

impl Certificate {
    pub(crate) fn new() -> Self {
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        let (dir, mut roots) = (tempfile::tempdir().unwrap(), RootCertStore::empty());
        fs::write(dir.path().join("cert.pem"), made.cert.pem()).unwrap();
        fs::write(dir.path().join("key.pem"), made.signing_key.serialize_pem()).unwrap();
        roots.add(made.cert.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(capstan_rpc::trust::provider());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        Self { dir, connector: Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into() }
    }

    pub(crate) fn load(&self) -> Https {
        Https::load(self.dir.path().join("cert.pem"), self.dir.path().join("key.pem")).unwrap()
    }

    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.dir.path().join(name)).unwrap()
    }

    async fn connect(&self, address: SocketAddr) -> Option<BufReader<TlsStream<TcpStream>>> {
        let socket = wire::connect(address).await.into_inner();
        self.connector.connect("localhost".try_into().unwrap(), socket).await.ok().map(BufReader::new)
    }

    async fn send(&self, address: SocketAddr, line: &str, headers: &[&str]) -> Reply<TlsStream<TcpStream>> {
        let (method, target) = line.split_once(' ').unwrap();
        wire::send(self.connect(address).await.unwrap(), method, target, headers).await
    }
}

#[tokio::test]
async fn a_stream_plays_on_while_a_swapped_link_brings_a_new_certificate() {
    let (cluster, old, new) = (Cluster::with_film().await, Certificate::new(), Certificate::new());
    let (live, next) = (old.dir.path().join("live"), old.dir.path().join("next"));
    symlink(old.dir.path(), &live).unwrap();
    let https = Https::load(live.join("cert.pem"), live.join("key.pem")).unwrap();
    let (gateway, address) = cluster.add_gateway(|config| config.https = Some(https)).await;
    assert_eq!(gateway.url(), format!("https://localhost:{}", address.port()), "the certificate lacks the IP address");
    let mut viewer = old.send(address, &format!("GET {FILM_PATH}"), &[]).await;
    assert!(viewer.status == 200 && new.connect(address).await.is_none());

    symlink(new.dir.path(), &next).unwrap();
    fs::rename(&next, &live).unwrap();
    let renewed = async {
        while new.connect(address).await.is_none() {
            sleep(Duration::from_millis(50)).await;
        }
    };
    timeout(TIMEOUT, renewed).await.unwrap();
    assert!(old.connect(address).await.is_none());
    assert!(viewer.body().await == *FILM);
    assert_eq!(new.send(address, "GET /media/a", &[&format!("X-Long: {}", "x".repeat(40_000))]).await.status, 431);

    let plain = wire::send(wire::connect(address).await, "GET", "/media/film.mp4?a=b", &[]).await;
    assert_eq!((plain.status, plain.header("location")), (307, "https://test/media/film.mp4?a=b"));
    for (method, headers) in [("PUT", &[][..]), ("GET", &["Authorization: Bearer a"])] {
        let mut refused = wire::send(wire::connect(address).await, method, FILM_PATH, headers).await;
        assert!(refused.status == 400 && refused.body().await.ends_with(b"https://\n"), "{method}");
    }
}

#[tokio::test]
async fn the_console_takes_only_its_https_origin_and_sets_a_secure_cookie() {
    let (cluster, certificate) = (Cluster::start(None).await, Certificate::new());
    let (mut config, listener) =
        (ConsoleConfig::new(cluster.file.clone(), "https://[::1]:1"), cluster::listener().await);
    config.https = Some(certificate.load());
    let address = listener.local_addr().unwrap();
    let console = Console::start(config, listener, cluster.stop_gateway.clone()).await.unwrap();
    assert_eq!(console.url(), format!("https://localhost:{}", address.port()));
    let link = console_link(console.url(), &cluster.file.secret, SystemTime::now() + TIMEOUT).unwrap();
    let (host, ticket) = (format!("Host: {address}"), format!("Capstan-Ticket: {}", link.split_once('=').unwrap().1));
    for (scheme, status) in [("http", 403), ("https", 200)] {
        let origin = format!("Origin: {scheme}://{address}");
        let reply = certificate.send(address, "POST /api/session", &[&host, &ticket, &origin]).await;
        assert_eq!(reply.status, status);
        assert!(status == 403 || reply.header("set-cookie").ends_with("; Secure"));
        assert!(reply.header("content-security-policy").contains("frame-src https:;"));
    }
}

#[tokio::test]
async fn files_that_cannot_be_used_are_named_with_the_cause() {
    let (own, other) = (Certificate::new(), Certificate::new());
    let (certificate, key) = (own.text("cert.pem"), own.text("key.pem"));
    let load = |certificate: &str, key: &str| {
        let paths = ["a", "b"].map(|name| own.dir.path().join(name));
        fs::write(&paths[0], certificate).and(fs::write(&paths[1], key)).unwrap();
        Https::load(&paths[0], &paths[1])
    };
    let both = format!("\u{feff}{certificate}{key}").replace('\n', "\r\n");
    load(&both, &both).unwrap();
    for (certificate, key, complaint) in [
        (&key[..], &certificate[..], "/a for HTTPS: it has no -----BEGIN CERTIFICATE"),
        (&certificate, "", "/b for HTTPS: it has no -----BEGIN PRIVATE KEY"),
        (&format!("{certificate}{}", &certificate[..100]), &key, "/a for HTTPS: it is cut short"),
        (&certificate, &key[..100], "/b for HTTPS: it is cut short"),
        (&certificate, &other.text("key.pem"), "/b for HTTPS: it is not the key of"),
        (&certificate, &key.replace("PRIVATE", "ENCRYPTED PRIVATE"), "/b for HTTPS: the key has a passphrase"),
        (&key.replace("PRIVATE KEY", "CERTIFICATE"), &key, "/a for HTTPS: its first certificate is not valid"),
    ] {
        let error = load(certificate, key).unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
    assert!(Https::load(own.dir.path(), "").unwrap_err().to_string().ends_with("it is not a file"));
}
