//! The console's calls to the leader: the status, drains and the pausing of rebalancing.

use std::time::Duration;

use capstan_proto::{
    failure::Failure,
    v1::{
        DrainDisksRequest, GetStatusRequest, GetStatusResponse, PauseRebalanceRequest, cluster_client::ClusterClient,
        maintenance_client::MaintenanceClient,
    },
};
use capstan_rpc::{cluster_file::ClusterFile, leader::Coordinators};

/// This is short, since the page should soon say that there is no leader.
const STATUS_TIMEOUT: Duration = Duration::from_secs(3);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(8);

#[derive(Clone)]
pub(super) struct Leader(Coordinators);

impl Leader {
    pub(super) fn new(file: &ClusterFile) -> Result<Self, Failure> {
        Coordinators::new(file).map(Self)
    }

    pub(super) async fn status(&self) -> Result<GetStatusResponse, Failure> {
        let ask = |channel| async { ClusterClient::new(channel).get_status(GetStatusRequest::default()).await };
        let status = self.0.call(STATUS_TIMEOUT, ask).await?;
        // A console may outlive every coordinator that its cluster file names.
        self.0.learn(status.members.iter().map(|member| member.address.as_str()));
        Ok(status)
    }

    pub(super) async fn drain(&self, disk_id: u32, cancel: bool) -> Result<(), Failure> {
        let ask = |channel| async move {
            MaintenanceClient::new(channel)
                .drain_disks(DrainDisksRequest { disk_ids: vec![disk_id], cancel, replacement_id: 0 })
                .await
        };
        self.0.call(CHANGE_TIMEOUT, ask).await?;
        tracing::info!(disk_id, cancel, "the console changed a disk's drain");
        Ok(())
    }

    pub(super) async fn pause(&self, paused: bool) -> Result<(), Failure> {
        let ask = |channel| async move {
            MaintenanceClient::new(channel).pause_rebalance(PauseRebalanceRequest { paused }).await
        };
        self.0.call(CHANGE_TIMEOUT, ask).await?;
        tracing::info!(paused, "the console switched rebalancing");
        Ok(())
    }
}
