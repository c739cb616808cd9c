//! Plans a cluster before it is bought. `docs/reference/planning.md` is the manual.
//!
//! Everything here is plain synchronous code. Its items are internal to Capstan; scripts use `capstan plan --json`.

pub mod drive;
mod error;
pub mod plot;
mod prices;
pub mod purchase;
pub mod regions;
mod search;
pub mod simulate;
pub mod striping;
pub mod zones;

pub use self::{drive::Drive, error::PlanError, prices::Prices};

/// The megabyte in which memory is priced and reported: 8 Mb, as in the papers.
pub const MEGABYTE: f64 = 1e6;
/// The most streams that a plan may ask for.
pub const MAX_STREAMS: u32 = 1_000_000;
