//! What every server does once for its process: limits, metrics, readiness, signals and the `ready` line.

use anyhow::Result;
use capstan_proto::member;
use capstan_rpc::discovery;
use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_util::sync::CancellationToken;

use super::{
    metrics,
    readiness::{Readiness, notify},
};
use crate::{output, signals::Signals, values};

/// The soft limit to ask for when the hard limit is "unlimited", which such systems do not accept as a soft limit.
const FALLBACK_OPEN_FILES: u64 = 10_240;

#[derive(Args)]
pub(super) struct ProcessOptions {
    /// What `capstan status` and other commands call this machine [default: its host name]
    #[arg(long, value_parser = name, display_order = 88)]
    name: Option<String>,
    /// Announce neither a coordinator nor the cluster's name on the local network, and look for nothing there
    #[arg(long, display_order = 89)]
    no_mdns: bool,
    /// Serve /metrics for Prometheus, /healthz and /readyz at this HOST:PORT, to anyone who can reach it
    #[arg(long, value_name = "ADDR", value_parser = values::address, display_order = 90)]
    metrics: Option<String>,
}

fn name(text: &str) -> Result<String> {
    member::check_name(text)?;
    Ok(text.to_owned())
}

impl ProcessOptions {
    /// Applies the name and the mDNS choice to the whole process. Call this before the first call to the cluster.
    pub(super) fn apply(&self) {
        self.name.as_deref().inspect(|name| member::set_own_name(name));
        discovery::set_enabled(!self.no_mdns);
    }
}

pub(super) struct Process {
    /// Cancelled by SIGINT and SIGTERM.
    pub(super) stop: CancellationToken,
    metrics_url: Option<String>,
    pub(super) readiness: Readiness,
}

impl Process {
    /// Sets up the process. Call this before any role starts, so that all of the role's metrics are recorded.
    pub(super) async fn prepare(options: &ProcessOptions) -> Result<Self> {
        options.apply();
        raise_open_files_limit();
        let (stop, mut signals) = (CancellationToken::new(), Signals::catch()?);
        let readiness = Readiness::new(stop.clone());
        let (on_signal, on_stop) = (stop.clone(), readiness.clone());
        tokio::spawn(async move {
            signals.next().await;
            // The token is cancelled last, because the process may end as soon as that happens.
            on_stop.set_stopping();
            notify("STOPPING=1");
            on_signal.cancel();
            // A second signal ends the process at once, which is as safe as a crash.
            std::process::exit(crate::exit_code::report(Err(signals.next().await.into())).into());
        });
        let mut metrics_url = None;
        if let Some(address) = &options.metrics {
            tokio::spawn(readiness.clone().watch_leader());
            metrics_url = Some(metrics::serve(address, readiness.clone()).await?);
        }
        Ok(Self { stop, metrics_url, readiness })
    }

    /// Announces that the server is serving. A failure to print is ignored, since nobody need be reading the output.
    pub(super) fn ready(&self, address: &str) {
        self.readiness.set_serving();
        // systemd is told without waiting for a leader, or the first machine to boot would time out waiting for the
        // second.
        notify("READY=1");
        let metrics = self.metrics_url.as_ref().map(|url| format!(" metrics {url}")).unwrap_or_default();
        let _ = output::line(format_args!("ready {address}{metrics}"));
    }

    /// Awaits the start of a role. Returns `None` if the process was told to stop in the meantime.
    pub(super) async fn start<T, E>(&self, start: impl Future<Output = Result<T, E>>) -> Result<Option<T>, E> {
        self.stop.run_until_cancelled(start).await.filter(|_| !self.stop.is_cancelled()).transpose()
    }
}

/// Raises the soft limit on open files to the hard limit. Each viewer and each data file takes a descriptor, and the
/// usual soft limit is only 1,024.
pub(crate) fn raise_open_files_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(FALLBACK_OPEN_FILES);
    if current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}
