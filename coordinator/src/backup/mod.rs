//! Backs up the catalogue onto the nodes, and restores it after the coordinators are lost.
//!
//! A restore or a recovery begins a new *generation* of the catalogue. Nodes remember the latest generation, and so can
//! decide between coordinators that do not hear each other.

mod fetch;
pub(crate) mod greet;
pub(crate) mod history;
pub(crate) mod periodic;
pub(crate) mod restore;
mod secrets;
mod take;

pub(crate) use take::take;
