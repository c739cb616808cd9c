//! Has the disks delete the blobs in the garbage log. Each goes at its own pace, so a hung disk holds up no other.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::DiskId,
    v1::{DeleteBlobsRequest, blocks_client::BlocksClient},
};
use tokio::{task::JoinSet, time::sleep};

use super::reclaim::Backlog;
use crate::{
    catalogue::command::{Change, Swept},
    fleet::SharedFleet,
    node_clients::NodeClients,
    replicated::ReplicatedCatalogue,
};

const DELETE_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Sweeper<'a> {
    nodes: &'a NodeClients,
    /// The calls in flight. Each returns its disk, and the disk's new position in the log if the call succeeded.
    calls: JoinSet<(DiskId, Option<u64>)>,
    busy: HashSet<DiskId>,
}

impl<'a> Sweeper<'a> {
    pub(super) fn new(nodes: &'a NodeClients) -> Self {
        Self { nodes, calls: JoinSet::new(), busy: HashSet::new() }
    }

    /// Commits what the disks have finished, and gives the idle ones more.
    pub(super) async fn step(&mut self, catalogue: &ReplicatedCatalogue, fleet: &SharedFleet) -> Result<(), Failure> {
        let mut swept = Swept::default();
        while let Some(call) = self.calls.try_join_next() {
            let (disk, position) = call.map_err(|error| Failure::unavailable(error.to_string()))?;
            self.busy.remove(&disk);
            swept.positions.extend(position.map(|position| (disk.0, position)));
        }
        if !swept.positions.is_empty() {
            catalogue.change(Change::Swept(swept)).await?;
        }

        let ready: Vec<_> = {
            let (fleet, now) = (fleet.read(), Instant::now());
            let disks = fleet.disks().filter(|disk| disk.is_readable(now) && !self.busy.contains(&disk.id));
            disks.map(|disk| disk.id).collect()
        };
        let backlog = catalogue.read(move |view| Ok(Backlog::read(view, &ready)?)).await?;
        for sweep in backlog.sweeps {
            for &disk in &sweep.disks {
                let Some(place) = fleet.read().address(disk) else { continue };
                let request = DeleteBlobsRequest { disk_id: disk.0, blob_ids: sweep.blob_ids.clone() };
                self.calls.spawn(delete(self.nodes.clone(), place.address, request, sweep.end));
                self.busy.insert(disk);
            }
        }
        if backlog.can_trim {
            catalogue.change(Change::Swept(Swept::default())).await?;
        }
        Ok(())
    }
}

async fn delete(nodes: NodeClients, address: String, request: DeleteBlobsRequest, end: u64) -> (DiskId, Option<u64>) {
    let disk = DiskId(request.disk_id);
    let rpc = |channel| async { BlocksClient::new(channel).delete_blobs(request).await };
    let Err(complaint) = nodes.call(&address, DELETE_TIMEOUT, rpc).await else { return (disk, Some(end)) };
    tracing::debug!(%disk, "cannot free space on the disk yet: {complaint}");
    metrics::counter!(super::gauges::FAILED_SWEEPS).increment(1);
    sleep(RETRY_PAUSE).await;
    (disk, None)
}
