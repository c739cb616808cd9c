//! The web console: a page, and the JSON calls behind it. `docs/reference/console.md` is its manual.
//!
//! It has a port, and so an origin, of its own, and never serves an object's bytes. Those come from
//! the gateway, so nothing that is uploaded can run as the console.

mod api;
mod assets;
mod blocks;
mod cluster;
mod connections;
mod guard;
mod health;
mod library;
mod monitor;
mod organise;
mod overview;
mod recordings;
mod reply;
mod sessions;
mod sign_in;
mod trash;
mod upload;
mod viewers;

use std::{io, sync::Arc, time::SystemTime};

use capstan_client::internal::{self, Settings};
use capstan_proto::names;
use capstan_rpc::{
    cluster_file::{ClusterFile, Secret},
    leader::Coordinators,
};
use futures::future::BoxFuture;
use tokio::{net::TcpListener, task::JoinHandle};
use tokio_util::sync::CancellationToken;

use self::{api::Api, guard::Guard, library::Library};
use crate::{
    Https,
    gateway::{default_address, scheme},
};

/// How to run a console.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConsoleConfig {
    /// The cluster to show.
    pub cluster: ClusterFile,
    /// The gateway from which the console plays objects, and to which its links lead.
    pub gateway_url: String,
    /// Where operators reach the console: `HOST:PORT`, or the URL of a proxy in front. It answers to
    /// no other name but `localhost`. By default, the listener's address.
    pub advertise: Option<String>,
    /// The certificate for HTTPS. If it is set, the port does not serve plain HTTP.
    pub https: Option<Https>,
}

impl ConsoleConfig {
    /// The defaults.
    pub fn new(cluster: ClusterFile, gateway_url: impl Into<String>) -> Self {
        Self { cluster, gateway_url: gateway_url.into(), advertise: None, https: None }
    }
}

/// Why a console could not start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConsoleError {
    /// The console's address is malformed.
    #[error("{0} cannot be a console's address: use HOST:PORT, or a URL with no path such as https://ops.example.com")]
    Address(String),
    /// The console would share an origin with what users upload.
    #[error("the console and the gateway cannot both be at {0}; give the console a port or a name of its own")]
    SharedOrigin(String),
    /// The credentials cannot administer.
    #[error("the console takes the administrator's cluster file, since it drains disks and signs links")]
    NoSecret,
    /// The listener is unusable.
    #[error("cannot use the console's listener: {0}")]
    Listener(io::Error),
    /// The cluster did not answer.
    #[error(transparent)]
    Cluster(#[from] capstan_client::Error),
    /// A fault in the console itself.
    #[error("the console failed: {0}; start it again")]
    Failed(String),
}

/// A running console.
#[derive(Debug)]
pub struct Console {
    url: String,
    task: JoinHandle<()>,
}

impl Console {
    /// Serves on `listener` until `stop`.
    pub fn start(
        config: ConsoleConfig,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> BoxFuture<'static, Result<Self, ConsoleError>> {
        Box::pin(Self::start_serving(config, listener, stop))
    }

    async fn start_serving(
        config: ConsoleConfig,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> Result<Self, ConsoleError> {
        let ConsoleConfig { cluster, gateway_url, advertise, https } = config;
        cluster.secret.root().ok_or(ConsoleError::NoSecret)?;
        let address = listener.local_addr().map_err(ConsoleError::Listener)?;
        let advertised = advertise.unwrap_or_else(|| default_address(address, https.as_ref()));
        let url = origin(scheme(https.as_ref()), &advertised)?;
        if guard::origin_of(&gateway_url).is_some_and(|gateway| gateway == url) {
            return Err(ConsoleError::SharedOrigin(url));
        }
        let client = internal::connect(&cluster, Settings::default()).await?;
        let coordinators = Coordinators::new(&cluster).map_err(|failure| ConsoleError::Failed(failure.message))?;
        https.as_ref().inspect(|https| https.introduce(&url, "--console-url"));
        let guard = Guard::new(&url, &gateway_url);
        let library = Library { client: client.clone(), gateway_url };
        let api = Arc::new(Api::new(guard, cluster.secret, coordinators, library));
        let task = tokio::spawn(async move {
            tokio::select! {
                () = connections::serve(listener, https, api.clone(), stop) => {}
                () = api.monitor.keep_history() => {}
            }
            client.close().await;
        });
        Ok(Self { url, task })
    }

    /// Where it is reached, with no slash at the end.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Returns once the console has been told to stop, and its uploads have ended.
    pub async fn stopped(self) -> Result<(), ConsoleError> {
        self.task.await.map_err(|error| ConsoleError::Failed(error.to_string()))
    }
}

/// A link that signs in to the console at `address` until `expires`.
///
/// The token is in the fragment, which browsers send to no server, so no proxy logs it.
pub fn console_link(address: &str, secret: &Secret, expires: SystemTime) -> Result<String, ConsoleError> {
    Ok(format!("{}/#ticket={}", origin("http", address)?, sign_in::issue(secret, expires)))
}

/// Turns an address, as an operator gives it, into the form that a browser sends in `Origin`. `scheme` is for an
/// address that has none.
fn origin(scheme: &str, address: &str) -> Result<String, ConsoleError> {
    let url = if names::check_address(address).is_ok() { format!("{scheme}://{address}") } else { address.to_owned() };
    let is_bare = url.trim_end_matches('/').matches('/').count() == 2 && !url.contains(['?', '#', '@']);
    guard::origin_of(&url).filter(|_| is_bare).ok_or_else(|| ConsoleError::Address(names::excerpt(address)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_spelled_as_browsers_spell_it() {
        for (given, expected) in [
            ("Ops:7401", "http://ops:7401"),
            ("ops:80", "http://ops"),
            ("https://ops.example:443/", "https://ops.example"),
            ("[::1]:7401", "http://[::1]:7401"),
        ] {
            assert_eq!(origin("http", given).unwrap(), expected);
        }
        for bad in ["", "ops", "ftp://ops", "http://", "http://ops/console", "http://ops?a", "http://me@ops"] {
            assert!(origin("http", bad).is_err(), "{bad}");
        }
    }
}
