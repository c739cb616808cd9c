//! Aborts multipart uploads that have been left idle.
//!
//! This alone goes by the leader's clock, since the wait is longer than a leader can be expected to last.

use std::time::{Duration, SystemTime};

use capstan_proto::{failure::Failure, v1::Reason};
use tokio::time::sleep;

use super::log_failure;
use crate::{catalogue::multipart, leader::Leader};

/// Also the wait before the first search, in which a machine that has just started can set its clock.
const INTERVAL: Duration = Duration::from_secs(3600);

pub(super) async fn run(leader: &Leader) {
    loop {
        sleep(INTERVAL).await;
        log_failure(expire(leader).await);
    }
}

async fn expire(leader: &Leader) -> Result<(), Failure> {
    let unix_ms = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64);
    let mut next = Some(Vec::new());
    while let Some(start) = next {
        let aborts;
        (aborts, next) = leader.consensus.read(move |view| Ok(multipart::expired(view, start, unix_ms)?)).await?;
        for abort in aborts {
            match leader.change(abort).await {
                Ok(_) => tracing::info!("an idle multipart upload has expired"),
                // It has ended since it was read.
                Err(failure) if matches!(failure.reason, Reason::NoSuchMultipart | Reason::NoSuchBucket) => {}
                Err(failure) => return Err(failure),
            }
        }
    }
    Ok(())
}
