//! Restores or recovers a cluster: makes a folder its only coordinator, with a new generation of the catalogue.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
};

use capstan_files::durable::DirLock;
use capstan_proto::{
    ids::MemberId,
    limits::MAX_MEMBERS,
    v1::{Checkpoint, ListMembersRequest, cluster_client::ClusterClient},
};
use capstan_rpc::{checkpoint, cluster_file::ClusterFile, transport::Credentials};
use futures::future::join_all;
use tokio::task::spawn_blocking;

use super::{
    fetch::{self, Checked},
    greet::{GREETING_TIMEOUT, ask_all},
    history,
};
use crate::{
    BackupSource,
    catalogue::{self, Renewal, queries, rotation},
    consensus::{
        ConsensusError,
        disk::{
            self,
            salvage::{self, Salvage},
        },
    },
    error::{BackupFlaw, Cause},
    folder::{Folder, Stage},
    node_clients::NodeClients,
    replicated::unix_ms,
};

const LOSSES: &str = "objects stored by them are not listed, and S3 keys, credentials and invitations that they removed or \
                      revoked work again; check with `capstan verify --quick`, `capstan key ls` and `capstan credentials ls`";

/// Fills a vacant folder from a backup. Nothing is written until the backup has been checked.
pub(crate) async fn restore(
    dir: &Path,
    lock: DirLock,
    cluster: &ClusterFile,
    source: &BackupSource,
    address: &str,
) -> Result<Folder, Cause> {
    let nodes = NodeClients::new(Credentials::new(cluster));
    let (backup, named) = match source {
        BackupSource::File(path) => (fetch::from_file(path, cluster.id).await?, Vec::new()),
        BackupSource::Nodes(named) => (fetch::from_nodes(&nodes, named.clone(), cluster.id, dir).await?, named.clone()),
    };
    if rotation::is_superseded(&backup.rotation, cluster.secret.authority()) {
        return Err(Cause::Backup("the backup".to_owned(), BackupFlaw::Rotated));
    }
    let mut memory = NodeMemory::ask(&nodes, [backup.node_addresses, named].concat()).await;
    memory.coordinators.extend(backup.meta.membership.members.into_iter().map(|member| member.address));
    memory.coordinators.extend(cluster.coordinators.iter().cloned());
    check_alone(&nodes, memory.coordinators, address).await?;
    let folder = Folder::unrecorded(dir, lock, cluster.clone());
    let load = move || {
        folder.record(Stage::New)?;
        Ok::<_, Cause>((Salvage::of_backup(&folder.dir, backup.file)?, folder))
    };
    let (salvage, folder) = spawn_blocking(load).await??;
    begin_generation(folder, Stage::New, salvage, memory.generation, address).await
}

/// Makes a folder a cluster of one, with the latest catalogue that the folder and the nodes' backups give together. The
/// folder may be damaged, or even vacant if there are backups in `local_dirs`.
pub(crate) async fn recover(
    folder: Folder,
    given: &ClusterFile,
    local_dirs: &[PathBuf],
    address: &str,
) -> Result<Folder, Cause> {
    let nodes = NodeClients::new(Credentials::new(&folder.cluster));
    let listed = folder.cluster.coordinators.iter().chain(&given.coordinators).cloned().collect();
    check_alone(&nodes, listed, address).await?;
    let snapshot = latest_snapshot(&folder, &nodes, local_dirs).await?;
    let is_vacant = folder.stage == Stage::New;
    if is_vacant && snapshot.is_none() {
        return Err(Cause::NothingToRecover(folder.dir));
    }
    let (dir, cluster) = (folder.dir.clone(), folder.cluster.id);
    let snapshot = snapshot.map(|checked| (checked.meta, checked.file));
    let salvage = spawn_blocking(move || Salvage::of_member(&dir, cluster, snapshot, catalogue::apply)).await??;
    let salvage = salvage.ok_or_else(|| Cause::NothingToRecover(folder.dir.clone()))?;
    let read = salvage.read(|view| Ok((queries::nodes(view)?, queries::totals(view)?.generation)));
    let (registered, generation) = read.map_err(ConsensusError::from)?;
    let mut memory = NodeMemory::ask(&nodes, registered.into_iter().map(|(_, node)| node.address).collect()).await;
    check_alone(&nodes, memory.coordinators, address).await?;

    let secret = &folder.cluster.secret;
    memory.checkpoints.retain(|checkpoint| checkpoint::is_genuine(checkpoint, secret));
    memory.checkpoints.extend(history::load_local(local_dirs, secret).await.into_iter().map(|(_, found)| found));
    let known = memory.checkpoints.iter().map(Checkpoint::rank).max().unwrap_or_default();
    let (known, reached) = (known.max((generation, salvage::last_synced_index(&folder.dir))), salvage.index());
    if known.0 > generation {
        tracing::warn!("all changes since the catalogue was last restored or recovered are lost: {LOSSES}");
    } else if known.1 > reached {
        tracing::warn!("the last {} of the log's {} entries are lost: {LOSSES}", known.1 - reached, known.1);
    }
    let interim = if is_vacant { Stage::New } else { Stage::Recovering };
    begin_generation(folder, interim, salvage, memory.generation.max(known.0), address).await
}

