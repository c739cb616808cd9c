//! Downloads a backup of the catalogue.

use std::fmt;

use bytes::Bytes;
use capstan_proto::v1::{TakeBackupRequest, backups_client::BackupsClient};
use capstan_rpc::backup::Incoming;

use super::connection::{Admin, call};
use crate::{Result, leader::to_error};

/// A backup of the catalogue that is being downloaded. It is whole only once [`chunk`](Self::chunk) has returned `None`.
pub struct Backup(Incoming);

impl Backup {
    /// The next bytes of the backup file, or `None` once all have arrived and match their checksum.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>> {
        self.0.next().await.map_err(to_error)
    }
}

impl fmt::Debug for Backup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backup").field("length", &self.0.label.length).finish_non_exhaustive()
    }
}

impl Admin {
    /// Takes a backup of the catalogue, which `capstan coordinator --restore` restores.
    ///
    /// It holds the names of objects and the map of their blocks, so keep it private. It holds neither media nor the
    /// cluster's secret.
    pub async fn backup(&self) -> Result<Backup> {
        let pieces = call!(self, BackupsClient.take_backup(TakeBackupRequest {})).await?;
        Incoming::open(pieces).await.map(Backup).map_err(to_error)
    }
}
