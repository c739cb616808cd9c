//! The leader's view of nodes and disks: what the catalogue has registered, joined with what each last reported.
//!
//! Placement, admission, routing and maintenance all decide from a [`Fleet`], which is plain data. [`SharedFleet`]
//! shares one among the tasks of a term.

mod report;
mod shared;
mod state;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use shared::SharedFleet;
#[cfg(test)]
pub(crate) use state::Registry;
pub(crate) use state::{Disk, Fleet, Node};
