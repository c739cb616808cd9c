//! The leader's background work. Its progress is kept in the catalogue, so the next leader simply carries on.
//!
//! `reconcile` keeps the copies where they belong, and `driver` does its I/O. `reclaim` and `sweeper` free the space of
//! deleted objects, `expiry` aborts idle multipart uploads, and `deferred` finishes long commands. The services call
//! `safety` before an operator's change, and `upload_check` before a commit.

mod deferred;
pub(crate) mod driver;
mod expiry;
mod gauges;
mod handle;
mod lock_clock;
pub(crate) mod reclaim;
pub(crate) mod reconcile;
pub(crate) mod safety;
mod sweeper;
#[cfg(test)]
mod tests;
mod tick;
pub(crate) mod upload_check;

use std::time::{Duration, Instant};

use capstan_proto::failure::Failure;
use gauges::Gauges;
pub(crate) use handle::MaintenanceHandle;
use parking_lot::Mutex;
use reclaim::{Reclaimer, Scan};
pub(crate) use reconcile::{Action, Done, Maintenance, Operation, Progress};
use sweeper::Sweeper;
use tick::TICK;
pub(crate) use tick::log_failure;
use tokio::time::sleep;

use crate::{
    catalogue::{command::Change, queries},
    fleet::SharedFleet,
    holds::Holds,
    node_clients::NodeClients,
    replicated::ReplicatedCatalogue,
};

/// How often the disks are reloaded from the catalogue. A change that was reported as failed may have taken effect.
const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

/// Runs every loop but the driver's. The future must be dropped as soon as the term ends.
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
    tokio::join!(
        reclaiming,
        reloading,
        deferred::run(catalogue, fleet),
        lock_clock::run(catalogue),
        expiry::run(catalogue)
    );
}

async fn free(catalogue: &ReplicatedCatalogue, holds: &Mutex<Holds>, reclaimer: &mut Reclaimer) -> Result<(), Failure> {
    let cursor = reclaimer.cursor;
    let scan = catalogue.read(move |view| Ok(Scan::read(view, cursor)?)).await?;
    let Some(free) = reclaimer.decide(scan, &mut holds.lock(), Instant::now()) else { return Ok(()) };
    let count = free.upload_ids.len() + free.retired_ids.len();
    catalogue.change(Change::Free(free)).await?;
    metrics::counter!(gauges::FREED).increment(count as u64);
    Ok(())
}
