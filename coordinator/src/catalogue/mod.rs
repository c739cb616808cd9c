//! The replicated catalogue: buckets, objects, the map of which disks hold each block, nodes, disks and credentials.
//!
//! A change takes three steps. On the leader, `requests` (or the file for the subject, such as `keys`) checks a request
//! and turns it into a `command`. Raft replicates the command. Then `apply` carries it out on every coordinator alike.
//! `queries` and `listing` read the result, and `tables` says how it is laid out in the key-value store.
//!
//! An upload writes a *blob*, which is a sequence of blocks. Committing the upload makes a *version* of a key. A
//! version that is replaced or deleted is *retired*: it stays readable until the leader *frees* it. Freeing takes its
//! blocks out of the map and appends its blobs to the *garbage log*, from which each disk learns what to delete.
//! A bucket with versioning first keeps such a version as an *old version*; see `versions`.

mod apply;
pub(crate) mod command;
pub(crate) mod credentials;
pub(crate) mod details;
mod errors;
pub(crate) mod events;
mod format;
#[cfg(test)]
mod fuzz;
pub(crate) mod groups;
pub(crate) mod indexes;
pub(crate) mod keys;
mod layout;
pub(crate) mod lifecycle;
pub(crate) mod links;
pub(crate) mod listing;
pub(crate) mod multipart;
pub(crate) mod names;
pub(crate) mod page;
pub(crate) mod properties;
pub(crate) mod queries;
pub(crate) mod recordings;
pub(crate) mod records;
pub(crate) mod renames;
pub(crate) mod requests;
pub(crate) mod rotation;
pub(crate) mod survey;
mod tables;
#[cfg(test)]
pub(crate) mod tests;
pub(crate) mod versions;

pub(crate) use apply::{COMMAND_BLOCKS, LOCK_CLOCK_INTERVAL, Renewal, adopt_secret, apply};
pub(crate) use errors::{no_such_disk, no_such_object, upload_lost};
pub(crate) use tables::{is_in_summary, is_past_keys};
