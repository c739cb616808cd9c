//! What a server says when its coordinator's files are damaged, and no other coordinator can replace them.

use std::{fmt::Display, path::Path};

use anyhow::anyhow;
use capstan_coordinator::CoordinatorError;

/// An error that names the command to run, and what that costs.
pub(super) fn refusal(problem: impl Display, command: &str) -> anyhow::Error {
    anyhow!(
        "{problem}; `{command}` goes on from the latest sound state here or in the nodes' backups, and keeps the old \
         files. Any later changes are lost: objects stored since are not listed, and keys and credentials revoked \
         since work again"
    )
}

/// Adds the remedy to an error that is about damage.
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

/// A path or an address as one word of a shell's command.
pub(super) fn quote(word: impl AsRef<Path>) -> String {
    let word = word.as_ref().to_string_lossy();
    let is_plain = word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-:".contains(&byte));
    if is_plain { word.into_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
