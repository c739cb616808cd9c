//! Turns facts into findings, using no network, files or clock. A remedy that has a command in it comes from
//! `Remedy`.

mod cluster;
mod drives;
mod machines;
mod network;
mod report;
#[cfg(test)]
mod tests;

use self::report::Report;
pub use self::report::{Finding, Severity};
use super::facts::Facts;

/// Runs every check, and returns the findings with the most severe first.
pub(super) fn findings(facts: &Facts) -> Vec<Finding> {
    let mut report = Report::default();
    cluster::check(facts, &mut report);
    network::check(facts, &mut report);
    machines::check(facts, &mut report);
    drives::check(facts, &mut report);
    report.0.sort_by_key(|finding| finding.severity);
    report.0
}
