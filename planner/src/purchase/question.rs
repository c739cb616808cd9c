//! The input of a purchase plan: what the cluster must do, and what it may be built from.

use capstan_coordinator::model::Shape;
use capstan_proto::{
    limits::{DEFAULT_BLOCK_BYTES, KIB, MAX_COPIES, MAX_MEMBERS, MIB},
    units::BitRate,
};

use super::Cameras;
use super::hardware::Workstation;
use crate::{Drive, PlanError};

/// The most failures that still leave a majority of the coordinators.
pub const MAX_FAILURES: u32 = (MAX_MEMBERS as u32 - 1) / 2;
const WIDTHS: [u32; 5] = [2, 4, 8, 16, 1];
/// The default block size, followed by sizes further and further from it.
const BLOCK_SIZES: [u32; 8] = [DEFAULT_BLOCK_BYTES, 8 * MIB, 2 * MIB, 16 * MIB, MIB, 32 * MIB, 512 * KIB, 256 * KIB];

/// Everything that is asked for except the number of viewers, and the parts that are on sale.
#[derive(Clone, Debug)]
pub struct Question {
    /// The bit rate of each viewer.
    pub rate: BitRate,
    /// The longest that a start may take.
    pub startup_seconds: f64,
    /// The size of one copy of all titles. If it is unknown, the disks are taken to be [`MOST_FULL`](super::MOST_FULL).
    pub library_bytes: Option<f64>,
    /// What is recorded beside the viewers.
    pub cameras: Option<Cameras>,
    /// The number of machines that may be lost at once.
    pub failures: u32,
    /// The drives to choose from.
    pub drives: Vec<Drive>,
    /// The machine that everything runs on.
    pub workstation: Workstation,
    /// The layouts and block sizes to choose from.
    pub choices: Choices,
}

impl Question {
    /// The size of one copy of the library and the cameras' footage, if either is known.
    pub fn stored_bytes(&self) -> Option<f64> {
        self.library_bytes.into_iter().chain(self.cameras.map(|cameras| cameras.footage_bytes())).reduce(|a, b| a + b)
    }

    pub(super) fn check(&self) -> Result<(), PlanError> {
        PlanError::ensure(self.rate.bits_per_second() > 0, "the bit rate must be more than zero")?;
        PlanError::check_positive("the start-up time", self.startup_seconds)?;
        PlanError::check_positive("the library's size", self.library_bytes.unwrap_or(1.0))?;
        let complaint =
            format!("a cluster has at most {MAX_MEMBERS} coordinators, so it outlives at most {MAX_FAILURES} failures");
        PlanError::ensure(self.failures <= MAX_FAILURES, complaint)?;
        let least = self.failures + 1;
        let complaint = format!("the copies must be from {least}, one more than the failures, to {MAX_COPIES}");
        PlanError::ensure((least..=MAX_COPIES).contains(&self.choices.copies.unwrap_or(least)), complaint)?;
        for drive in &self.drives {
            drive.price.map_or(Ok(()), |price| PlanError::check_price("the cost of a disk", price))?;
        }
        self.cameras.as_ref().map_or(Ok(()), Cameras::check)?;
        self.workstation.check()
    }
}

/// What a search may choose from, each in order of preference.
#[derive(Clone, Debug)]
pub struct Choices {
    /// The layouts.
    pub shapes: Vec<Shape>,
    /// The sizes of a block, or of a whole stripe.
    pub block_sizes: Vec<u32>,
    /// The copies of each block, or `None` for the fewest that survive the failures.
    pub copies: Option<u32>,
}

impl Default for Choices {
    fn default() -> Self {
        let unstriped = [Shape::RANDOM, Shape::chunked(0, 0)];
        let shapes = unstriped.into_iter().chain(WIDTHS.map(Shape::striped)).collect();
        Self { shapes, block_sizes: BLOCK_SIZES.to_vec(), copies: None }
    }
}
