//! Whole-cluster tests that need root, tools, 12 GiB of disk or minutes: see docs/testing.md.

#[path = "../harness/mod.rs"]
mod harness;

mod films;
mod history;
mod partitions;
mod power;
mod rigs;
mod scale;
mod sick_disks;
mod viewers;
