//! `capstan plan` and its subcommands. The planning itself is in `capstan_planner`: these modules turn options into its
//! questions, and its answers into text and JSON.

pub(crate) mod drives;
mod prices;
mod purchase;
mod regions;
pub(crate) mod report;
mod striping;
pub(crate) mod values;
mod zones;

use anyhow::Result;
use clap::{Args, Subcommand};

use crate::cluster::Locator;

/// Plan a cluster before buying it
#[derive(Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true, arg_required_else_help = true)]
pub(crate) struct PlanArgs {
    #[command(subcommand)]
    planner: Option<Planner>,
    #[command(flatten)]
    purchase: purchase::PurchaseArgs,
}

#[derive(Subcommand)]
enum Planner {
    Striping(striping::Striping),
    Zones(zones::Zones),
    Regions(regions::Regions),
    Drives(drives::Drives),
}

pub(crate) async fn run(args: PlanArgs, cluster: &Locator) -> Result<()> {
    match args.planner {
        Some(Planner::Striping(striping)) => striping.run(cluster).await,
        Some(Planner::Zones(zones)) => zones.run(cluster).await,
        Some(Planner::Regions(regions)) => regions.run(cluster).await,
        Some(Planner::Drives(drives)) => drives.run(cluster).await,
        None => purchase::run(args.purchase, cluster).await,
    }
}
