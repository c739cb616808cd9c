//! The replicated catalogue: buckets, objects, the placement map, nodes and disks.
//!
//! `requests` makes commands, `apply` carries them out on every coordinator alike, and `queries` reads the result.

mod apply;
pub(crate) mod command;
pub(crate) mod credentials;
pub(crate) mod details;
mod errors;
mod format;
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
pub(crate) use errors::{no_such_disk, no_such_object, upload_lost};
pub(crate) use tables::{is_in_outline, is_past_keys};
