//! The disk cost model, the disk schedulers and the platter schemes.

mod arm;
mod arrivals;
pub mod cost;
pub mod disk;
#[cfg(test)]
mod fuzz;
pub mod live;
mod outlook;
pub mod platter;
mod policy;
mod request;
mod scheduler;
mod spare;
#[doc(hidden)]
pub mod test_disk;
#[cfg(test)]
mod tests;

pub use cost::CostModel;
pub use disk::DiskModel;
pub use request::{Class, Next, Request};
pub use scheduler::Scheduler;
