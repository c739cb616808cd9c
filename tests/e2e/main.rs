//! Whole-cluster tests that need ffmpeg, 12 GiB of disk or minutes: `cargo test --test e2e`.

#[path = "../harness/mod.rs"]
mod harness;

mod films;
mod scale;
mod viewers;
