//! Runs a coordinator when the leader gives the machine a seat, and erases it when the seat is taken away.

use std::time::Duration;

use anyhow::{Result, anyhow};
use capstan_coordinator::{Coordinator, CoordinatorError, Start};
use capstan_proto::{cluster_file::ClusterFile, ids::MemberId};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    host::{COORDINATOR, Site},
    machine::{Machine, is_revoked, says_revoked},
};

const OFFER_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Why a machine's coordinator no longer runs.
#[derive(PartialEq)]
enum Parting {
    Stopped,
    Removed,
    Superseded,
}

impl Machine<'_> {
    /// Returns after `leave`, or once the machine is revoked and has no coordinator.
    pub(super) async fn keep_seat(&self, site: &Site, leave: &CancellationToken) -> Result<()> {
        let mut held = self.home.seat()?;
        loop {
            let is_resumed = held.is_some();
            let (id, admin) = match held.take() {
                Some(seat) => seat,
                None => match leave.run_until_cancelled(self.stand_by()).await {
                    Some(granted) => granted?,
                    None => return Ok(()),
                },
            };
            let stop = leave.child_token();
            let sitting = async {
                let _stop_offering = stop.clone().drop_guard();
                self.sit(site, id, admin, is_resumed, &stop).await
            };
            let offering = async {
                let _stop_sitting = stop.clone().drop_guard();
                stop.run_until_cancelled(self.offer_until_dismissed(id)).await.is_some()
            };
            let (parting, was_dismissed) = tokio::join!(sitting, offering);
            let parting = parting?;
            if parting == Parting::Removed || was_dismissed {
                tracing::info!("this machine no longer runs a coordinator");
                self.home.vacate()?;
            } else if parting == Parting::Superseded {
                tracing::warn!(
                    "a node says that the cluster was restored or recovered without this machine's coordinator, whose \
                     folder is kept until a leader answers; if that is untrue, stop that node and use --recover"
                );
            }
            if leave.is_cancelled() {
                return Ok(());
            }
        }
    }

    /// Erases any former coordinator, but only once a leader has answered, which shows that the catalogue lives on.
    async fn stand_by(&self) -> Result<(MemberId, ClusterFile)> {
        loop {
            match self.offer(None).await {
                Ok(reply) => {
                    self.home.tolerate(self.home.vacate());
                    if let Some(grant) = reply.grant {
                        tracing::info!("this machine is to run a coordinator");
                        let ClusterFile { id, coordinators, .. } = self.cluster();
                        return Ok((MemberId(grant.member_id), ClusterFile::with_root(id, coordinators, grant.secret)));
                    }
                }
                Err(failure) if says_revoked(&failure) => {
                    self.home.vacate()?;
                    let advice = "to bring it back, start it with a new invitation from `capstan invite`";
                    return Err(anyhow!("this machine's credentials have been revoked; {advice}"));
                }
                Err(_) => {}
            }
            sleep(OFFER_INTERVAL).await;
        }
    }

    async fn offer_until_dismissed(&self, id: MemberId) {
        while !self.offer(Some(id)).await.is_ok_and(|reply| reply.dismissed) {
            self.home.tolerate(self.home.publish_seat());
            sleep(OFFER_INTERVAL).await;
        }
    }

    /// Keeps the coordinator running until `stop`, or until it is removed or superseded. Only a folder that cannot be
    /// resumed is an error: after that the disks go on serving, and the cluster can replace the coordinator.
    async fn sit(
        &self,
        site: &Site,
        id: MemberId,
        admin: ClusterFile,
        mut must_start: bool,
        stop: &CancellationToken,
    ) -> Result<Parting> {
        while !stop.is_cancelled() {
            let ended = match self.start_coordinator(site, id, &admin, stop).await {
                Ok(coordinator) => {
                    must_start = false;
                    self.home.tolerate(self.home.publish_seat());
                    self.admin.send_replace(Some(coordinator.cluster_file()));
                    let ended = coordinator.stopped().await;
                    self.admin.send_replace(None);
                    ended.map_err(Into::into)
                }
                Err(error) => Err(error),
            };
            let Err(error) = ended else { continue };
            let is = |kind: fn(&CoordinatorError) -> bool| error.downcast_ref().is_some_and(kind);
            if is(CoordinatorError::is_removed) {
                return Ok(Parting::Removed);
            } else if is(CoordinatorError::is_superseded) {
                return Ok(Parting::Superseded);
            } else if stop.is_cancelled() {
                break;
            } else if is(CoordinatorError::is_unjoined) {
                if is_revoked(&self.coordinators).await {
                    return Ok(Parting::Removed);
                }
            } else if must_start {
                return Err(error);
            }
            tracing::error!("{error:#}; trying again");
            stop.run_until_cancelled(sleep(RETRY_PAUSE)).await;
        }
        Ok(Parting::Stopped)
    }

    async fn start_coordinator(
        &self,
        site: &Site,
        id: MemberId,
        admin: &ClusterFile,
        stop: &CancellationToken,
    ) -> Result<Coordinator> {
        let admin = ClusterFile { coordinators: self.cluster().coordinators, ..admin.clone() };
        self.hint(site.address(COORDINATOR));
        let mut config = self.up.coordinator.config(&self.home.coordinator_dir(), Start::Join(admin));
        (config.new_id, config.advertise) = (Some(id), Some(site.address(COORDINATOR)));
        Ok(Coordinator::start(config, site.listen(COORDINATOR).await?, stop.clone()).await?)
    }
}
