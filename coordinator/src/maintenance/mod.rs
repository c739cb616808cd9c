//! The leader's loop that compares what is wanted with what is there. All its progress is in the catalogue, so the
//! next leader simply carries on.

mod deferred;
mod driver;
mod expiry;
mod gauges;
pub(crate) mod guards;
pub(crate) mod mender;
mod nodes;
pub(crate) mod reclaim;
mod sweeper;
#[cfg(test)]
mod tests;
pub(crate) mod upload_check;

use std::time::{Duration, Instant};

use capstan_proto::{failure::Failure, v1::Reason};
use gauges::Gauges;
pub(crate) use mender::{Action, Done, Mender, Order, Progress};
pub(crate) use nodes::Nodes;
use reclaim::{Reclaimer, Survey};
use sweeper::Sweeper;
use tokio::time::sleep;

use crate::{
    catalogue::{command::Change, queries},
    leader::{Leader, Term},
};

const TICK: Duration = Duration::from_millis(250);
/// A change to the disks that was reported as failed may have taken effect all the same.
const RELOAD_INTERVAL: Duration = Duration::from_secs(2);

/// Runs until it is dropped, which must happen as soon as the term ends.
pub(crate) async fn run(leader: &Leader, term: &Term, nodes: &Nodes, repair_after: Duration) {
    let reclaiming = async {
        let (mut reclaimer, mut sweeper) = (Reclaimer::new(Instant::now()), Sweeper::new(nodes));
        let gauges = Gauges::new();
        loop {
            log_failure(free(leader, term, &mut reclaimer).await);
            log_failure(sweeper.step(leader, term).await);
            log_failure(measure(leader, term, &gauges).await);
            sleep(TICK).await;
        }
    };
    let reloading = async {
        loop {
            sleep(RELOAD_INTERVAL).await;
            log_failure(leader.load_fleet(term).await);
        }
    };
    tokio::join!(
        reclaiming,
        reloading,
        deferred::run(leader, term),
        expiry::run(leader),
        driver::run(leader, term, nodes, repair_after)
    );
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn log_failure(result: Result<(), Failure>) {
    match result {
        Ok(()) => {}
        Err(failure) if matches!(failure.reason, Reason::NotLeader | Reason::Unavailable) => {
            tracing::debug!("maintenance is put off: {failure}");
        }
        Err(failure) => tracing::warn!("maintenance is put off: {failure}"),
    }
}

async fn free(leader: &Leader, term: &Term, reclaimer: &mut Reclaimer) -> Result<(), Failure> {
    let cursor = reclaimer.cursor;
    let survey = leader.consensus.read(move |view| Ok(Survey::read(view, cursor)?)).await?;
    let Some(free) = reclaimer.decide(survey, &mut term.holds.lock(), Instant::now()) else { return Ok(()) };
    let count = free.upload_ids.len() + free.retired_ids.len();
    leader.change(Change::Free(free)).await?;
    metrics::counter!(gauges::FREED).increment(count as u64);
    Ok(())
}

async fn measure(leader: &Leader, term: &Term, gauges: &Gauges) -> Result<(), Failure> {
    let totals = leader.consensus.read(|view| Ok(queries::totals(view)?)).await?;
    let status = term.progress.borrow().status;
    gauges.set(totals, status, &term.fleet.read(), Instant::now());
    let is_backup_overdue = term.backups.lock().is_overdue(Instant::now());
    gauges.set_safeguards(&leader.consensus.members(), is_backup_overdue);
    Ok(())
}
