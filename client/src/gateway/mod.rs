//! What Capstan's own gateway and commands need besides reading: S3, its keys, and a gateway's departure.
//! It is no part of the stable interface.

mod assembly;
mod changes;
mod departure;
mod details;
mod keys;
mod links;
mod listing;
mod multipart;
mod probe;
mod stage;

use std::time::{Duration, SystemTime};

pub(crate) use self::keys::KeyCache;
pub use self::{
    assembly::{Assembled, Assembly},
    details::{Condition, Description, Digests, Fields},
    keys::AccessKey,
    listing::{Listing, Page},
    multipart::{PartInfo, Parts, StagedPart, UploadInfo, UploadName},
    stage::Staged,
};

fn time(unix_ms: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(unix_ms)
}
