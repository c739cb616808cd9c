//! Runs a coordinator when the leader gives the machine a seat, and sets it aside when the seat is taken away.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use capstan_coordinator::{Coordinator, CoordinatorError, Start};
use capstan_proto::ids::MemberId;
use capstan_rpc::cluster_file::ClusterFile;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    host::{COORDINATOR, Site},
    machine::{Machine, is_revoked, says_revoked},
    setup::RECOVER,
};
use crate::servers::recovery;

const OFFER_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_PAUSE: Duration = Duration::from_secs(5);
/// How long a machine whose coordinator is damaged keeps the secret, in the expectation of a new seat.
const RESEAT_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a machine's coordinator no longer runs.
#[derive(PartialEq)]
enum Parting {
    Stopped,
    Removed,
    Superseded,
    /// Its files are damaged, and there are others to take the catalogue from.
    Damaged,
}

impl Machine<'_> {
    /// Returns after `leave`, or once the machine is revoked and has no coordinator.
    pub(super) async fn keep_seat(&self, site: &Site, leave: &CancellationToken) -> Result<()> {
        let (mut held, mut is_damaged) = (self.home.seat()?, false);
        loop {
            let is_resumed = held.is_some();
            let (id, admin) = match held.take() {
                Some(seat) => seat,
                None => match leave.run_until_cancelled(self.stand_by(is_damaged)).await {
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
            is_damaged = parting == Parting::Damaged;
            if parting == Parting::Removed || was_dismissed {
                tracing::info!("this machine no longer runs a coordinator");
            } else if parting == Parting::Superseded {
                tracing::warn!(
                    "the cluster has been restored or recovered without this machine's coordinator, whose folder is \
                     kept until a leader answers; if none ever will, run `{RECOVER}`"
                );
            }
            if leave.is_cancelled() {
                return Ok(());
            }
        }
    }

    /// Sets any former coordinator aside, but only once a leader has answered, which shows that the catalogue lives on.
    /// An offer with no coordinator has the leader remove that one, and so makes a seat free.
    async fn stand_by(&self, is_damaged: bool) -> Result<(MemberId, ClusterFile)> {
        let mut first_answer = None;
        loop {
            match self.offer(None).await {
                Ok(reply) => {
                    if let Some(grant) = reply.grant {
                        self.home.tolerate(self.home.set_coordinator_aside());
                        tracing::info!("this machine is to run a coordinator");
                        let ClusterFile { id, coordinators, .. } = self.cluster();
                        return Ok((MemberId(grant.member_id), ClusterFile::with_root(id, coordinators, grant.secret)));
                    } else if !is_damaged || first_answer.get_or_insert_with(Instant::now).elapsed() > RESEAT_TIMEOUT {
                        self.home.tolerate(self.home.vacate());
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

    /// Keeps the coordinator running until `stop`, or until it is removed, superseded or found damaged. It is an error
    /// only if nothing but the operator can help: otherwise the disks go on serving, and the cluster can replace it.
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
            } else if let Some(damage) = error.downcast_ref::<CoordinatorError>().filter(|it| it.is_damaged()) {
                if !damage.can_rejoin() {
                    return Err(recovery::refusal(damage, RECOVER));
                }
                recovery::warn_of_rejoin(damage);
                // Its file may name coordinators that an older copy of the machine's own does not.
                self.home.seat()?.into_iter().flat_map(|(_, file)| file.coordinators).for_each(|at| self.hint(at));
                return Ok(Parting::Damaged);
            } else if stop.is_cancelled() {
                break;
            } else if is(CoordinatorError::is_unjoined) {
                if is_revoked(&self.coordinators).await {
                    return Ok(Parting::Removed);
                }
            } else if must_start && !(is(CoordinatorError::is_log_failure) && admin.coordinators.len() > 1) {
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
        let mut config = self.up.coordinator_config(&self.home, site, Start::Join(admin));
        config.new_id = Some(id);
        Ok(Coordinator::start(config, site.listen(COORDINATOR).await?, stop.clone()).await?)
    }
}
