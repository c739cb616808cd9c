//! What every server does once for its process: limits, metrics, readiness, signals and the `ready` line.

use anyhow::Result;
use capstan_proto::member;
use capstan_rpc::{discovery, leader::Coordinators};
use clap::Args;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_util::sync::CancellationToken;

use super::{
    metrics,
    readiness::{Readiness, notify},
};
use crate::{output, signals::Signals, values};

/// For systems whose hard limit is "unlimited", which they do not accept as a soft one.
const FALLBACK_OPEN_FILES: u64 = 10_240;

#[derive(Args)]
pub(super) struct ProcessOptions {
    /// What `capstan status` and other commands call this machine [default: its host name]
    #[arg(long, value_parser = name, display_order = 88)]
    name: Option<String>,
    /// Neither announce a coordinator on the local network, nor look there for one that has moved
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
    /// Makes these the whole process's choices. It must come before the first word with the cluster.
    pub(super) fn apply(&self) {
        self.name.as_deref().inspect(|name| member::set_own_name(name));
        discovery::set_enabled(!self.no_mdns);
    }
}

pub(super) struct Process {
    /// Cancelled by SIGINT and SIGTERM.
    pub(super) stop: CancellationToken,
    metrics_url: Option<String>,
    readiness: Readiness,
}

impl Process {
    /// Comes before any role starts, so that its metrics are recorded from the first.
    pub(super) async fn prepare(options: &ProcessOptions) -> Result<Self> {
        options.apply();
        raise_open_files_limit();
        let (stop, mut signals) = (CancellationToken::new(), Signals::catch()?);
        let readiness = Readiness::new(stop.clone());
        let (on_signal, on_stop) = (stop.clone(), readiness.clone());
        tokio::spawn(async move {
            signals.next().await;
            // The token comes last, since the process may end as soon as that is cancelled.
            on_stop.set_stopping();
            notify("STOPPING=1");
            on_signal.cancel();
            // Told twice, it does not wait. That is as safe as a crash.
            std::process::exit(crate::exit_code::report(Err(signals.next().await.into())).into());
        });
        if options.metrics.is_some() {
            tokio::spawn(readiness.clone().watch_leader());
        }
        let metrics_url = match &options.metrics {
            Some(address) => Some(metrics::serve(address, readiness.clone()).await?),
            None => None,
        };
        Ok(Self { stop, metrics_url, readiness })
    }

    /// From now on the process is ready only while these coordinators' leader answers. A later call replaces them.
    pub(super) fn follow(&self, coordinators: Coordinators) {
        self.readiness.follow(coordinators);
    }

    /// A server serves whether or not anybody reads this.
    pub(super) fn ready(&self, address: &str) {
        self.readiness.set_serving();
        // This waits for no leader, or the first machine to boot would time out waiting for the second.
        notify("READY=1");
        let metrics = self.metrics_url.as_ref().map(|url| format!(" metrics {url}")).unwrap_or_default();
        let _ = output::line(format_args!("ready {address}{metrics}"));
    }

    /// Runs a role's start. `None` if the process was told to stop meanwhile.
    pub(super) async fn start<T, E>(&self, start: impl Future<Output = Result<T, E>>) -> Result<Option<T>, E> {
        self.stop.run_until_cancelled(start).await.filter(|_| !self.stop.is_cancelled()).transpose()
    }
}

/// Each viewer and each data file takes a descriptor, and the usual soft limit is 1,024.
pub(crate) fn raise_open_files_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(FALLBACK_OPEN_FILES);
    if current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}
