//! Runs a coordinator while the leader makes this machine a member, and sets its folder aside when the leader removes
//! it.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use capstan_coordinator::{Coordinator, CoordinatorError, Start};
use capstan_proto::ids::MemberId;
use capstan_rpc::cluster_file::ClusterFile;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{
    host::{COORDINATOR, Endpoints},
    machine::{Machine, is_revoked, says_revoked},
    setup::RECOVER,
};
use crate::servers::recovery;

const OFFER_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_PAUSE: Duration = Duration::from_secs(5);
/// How long a machine whose coordinator is damaged keeps the secret, while it waits to be made a member again.
const REJOIN_TIMEOUT: Duration = Duration::from_secs(30);

/// Why a machine's coordinator no longer runs.
#[derive(PartialEq)]
enum CoordinatorExit {
    Stopped,
    Removed,
    Superseded,
    /// The coordinator's files are damaged, and other coordinators can supply the catalogue.
    Damaged,
}

impl Machine<'_> {
    /// Alternates between waiting to be made a member and running a coordinator. It returns once `leave` is cancelled,
    /// and fails if the machine is revoked and has no coordinator.
    pub(super) async fn follow_membership(&self, endpoints: &Endpoints, leave: &CancellationToken) -> Result<()> {
        let (mut existing, mut is_damaged) = (self.folder.stored_coordinator()?, false);
        loop {
            let is_resumed = existing.is_some();
            let (id, admin) = match existing.take() {
                Some(stored) => stored,
                None => match leave.run_until_cancelled(self.await_membership(is_damaged)).await {
                    Some(granted) => granted?,
                    None => return Ok(()),
                },
            };
            let stop = leave.child_token();
            let coordinating = async {
                let _stop_offering = stop.clone().drop_guard();
                self.run_coordinator(endpoints, id, admin, is_resumed, &stop).await
            };
            let offering = async {
                let _stop_coordinating = stop.clone().drop_guard();
                stop.run_until_cancelled(self.offer_until_removed(id)).await.is_some()
            };
            let (exit, was_removed) = tokio::join!(coordinating, offering);
            let exit = exit?;
            is_damaged = exit == CoordinatorExit::Damaged;
            if exit == CoordinatorExit::Removed || was_removed {
                tracing::info!("this machine no longer runs a coordinator");
            } else if exit == CoordinatorExit::Superseded {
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

    /// Offers to run a coordinator until the leader accepts. An offer that names no coordinator makes the leader remove
    /// this machine's former one, which frees a place.
    ///
    /// The former coordinator's folder is set aside only once a leader has answered, which shows that the catalogue
    /// survives elsewhere.
    async fn await_membership(&self, is_damaged: bool) -> Result<(MemberId, ClusterFile)> {
        let mut first_answer = None;
        loop {
            match self.offer(None).await {
                Ok(reply) => {
                    if let Some(grant) = reply.grant {
                        self.folder.warn_on_error(self.folder.set_coordinator_aside());
                        tracing::info!("this machine is to run a coordinator");
                        let ClusterFile { id, coordinators, .. } = self.cluster();
                        return Ok((MemberId(grant.member_id), ClusterFile::with_root(id, coordinators, grant.secret)));
                    } else if !is_damaged || first_answer.get_or_insert_with(Instant::now).elapsed() > REJOIN_TIMEOUT {
                        self.folder.warn_on_error(self.folder.erase_secret());
                    }
                }
                Err(failure) if says_revoked(&failure) => {
                    self.folder.erase_secret()?;
                    let advice = "to bring it back, start it with a new invitation from `capstan invite`; if its disks \
                                  were removed too, first empty their folders and its --dir";
                    return Err(anyhow!("this machine's credentials have been revoked; {advice}"));
                }
                Err(_) => {}
            }
            sleep(OFFER_INTERVAL).await;
        }
    }

    async fn offer_until_removed(&self, id: MemberId) {
        while !self.offer(Some(id)).await.is_ok_and(|reply| reply.dismissed) {
            self.folder.warn_on_error(self.folder.publish_admin());
            sleep(OFFER_INTERVAL).await;
        }
    }

    /// Keeps the coordinator running until `stop` is cancelled, or until it is removed, superseded or found damaged.
    ///
    /// This fails only when the operator must act. After any other failure the disks go on serving, and the cluster can
    /// replace the coordinator. `must_start` marks a coordinator that ran here before, whose failure to start is
    /// usually fatal.
    async fn run_coordinator(
        &self,
        endpoints: &Endpoints,
        id: MemberId,
        admin: ClusterFile,
        mut must_start: bool,
        stop: &CancellationToken,
    ) -> Result<CoordinatorExit> {
        while !stop.is_cancelled() {
            let ended = match self.start_coordinator(endpoints, id, &admin, stop).await {
                Ok(coordinator) => {
                    must_start = false;
                    self.folder.warn_on_error(self.folder.publish_admin());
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
                return Ok(CoordinatorExit::Removed);
            } else if is(CoordinatorError::is_superseded) {
                return Ok(CoordinatorExit::Superseded);
            } else if let Some(damage) = error.downcast_ref::<CoordinatorError>().filter(|it| it.is_damaged()) {
                if !damage.can_rejoin() {
                    return Err(recovery::refusal(damage, RECOVER));
                }
                recovery::warn_of_rejoin(damage);
                // The coordinator's cluster file may name coordinators that an older copy of the machine's credentials
                // does not.
                self.folder
                    .stored_coordinator()?
                    .into_iter()
                    .flat_map(|(_, file)| file.coordinators)
                    .for_each(|at| self.hint(at));
                return Ok(CoordinatorExit::Damaged);
            } else if stop.is_cancelled() {
                break;
            } else if is(CoordinatorError::is_unjoined) {
                if is_revoked(&self.coordinators).await {
                    return Ok(CoordinatorExit::Removed);
                }
            } else if must_start && !(is(CoordinatorError::is_log_failure) && admin.coordinators.len() > 1) {
                return Err(error);
            }
            tracing::error!("{error:#}; trying again");
            stop.run_until_cancelled(sleep(RETRY_PAUSE)).await;
        }
        Ok(CoordinatorExit::Stopped)
    }

    async fn start_coordinator(
        &self,
        endpoints: &Endpoints,
        id: MemberId,
        admin: &ClusterFile,
        stop: &CancellationToken,
    ) -> Result<Coordinator> {
        let admin = ClusterFile { coordinators: self.cluster().coordinators, ..admin.clone() };
        self.hint(endpoints.address(COORDINATOR));
        let mut config = self.up.coordinator_config(&self.folder, endpoints, Start::Join(admin));
        config.new_id = Some(id);
        Ok(Coordinator::start(config, endpoints.listen(COORDINATOR).await?, stop.clone()).await?)
    }
}
