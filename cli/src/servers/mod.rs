//! The commands that serve until they are told to stop.

mod console;
mod coordinator;
mod dev;
mod gateway;
mod listen;
mod metrics;
mod node;
mod platter;
mod process;

pub(crate) use self::{
    console::Console, coordinator::Coordinator, dev::Dev, gateway::Gateway, node::Node, platter::PlatterOptions,
};
