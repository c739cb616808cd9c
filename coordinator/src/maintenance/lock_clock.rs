//! Tells the catalogue how much time passes, by the leader's monotonic clock. `catalogue::apply::locks` says why.

use std::time::Instant;

use capstan_proto::failure::Failure;
use tokio::time::sleep;

use super::tick::log_failure;
use crate::{
    catalogue::{LOCK_CLOCK_INTERVAL, command::Change, queries},
    replicated::ReplicatedCatalogue,
};

pub(super) async fn run(catalogue: &ReplicatedCatalogue) {
    let mut counted_to = Instant::now();
    loop {
        sleep(LOCK_CLOCK_INTERVAL).await;
        // A change that fails may have taken effect, so its time is never stated again.
        let elapsed = std::mem::replace(&mut counted_to, Instant::now()).elapsed();
        log_failure(advance(catalogue, elapsed.as_millis() as u64).await);
    }
}

async fn advance(catalogue: &ReplicatedCatalogue, elapsed_ms: u64) -> Result<(), Failure> {
    if catalogue.read(|view| Ok(queries::totals(view)?)).await?.lock_clock_unix_ms != 0 {
        catalogue.change(Change::AdvanceLockClock(elapsed_ms)).await?;
    }
    Ok(())
}
