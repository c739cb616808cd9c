//! The refusals that several parts of the catalogue share.

use capstan_proto::{failure::Failure, ids::BlobId, names::excerpt, v1::Reason};

/// Refuses a request as invalid unless a condition holds.
macro_rules! require {
    ($holds:expr, $($complaint:tt)+) => {
        if !$holds {
            return Err(capstan_proto::failure::Failure::invalid(format!($($complaint)+)).into());
        }
    };
}
pub(crate) use require;

pub(crate) fn check_id(kind: &str, id: u64) -> Result<(), Failure> {
    require!(id != 0, "the {kind} id is missing");
    Ok(())
}

pub(super) fn no_such_bucket(name: &str) -> Failure {
    let message = format!("there is no bucket {}; make it with `capstan bucket create`", excerpt(name));
    Failure::new(Reason::NoSuchBucket, message)
}

pub(crate) fn no_such_object(bucket: &str, key: &str) -> Failure {
    Failure::new(Reason::NoSuchObject, format!("there is no object {} in the bucket {bucket:?}", excerpt(key)))
}

pub(crate) fn no_such_disk(disk_id: u32) -> Failure {
    Failure::invalid(format!("the cluster has no disk {disk_id}; see `capstan disk ls`"))
}

/// The refusal of an upload that can never become an object, because a block has no copy left.
pub(crate) fn upload_lost(key: &str) -> Failure {
    let message = format!(
        "the upload of {} has lost every copy of a block, with disks that failed or were removed; nothing was stored, \
         so store it again",
        excerpt(key)
    );
    Failure::new(Reason::Corrupt, message)
}

pub(super) fn no_such_upload(blob: BlobId) -> Failure {
    Failure::new(
        Reason::NoSuchUpload,
        format!("upload {blob} has ended, or was left idle for too long; start it again"),
    )
}
