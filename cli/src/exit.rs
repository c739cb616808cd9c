//! The reasons for which a command ends early. `exit_code` turns them into a message and an exit code.

/// The command's own reasons to end early.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Stop {
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Damaged(String),
    /// Some files were copied, and others were not.
    #[error("{0}")]
    Skipped(String),
    /// The doctor has printed its warnings, so no further error line is needed.
    #[error("there are warnings")]
    Warned,
    #[error("interrupted")]
    Signal(u8),
    /// The reader of the output has closed it, as `head` does. That is not a failure.
    #[error("the output was closed")]
    OutputClosed,
}

impl Stop {
    pub(crate) fn usage(message: impl Into<String>) -> anyhow::Error {
        Self::Usage(message.into()).into()
    }
}
