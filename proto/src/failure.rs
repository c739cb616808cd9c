//! Failed calls, in a form that survives the trip through a gRPC status.

use std::time::Duration;

use crate::v1::Reason;

/// Why a call failed: a reason for programs and a sentence for people.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// The cause.
    pub reason: Reason,
    /// One line that names the cause.
    pub message: String,
    /// With `NotLeader`: where to ask instead.
    pub leader_address: Option<String>,
    /// With `NoRoom`: when to ask again.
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

    /// A passing condition.
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Reason::Unavailable, message)
    }

    /// This member does not lead.
    pub fn not_leader(leader_address: Option<String>) -> Self {
        Self { leader_address, ..Self::new(Reason::NotLeader, "this coordinator is not the leader") }
    }
}
