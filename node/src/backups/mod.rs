//! Keeps backups of the catalogue, and tells coordinators which generation is the latest. On the wire this is `Vault`.

mod folder;

use std::{path::Path, sync::Arc, time::Duration};

use capstan_proto::{
    failure::Failure,
    limits::{MAX_MEMBERS, MIB},
    v1::{
        BackupPiece, FetchBackupRequest, GreetRequest, GreetResponse, Reason, StoreBackupResponse, vault_server::Vault,
    },
};
use capstan_rpc::{
    backup::{self, Incoming, Pieces},
    leader::Coordinators,
};
use folder::BackupFolder;
use tokio::{
    sync::{Semaphore, watch},
    time::{sleep, timeout},
};
use tonic::{Request, Response, Streaming};

use crate::{checkpoints::Checkpoints, identity::Identity, threads::blocking};

/// Backups are written slowly, since the node's folder may share a device with disks whose schedulers do not see them.
const WRITE_BYTES_PER_SECOND: f64 = 8.0 * MIB as f64;

/// A greeting waits only this long for the backups to be checked. The check goes on, for a later greeting to report.
const CHECK_TIMEOUT: Duration = Duration::from_millis(500);

pub(crate) struct BackupService {
    folder: BackupFolder,
    identity: watch::Sender<Identity>,
    coordinators: Coordinators,
    checkpoints: Checkpoints,
    /// One backup is received at a time.
    receiving: Semaphore,
}

impl BackupService {
    pub(crate) fn new(
        dir: &Path,
        identity: watch::Sender<Identity>,
        coordinators: Coordinators,
        checkpoints: Checkpoints,
    ) -> Self {
        Self { folder: BackupFolder::new(dir), identity, coordinators, checkpoints, receiving: Semaphore::new(1) }
    }

    async fn with_folder<T: Send + 'static>(
        &self,
        work: impl FnOnce(&BackupFolder) -> std::io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let folder = self.folder.clone();
        let complain = |dir: &Path, cause| Failure::unavailable(format!("cannot use {dir:?}: {cause}"));
        blocking(move || work(&folder).map_err(|cause| complain(&folder.dir, cause))).await
    }

    async fn store(&self, pieces: Streaming<BackupPiece>) -> Result<(), Failure> {
        let mut incoming = Incoming::open(pieces).await?;
        let _alone = self.receiving.try_acquire().map_err(|_| Failure::unavailable("another backup is arriving"))?;
        let label = incoming.label;
        if label.generation < self.identity.borrow().generation {
            return Err(Failure::new(Reason::Conflict, "the catalogue has since been restored or recovered"));
        }
        let mut draft = self.with_folder(move |folder| folder.draft(label.length)).await?;
        while let Some(data) = incoming.next().await? {
            sleep(Duration::from_secs_f64(data.len() as f64 / WRITE_BYTES_PER_SECOND)).await;
            draft = self.with_folder(move |_| draft.append(&data).map(|()| draft)).await?;
        }
        self.with_folder(move |folder| folder.publish(draft, &label)).await
    }
}

#[tonic::async_trait]
impl Vault for BackupService {
    type FetchBackupStream = Pieces;

    async fn greet(&self, request: Request<GreetRequest>) -> tonic::Result<Response<GreetResponse>> {
        let GreetRequest { generation, coordinator_addresses, checkpoint, discard } = request.into_inner();
        self.checkpoints.note(checkpoint);
        self.identity.send_if_modified(|identity| identity.follow(generation));
        let latest = self.identity.borrow().generation;
        if generation == latest {
            self.coordinators.learn(coordinator_addresses.iter().take(MAX_MEMBERS).map(String::as_str));
            if !discard.is_empty() {
                self.with_folder(move |folder| folder.discard(&discard)).await?;
            }
        }
        // The generation must get through even if the folder is broken.
        timeout(CHECK_TIMEOUT, self.with_folder(BackupFolder::set_damaged_aside)).await.ok();
        let backups = self.with_folder(BackupFolder::list).await.unwrap_or_default();
        let coordinator_addresses = self.identity.borrow().coordinators.clone();
        let checkpoint = self.checkpoints.latest();
        Ok(Response::new(GreetResponse { generation: latest, backups, coordinator_addresses, checkpoint }))
    }

    async fn store_backup(
        &self,
        request: Request<Streaming<BackupPiece>>,
    ) -> tonic::Result<Response<StoreBackupResponse>> {
        self.store(request.into_inner()).await?;
        Ok(Response::new(StoreBackupResponse {}))
    }

    async fn fetch_backup(&self, request: Request<FetchBackupRequest>) -> tonic::Result<Response<Pieces>> {
        let label = request.into_inner().label.ok_or_else(|| Failure::invalid("the call names no backup"))?;
        let file = self.with_folder(move |folder| folder.open(&label)).await?;
        Ok(Response::new(backup::send(label, Arc::new(file))))
    }
}
