//! The commands that run servers until they are told to stop.
//!
//! `coordinator`, `node` and `gateway` each run one role. `up` runs all the roles of one machine, and `dev` runs a
//! whole cluster on loopback. `mount` serves a folder. All of them use `process` for signals, metrics and readiness.

mod console;
mod coordinator;
mod dev;
mod gateway;
mod https;
mod listen;
mod metrics;
mod mount;
mod node;
mod platter;
mod process;
mod readiness;
mod recovery;
mod role_group;
mod startup;
mod up;

pub(crate) use self::{
    console::Console, coordinator::Coordinator, dev::Dev, gateway::Gateway, mount::Mount, node::Node,
    platter::PlatterOptions, process::raise_open_files_limit, up::Up,
};
