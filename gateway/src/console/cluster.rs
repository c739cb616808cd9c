//! The console's calls to the leader: the status, drains and the pausing of rebalancing.

use std::time::Duration;

use capstan_proto::{
    failure::Failure,
    v1::{
        DrainDisksRequest, GetStatusRequest, GetStatusResponse, PauseRebalanceRequest, cluster_client::ClusterClient,
        maintenance_client::MaintenanceClient,
    },
};
use capstan_rpc::leader::Coordinators;

/// This is short, since the page should soon say that there is no leader.
const STATUS_TIMEOUT: Duration = Duration::from_secs(3);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(8);

pub(super) async fn status(coordinators: &Coordinators) -> Result<GetStatusResponse, Failure> {
    let ask = |channel| async { ClusterClient::new(channel).get_status(GetStatusRequest::default()).await };
    let status = coordinators.call(STATUS_TIMEOUT, ask).await?;
    // A console may outlive every coordinator that its cluster file names.
    coordinators.learn(status.members.iter().map(|member| member.address.as_str()));
    Ok(status)
}

pub(super) async fn drain(coordinators: &Coordinators, disk_id: u32, cancel: bool) -> Result<(), Failure> {
    let request = &DrainDisksRequest { disk_ids: vec![disk_id], cancel, replacement_id: 0 };
    let ask = |channel| async { MaintenanceClient::new(channel).drain_disks(request.clone()).await };
    coordinators.call(CHANGE_TIMEOUT, ask).await?;
    tracing::info!(disk_id, cancel, "the console changed a disk's drain");
    Ok(())
}

pub(super) async fn pause(coordinators: &Coordinators, paused: bool) -> Result<(), Failure> {
    let ask = |channel| async move {
        MaintenanceClient::new(channel).pause_rebalance(PauseRebalanceRequest { paused }).await
    };
    coordinators.call(CHANGE_TIMEOUT, ask).await?;
    tracing::info!(paused, "the console switched rebalancing");
    Ok(())
}
