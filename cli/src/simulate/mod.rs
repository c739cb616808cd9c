//! `capstan simulate` and its subcommands. The simulations are in `capstan_planner::simulate`: these modules turn
//! options into their input, and their outcomes into text and JSON.

mod bubble_up;
mod cluster;
mod compare;
mod random;
mod scenario;

use anyhow::Result;
use clap::{Args, Subcommand};

use crate::cluster::Locator;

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
