//! Backups of the catalogue, and the ways back from the loss of the coordinators.
//!
//! A restore or a recovery begins a new *generation* of the catalogue. Nodes remember the latest, and so decide between
//! coordinators that do not hear each other.

mod fetch;
pub(crate) mod greet;
pub(crate) mod history;
pub(crate) mod periodic;
pub(crate) mod restore;
mod secrets;
mod take;

pub(crate) use take::take;
