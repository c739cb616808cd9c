//! Supervises the roles that share a process, so that they can be stopped in a chosen order.

use anyhow::Result;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

/// Roles that are stopped together, such as all the nodes of a dev cluster.
pub(super) struct RoleGroup {
    pub(super) stop: CancellationToken,
    /// Cancelled when any role ends, because the process must not keep running without one of its roles.
    stop_all: CancellationToken,
    running: JoinSet<Result<()>>,
}

impl RoleGroup {
    pub(super) fn new(stop_all: CancellationToken) -> Self {
        Self { stop: CancellationToken::new(), stop_all, running: JoinSet::new() }
    }

    /// Adds a running role, given the future that completes when the role has stopped.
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
