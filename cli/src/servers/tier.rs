//! Roles that share a process, and are stopped together.

use anyhow::Result;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// The roles of one kind.
pub(super) struct Tier {
    pub(super) stop: CancellationToken,
    /// Cancelled when a role ends, since the process is not whole without it.
    stop_all: CancellationToken,
    running: JoinSet<Result<()>>,
}

impl Tier {
    pub(super) fn new(stop_all: CancellationToken) -> Self {
        Self { stop: CancellationToken::new(), stop_all, running: JoinSet::new() }
    }

    pub(super) fn watch<E: Into<anyhow::Error>>(
        &mut self,
        stopped: impl Future<Output = Result<(), E>> + Send + 'static,
    ) {
        let guard = self.stop_all.clone().drop_guard();
        self.running.spawn(async move {
            let _guard = guard;
            stopped.await.map_err(Into::into)
        });
    }

    pub(super) async fn stop(self) -> Result<()> {
        self.stop.cancel();
        self.running.join_all().await.into_iter().collect()
    }
}
