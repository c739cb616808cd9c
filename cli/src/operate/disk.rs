//! `capstan disk`.

use std::time::Duration;

use anyhow::{Context, Result};
use capstan_node::PlatterConfig;
use capstan_proto::{
    failure::Failure,
    member::Label,
    units::format_bytes,
    v1::{
        AddDiskRequest, DiskRole, DiskStatus, DrainDisksRequest, GetStatusResponse, NodeStatus, RemoveDisksRequest,
        upkeep_client::UpkeepClient,
    },
};
use capstan_rpc::transport::Credentials;
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{platter, replace::Replace, status, wait};
use crate::{
    cluster::{Locator, Operator},
    exit::Stop,
    members,
    output::{self, Format, counted, or_absent},
    servers::PlatterOptions,
    values,
};

/// A new hard disk is measured first.
const ADD_TIMEOUT: Duration = Duration::from_secs(120);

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
    async fn disk_ids(self, operator: &Operator) -> Result<Vec<u32>> {
        let Some(name) = self.node else { return Ok(self.disks) };
        let GetStatusResponse { nodes, disks, .. } = operator.status(None).await?;
        let node = members::choose(&nodes, "node", &name)?;
        Ok(disks.iter().filter(|disk| disk.node_id == node.id).map(id).collect())
    }
}

pub(super) async fn add(
    cluster: &Locator,
    node: &NodeStatus,
    disk: &values::Disk,
    platter: &PlatterConfig,
    replaces: Option<u32>,
) -> Result<u32> {
    fn text(choice: Option<&impl ToString>) -> String {
        choice.map(ToString::to_string).unwrap_or_default()
    }
    let request = AddDiskRequest {
        path: disk.path.to_string_lossy().into_owned(),
        size_bytes: disk.size_bytes.unwrap_or(0),
        platter: text(platter.scheme.as_ref()),
        zones: text(platter.zones.as_ref()),
        regions: platter.regions.unwrap_or(0),
        openings: text(platter.openings.as_ref()),
        replaces_id: replaces.unwrap_or(0),
    };
    let mut rpc = UpkeepClient::new(Credentials::new(&cluster.load()?).channel(&node.address)?);
    let silent = |_| Failure::unavailable("it did not answer in time; repeating the command is safe");
    let answer = timeout(ADD_TIMEOUT, rpc.add_disk(request)).await.map_err(silent).and_then(|answer| Ok(answer?));
    Ok(answer.with_context(|| format!("the node {} did not add the disk", Label::from(node)))?.into_inner().disk_id)
}

impl Disk {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let operator = cluster.operator()?;
        match self {
            Self::Ls(format) => {
                let status = operator.status(None).await?;
                format.print(to_json(&status.disks, &status.nodes), table(&status.disks, &status.nodes))
            }
            Self::Add { disk, node, format, platter } => {
                let platter = platter.of(Some(&disk), std::slice::from_ref(&disk))?;
                let nodes = operator.status(None).await?.nodes;
                let node = match (node, &nodes[..]) {
                    (Some(name), _) => members::choose(&nodes, "node", &name)?,
                    (None, [only]) => only,
                    (None, _) => {
                        return Err(Stop::usage("say which node has the disk with --node; see `capstan status`"));
                    }
                };
                let disk_id = add(cluster, node, &disk, &platter, None).await?;
                let json = json!({ "id": disk_id, "node": output::hex(node.id), "path": disk.path });
                format.print(json, [format!("disk {disk_id} is added; `capstan wait` returns once it has its share")])
            }
            Self::Replace(replace) => replace.run(cluster, &operator).await,
            Self::Drain { choice, wait, cancel, format } => {
                let request =
                    &DrainDisksRequest { disk_ids: choice.disk_ids(&operator).await?, cancel, replacement_id: 0 };
                operator.maintain(|mut rpc| async move { rpc.drain_disks(request.clone()).await }).await?;
                let chosen = async || {
                    let disks = operator.status(None).await?.disks.into_iter();
                    anyhow::Ok(disks.filter(|disk| request.disk_ids.contains(&id(disk))).collect::<Vec<_>>())
                };
                if wait {
                    let have_ended = async || Ok(chosen().await?.iter().all(|disk| disk.role() != DiskRole::Draining));
                    wait::until(&operator, &mut None, have_ended).await?;
                }
                let disks = chosen().await?;
                if let Some(disk) = disks.iter().find(|disk| wait && disk.role() != DiskRole::Drained) {
                    anyhow::bail!("disk {} is not drained after all; see `capstan disk ls`", id(disk));
                }
                let nodes = operator.status(None).await?.nodes;
                format.print(to_json(&disks, &nodes), disks.iter().map(|disk| prospect(disk, &nodes)))
            }
            Self::Remove { choice, force, format } => remove(&operator, choice, force, format).await,
        }
    }
}

