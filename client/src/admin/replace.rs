//! Replaces a disk: adds the new one, empties the old one if it works, and then removes it.
//!
//! No state is kept here. Every step can be repeated and the cluster's status shows how far the work has got, so an
//! attempt that was interrupted is finished by the next. The new disk comes first, so the node is never without one.

use std::{path::Path, time::Duration};

use capstan_proto::{member::Label, v1::DrainDisksRequest};
use tokio::time::{Instant, sleep};

use super::{
    connection::Admin,
    disks::{NewDisk, RemoveOptions, find_node},
    reports::{DiskRole, DiskStatus, NodeStatus, Progress, Status},
    wait::OnProgress,
};
use crate::{Error, Result};

/// How long a removal waits for the leader to count the blocks again, as it must once a disk has been added.
const COUNT_TIMEOUT: Duration = Duration::from_secs(120);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// The outcome of replacing a disk. The old disk can be unplugged.
#[derive(Debug)]
#[non_exhaustive]
pub struct Replacement {
    /// The new disk.
    pub disk_id: u32,
    /// The node that has it.
    pub node_id: u64,
    /// The number of blocks whose only copies were on the old disk.
    pub lost_blocks: u64,
    /// Why some blocks are still short of copies, if any are. That does not undo the replacement.
    pub repair_error: Option<Error>,
}

impl Admin {
    /// Swaps a disk, working or dead, for a new folder on the same machine, and waits until its blocks have their copies.
    ///
    /// It is safe to interrupt, and to call again. `on_progress` is as for [`wait`](Self::wait).
    pub async fn replace_disk(
        &self,
        old_id: u32,
        new: NewDisk,
        options: RemoveOptions,
        mut on_progress: impl FnMut(&Progress) + Send,
    ) -> Result<Replacement> {
        let status = self.status().await?;
        let (disk_id, node_id, lost_blocks) = match status.disks.iter().find(|disk| disk.id() == old_id) {
            Some(old) => {
                let new_id = self.add_replacement(find_node(&status, old.node_id)?, old_id, new).await?;
                let unfinished = format!("disk {new_id} is added, but disk {old_id} is not removed yet: ");
                let lost_blocks = self.retire(old_id, new_id, options, &mut on_progress).await;
                (new_id, old.node_id, lost_blocks.map_err(|error| error.with_prefix(&unfinished))?)
            }
            None => {
                let new = self.find_replacement(&status, old_id, &new.path, options).await?;
                (new.id(), new.node_id, 0)
            }
        };
        // A dead disk's blocks are copied from the other disks only now.
        let is_repaired = |status: &Status| {
            let is_arriving = status.disks.iter().any(|disk| disk.id() == disk_id && disk.arriving_bytes > 0);
            !is_arriving && status.maintenance.unwrap_or_default().endangered_blocks == 0
        };
        let repair_error = self.wait_until(Some(&is_repaired), &mut on_progress).await.err();
        Ok(Replacement { disk_id, node_id, lost_blocks, repair_error })
    }

    async fn add_replacement(&self, node: &NodeStatus, old_id: u32, new: NewDisk) -> Result<u32> {
        if !node.up {
            let (node, advice) = (Label::from(node), "start it first, which it does even without that disk");
            return Err(Error::Unavailable(format!("disk {old_id} is in the node {node}, which is down; {advice}")));
        }
        let same_disk = format!("{:?} is disk {old_id} itself; give a folder on the new drive", new.path);
        let new_id = self.add_disk_to(node, new, old_id).await?;
        // A node of release 0.1.0 does not check this itself.
        if new_id == old_id { Err(Error::Conflict(same_disk)) } else { Ok(new_id) }
    }

    /// Drains the old disk unless it is dead, and removes it. Returns the number of blocks that were lost.
    async fn retire(
        &self,
        old_id: u32,
        new_id: u32,
        options: RemoveOptions,
        on_progress: OnProgress<'_>,
    ) -> Result<u64> {
        let is_removable = |status: &Status| is_drained_or_dead(status, old_id);
        if !is_removable(&self.status().await?) {
            self.drain(DrainDisksRequest { disk_ids: vec![old_id], cancel: false, replacement_id: new_id }).await?;
            match self.wait_until(Some(&is_removable), on_progress).await {
                // The removal below says whether lost blocks are all that keeps the disk, and whether force is needed.
                Ok(_) | Err(Error::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
        }
        let began = Instant::now();
        loop {
            match self.remove_disks(&[old_id], options).await {
                Err(Error::Unavailable(_)) if began.elapsed() < COUNT_TIMEOUT => sleep(RETRY_PAUSE).await,
                outcome => return Ok(outcome?.lost_blocks),
            }
        }
    }

    /// Finds the new disk, if an earlier attempt has already removed the old one.
    async fn find_replacement<'a>(
        &self,
        status: &'a Status,
        old_id: u32,
        path: &Path,
        options: RemoveOptions,
    ) -> Result<&'a DiskStatus> {
        let no_such_disk = || Error::NotFound(format!("there is no disk {old_id}; see `capstan disk ls`"));
        // Ids only rise, so the replacement has a higher one.
        let new = status.disks.iter().rfind(|disk| disk.id() > old_id && path == Path::new(&disk.path));
        let new = new.ok_or_else(no_such_disk)?;
        // Removing a disk again succeeds, while removing one that never existed fails.
        match self.remove_disks(&[old_id], options).await {
            Ok(_) => Ok(new),
            Err(error @ Error::Unavailable(_)) => Err(error),
            Err(_) => Err(no_such_disk()),
        }
    }
}

/// A disk whose node is down is not known to be dead, since the node may be back in a moment.
fn is_drained_or_dead(status: &Status, disk_id: u32) -> bool {
    let Some(disk) = status.disks.iter().find(|disk| disk.id() == disk_id) else { return true };
    let is_node_up = status.nodes.iter().any(|node| node.id == disk.node_id && node.up);
    disk.role() == DiskRole::Drained || !disk.works() && is_node_up
}
