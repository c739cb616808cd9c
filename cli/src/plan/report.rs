//! What the reports of `capstan plan` and `capstan simulate` share: the output options, the progress bar, the
//! conversion of errors and the formatting of figures.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};
use capstan_planner::{
    PlanError,
    plot::{self, Chart},
    simulate::Progress,
};
use clap::Args;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::{exit::Stop, output::Format};

const PROGRESS_STEPS: u64 = 1 << 40;

#[derive(Args, Clone)]
pub(crate) struct Output {
    /// Also draw the trade-off curves in this file
    #[arg(long, value_name = "FILE.svg", display_order = 98)]
    plot: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) format: Format,
}

impl Output {
    /// Works out the charts and writes them, if a plot was asked for.
    pub(crate) fn draw(&self, charts: impl FnOnce() -> Result<Vec<Chart>>) -> Result<()> {
        let Some(path) = &self.plot else { return Ok(()) };
        fs::write(path, plot::svg(&charts()?)).with_context(|| format!("cannot write the plot {path:?}"))
    }
}

/// Gives an invalid question the exit code of bad usage. A valid question that has no answer stays an ordinary failure.
pub(crate) fn explain(error: PlanError) -> anyhow::Error {
    match error {
        PlanError::Impossible { .. } => error.into(),
        _ => Stop::usage(error.to_string()),
    }
}

/// Runs `work` under a progress bar on stderr, which is drawn only on a terminal and vanishes afterwards.
pub(crate) fn with_progress<T>(work: impl FnOnce(Progress) -> Result<T, PlanError>) -> Result<T> {
    let style = ProgressStyle::with_template("{wide_bar} {percent}%, {eta} left").expect("the template is well formed");
    let bar = ProgressBar::new(PROGRESS_STEPS).with_style(style).with_finish(ProgressFinish::AndClear);
    work(&|fraction| bar.inc((fraction * PROGRESS_STEPS as f64) as u64)).map_err(explain)
}

/// Formats a number to four significant digits, or with all of its whole digits if there are more.
pub(crate) fn figure(value: f64) -> String {
    let decimals = (3.0 - value.abs().log10().floor()).clamp(0.0, 9.0) as usize;
    let text = format!("{value:.decimals$}");
    if decimals > 0 { text.trim_end_matches('0').trim_end_matches('.').to_owned() } else { text }
}

/// Formats a size in decimal units, as drives are sold and as the papers count.
pub(crate) fn size(bytes: f64) -> String {
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB")];
    let (scale, unit) = units.into_iter().find(|(scale, _)| bytes >= *scale).unwrap_or((1.0, "B"));
    format!("{} {unit}", figure(bytes / scale))
}

pub(crate) fn speed(bytes_per_second: f64) -> String {
    size(bytes_per_second) + "/s"
}

pub(crate) fn time(seconds: f64) -> String {
    if seconds < 1.0 { format!("{} ms", figure(seconds * 1e3)) } else { format!("{} s", figure(seconds)) }
}

pub(crate) fn percent(fraction: f64) -> String {
    format!("{:.1}%", fraction * 100.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_four_digits() {
        let figures = [0.0, 0.012346, 7.4232, 100.0, 1000.0, 220_911.4].map(figure);
        assert_eq!(figures, ["0", "0.01235", "7.423", "100", "1000", "220911"]);
        assert_eq!([size(2.08e9), time(0.024722), speed(512.0)], ["2.08 GB", "24.72 ms", "512 B/s"]);
    }
}
