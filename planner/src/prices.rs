//! The papers' cost of a server: its disks and its memory.

use crate::{MEGABYTE, PlanError};

/// The prices of a server's parts, in any one currency.
#[derive(Clone, Copy, Debug)]
pub struct Prices {
    /// The price of one disk.
    pub disk: f64,
    /// The price of a megabyte of memory.
    pub megabyte: f64,
}

impl Prices {
    /// The cost of a server with these disks and this memory.
    pub fn of(&self, disks: u32, memory_bytes: f64) -> f64 {
        self.disk * f64::from(disks) + self.megabyte * memory_bytes / MEGABYTE
    }

    pub(crate) fn check(&self) -> Result<(), PlanError> {
        PlanError::check_price("the cost of a disk", self.disk)?;
        PlanError::check_price("the cost of memory", self.megabyte)
    }
}
