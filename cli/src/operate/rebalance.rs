//! `capstan rebalance`.

use anyhow::Result;
use capstan_proto::v1::PauseRebalanceRequest;
use clap::{Args, ValueEnum};

use super::{disk, progress};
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
        let operator = cluster.operator()?;
        if let Some(switch) = self.switch {
            let request = PauseRebalanceRequest { paused: switch == Switch::Pause };
            operator.maintain(|mut rpc| async move { rpc.pause_rebalance(request).await }).await?;
        }
        let status = operator.status(None).await?;
        let maintenance = status.maintenance.unwrap_or_default();
        let mut json = progress::to_json(&maintenance, &status.maintenance_delay);
        json["disks"] = disk::to_json(&status.disks, &status.nodes);
        let mut lines = if self.switch.is_none() { disk::table(&status.disks, &status.nodes) } else { Vec::new() };
        lines.push(progress::to_text(&maintenance, &status.maintenance_delay));
        self.format.print(json, lines)
    }
}
