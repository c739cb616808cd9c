//! Keeps every block's copies where they belong: it repairs, drains, restripes and rebalances.
//!
//! [`Maintenance`] makes the decisions, with no I/O and no clock of its own. Its driver shows it the disks, lets it
//! read the catalogue, carries out the operations that it returns, and reports the outcome of each. Everything that
//! must outlast a leader is in the catalogue.
//!
//! 1. `inventory` follows which disks work, and `space` how full each is and should be.
//! 2. `audit` compares the disks' indexes with the map, and records the differences in `mismatches`.
//! 3. `count` walks the map, and asks `health` what each block needs.
//! 4. `choose` plans a job for each block in need. When there are none, `balance` plans moves. Both keep to the
//!    title's `copysets`.
//! 5. `jobs` has the copy made. Only then does `committer` change the map.
//! 6. `resolve` drops the old copy, after a grace period in which readers learn of the change.
//!
//! For parity, `group` adds the rest of a block's group to its health, `crowding` spreads a group over the disks, and
//! `convert` plans the jobs that form and dissolve groups, which `regroup` commits together.
//!
//! `engine` runs those steps on the shared `state`, and `report` says how far they have got.

mod audit;
mod balance;
mod choose;
mod committer;
mod convert;
mod copysets;
mod count;
mod crowding;
mod delay;
mod engine;
mod failures;
mod group;
mod health;
mod index_merge;
mod inventory;
mod jobs;
mod map;
mod mismatches;
mod operations;
mod progress;
mod regroup;
mod report;
mod resolve;
mod restripe;
mod sources;
mod space;
mod state;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use engine::Maintenance;
pub(crate) use operations::{Action, Done, Operation};
pub(crate) use progress::Progress;
