//! The certificate with which the gateway and the console serve HTTPS, kept in step with its files.

mod pair;

use std::{
    fmt,
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use http::Uri;
use tokio::{
    sync::{Notify, watch},
    task::spawn_blocking,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

pub use self::pair::HttpsError;
use self::pair::{Contents, Files, Pair};
use crate::meters;

/// How often the files are read. Polling works however they are replaced, and on any file system.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A change is acted on only once it has lasted this long, since the two files are not written at the same moment.
const SETTLING_TIME: Duration = Duration::from_millis(200);

type Reading = Result<Contents, HttpsError>;

/// A certificate and its key, which follow their files for as long as a clone lives.
#[derive(Clone)]
pub struct Https {
    pair: watch::Receiver<Pair>,
    asked: Arc<Notify>,
}

impl Https {
    /// Reads a PEM chain, the server's own certificate first, and a PEM key. Needs a tokio runtime.
    pub fn load(certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Result<Self, HttpsError> {
        let files = Files { certificate: certificate.into(), key: key.into() };
        let contents = files.read()?;
        let pair = files.parse(&contents)?;
        if pair.has_expired() {
            // Refusing to start would take the machine's other roles away too.
            tracing::warn!(file = ?files.certificate, "the HTTPS certificate has expired; browsers will refuse it");
        }
        let ((sender, pair), asked) = (watch::channel(pair), Arc::new(Notify::new()));
        tokio::spawn(follow(files, Ok(contents), sender, asked.clone()));
        Ok(Self { pair, asked })
    }

    /// Has the files read again now, whether or not they have changed.
    pub fn reload(&self) {
        self.asked.notify_one();
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.pair.borrow().config.clone().into()
    }

    pub(crate) fn covers(&self, host: &str) -> bool {
        self.pair.borrow().covers(host)
    }

    /// Returns `address` as `HOST:PORT`. If the certificate does not cover the IP address and has exactly one name,
    /// that name is the host.
    pub(crate) fn name_for(&self, address: SocketAddr) -> String {
        let pair = self.pair.borrow();
        let name = pair.only_name().filter(|_| !pair.covers(&address.ip().to_string()));
        name.map_or_else(|| address.to_string(), |name| format!("{name}:{}", address.port()))
    }

    /// Publishes the certificate's expiry as a server starts, and warns if the certificate does not cover `url`.
    pub(crate) fn introduce(&self, url: &str, flag: &str) {
        let pair = self.pair.borrow();
        publish_expiry(&pair);
        if url.parse::<Uri>().is_ok_and(|uri| uri.host().is_some_and(|host| !pair.covers(host))) {
            tracing::warn!("the HTTPS certificate is not for {url}; give one of its names with {flag}");
        }
    }
}

impl fmt::Debug for Https {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Https").finish_non_exhaustive()
    }
}

/// Reloads the certificate whenever its files change. `checked` is what they held when last examined, so that a bad pair
/// is reported only once.
async fn follow(files: Files, mut checked: Reading, current: watch::Sender<Pair>, asked: Arc<Notify>) {
    while !current.is_closed() {
        let is_asked = timeout(POLL_INTERVAL, asked.notified()).await.is_ok();
        let seen = read_files(&files).await;
        if seen == checked && !is_asked {
            continue;
        }
        sleep(SETTLING_TIME).await;
        if read_files(&files).await != seen {
            continue;
        }
        match check(&files, &seen) {
            Ok(pair) => {
                let expires = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(pair.expires.as_secs()));
                publish_expiry(&pair);
                current.send_replace(pair);
                tracing::info!(expires, "reloaded the HTTPS certificate");
            }
            Err(error) => tracing::warn!("{error}; keeping the certificate that is in use"),
        }
        checked = seen;
    }
}

async fn read_files(files: &Files) -> Reading {
    let read = files.clone();
    let outcome = spawn_blocking(move || read.read()).await;
    outcome.unwrap_or_else(|error| Err(HttpsError::new(&files.certificate, error)))
}

fn check(files: &Files, seen: &Reading) -> Result<Pair, HttpsError> {
    let pair = files.parse(seen.as_ref().map_err(HttpsError::clone)?)?;
    if pair.has_expired() { Err(HttpsError::new(&files.certificate, "it has expired")) } else { Ok(pair) }
}

fn publish_expiry(pair: &Pair) {
    metrics::gauge!(meters::CERTIFICATE_EXPIRY).set(pair.expires.as_secs() as f64);
}
