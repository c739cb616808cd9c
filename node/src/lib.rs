//! A Capstan storage node: block store, calibration and one scheduler for each disk.

mod measure;
mod queue;
pub mod scheduler;
