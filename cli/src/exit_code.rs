//! How the process ends: one line on stderr, and a code that scripts can rely on.

use capstan_client::Error as ClientError;
use capstan_coordinator::CoordinatorError;
use capstan_gateway::GatewayError;
use capstan_proto::{failure::Failure, v1::Reason};

use crate::{exit::Stop, output};

const FAILED: u8 = 1;
const USAGE: u8 = 2;
const NOT_FOUND: u8 = 3;
const UNAVAILABLE: u8 = 4;
const NO_ROOM: u8 = 5;
const NO_SPACE: u8 = 6;
const DAMAGED: u8 = 7;
const WARNED: u8 = 8;
const LOG_FAILED: u8 = 9;
const SKIPPED: u8 = 10;
const SIGNALLED: u8 = 128;

/// Says what went wrong, if anything, and returns the exit code.
pub(crate) fn report(outcome: anyhow::Result<()>) -> u8 {
    let Err(error) = outcome else { return 0 };
    match error.downcast_ref() {
        Some(Stop::OutputClosed) => return 0,
        Some(Stop::Warned) => return WARNED,
        Some(Stop::Signal(number)) => return SIGNALLED + number,
        _ => {}
    }
    // Some errors already quote their cause.
    let line = error.chain().map(ToString::to_string).reduce(|line, cause| match line.contains(&cause) {
        true => line,
        false => format!("{line}: {cause}"),
    });
    let (line, code) = (output::without_invitations(&line.unwrap_or_default()), code(&error));
    // An error that has its own advice gives it after a semicolon, and then the general advice is left out.
    match advice(code).filter(|_| !line.contains("; ")) {
        Some(advice) => output::note(format_args!("error: {line}; {advice}")),
        None => output::note(format_args!("error: {line}")),
    }
    code
}

fn advice(code: u8) -> Option<&'static str> {
    match code {
        NOT_FOUND => Some("`capstan ls` shows what there is"),
        UNAVAILABLE => Some("check that the cluster is running"),
        NO_ROOM => Some("try again later, or wait in line with --wait"),
        NO_SPACE => Some("remove objects or add a disk"),
        DAMAGED => Some("`capstan status` shows the disks' health"),
        _ => None,
    }
}

fn code(error: &anyhow::Error) -> u8 {
    match (error.downcast_ref(), error.downcast_ref(), error.downcast_ref(), error.downcast_ref::<Failure>()) {
        (Some(Stop::Usage(_)), ..) => USAGE,
        (Some(Stop::NotFound(_)), ..) => NOT_FOUND,
        (Some(Stop::Unavailable(_)), ..) => UNAVAILABLE,
        (Some(Stop::Damaged(_)), ..) => DAMAGED,
        (Some(Stop::Skipped(_)), ..) => SKIPPED,
        (_, Some(error), ..) | (_, _, Some(GatewayError::Cluster(error)), _) => client_code(error),
        (.., Some(Failure { reason: Reason::Invalid, .. })) => USAGE,
        (.., Some(Failure { reason: Reason::Unavailable, .. })) => UNAVAILABLE,
        (.., Some(Failure { reason: Reason::NoSpace, .. })) => NO_SPACE,
        _ if error.downcast_ref().is_some_and(CoordinatorError::is_log_failure) => LOG_FAILED,
        _ => FAILED,
    }
}

fn client_code(error: &ClientError) -> u8 {
    match error {
        ClientError::Invalid(_) => USAGE,
        ClientError::NoSuchBucket(_) | ClientError::NoSuchObject(_) | ClientError::NotFound(_) => NOT_FOUND,
        ClientError::Unavailable(_) => UNAVAILABLE,
        ClientError::NoRoom { .. } => NO_ROOM,
        ClientError::NoSpace(_) => NO_SPACE,
        ClientError::Damaged(_) => DAMAGED,
        _ => FAILED,
    }
}
