//! Failed calls, in a form that survives the trip through a gRPC status.

use std::time::Duration;

use crate::v1::Reason;

/// Why a call failed: a reason for programs and a sentence for people.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// The kind of failure, for a program to act on.
    pub reason: Reason,
    /// One line that names the cause.
    pub message: String,
    /// The coordinator to ask instead, if the reason is `NotLeader` and the leader is known.
    pub leader_address: Option<String>,
    /// How long to wait before asking again, if the reason is `NoRoom`.
    pub retry_after: Duration,
}

impl Failure {
    /// A failure with no further detail.
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason, message: message.into(), leader_address: None, retry_after: Duration::ZERO }
    }

    /// The request is malformed or past a limit.
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Reason::Invalid, message)
    }

    /// The call failed for a temporary reason, and may be retried.
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Reason::Unavailable, message)
    }

    /// The coordinator that was called is not the leader.
    pub fn not_leader(leader_address: Option<String>) -> Self {
        Self { leader_address, ..Self::new(Reason::NotLeader, "this coordinator is not the leader") }
    }
}