/// Finds the latest sound snapshot in the folder or among the nodes' backups. If the folder has one, only backups of
/// the same generation count, since the operator has chosen this folder's history over any other.
async fn latest_snapshot(
    folder: &Folder,
    nodes: &NodeClients,
    local_dirs: &[PathBuf],
) -> Result<Option<Checked>, Cause> {
    let latest_first = |mut paths: Vec<PathBuf>| {
        paths.sort_by(|a, b| b.file_name().cmp(&a.file_name()));
        paths
    };
    let cluster = folder.cluster.id;
    let own = fetch::first_of(latest_first(salvage::snapshot_paths(&folder.dir)), cluster, |_| true).await?;
    let generation = own.as_ref().map(|own| own.generation);
    let wanted = |backup: &Checked| generation.is_none_or(|own| own == backup.generation);
    let backups = local_dirs.iter().flat_map(|dir| disk::list(&dir.join("backups")).unwrap_or_default());
    let backups = backups.filter(|path| path.extension().is_some_and(|extension| extension == "backup"));
    let local = fetch::first_of(latest_first(backups.collect()), cluster, wanted).await?;
    let mut addresses = folder.remembered_nodes();
    addresses.extend(own.iter().chain(&local).flat_map(|checked| checked.node_addresses.clone()));
    let remote = match fetch::from_nodes(nodes, addresses, cluster, &folder.dir).await {
        Err(Cause::NoBackup(_)) => None,
        fetched => Some(fetched?).filter(wanted),
    };
    Ok([remote, local, own].into_iter().flatten().max_by_key(|checked| (checked.generation, checked.meta.index)))
}

/// What the nodes remember, which may be later than any backup, log or cluster file.
#[derive(Default)]
struct NodeMemory {
    generation: u64,
    coordinators: BTreeSet<String>,
    checkpoints: Vec<Checkpoint>,
}

impl NodeMemory {
    async fn ask(nodes: &NodeClients, addresses: Vec<String>) -> Self {
        let mut memory = Self::default();
        for answer in ask_all(nodes, addresses).await.into_iter().filter_map(|(_, answer)| answer.ok()) {
            memory.generation = memory.generation.max(answer.generation);
            memory.coordinators.extend(answer.coordinator_addresses.into_iter().take(MAX_MEMBERS));
            memory.checkpoints.extend(answer.checkpoint);
        }
        memory
    }
}

/// Fails if another coordinator is still running. A new generation would take its nodes away and lose its changes.
async fn check_alone(peers: &NodeClients, mut addresses: BTreeSet<String>, own: &str) -> Result<(), Cause> {
    addresses.remove(own);
    let ask = |address: String| async move {
        let list = |channel| async { ClusterClient::new(channel).list_members(ListMembersRequest {}).await };
        let is_running = peers.call(&address, GREETING_TIMEOUT, list).await.is_ok();
        is_running.then_some(address)
    };
    let running = join_all(addresses.into_iter().map(ask)).await.into_iter().flatten().next();
    running.map_or(Ok(()), |address| Err(Cause::StillRunning(address)))
}

/// Writes the salvaged catalogue as a new generation. `interim` is the stage that keeps the folder from being used if
/// this is cut short.
async fn begin_generation(
    mut folder: Folder,
    interim: Stage,
    mut salvage: Salvage,
    known_generation: u64,
    address: &str,
) -> Result<Folder, Cause> {
    let totals = salvage.read(queries::totals).map_err(ConsensusError::from)?;
    let renewal = Renewal::after(totals, known_generation.max(folder.superseded_by), unix_ms());
    let address = address.to_owned();
    let finish = move || {
        while salvage.edit(|txn| renewal.step(txn))? {}
        if folder.cluster.secret.has_predecessor() {
            salvage.edit(|txn| catalogue::adopt_secret(txn, folder.cluster.secret.authority(), unix_ms()))?;
        }
        // With a new id, this member ignores the messages of all former members, even those that it never heard of.
        (folder.id, folder.stage) = (MemberId::random(), Stage::Member);
        folder.record(interim)?;
        salvage.found(folder.id, &address)?;
        folder.cluster.coordinators = vec![address];
        folder.cluster.keep(&folder.cluster_path())?;
        folder.superseded_by = 0;
        folder.record(Stage::Member)?;
        Ok::<_, Cause>(folder)
    };
    let folder = spawn_blocking(finish).await??;
    tracing::info!(objects = totals.objects, "this is now the only coordinator; join others with empty folders");
    Ok(folder)
}
