//! The commands that serve until they are told to stop.

mod console;
mod coordinator;
mod dev;
mod gateway;
mod https;
mod listen;
mod metrics;
mod node;
mod platter;
mod process;
mod readiness;
mod recovery;
mod tier;
mod up;

pub(crate) use self::{
    console::Console, coordinator::Coordinator, dev::Dev, gateway::Gateway, node::Node, platter::PlatterOptions,
    process::raise_open_files_limit, up::Up,
};
