//! Carries the garbage log to the disks, each at its own pace, so that a hung one holds up no other.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::DiskId,
    transport::{Channel, Credentials},
    v1::{DeleteBlobsRequest, blocks_client::BlocksClient},
};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use super::reclaim::Backlog;
use crate::{
    catalogue::command::{Change, Swept},
    leader::{Leader, Term},
};

const DELETE_PATIENCE: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_secs(2);

pub(super) struct Sweeper<'a> {
    credentials: &'a Credentials,
    channels: HashMap<String, Channel>,
    /// Each gives its disk, and that disk's new position if the call succeeded.
    calls: JoinSet<(DiskId, Option<u64>)>,
    busy: HashSet<DiskId>,
}

impl<'a> Sweeper<'a> {
    pub(super) fn new(credentials: &'a Credentials) -> Self {
        Self { credentials, channels: HashMap::new(), calls: JoinSet::new(), busy: HashSet::new() }
    }

    /// Commits what the disks have finished, and gives the idle ones more.
    pub(super) async fn step(&mut self, leader: &Leader, term: &Term) -> Result<(), Failure> {
        let mut swept = Swept::default();
        while let Some(call) = self.calls.try_join_next() {
            let (disk, position) = call.map_err(|error| Failure::unavailable(error.to_string()))?;
            self.busy.remove(&disk);
            swept.positions.extend(position.map(|position| (disk.0, position)));
        }
        if !swept.positions.is_empty() {
            leader.change(Change::Swept(swept)).await?;
        }

        let ready: Vec<_> = {
            let (fleet, now) = (term.fleet.read(), Instant::now());
            let disks = fleet.disks().filter(|disk| disk.is_readable(now) && !self.busy.contains(&disk.id));
            disks.map(|disk| disk.id).collect()
        };
        let backlog = leader.consensus.read(move |view| Ok(Backlog::read(view, &ready)?)).await?;
        if backlog.sweeps.is_empty() {
            self.channels.clear();
        }
        for sweep in backlog.sweeps {
            for &disk in &sweep.disks {
                let Some(place) = term.fleet.read().address(disk) else { continue };
                let channel = self.channel(place.address)?;
                self.calls.spawn(delete(channel, disk, sweep.blob_ids.clone(), sweep.end));
                self.busy.insert(disk);
            }
        }
        if backlog.can_trim {
            leader.change(Change::Swept(Swept::default())).await?;
        }
        Ok(())
    }

    fn channel(&mut self, address: String) -> Result<Channel, Failure> {
        if let Some(channel) = self.channels.get(&address) {
            return Ok(channel.clone());
        }
        let channel = self.credentials.channel(&address)?;
        self.channels.insert(address, channel.clone());
        Ok(channel)
    }
}

async fn delete(channel: Channel, disk: DiskId, blob_ids: Vec<u64>, end: u64) -> (DiskId, Option<u64>) {
    let mut node = BlocksClient::new(channel);
    let complaint =
        match timeout(DELETE_PATIENCE, node.delete_blobs(DeleteBlobsRequest { disk_id: disk.0, blob_ids })).await {
            Ok(Ok(_)) => return (disk, Some(end)),
            Ok(Err(status)) => Failure::from(status).message,
            Err(_) => "it did not answer in time".to_owned(),
        };
    tracing::debug!(%disk, "cannot free space on the disk yet: {complaint}");
    metrics::counter!(super::gauges::FAILED_SWEEPS).increment(1);
    sleep(RETRY_PAUSE).await;
    (disk, None)
}
