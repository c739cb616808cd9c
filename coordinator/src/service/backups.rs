//! The Backups service, which streams a fresh backup of the catalogue to `capstan backup`.

use capstan_proto::v1::{TakeBackupRequest, backups_server::Backups};
use capstan_rpc::backup::{Pieces, send};
use futures::{StreamExt, TryStreamExt, stream};
use tonic::{Request, Status};

use super::call::{Answer, Services, answer};
use crate::backup;

#[tonic::async_trait]
impl Backups for Services {
    type TakeBackupStream = Pieces;

    async fn take_backup(&self, _: Request<TakeBackupRequest>) -> Answer<Pieces> {
        // The response begins before the snapshot is taken, so that the caller's time-out for finding a leader need not
        // allow for a large catalogue.
        self.catalogue.consensus.read_barrier().await?;
        let catalogue = self.catalogue.clone();
        let taken = async move {
            let (label, file) = backup::take(&catalogue).await?;
            Ok::<_, Status>(send(label, file))
        };
        answer(stream::once(taken).try_flatten().boxed())
    }
}
