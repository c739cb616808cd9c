//! The state of the cluster as a whole, and its coordinators.

use capstan_proto::{
    units::BitRate,
    v1::{self, checkup_client::CheckupClient, cluster_client::ClusterClient},
};
use tokio::time::timeout;

use super::{
    connection::{Admin, SHORT_TIMEOUT, TIMEOUT, call},
    reports::{Examination, Member, Status},
};
use crate::{Error, Result, leader::to_error};

impl Admin {
    /// The members, the disks with their platter schemes, the streams, the progress of maintenance, and warnings.
    pub async fn status(&self) -> Result<Status> {
        self.status_at(BitRate::from_bits_per_second(0)).await
    }

    /// Like [`status`](Self::status), but counts the viewers that still fit at this rate instead of at 8 Mbps.
    pub async fn status_at(&self, rate: BitRate) -> Result<Status> {
        let request = v1::GetStatusRequest { bits_per_second: rate.bits_per_second() };
        call!(self, ClusterClient.get_status(request), SHORT_TIMEOUT).await
    }

    /// The coordinators. This works without a leader, but then none of them is marked as reachable.
    pub async fn coordinators(&self) -> Result<Vec<Member>> {
        // Any coordinator answers, but only the leader knows who is reachable, so it must be asked first.
        self.coordinators.survey().await;
        Ok(call!(self, ClusterClient.list_members(v1::ListMembersRequest {}), SHORT_TIMEOUT).await?.members)
    }

    /// Removes a coordinator for good, whether or not it is running. To add one, start it with the cluster file.
    pub async fn remove_coordinator(&self, id: u64) -> Result<()> {
        call!(self, ClusterClient.remove_member(v1::RemoveMemberRequest { id }), SHORT_TIMEOUT).await.map(drop)
    }

    /// Asks the node or coordinator at `address` about its machine, limits and drives. This needs no leader.
    pub async fn examine(&self, address: &str) -> Result<Examination> {
        let mut rpc = CheckupClient::new(self.channel(address)?);
        let answer = timeout(TIMEOUT, rpc.examine(v1::ExamineRequest::default())).await;
        let answer = answer.map_err(|_| Error::Unavailable(format!("{address} did not answer in time")))?;
        Ok(answer.map_err(|status| to_error(status.into()))?.into_inner())
    }
}
