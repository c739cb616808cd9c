//! Whole-cluster tests that need root, tools, 12 GiB of disk or minutes: see docs/design/testing.md.

#[path = "../harness/mod.rs"]
mod harness;

mod ageing;
mod cameras;
mod cluster_name;
mod compose;
mod console;
mod discovery;
mod file_systems;
mod films;
mod history;
mod hls;
mod machines;
mod manual;
mod monitoring;
mod mount;
mod packaging;
mod partitions;
mod playback;
mod power;
mod python;
mod rates;
mod renumbering;
mod rigs;
mod s3;
mod scale;
mod segments;
mod sick_disks;
mod upgrade;
mod viewers;
mod write_links;
