//! Layouts: the patterns in which an object's blocks can lie on the disks.
//!
//! Each layout is one module that implements [`Layout`]: `random`, `striped`, `chunked` and `parity`. Placement,
//! maintenance, admission and the planner hold a [`Shape`], which dereferences to that trait, and ask it questions. Only
//! `shape` knows which layouts exist. To add one, give it a message in `layout.proto` and a module here, and list it there.
//!
//! Clients do not look at layouts when they read. A layout's answer to [`Layout::read_plan`] reaches them in the lease.

mod chunked;
mod copies;
mod interface;
mod parity;
mod random;
mod shape;
mod striped;

pub(crate) use copies::default_copies;
pub use interface::{DeviceShare, Layout, Positions, ReadPlan, StreamNeeds, Stripes};
pub use shape::Shape;
pub(crate) use shape::{Arrangement, Policy};
pub(crate) use striped::stripe_period;
