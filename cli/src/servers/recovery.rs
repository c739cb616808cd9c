//! The messages that tell an operator what to do when a coordinator's files are damaged.

use std::fmt::Display;

use anyhow::anyhow;
use capstan_coordinator::CoordinatorError;

/// Builds an error that names the recovery command to run, and says what recovery loses.
pub(super) fn refusal(problem: impl Display, command: &str) -> anyhow::Error {
    anyhow!(
        "{problem}; `{command}` goes on from the latest sound state here or in the nodes' backups, and keeps the old \
         files. Any later changes are lost: objects stored since are not listed, and keys and credentials revoked \
         since work again"
    )
}

/// Adds the recovery command to an error if the error is about damaged files.
pub(super) fn advise(error: CoordinatorError, command: &str) -> anyhow::Error {
    if error.is_damaged() { refusal(error, command) } else { error.into() }
}

/// Says that a damaged coordinator waits for the others, and what to do if they cannot help.
pub(super) fn warn_of_rejoin(error: &CoordinatorError) {
    tracing::warn!(
        "{error}; it takes no part until the other coordinators have replaced it. If too few of them are sound to \
         elect a leader, stop them all and use --recover on a sound one"
    );
}
