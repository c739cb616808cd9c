//! `capstan simulate`.

mod bubble_up;
mod cluster;
mod compare;
mod random;
mod scenario;

use anyhow::{Context, Result};
use capstan_planner::{PlanError, simulate::Progress};
use capstan_proto::names::excerpt;
use clap::{Args, Subcommand};

use crate::{
    cluster::Locator,
    plan::{explain, report},
};

const PROGRESS_STEPS: u64 = 1 << 40;

/// Try a layout, a scheduler or a failure in virtual time
#[derive(Args)]
pub(crate) struct SimulateArgs {
    #[command(subcommand)]
    simulation: Simulation,
}

#[derive(Subcommand)]
enum Simulation {
    Cluster(Box<cluster::Cluster>),
    Random(random::Random),
    Compare(compare::Compare),
    BubbleUp(bubble_up::BubbleUp),
}

pub(crate) async fn run(args: SimulateArgs, cluster: &Locator) -> Result<()> {
    match args.simulation {
        Simulation::Cluster(simulation) => simulation.run(cluster).await,
        Simulation::Random(simulation) => simulation.run(),
        Simulation::Compare(simulation) => simulation.run(cluster).await,
        Simulation::BubbleUp(simulation) => simulation.run(),
    }
}

fn with_progress<T>(work: impl FnOnce(Progress) -> Result<T, PlanError>) -> Result<T> {
    let bar = report::progress(PROGRESS_STEPS);
    work(&|fraction| bar.inc((fraction * PROGRESS_STEPS as f64) as u64)).map_err(explain)
}

/// `0.25` or `25%`.
fn fraction(text: &str) -> Result<f64> {
    let (number, scale) = text.trim().strip_suffix('%').map_or((text.trim(), 1.0), |number| (number, 100.0));
    let fraction = number.parse().ok().map(|number: f64| number / scale).filter(|it| (0.0..=1.0).contains(it));
    fraction.with_context(|| format!("{} is not a fraction from 0 to 1, such as 0.25 or 25%", excerpt(text)))
}

/// `20000000` or `2e7`.
fn requests(text: &str) -> Result<u64> {
    let count = text.trim().parse().ok().filter(|count: &f64| *count >= 1.0 && count.fract() == 0.0);
    let count = count.with_context(|| format!("{} is not a whole number above zero, such as 2e7", excerpt(text)))?;
    Ok(count as u64)
}
