//! How long calls to the leading coordinator may take, and what their failures mean.

use std::time::Duration;

use capstan_proto::{failure::Failure, v1::Reason};
use tonic::{Code, Status};

use crate::Error;

/// The usual limit. It is long enough for an election, and short enough to report promptly that there is no quorum.
pub const TIMEOUT: Duration = Duration::from_secs(5);
/// The limit once an upload has begun. It is longer, because giving up would waste what has been sent.
pub const MID_UPLOAD_TIMEOUT: Duration = Duration::from_secs(15);

/// Makes the lack of a call in release 0.1.0 a final error. It would otherwise be retried until the time limit.
pub(crate) fn unless_too_old<T>(outcome: Result<T, Status>) -> Result<T, Status> {
    let complaint =
        "this takes Capstan 0.1.1 on every member, and a coordinator runs 0.1.0; `capstan status` says which";
    outcome.map_err(|status| match status.code() {
        Code::Unimplemented => Failure::new(Reason::Incompatible, complaint).into(),
        _ => status,
    })
}

/// The error for a call that reads and writes no blocks.
pub(crate) fn to_error(failure: Failure) -> Error {
    use Reason::*;
    match failure.reason {
        Incompatible => Error::Incompatible(failure.message),
        // In a read these mean an outage, a full cluster or lost media. Here they are about one disk or one transfer,
        // and callers must not wait for them to pass.
        DiskFailed | DiskSlow | Corrupt | NoSuchBlock | NoRoom => Error::Other(failure.message),
        _ => Error::from_failure(failure),
    }
}
