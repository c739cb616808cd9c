//! Aborts multipart uploads that have been left idle.
//!
//! Unlike other waits, this one goes by the leader's wall clock, since it is longer than a term can be expected to
//! last.

use std::time::Duration;

use capstan_proto::{failure::Failure, v1::Reason};
use tokio::time::sleep;

use super::tick::log_failure;
use crate::{
    catalogue::multipart,
    replicated::{ReplicatedCatalogue, unix_ms},
};

/// The time between searches. The first waits as long, so that a machine that has just started can set its clock.
const INTERVAL: Duration = Duration::from_secs(3600);

pub(super) async fn run(catalogue: &ReplicatedCatalogue) {
    loop {
        sleep(INTERVAL).await;
        log_failure(expire(catalogue).await);
    }
}

async fn expire(catalogue: &ReplicatedCatalogue) -> Result<(), Failure> {
    let unix_ms = unix_ms();
    let mut next = Some(Vec::new());
    while let Some(start) = next {
        let aborts;
        (aborts, next) = catalogue.read(move |view| Ok(multipart::expired(view, start, unix_ms)?)).await?;
        for abort in aborts {
            match catalogue.change(abort).await {
                Ok(_) => tracing::info!("an idle multipart upload has expired"),
                // The upload has ended since it was read.
                Err(failure) if matches!(failure.reason, Reason::NoSuchMultipart | Reason::NoSuchBucket) => {}
                Err(failure) => return Err(failure),
            }
        }
    }
    Ok(())
}
