//! Follows the leader's maintenance (repairs, drains and rebalancing) until it has finished.

use std::time::Duration;

use capstan_proto::v1::{AwaitCountRequest, maintenance_client::MaintenanceClient};
use capstan_rpc::leader::Survey;
use tokio::time::{Instant, sleep};

use super::{
    connection::{Admin, call},
    reports::{DiskRole, DiskStatus, MaintenanceStatus, Progress, Status},
};
use crate::{Error, Result};

const POLL: Duration = Duration::from_millis(200);
/// A cluster that has answered before is waited for this long, since it may be restarting.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) type OnProgress<'a> = &'a mut (dyn FnMut(&Progress) + Send);

impl Admin {
    /// Waits until every block has its copies, the disks are in balance and drains have finished.
    ///
    /// `on_progress` is given each of the leader's answers. If the work cannot finish without an operator, this fails
    /// and says why: with [`Error::Damaged`] if blocks are lost, and otherwise with [`Error::Conflict`]. It has no time
    /// limit. Dropping the future stops the waiting, but not the work.
    pub async fn wait(&self, mut on_progress: impl FnMut(&Progress) + Send) -> Result<MaintenanceStatus> {
        self.wait_until(None, &mut on_progress).await
    }

    /// Like [`wait`](Self::wait), but returns as soon as these draining disks are safe to unplug.
    pub async fn wait_for_drain(&self, disk_ids: &[u32], mut on_progress: impl FnMut(&Progress) + Send) -> Result<()> {
        let is_chosen = |disk: &&DiskStatus| disk_ids.contains(&disk.id());
        let have_ended =
            |status: &Status| status.disks.iter().filter(is_chosen).all(|it| it.role() != DiskRole::Draining);
        self.wait_until(Some(&have_ended), &mut on_progress).await?;
        // A drain also ends if somebody cancels it.
        let Some(id) = self
            .status()
            .await?
            .disks
            .iter()
            .filter(is_chosen)
            .find(|it| it.role() != DiskRole::Drained)
            .map(DiskStatus::id)
        else {
            return Ok(());
        };
        Err(Error::Conflict(format!("disk {id} is not drained after all; see `capstan disk ls`")))
    }

    /// Waits until maintenance has finished, or until the cluster's status satisfies `is_enough`.
    pub(super) async fn wait_until(
        &self,
        is_enough: Option<&(dyn Fn(&Status) -> bool + Sync)>,
        on_progress: OnProgress<'_>,
    ) -> Result<MaintenanceStatus> {
        let (mut since, mut heard_at) = (None, None::<Instant>);
        loop {
            let round = async {
                // The leader answers from a count of the map that began after the first call, so a change that was made
                // just before this wait is never missed.
                let progress = call!(self, MaintenanceClient.await_count(AwaitCountRequest { since })).await?;
                let is_done = match is_enough {
                    Some(is_enough) if !progress.settled => is_enough(&self.status().await?),
                    _ => progress.settled,
                };
                Ok((is_done, progress))
            };
            let (is_done, progress) = match round.await {
                // Coordinators that answer but have no leader may be holding an election.
                Err(Error::Unavailable(_))
                    if heard_at.is_none() && self.coordinators.survey().await != Survey::NoAnswer =>
                {
                    heard_at = Some(Instant::now());
                    continue;
                }
                Err(Error::Unavailable(_)) if heard_at.is_some_and(|at| at.elapsed() < OUTAGE_TIMEOUT) => continue,
                outcome => outcome?,
            };
            on_progress(&progress);
            let status = progress.status.unwrap_or_default();
            if is_done {
                return Ok(status);
            }
            if !progress.obstacle.is_empty() {
                let message = format!("maintenance cannot finish: {}", progress.obstacle);
                return Err(if status.lost_blocks > 0 { Error::Damaged(message) } else { Error::Conflict(message) });
            }
            (since, heard_at) = (progress.since, Some(Instant::now()));
            sleep(POLL).await;
        }
    }
}
