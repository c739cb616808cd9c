//! Finds what to buy for so many viewers, and what given hardware would carry. `docs/reference/buying.md` is the manual.
//!
//! A `design` is a drive, a layout and a block size. `stream` asks the cluster's admission what one viewer of a design
//! needs, and `storage` asks how many viewers some nodes admit. `equipment` adds memory, gateways and coordinators, and
//! prices the whole. `search` finds the cheapest hardware, `nearest` explains why there is none, and `plan` assembles
//! the answer. `growth` starts from a running cluster instead, and `protection` weighs parity against copies.
//! Any `cameras` take their share of the hardware first.

mod cameras;
mod curves;
mod design;
mod equipment;
mod growth;
mod hardware;
mod nearest;
mod plan;
mod planner;
mod protection;
mod question;
mod search;
mod storage;
mod stream;
#[cfg(test)]
mod tests;

pub use capstan_coordinator::model::Shape;

pub use self::{
    cameras::Cameras,
    equipment::Equipment,
    growth::{Addition, Capacity, Growth},
    hardware::{Hardware, Limit, MAX_NODES, MOST_FULL, Workstation},
    plan::Plan,
    planner::Planner,
    question::{Choices, MAX_FAILURES, Question},
};
