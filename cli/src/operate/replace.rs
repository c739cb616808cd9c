//! `capstan disk replace`: adds the new disk, empties the old one if it works, and then removes it.
//!
//! The command keeps no state. Every step can be repeated and the cluster's status shows how far it has got, so a run
//! that was interrupted is finished by the next. The new disk comes first, so the node never has none.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use capstan_proto::{
    member::Label,
    v1::{DiskRole, DiskState, DiskStatus, DrainDisksRequest, GetStatusResponse, RemoveDisksRequest},
};
use clap::Args;
use serde_json::json;
use tokio::time::{Instant, sleep};

use super::{disk, wait};
use crate::{
    cluster::{Locator, Operator},
    exit::Stop,
    output::{self, Format},
    servers::PlatterOptions,
    values,
};

/// How long a removal waits for the leader to count the blocks again, as it must once a disk has been added.
const COUNT_TIMEOUT: Duration = Duration::from_secs(120);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Args)]
pub(crate) struct Replace {
    /// The old disk's id, as `capstan disk ls` shows it
    #[arg(value_name = "DISK")]
    old_id: u32,
    /// A folder on the same machine, and the most that it may hold [default SIZE: nearly all of the file system]
    #[arg(value_name = "PATH[:SIZE]")]
    new: values::Disk,
    /// Even if the old disk has the only copies of some blocks and cannot give them, which are then lost
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    platter: PlatterOptions,
}

impl Replace {
    pub(super) async fn run(self, cluster: &Locator, operator: &Operator) -> Result<()> {
        let (old_id, status) = (self.old_id, operator.status(None).await?);
        let (new_id, node_id, lost_blocks) = match status.disks.iter().find(|it| disk::id(it) == old_id) {
            Some(old) => {
                let new_id = self.add_new(cluster, &status, old.node_id).await?;
                let unfinished = || format!("disk {new_id} is added, but disk {old_id} is not removed yet");
                (new_id, old.node_id, self.retire_old(operator, new_id).await.with_context(unfinished)?)
            }
            None => self.find_finished(operator, &status).await.map(|(new_id, node_id)| (new_id, node_id, 0))?,
        };
        let mut lines = vec![format!("disk {old_id} is replaced by disk {new_id}, and can be unplugged")];
        lines.extend(disk::loss(lost_blocks));
        // A dead disk's blocks are copied from the others only now. What hinders that does not undo the replacement.
        let is_repaired = async || {
            let status = operator.status(None).await?;
            let is_arriving = status.disks.iter().any(|it| disk::id(it) == new_id && it.arriving_bytes > 0);
            Ok(!is_arriving && status.maintenance.unwrap_or_default().endangered_blocks == 0)
        };
        if let Err(error) = wait::until(operator, &mut None, is_repaired).await {
            output::note(format_args!("warning: {error:#}"));
        }
        let json = json!({
            "id": new_id,
            "replaced": old_id,
            "node": output::hex(node_id),
            "path": self.new.path,
            "lost_blocks": lost_blocks,
        });
        self.format.print(json, lines)
    }

    async fn add_new(&self, cluster: &Locator, status: &GetStatusResponse, node_id: u64) -> Result<u32> {
        let old_id = self.old_id;
        let node = status.nodes.iter().find(|node| node.id == node_id).context("the disk has no node")?;
        if !node.up {
            let advice = "start it first, which it does even without that disk";
            let message = format!("disk {old_id} is in the node {}, which is down; {advice}", Label::from(node));
            return Err(Stop::Unavailable(message).into());
        }
        let platter = self.platter.of(Some(&self.new), std::slice::from_ref(&self.new))?;
        let new_id = disk::add(cluster, node, &self.new, &platter, Some(old_id)).await?;
        // A node of release 0.1.0 does not check this itself.
        ensure!(new_id != old_id, "{:?} is disk {old_id} itself; give a folder on the new drive", self.new.path);
        Ok(new_id)
    }

    /// Returns the number of blocks that were lost.
    async fn retire_old(&self, operator: &Operator, new_id: u32) -> Result<u64> {
        let is_removable = async || Ok(is_drained_or_dead(&operator.status(None).await?, self.old_id));
        if !is_removable().await? {
            let request = &DrainDisksRequest { disk_ids: vec![self.old_id], cancel: false, replacement_id: new_id };
            operator.maintain(|mut rpc| async move { rpc.drain_disks(request.clone()).await }).await?;
            match wait::until(operator, &mut None, is_removable).await {
                // The leader says below whether lost blocks are all that keeps the disk, and whether --force is needed.
                Err(error) if matches!(error.downcast_ref(), Some(Stop::Damaged(_))) => {}
                outcome => outcome?,
            }
        }
        let began = Instant::now();
        loop {
            match self.remove_old(operator).await {
                Err(error) if wait::is_outage(&error) && began.elapsed() < COUNT_TIMEOUT => sleep(RETRY_PAUSE).await,
                outcome => return outcome,
            }
        }
    }

    async fn remove_old(&self, operator: &Operator) -> Result<u64> {
        let request = &RemoveDisksRequest { disk_ids: vec![self.old_id], force: self.force, keep_running_nodes: true };
        Ok(operator.maintain(|mut rpc| async move { rpc.remove_disks(request.clone()).await }).await?.lost_blocks)
    }

    /// The new disk and its node, if an earlier run has removed the old disk already.
    async fn find_finished(&self, operator: &Operator, status: &GetStatusResponse) -> Result<(u32, u64)> {
        let no_such_disk = || Stop::NotFound(format!("there is no disk {}; see `capstan disk ls`", self.old_id));
        // Ids only rise, so the replacement has a higher one.
        let is_replacement = |it: &&DiskStatus| disk::id(it) > self.old_id && self.new.path == Path::new(&it.path);
        let new = status.disks.iter().rfind(is_replacement).ok_or_else(no_such_disk)?;
        // Removing a disk again succeeds, and removing one that never was does not.
        match self.remove_old(operator).await {
            Ok(_) => Ok((disk::id(new), new.node_id)),
            Err(error) if wait::is_outage(&error) => Err(error),
            Err(_) => Err(no_such_disk().into()),
        }
    }
}

/// A disk whose node is down is not known to be dead, and may be back in a moment.
fn is_drained_or_dead(status: &GetStatusResponse, disk_id: u32) -> bool {
    let Some(disk) = status.disks.iter().find(|it| disk::id(it) == disk_id) else { return true };
    let works = disk.report.as_ref().is_some_and(|report| matches!(report.state(), DiskState::Up | DiskState::Slow));
    disk.role() == DiskRole::Drained || !works && status.nodes.iter().any(|node| node.id == disk.node_id && node.up)
}
