//! Adds, drains and removes disks. A node joins by being started, and leaves with its last disk.

use std::{path::PathBuf, time::Duration};

use capstan_proto::{
    failure::Failure,
    member::Label,
    v1::{self, maintenance_client::MaintenanceClient, upkeep_client::UpkeepClient},
};
use tokio::time::timeout;

use super::{
    connection::{Admin, call},
    reports::{DiskStatus, NodeStatus, Status},
};
use crate::{Error, Result, leader::to_error};

/// A node measures a new hard disk before it answers.
const ADD_TIMEOUT: Duration = Duration::from_secs(120);

/// A folder to use as a disk. The platter choices are spelt as the flags of `capstan disk add` take them.
#[derive(Clone, Debug)]
#[must_use]
pub struct NewDisk {
    pub(super) path: PathBuf,
    request: v1::AddDiskRequest,
}

impl NewDisk {
    /// A disk at an absolute path on its node's machine, which may fill nearly all of its file system.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        let path = path.into();
        Self { request: v1::AddDiskRequest { path: path.to_string_lossy().into(), ..Default::default() }, path }
    }

    /// The most that the disk may hold.
    pub fn size_bytes(mut self, bytes: u64) -> Self {
        self.request.size_bytes = bytes;
        self
    }

    /// How blocks are placed and served, such as `fixb` or `zigzag`. The default is `plain`.
    pub fn platter(mut self, scheme: impl Into<String>) -> Self {
        self.request.platter = scheme.into();
        self
    }

    /// The arrangement of zones for `fixb` and `varb`, such as `0-7,8-31`.
    pub fn zones(mut self, arrangement: impl Into<String>) -> Self {
        self.request.zones = arrangement.into();
        self
    }

    /// The number of regions, for the schemes that have them. The default is 4.
    pub fn regions(mut self, regions: u32) -> Self {
        self.request.regions = regions;
        self
    }

    /// Where start-up replicas are kept, such as `memory:1GiB`. By default there are none.
    pub fn openings(mut self, place: impl Into<String>) -> Self {
        self.request.openings = place.into();
        self
    }
}

/// How to remove disks. By default a removal is refused if it would lose data.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct RemoveOptions {
    force: bool,
}

impl RemoveOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Removes the disks even if they have the only copies of some blocks, which are then lost.
    pub fn force(self, force: bool) -> Self {
        Self { force }
    }
}

/// What a removal took out of the cluster.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Removal {
    /// The disks.
    pub disk_ids: Vec<u32>,
    /// The nodes that left with their last disk. Any credentials of their own are revoked.
    pub nodes: Vec<NodeStatus>,
    /// The number of blocks that had no copy elsewhere.
    pub lost_blocks: u64,
}

impl Admin {
    /// Gives a running node a further disk, which it keeps through restarts. Returns the disk's id. It is safe to repeat.
    pub async fn add_disk(&self, node_id: u64, disk: NewDisk) -> Result<u32> {
        self.add_disk_to(find_node(&self.status().await?, node_id)?, disk, 0).await
    }

    /// Starts to move every copy off these disks. [`wait_for_drain`](Self::wait_for_drain) returns when that is done.
    pub async fn drain_disks(&self, disk_ids: &[u32]) -> Result<()> {
        self.drain(v1::DrainDisksRequest { disk_ids: disk_ids.to_vec(), ..Default::default() }).await
    }

    /// Puts draining or drained disks back in service.
    pub async fn cancel_drain(&self, disk_ids: &[u32]) -> Result<()> {
        self.drain(v1::DrainDisksRequest { disk_ids: disk_ids.to_vec(), cancel: true, replacement_id: 0 }).await
    }

    /// Forgets drained or dead disks for good.
    ///
    /// It refuses to take the last disk of a running node that has credentials of its own, because those would be
    /// revoked. Use [`remove_node`](Self::remove_node) for that.
    pub async fn remove_disks(&self, disk_ids: &[u32], options: RemoveOptions) -> Result<Removal> {
        self.remove(self.status().await?, disk_ids.to_vec(), options, true).await
    }

    /// Forgets a node whose disks are all drained or dead, even if it is running, and revokes its credentials.
    pub async fn remove_node(&self, node_id: u64, options: RemoveOptions) -> Result<Removal> {
        let status = self.status().await?;
        find_node(&status, node_id)?;
        let disk_ids = status.disks.iter().filter(|disk| disk.node_id == node_id).map(DiskStatus::id).collect();
        self.remove(status, disk_ids, options, false).await
    }

    /// `replaces_id` is the disk that the new one takes over from, or 0.
    pub(super) async fn add_disk_to(&self, node: &NodeStatus, disk: NewDisk, replaces_id: u32) -> Result<u32> {
        let mut rpc = UpkeepClient::new(self.channel(&node.address)?);
        let failure = match timeout(ADD_TIMEOUT, rpc.add_disk(v1::AddDiskRequest { replaces_id, ..disk.request })).await
        {
            Ok(Ok(reply)) => return Ok(reply.into_inner().disk_id),
            Ok(Err(status)) => status.into(),
            Err(_) => Failure::unavailable("it did not answer in time; repeating the command is safe"),
        };
        Err(to_error(failure).with_prefix(&format!("the node {} did not add the disk: ", Label::from(node))))
    }

    pub(super) async fn drain(&self, request: v1::DrainDisksRequest) -> Result<()> {
        call!(self, MaintenanceClient.drain_disks(request)).await.map(drop)
    }

    async fn remove(
        &self,
        before: Status,
        disk_ids: Vec<u32>,
        options: RemoveOptions,
        keep_running_nodes: bool,
    ) -> Result<Removal> {
        let request = v1::RemoveDisksRequest { disk_ids: disk_ids.clone(), force: options.force, keep_running_nodes };
        let lost_blocks = call!(self, MaintenanceClient.remove_disks(request)).await?.lost_blocks;
        let Status { mut nodes, disks, .. } = before;
        nodes.retain(|node| disks.iter().all(|disk| disk.node_id != node.id || disk_ids.contains(&disk.id())));
        Ok(Removal { disk_ids, nodes, lost_blocks })
    }
}

pub(super) fn find_node(status: &Status, node_id: u64) -> Result<&NodeStatus> {
    let node = status.nodes.iter().find(|node| node.id == node_id);
    node.ok_or_else(|| Error::NotFound(format!("there is no node {node_id:016x}")))
}
