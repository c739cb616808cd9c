//! Small files that must survive a power cut, and the paths that users give for them.
//!
//! This crate is internal to Capstan; programs use `capstan-client`.

pub mod durable;
mod error;
#[cfg(test)]
mod fuzz;
pub mod paths;
pub mod state_file;
