//! Replaces a damaged member with a new one in the same folder.
//!
//! A member that has forgotten entries or votes could help to elect a leader that lacks an acknowledged change. So it
//! never takes part again under its old id.

use std::time::Duration;

use capstan_proto::{
    failure::Failure,
    ids::MemberId,
    v1::{ListMembersRequest, RemoveMemberRequest, cluster_client::ClusterClient},
};
use capstan_rpc::{cluster_file::ClusterFile, leader::Coordinators};
use tokio::{task::spawn_blocking, time::sleep};

use crate::{
    consensus::disk::{self, set_aside},
    error::Cause,
    folder::{Folder, Stage},
};

const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Has the others remove the old member, and then sets its files aside. The folder is left alone until the removal is
/// committed, since that proves that the others have the catalogue.
pub(crate) async fn replace(mut folder: Folder, given: &ClusterFile, address: &str) -> Result<Folder, Cause> {
    let mut others = [&folder.cluster.coordinators[..], &given.coordinators].concat();
    others.retain(|other| other != address);
    let peers = Coordinators::new(&ClusterFile { coordinators: others, ..folder.cluster.clone() });
    let (peers, mut has_warned) = (peers.map_err(Cause::Join)?, false);
    while let Err(failure) = remove(&peers, folder.id, address).await {
        if !std::mem::replace(&mut has_warned, true) {
            tracing::warn!("waiting for the other coordinators, in order to join again: {failure}");
        }
        sleep(RETRY_PAUSE).await;
    }
    let renew = move || {
        // If this is cut short, the next start must come here again.
        folder.record_damage("its replacement was cut short")?;
        if let Some(kept) = set_aside::contents(&folder.dir, None)? {
            tracing::warn!("the damaged files are kept in {kept:?}, and this coordinator joins again under a new id");
        }
        disk::create(&folder.dir, None)?;
        (folder.id, folder.stage, folder.superseded_by) = (MemberId::random(), Stage::Joining, 0);
        folder.record(Stage::Joining)?;
        Ok(folder)
    };
    spawn_blocking(renew).await?
}

/// Removes the old member. It is matched by address as well as by id, since the id may be what was lost.
async fn remove(peers: &Coordinators, id: MemberId, address: &str) -> Result<(), Failure> {
    peers.refresh().await;
    let list = |channel| async { ClusterClient::new(channel).list_members(ListMembersRequest {}).await };
    let members = peers.call(CALL_TIMEOUT, list).await?.members;
    if !members.iter().any(|member| member.leader) {
        return Err(Failure::unavailable("they have no leader"));
    }
    for member in members.iter().filter(|it| it.id == id.0 || (it.address == address && !it.reachable)) {
        let request = RemoveMemberRequest { id: member.id };
        peers
            .call(CALL_TIMEOUT, |channel| async move { ClusterClient::new(channel).remove_member(request).await })
            .await?;
    }
    Ok(())
}
