//! The Backups service.

use capstan_proto::v1::{TakeBackupRequest, backups_server::Backups};
use capstan_rpc::backup::{Pieces, send};
use futures::{StreamExt, TryStreamExt, stream};
use tonic::{Request, Status};

use super::{Answer, answer};
use crate::{backup, leader::Leader};

pub(crate) struct BackupService {
    leader: Leader,
}

impl BackupService {
    pub(crate) fn new(leader: Leader) -> Self {
        Self { leader }
    }
}

#[tonic::async_trait]
impl Backups for BackupService {
    type TakeBackupStream = Pieces;

    async fn take_backup(&self, _: Request<TakeBackupRequest>) -> Answer<Pieces> {
        // The answer begins at once, so that a caller need not wait as long for a leader as for a large catalogue.
        self.leader.consensus.read_barrier().await?;
        let leader = self.leader.clone();
        let taken = async move {
            let (label, file) = backup::take(&leader).await?;
            Ok::<_, Status>(send(label, file))
        };
        answer(stream::once(taken).try_flatten().boxed())
    }
}