/// Only `--node` retires a machine that is running.
async fn remove(operator: &Operator, choice: Choice, force: bool, format: Format) -> Result<()> {
    let (keep_running_nodes, before) = (choice.node.is_none(), operator.status(None).await?);
    let request = &RemoveDisksRequest { disk_ids: choice.disk_ids(operator).await?, force, keep_running_nodes };
    let removal = operator.maintain(|mut rpc| async move { rpc.remove_disks(request.clone()).await });
    let lost_blocks = removal.await?.lost_blocks;
    let stays = |disk: &DiskStatus| !request.disk_ids.contains(&id(disk));
    let has_left = |node: &&NodeStatus| !before.disks.iter().any(|disk| disk.node_id == node.id && stays(disk));
    let left: Vec<_> = before.nodes.iter().filter(has_left).collect();
    let mut lines: Vec<_> = request.disk_ids.iter().map(|id| format!("disk {id} is removed")).collect();
    lines.extend(left.iter().map(|node| {
        let consequence = "any credentials of its own are revoked";
        format!("the node {} has left the cluster with its last disk; {consequence}", Label::from(*node))
    }));
    lines.extend(loss(lost_blocks));
    let left: Vec<_> = left.iter().map(|node| output::hex(node.id)).collect();
    format.print(json!({ "removed": request.disk_ids, "removed_nodes": left, "lost_blocks": lost_blocks }), lines)
}

pub(super) fn loss(lost_blocks: u64) -> Option<String> {
    let blocks = counted(lost_blocks, "block");
    (lost_blocks > 0).then(|| format!("this has lost {blocks}; `capstan verify --quick` names the objects"))
}

pub(super) fn id(disk: &DiskStatus) -> u32 {
    disk.report.as_ref().map_or(0, |report| report.disk_id)
}

fn prospect(disk: &DiskStatus, nodes: &[NodeStatus]) -> String {
    match disk.role() {
        DiskRole::Drained => safe_to_unplug(disk, nodes),
        DiskRole::Draining => {
            let (id, bytes) = (id(disk), format_bytes(disk.mapped_bytes));
            format!("disk {id} is draining, with {bytes} to move; `capstan wait` says when it can be unplugged")
        }
        _ => format!("disk {} is in service", id(disk)),
    }
}

pub(super) fn safe_to_unplug(disk: &DiskStatus, nodes: &[NodeStatus]) -> String {
    let (id, node) = (id(disk), nodes.iter().find(|node| node.id == disk.node_id));
    let place = node.map(|node| format!(" ({:?} {})", disk.path, Label::from(node).place())).unwrap_or_default();
    format!("disk {id} is drained, and safe to unplug{place}; `capstan disk remove {id}` forgets it")
}

pub(super) fn role_name(role: DiskRole) -> &'static str {
    match role {
        DiskRole::Active | DiskRole::Unspecified => "active",
        DiskRole::Draining => "draining",
        DiskRole::Drained => "drained",
    }
}

pub(super) fn table(disks: &[DiskStatus], nodes: &[NodeStatus]) -> Vec<String> {
    let node_words = members::node_words(nodes);
    let some_bytes = |bytes: u64| or_absent((bytes > 0).then(|| format_bytes(bytes)));
    let row = |disk: &DiskStatus| {
        let report = disk.report.clone().unwrap_or_default();
        [
            report.disk_id.to_string(),
            or_absent(node_words.get(&disk.node_id)),
            status::disk_state(report.state()).to_owned(),
            role_name(disk.role()).to_owned(),
            format_bytes(report.used_bytes),
            format!("{:.0}%", 100.0 * report.used_bytes as f64 / report.capacity_bytes.max(1) as f64),
            some_bytes(disk.arriving_bytes),
            some_bytes(disk.leaving_bytes),
            platter::to_text(&report),
            disk.path.clone(),
        ]
    };
    let headings = ["DISK", "NODE", "STATE", "ROLE", "USED", "FULL", "ARRIVING", "LEAVING", "PLATTER", "PATH"];
    output::headed_table(headings, disks.iter().map(row))
}

pub(super) fn to_json(disks: &[DiskStatus], nodes: &[NodeStatus]) -> Value {
    disks.iter().map(|disk| status::disk_json(disk, nodes)).collect()
}
