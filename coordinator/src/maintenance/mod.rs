//! The leader's loop that compares what is wanted with what is there. All its progress is in the catalogue, so the
//! next leader simply carries on.

mod census;
mod gauges;
mod reclaim;
mod sweeper;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use capstan_proto::{failure::Failure, transport::Credentials, v1::Reason};
pub(crate) use census::Census;
use census::{Pass, Terrain};
use gauges::Gauges;
use reclaim::{Reclaimer, Survey};
use sweeper::Sweeper;
use tokio::time::sleep;

use crate::{
    catalogue::{command::Change, queries},
    leader::{Leader, Term},
};

const TICK: Duration = Duration::from_millis(250);
/// A census rests this many times as long as it works.
const CENSUS_REST: u32 = 4;

/// Runs until it is dropped, which must happen as soon as the term ends.
pub(crate) async fn run(leader: &Leader, term: &Term, credentials: &Credentials) {
    let reclaiming = async {
        let (mut reclaimer, mut sweeper) = (Reclaimer::new(Instant::now()), Sweeper::new(credentials));
        let gauges = Gauges::new();
        loop {
            log_failure(free(leader, term, &mut reclaimer).await);
            log_failure(sweeper.step(leader, term).await);
            log_failure(measure(leader, term, &gauges).await);
            sleep(TICK).await;
        }
    };
    let counting = async {
        let mut counted = None;
        loop {
            term.settle().await;
            log_failure(count(leader, term, &mut counted).await);
            sleep(TICK).await;
        }
    };
    tokio::join!(reclaiming, counting);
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
    let census = term.census.borrow().unwrap_or_default();
    gauges.set(totals, census, &term.fleet.read(), Instant::now());
    Ok(())
}

/// Takes a census, unless neither the objects nor the disks have changed since the last.
async fn count(leader: &Leader, term: &Term, counted: &mut Option<(u64, Terrain)>) -> Result<(), Failure> {
    let revision = leader.consensus.read(|view| Ok(queries::totals(view)?.revision)).await?;
    let subject = (revision, Terrain::of(&term.fleet.read(), Instant::now()));
    if counted.as_ref() == Some(&subject) {
        return Ok(());
    }
    let mut pass = Pass::new(subject.1.clone());
    let mut rest = Duration::ZERO;
    let census = loop {
        let began = Instant::now();
        let result;
        (result, pass) = leader.consensus.read(move |view| Ok((pass.step(view)?, pass))).await?;
        if let Some(census) = result {
            break census;
        }
        // Steps are far shorter than a timer's grain, so their rests are saved up.
        rest += began.elapsed() * CENSUS_REST;
        if rest >= TICK / 10 {
            sleep(std::mem::take(&mut rest).min(TICK)).await;
        }
    };
    term.census.send_replace(Some(census));
    *counted = Some(subject);
    Ok(())
}
