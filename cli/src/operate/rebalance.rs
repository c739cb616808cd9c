//! `capstan rebalance`.

use anyhow::Result;
use clap::{Args, ValueEnum};

use super::{disk_output, progress};
use crate::{cluster::Locator, output::Format};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Switch {
    /// Stop evening out the disks, through restarts too; repairs and drains go on
    Pause,
    /// Go on again
    Resume,
}

const EXAMPLES: &str = "\
Rebalancing starts by itself. To see what a new node would cost before anything moves:
  capstan rebalance pause
  capstan node ...
  capstan rebalance
  capstan rebalance resume";

/// Show what has yet to move between disks and how long it will take, or pause that
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Rebalance {
    /// Omit it only to look
    #[arg(value_enum)]
    switch: Option<Switch>,
    #[command(flatten)]
    format: Format,
}

impl Rebalance {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let admin = cluster.admin().await?;
        if let Some(switch) = self.switch {
            admin.set_rebalance_paused(switch == Switch::Pause).await?;
        }
        let status = admin.status().await?;
        let maintenance = status.maintenance.unwrap_or_default();
        let mut json = progress::to_json(&maintenance, &status.maintenance_delay);
        json["disks"] = disk_output::to_json(&status.disks, &status.nodes);
        let mut lines =
            if self.switch.is_none() { disk_output::table(&status.disks, &status.nodes) } else { Vec::new() };
        lines.push(progress::to_text(&maintenance, &status.maintenance_delay));
        self.format.print(json, lines)
    }
}
