//! The replicated catalogue: buckets, objects, the placement map, nodes and disks.
//!
//! `requests` makes commands, `apply` carries them out on every coordinator alike, and `queries` reads the result.

mod apply;
pub(crate) mod command;
pub(crate) mod credentials;
pub(crate) mod details;
#[cfg(test)]
mod fuzz;
pub(crate) mod keys;
mod layout;
pub(crate) mod links;
pub(crate) mod listing;
pub(crate) mod multipart;
pub(crate) mod names;
pub(crate) mod page;
pub(crate) mod queries;
pub(crate) mod records;
pub(crate) mod requests;
pub(crate) mod rotation;
mod tables;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use apply::{COMMAND_BLOCKS, Renewal, adopt_secret, apply};
use capstan_proto::{failure::Failure, ids::BlobId, names::excerpt, v1::Reason};
pub(crate) use tables::{is_in_outline, is_past_keys};

fn no_such_bucket(name: &str) -> Failure {
    let message = format!("there is no bucket {}; make it with `capstan bucket create`", excerpt(name));
    Failure::new(Reason::NoSuchBucket, message)
}

pub(crate) fn no_such_object(bucket: &str, key: &str) -> Failure {
    Failure::new(Reason::NoSuchObject, format!("there is no object {} in the bucket {bucket:?}", excerpt(key)))
}

pub(crate) fn no_such_disk(disk_id: u32) -> Failure {
    Failure::invalid(format!("the cluster has no disk {disk_id}; see `capstan disk ls`"))
}

/// Why an upload can never become an object.
pub(crate) fn upload_lost(key: &str) -> Failure {
    let message = format!(
        "the upload of {} has lost every copy of a block, with disks that failed or were removed; nothing was stored, \
         so store it again",
        excerpt(key)
    );
    Failure::new(Reason::Corrupt, message)
}

fn no_such_upload(blob: BlobId) -> Failure {
    Failure::new(
        Reason::NoSuchUpload,
        format!("upload {blob} has ended, or was left idle for too long; start it again"),
    )
}
