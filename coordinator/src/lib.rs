//! The Capstan coordinator: Raft, catalogue, placement, admission and routing.

mod fleet;
mod holds;
