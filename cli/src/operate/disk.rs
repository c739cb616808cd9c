//! `capstan disk`.

use anyhow::Result;
use capstan_client::admin::{
    Admin, Removal, RemoveOptions,
    reports::{DiskRole, DiskStatus, NodeStatus},
};
use capstan_proto::{member::Label, units::format_bytes};
use clap::{Args, Subcommand};
use serde_json::json;

use super::{disk_output, platter, progress::Meter, replace::Replace};
use crate::{
    cluster::Locator,
    exit::Stop,
    members,
    output::{self, Format},
    servers::PlatterOptions,
    values,
};

const DRAIN_EXAMPLES: &str = "\
Examples:
  capstan disk drain 3 --wait && capstan disk remove 3
  capstan disk drain --node attic
  capstan disk drain 3 --cancel";

/// List, add, replace, drain and remove disks
#[derive(Subcommand)]
pub(crate) enum Disk {
    /// List the disks, and what has yet to move to and from each
    Ls(Format),
    /// Give a running node a further disk, which it keeps through restarts
    #[command(after_help = "Example:\n  capstan disk add /mnt/c/capstan --node attic")]
    Add {
        /// A folder on the node's machine, and the most that it may hold [default SIZE: nearly all of the file system]
        #[arg(value_name = "PATH[:SIZE]")]
        disk: values::Disk,
        /// The node [default: the only one]
        #[arg(long, value_name = "NAME|ADDRESS|ID")]
        node: Option<String>,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        platter: PlatterOptions,
    },
    /// Swap a disk, working or dead, for a new folder on the same machine, which stays in the cluster
    #[command(
        after_help = "It is safe to interrupt, and to run again.\n\nExample:\n  capstan disk replace 3 /mnt/c/capstan"
    )]
    Replace(Replace),
    /// Move every copy off disks, so that they can be unplugged
    #[command(after_help = DRAIN_EXAMPLES)]
    Drain {
        #[command(flatten)]
        choice: Choice,
        /// Return only when unplugging is safe
        #[arg(long)]
        wait: bool,
        /// Put the disks back in service
        #[arg(long, conflicts_with = "wait")]
        cancel: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Forget drained or dead disks for good; with --node, retire that node and revoke its credentials
    #[command(visible_alias = "rm", after_help = "Example:\n  capstan disk remove --node attic")]
    Remove {
        #[command(flatten)]
        choice: Choice,
        /// Even if they have the only copies of some blocks, which are then lost
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Choice {
    /// Their ids, as `capstan disk ls` shows them
    #[arg(value_name = "DISK")]
    disks: Vec<u32>,
    /// All the disks of this node
    #[arg(long, value_name = "NAME|ADDRESS|ID")]
    node: Option<String>,
}

impl Choice {
    async fn disk_ids(self, admin: &Admin) -> Result<Vec<u32>> {
        let Some(name) = self.node else { return Ok(self.disks) };
        let status = admin.status().await?;
        let node = members::choose(&status.nodes, "node", &name)?;
        Ok(status.disks.iter().filter(|disk| disk.node_id == node.id).map(DiskStatus::id).collect())
    }
}

impl Disk {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let admin = cluster.admin().await?;
        match self {
            Self::Ls(format) => {
                let status = admin.status().await?;
                let (disks, nodes) = (&status.disks, &status.nodes);
                format.print(disk_output::to_json(disks, nodes), disk_output::table(disks, nodes))
            }
            Self::Add { disk, node, format, platter } => {
                let (new, nodes) = (platter::new_disk(&disk, &platter)?, admin.status().await?.nodes);
                let node = match (node, &nodes[..]) {
                    (Some(name), _) => members::choose(&nodes, "node", &name)?,
                    (None, [only]) => only,
                    (None, _) => {
                        return Err(Stop::usage("say which node has the disk with --node; see `capstan status`"));
                    }
                };
                let disk_id = admin.add_disk(node.id, new).await?;
                let json = json!({ "id": disk_id, "node": output::hex(node.id), "path": disk.path });
                format.print(json, [format!("disk {disk_id} is added; `capstan wait` returns once it has its share")])
            }
            Self::Replace(replace) => replace.run(&admin).await,
            Self::Drain { choice, wait, cancel, format } => {
                let ids = choice.disk_ids(&admin).await?;
                if cancel { admin.cancel_drain(&ids).await } else { admin.drain_disks(&ids).await }?;
                if wait {
                    let mut meter = Meter::new();
                    admin.wait_for_drain(&ids, |progress| meter.show(progress)).await?;
                }
                let mut status = admin.status().await?;
                status.disks.retain(|disk| ids.contains(&disk.id()));
                let (disks, nodes) = (&status.disks, &status.nodes);
                format.print(disk_output::to_json(disks, nodes), disks.iter().map(|disk| drain_state(disk, nodes)))
            }
            Self::Remove { choice, force, format } => {
                let options = RemoveOptions::new().force(force);
                let removal = match &choice.node {
                    Some(name) => {
                        let node_id = members::choose(&admin.status().await?.nodes, "node", name)?.id;
                        admin.remove_node(node_id, options).await?
                    }
                    None => admin.remove_disks(&choice.disks, options).await?,
                };
                print_removal(removal, format)
            }
        }
    }
}

fn print_removal(Removal { disk_ids, nodes, lost_blocks, .. }: Removal, format: Format) -> Result<()> {
    let mut lines: Vec<_> = disk_ids.iter().map(|id| format!("disk {id} is removed")).collect();
    lines.extend(nodes.iter().map(|node| {
        let consequence = "any credentials of its own are revoked";
        format!("the node {} has left the cluster with its last disk; {consequence}", Label::from(node))
    }));
    lines.extend(disk_output::loss(lost_blocks));
    let nodes: Vec<_> = nodes.iter().map(|node| output::hex(node.id)).collect();
    format.print(json!({ "removed": disk_ids, "removed_nodes": nodes, "lost_blocks": lost_blocks }), lines)
}

fn drain_state(disk: &DiskStatus, nodes: &[NodeStatus]) -> String {
    match disk.role() {
        DiskRole::Drained => disk_output::safe_to_unplug(disk, nodes),
        DiskRole::Draining => {
            let (id, bytes) = (disk.id(), format_bytes(disk.mapped_bytes));
            format!("disk {id} is draining, with {bytes} to move; `capstan wait` says when it can be unplugged")
        }
        _ => format!("disk {} is in service", disk.id()),
    }
}
