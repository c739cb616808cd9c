//! Makes a folder the only member of its cluster, with a new generation of the catalogue.

use std::{collections::BTreeSet, path::Path};

use capstan_proto::{
    cluster_file::ClusterFile,
    files::DirLock,
    ids::MemberId,
    limits::MAX_MEMBERS,
    transport::Credentials,
    v1::{ListMembersRequest, cluster_client::ClusterClient},
};
use futures::future::join_all;
use tokio::task::spawn_blocking;

use super::{GREETING_PATIENCE, ask_all, fetch, unix_ms};
use crate::{
    BackupSource,
    catalogue::{self, Renewal, queries},
    consensus::{ConsensusError, disk::Salvage},
    error::Cause,
    folder::{Folder, Stage},
    maintenance::Nodes,
};

/// Fills a vacant folder from a backup. Until that has been checked, nothing is written.
pub(crate) async fn restore(
    dir: &Path,
    lock: DirLock,
    cluster: &ClusterFile,
    source: &BackupSource,
    address: &str,
) -> Result<Folder, Cause> {
    let nodes = Nodes::new(Credentials::new(cluster));
    let (backup, named) = match source {
        BackupSource::File(path) => (fetch::from_file(path, cluster.id).await?, Vec::new()),
        BackupSource::Nodes(named) => (fetch::from_nodes(&nodes, named.clone(), cluster.id, dir).await?, named.clone()),
    };
    let mut past = Past::ask(&nodes, [backup.node_addresses, named].concat()).await;
    past.coordinators.extend(backup.meta.roster.seats.into_iter().map(|seat| seat.address));
    past.coordinators.extend(cluster.coordinators.iter().cloned());
    check_alone(&nodes, past.coordinators, address).await?;
    let folder = Folder::unrecorded(dir, lock, cluster.clone());
    let load = move || {
        folder.record(Stage::New)?;
        Ok::<_, Cause>((Salvage::of_backup(&folder.dir, backup.file)?, folder))
    };
    let (salvage, folder) = spawn_blocking(load).await??;
    begin_generation(folder, Stage::New, salvage, past.generation, address).await
}

/// Turns a member whose peers are gone into a cluster of one, with all that its log holds.
pub(crate) async fn recover(folder: Folder, given: &ClusterFile, address: &str) -> Result<Folder, Cause> {
    let nodes = Nodes::new(Credentials::new(&folder.cluster));
    let listed = folder.cluster.coordinators.iter().chain(&given.coordinators).cloned().collect();
    check_alone(&nodes, listed, address).await?;
    let dir = folder.dir.clone();
    let salvage = spawn_blocking(move || Salvage::of_member(&dir, catalogue::apply)).await??;
    let salvage = salvage.ok_or_else(|| Cause::NothingToRecover(folder.dir.clone()))?;
    let registered = salvage.read(queries::nodes).map_err(ConsensusError::from)?;
    let past = Past::ask(&nodes, registered.into_iter().map(|(_, node)| node.address).collect()).await;
    check_alone(&nodes, past.coordinators, address).await?;
    begin_generation(folder, Stage::Recovering, salvage, past.generation, address).await
}

/// What the nodes remember, which may be later than any backup, log or cluster file.
#[derive(Default)]
struct Past {
    generation: u64,
    coordinators: BTreeSet<String>,
}

impl Past {
    async fn ask(nodes: &Nodes, addresses: Vec<String>) -> Self {
        let mut past = Self::default();
        for answer in ask_all(nodes, addresses).await.into_iter().filter_map(|(_, answer)| answer.ok()) {
            past.generation = past.generation.max(answer.generation);
            past.coordinators.extend(answer.coordinator_addresses.into_iter().take(MAX_MEMBERS));
        }
        past
    }
}

/// A new generation takes the nodes away from any coordinator that is still running, and its changes with them.
async fn check_alone(peers: &Nodes, mut addresses: BTreeSet<String>, own: &str) -> Result<(), Cause> {
    addresses.remove(own);
    let ask = |address: String| async move {
        let list = |channel| async { ClusterClient::new(channel).list_members(ListMembersRequest {}).await };
        let is_running = peers.call(&address, GREETING_PATIENCE, list).await.is_ok();
        is_running.then_some(address)
    };
    let running = join_all(addresses.into_iter().map(ask)).await.into_iter().flatten().next();
    running.map_or(Ok(()), |address| Err(Cause::StillRunning(address)))
}

/// `interim` is the stage that keeps the folder from being used if this is cut short.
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
        // Under a new id it takes no message that former members send, even those of whom it never heard.
        (folder.id, folder.stage) = (MemberId::random(), Stage::Member);
        folder.record(interim)?;
        salvage.found(folder.id, &address)?;
        folder.cluster.coordinators = vec![address];
        folder.cluster.save(&folder.cluster_path())?;
        folder.superseded_by = 0;
        folder.record(Stage::Member)?;
        Ok::<_, Cause>(folder)
    };
    let folder = spawn_blocking(finish).await??;
    tracing::info!(objects = totals.objects, "this is now the only coordinator; join others with empty folders");
    Ok(folder)
}
