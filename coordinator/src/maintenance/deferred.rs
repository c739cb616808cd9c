//! Upgrades the catalogue once every member can follow, and drives the work that commands have deferred.

use std::time::Instant;

use capstan_proto::{failure::Failure, v1::Reason, version::PROTOCOL};
use tokio::time::sleep;

use super::tick::{TICK, log_failure};
use crate::{
    catalogue::{command::Change, queries},
    fleet::{Fleet, SharedFleet},
    replicated::ReplicatedCatalogue,
};

pub(super) async fn run(catalogue: &ReplicatedCatalogue, fleet: &SharedFleet) {
    loop {
        if !step(catalogue, fleet).await.map_err(|failure| log_failure(Err(failure))).unwrap_or(false) {
            sleep(TICK).await;
        }
    }
}

/// Returns whether it did anything. It proposes one command at a time, so that other commands can go in between.
async fn step(catalogue: &ReplicatedCatalogue, fleet: &SharedFleet) -> Result<bool, Failure> {
    let (totals, has_work) = catalogue.read(|view| Ok((queries::totals(view)?, queries::has_deferred(view)?))).await?;
    if !has_work || !totals.is_upgraded() && may_have_old_node(&fleet.read(), Instant::now()) {
        return Ok(false);
    }
    match catalogue.change(Change::RunDeferred(())).await {
        // A coordinator has yet to be upgraded, which `capstan status` reports.
        Err(failure) if failure.reason == Reason::Incompatible => Ok(false),
        outcome => outcome.map(|_| true),
    }
}

/// Nodes hold up an upgrade too, since a node's machine may become a coordinator or restore the backup that it keeps.
fn may_have_old_node(fleet: &Fleet, now: Instant) -> bool {
    let working = fleet.nodes().filter(|node| node.is_up(now));
    fleet.expects_reports(now) || working.filter_map(|node| node.version.as_ref()).any(|it| it.protocol < PROTOCOL)
}
