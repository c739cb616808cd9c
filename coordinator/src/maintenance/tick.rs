//! What the loops of maintenance have in common: their pace, and how they log a step that failed and will be retried.

use std::time::Duration;

use capstan_proto::{failure::Failure, v1::Reason};

pub(super) const TICK: Duration = Duration::from_millis(250);

pub(crate) fn log_failure(result: Result<(), Failure>) {
    match result {
        Ok(()) => {}
        Err(failure) if matches!(failure.reason, Reason::NotLeader | Reason::Unavailable) => {
            tracing::debug!("maintenance is put off: {failure}");
        }
        Err(failure) => tracing::warn!("maintenance is put off: {failure}"),
    }
}
