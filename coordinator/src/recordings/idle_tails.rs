//! Drops the tails that no recording will ever need. A writer leaves one behind when it turns from a slow disk to another,
//! and a restart brings back some whose blocks have since been moved or deleted.

use std::time::{Duration, Instant};

use capstan_proto::{
    failure::Failure,
    ids::BlobId,
    v1::{DiskAddress, DropTailsRequest, ListIdleTailsRequest, tails_client::TailsClient},
};
use futures::{StreamExt, stream};

use super::context::Recordings;
use crate::{catalogue::queries, consensus::kv::View};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const DISKS_AT_ONCE: usize = 16;

impl Recordings {
    pub(super) async fn drop_idle_tails(&self) {
        let (fleet, now) = (self.fleet.snapshot(), Instant::now());
        let disks = fleet.disks().filter(|disk| disk.report.idle_tails > 0 && disk.is_readable(now));
        let places: Vec<_> = disks.filter_map(|disk| fleet.address(disk.id)).collect();
        drop(fleet);
        let sweep = |place| async move {
            if let Err(failure) = self.drop_idle_tails_of(place).await {
                tracing::debug!("cannot drop a disk's idle tails yet: {failure}");
            }
        };
        stream::iter(places).for_each_concurrent(DISKS_AT_ONCE, sweep).await;
    }

    async fn drop_idle_tails_of(&self, DiskAddress { disk_id, address, .. }: DiskAddress) -> Result<(), Failure> {
        let list =
            |channel| async move { TailsClient::new(channel).list_idle_tails(ListIdleTailsRequest { disk_id }).await };
        let idle = self.nodes.call(&address, CALL_TIMEOUT, list).await?.blocks;
        // A blob is in the catalogue before its first tail is opened, so this later read knows every one that is in use.
        let unneeded = move |view: &dyn View| {
            let mut blocks = Vec::new();
            for block in idle {
                let upload =
                    queries::open_upload(view, BlobId(block.blob_id))?.filter(|upload| upload.recording_id != 0);
                blocks.extend(upload.is_none_or(|upload| block.index < upload.recorded.block_count).then_some(block));
            }
            Ok(blocks)
        };
        let request = DropTailsRequest { disk_id, blocks: self.catalogue.query(unneeded).await? };
        if !request.blocks.is_empty() {
            self.nodes
                .call(&address, CALL_TIMEOUT, |channel| async { TailsClient::new(channel).drop_tails(request).await })
                .await?;
        }
        Ok(())
    }
}
