//! The leader's loop that compares what is wanted with what is there. All its progress is in the catalogue, so the
//! next leader simply carries on.

mod deferred;
pub(crate) mod driver;
mod expiry;
mod gauges;
pub(crate) mod guards;
mod handle;
pub(crate) mod mender;
pub(crate) mod reclaim;
mod sweeper;
#[cfg(test)]
mod tests;
mod tick;
pub(crate) mod upload_check;

use std::time::{Duration, Instant};

use capstan_proto::failure::Failure;
use gauges::Gauges;
pub(crate) use handle::MaintenanceHandle;
pub(crate) use mender::{Action, Done, Mender, Order, Progress};
use parking_lot::Mutex;
use reclaim::{Reclaimer, Survey};
use sweeper::Sweeper;
use tick::{TICK, log_failure};
use tokio::time::sleep;

use crate::{
    catalogue::{command::Change, queries},
    fleet::SharedFleet,
    holds::Holds,
    node_clients::NodeClients,
    replicated::ReplicatedCatalogue,
};

/// A change to the disks that was reported as failed may have taken effect all the same.
const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

/// Runs until it is dropped, which must happen as soon as the term ends.
pub(crate) async fn run(
    catalogue: &ReplicatedCatalogue,
    fleet: &SharedFleet,
    nodes: &NodeClients,
    holds: &Mutex<Holds>,
    handle: &MaintenanceHandle,
    is_backup_overdue: &(dyn Fn() -> bool + Sync),
) {
    let reclaiming = async {
        let (mut reclaimer, mut sweeper) = (Reclaimer::new(Instant::now()), Sweeper::new(nodes));
        let gauges = Gauges::new();
        loop {
            log_failure(free(catalogue, holds, &mut reclaimer).await);
            log_failure(sweeper.step(catalogue, fleet).await);
            let totals = catalogue.read(|view| Ok(queries::totals(view)?)).await;
            log_failure(totals.map(|totals| {
                let status = handle.progress.borrow().status;
                gauges.set(totals, status, &fleet.read(), Instant::now());
                gauges.set_safeguards(&catalogue.consensus.members(), is_backup_overdue());
            }));
            sleep(TICK).await;
        }
    };
    let reloading = async {
        loop {
            sleep(RELOAD_INTERVAL).await;
            log_failure(fleet.reload(catalogue).await);
        }
    };
    tokio::join!(reclaiming, reloading, deferred::run(catalogue, fleet), expiry::run(catalogue));
}

async fn free(catalogue: &ReplicatedCatalogue, holds: &Mutex<Holds>, reclaimer: &mut Reclaimer) -> Result<(), Failure> {
    let cursor = reclaimer.cursor;
    let survey = catalogue.read(move |view| Ok(Survey::read(view, cursor)?)).await?;
    let Some(free) = reclaimer.decide(survey, &mut holds.lock(), Instant::now()) else { return Ok(()) };
    let count = free.upload_ids.len() + free.retired_ids.len();
    catalogue.change(Change::Free(free)).await?;
    metrics::counter!(gauges::FREED).increment(count as u64);
    Ok(())
}
