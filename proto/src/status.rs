//! Carries a [`Failure`] in a gRPC status, with its reason in a trailer.

use std::{error::Error, time::Duration};

use prost::Message;
use tonic::{Code, Status, metadata::MetadataValue};

use crate::{
    failure::Failure,
    v1::{ErrorDetail, Reason},
};

const TRAILER: &str = "capstan-error-bin";
const MAX_MESSAGE_BYTES: usize = 2048;

impl Failure {
    fn code(&self) -> Code {
        use Reason::*;
        match self.reason {
            Invalid => Code::InvalidArgument,
            Unauthenticated => Code::Unauthenticated,
            Forbidden => Code::PermissionDenied,
            NotLeader | Unavailable | DiskFailed | DiskSlow => Code::Unavailable,
            NoSuchBucket | NoSuchObject | NoSuchUpload | NoSuchMultipart | NoSuchBlock => Code::NotFound,
            BucketExists => Code::AlreadyExists,
            BucketNotEmpty | Conflict | PreconditionFailed | InvalidPart | Incompatible => Code::FailedPrecondition,
            NoSpace | NoRoom => Code::ResourceExhausted,
            Corrupt => Code::DataLoss,
            Internal | Unspecified => Code::Internal,
        }
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        // The message travels in a header, whose size peers limit.
        let message = &failure.message[..failure.message.floor_char_boundary(MAX_MESSAGE_BYTES)];
        let mut status = Self::new(failure.code(), message);
        let detail = ErrorDetail {
            reason: failure.reason.into(),
            leader_address: failure.leader_address.unwrap_or_default(),
            retry_after_ms: failure.retry_after.as_millis().try_into().unwrap_or(u32::MAX),
        };
        status.metadata_mut().insert_bin(TRAILER, MetadataValue::from_bytes(&detail.encode_to_vec()));
        status
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        let trailer = status.metadata().get_bin(TRAILER).and_then(|value| value.to_bytes().ok());
        if let Some(detail) = trailer.and_then(|bytes| ErrorDetail::decode(bytes).ok()) {
            return Self {
                reason: detail.reason(),
                message: status.message().to_owned(),
                retry_after: Duration::from_millis(detail.retry_after_ms.into()),
                leader_address: Some(detail.leader_address).filter(|address| !address.is_empty()),
            };
        }
        // A status with no detail came from the transport, whose innermost error is the most specific.
        let cause = std::iter::successors(status.source(), |&error| error.source()).last();
        if let Some(failure) = cause.and_then(|cause| cause.downcast_ref::<Self>()) {
            return failure.clone();
        }
        let message = cause.map_or_else(|| status.message().to_owned(), ToString::to_string);
        match status.code() {
            Code::InvalidArgument | Code::OutOfRange => Self::invalid(message),
            Code::Unimplemented => Self::unavailable("the server there does not offer this call"),
            _ => Self::unavailable(message),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn details_survive_a_status() {
        let full = Failure { retry_after: Duration::from_secs(2), ..Failure::new(Reason::NoRoom, "full") };
        for failure in [full, Failure::not_leader(Some("host:1".into())), Failure::not_leader(None)] {
            assert_eq!(Failure::from(Status::from(failure.clone())), failure);
        }
    }

    #[test]
    fn a_transport_error_is_worth_retrying() {
        assert_eq!(Failure::from(Status::unknown("reset")).reason, Reason::Unavailable);
    }
}
