//! The options that make the gateway and the console speak HTTPS.

use std::path::PathBuf;

use anyhow::{Context, Result};
use capstan_gateway::Https;
use clap::Args;
use tokio::signal::unix::{SignalKind, signal};

#[derive(Args)]
pub(super) struct HttpsOptions {
    /// Serve HTTPS with this PEM certificate chain; it is read again when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl HttpsOptions {
    /// Loads the certificate and key, if they were given. From then on SIGHUP, which renewal hooks often send, reloads
    /// the files instead of ending the process.
    pub(super) fn load(&self) -> Result<Option<Https>> {
        let Some((certificate, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) else { return Ok(None) };
        let https = Https::load(certificate, key)?;
        let (mut hangups, reloaded) = (signal(SignalKind::hangup()).context("cannot catch signals")?, https.clone());
        tokio::spawn(async move {
            while hangups.recv().await.is_some() {
                reloaded.reload();
            }
        });
        Ok(Some(https))
    }
}
