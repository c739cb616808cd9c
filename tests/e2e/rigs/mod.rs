//! Hardware that a test can break. All of it needs root.

mod mount;
mod network;
mod spindle;

pub(crate) use self::{
    mount::Mount,
    network::{Block, Network},
    spindle::{Spindle, sandbox_for_spindles},
};

fn require_root() {
    assert!(rustix::process::geteuid().is_root(), "this test needs root; see docs/design/testing.md");
}
