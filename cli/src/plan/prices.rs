//! The options that price a disk and memory.

use anyhow::Result;
use capstan_planner::{Drive, Prices};
use clap::Args;

use super::values;
use crate::exit::Stop;

#[derive(Args, Clone, Copy)]
pub(super) struct PriceArgs {
    /// The price of a disk [default: the drive's]
    #[arg(long, value_name = "PRICE", value_parser = values::price)]
    disk_cost: Option<f64>,
    /// The price of a megabyte of memory
    #[arg(long, value_name = "PRICE", value_parser = values::price, default_value = "0.004")]
    memory_cost: f64,
}

impl PriceArgs {
    /// Returns the prices, or `None` if neither `--disk-cost` nor the drive gives the price of a disk.
    pub(super) fn known(self, drive: &Drive) -> Option<Prices> {
        Some(Prices { disk: self.disk_cost.or(drive.price)?, megabyte: self.memory_cost })
    }

    pub(super) fn required(self, drive: &Drive) -> Result<Prices> {
        self.known(drive).ok_or_else(|| Stop::usage(format!("{} has no price; give --disk-cost", drive.name)))
    }
}
