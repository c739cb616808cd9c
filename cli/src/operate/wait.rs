//! `capstan wait`.

use std::time::Duration;

use anyhow::{Result, bail};
use capstan_client::{
    Error,
    admin::reports::{DiskRole, DiskState},
};
use capstan_proto::units::parse_duration;
use clap::Args;
use tokio::time::{Instant, timeout};

use super::{
    disk_output,
    progress::{self, Meter},
};
use crate::{cluster::Locator, output::Format};

/// How long to keep asking for the final status. The cluster has just answered, so it may only be restarting.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(60);

/// Wait until every block has its copies, the disks are in balance and drains have finished
#[derive(Args)]
#[command(
    after_help = "It fails, and says why, if that cannot happen without your help.\n\nExample:\n  capstan wait --timeout 2h"
)]
pub(crate) struct Wait {
    /// Give up after this long; the work goes on [default: never]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

impl Wait {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let (admin, mut meter) = (cluster.admin().await?, Meter::new());
        let (limit, mut left) = (self.timeout.unwrap_or(Duration::MAX), "the leader has not answered".to_owned());
        let waiting = admin.wait(|latest| {
            meter.show(latest);
            left = progress::to_text(&latest.status.unwrap_or_default(), &latest.delay);
        });
        let Ok(outcome) = timeout(limit, waiting).await else {
            bail!("maintenance has not finished after {}: {left}", humantime::format_duration(limit));
        };
        drop(meter);
        let (maintenance, settled_at) = (outcome?, Instant::now());
        let status = loop {
            match admin.status().await {
                Err(Error::Unavailable(_)) if settled_at.elapsed() < OUTAGE_TIMEOUT => {}
                outcome => break outcome?,
            }
        };
        let drained = status.disks.iter().filter(|disk| disk.role() == DiskRole::Drained);
        let done = "every block has its copies, and the disks are in balance".to_owned();
        // Broken disks do not hold up maintenance once their copies are replaced, but the operator should hear of them.
        let broken = status.disks.iter().filter(|disk| disk.role() == DiskRole::Active);
        let broken = broken.filter_map(|disk| disk.report.as_ref());
        let broken = broken.filter(|report| matches!(report.state(), DiskState::Down | DiskState::Failed));
        let broken = broken.map(|report| format!("disk {} does not work; see `capstan status`", report.disk_id));
        let lines = [done]
            .into_iter()
            .chain(broken)
            .chain(drained.map(|disk| disk_output::safe_to_unplug(disk, &status.nodes)));
        self.format.print(progress::to_json(&maintenance, ""), lines)
    }
}
