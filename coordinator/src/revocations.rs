//! Keeps the set of revoked credentials, which the gRPC server checks on every call, in step with the catalogue.

use std::{sync::Arc, time::Duration};

use capstan_proto::failure::Failure;
use capstan_rpc::trust::Revocations;
use tokio::{sync::Mutex, time::sleep};

use crate::{catalogue::credentials, replicated::ReplicatedCatalogue};

/// How soon a coordinator that does not lead begins to refuse revoked credentials.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// The revoked credentials, as last read from this coordinator's replica. Clones share them.
#[derive(Clone)]
pub(crate) struct RevocationList {
    pub(crate) revoked: Revocations,
    catalogue: ReplicatedCatalogue,
    /// Keeps an older read from overwriting a newer one.
    loading: Arc<Mutex<()>>,
}

impl RevocationList {
    pub(crate) fn new(catalogue: ReplicatedCatalogue) -> Self {
        Self { revoked: Revocations::default(), catalogue, loading: Arc::default() }
    }

    pub(crate) async fn reload(&self) -> Result<(), Failure> {
        let _loading = self.loading.lock().await;
        self.revoked.set(self.catalogue.read(|view| Ok(credentials::revoked(view)?)).await?);
        Ok(())
    }

    /// Reloads the list until the future is dropped. A store that cannot be read is reported elsewhere.
    pub(crate) async fn follow(&self) {
        loop {
            sleep(POLL_INTERVAL).await;
            self.reload().await.ok();
        }
    }
}
