//! `capstan wait`.

use std::time::Duration;

use anyhow::{Result, bail};
use capstan_proto::{
    failure::Failure,
    units::parse_duration,
    v1::{AwaitCountRequest, AwaitCountResponse, DiskRole, DiskState, Reason},
};
use clap::Args;
use tokio::time::{Instant, sleep, timeout};

use super::{disk, progress};
use crate::{
    cluster::{Locator, Operator},
    exit::Stop,
    output::{self, Format},
};

const POLL: Duration = Duration::from_millis(200);
/// A cluster that has answered before is waited for this long, as it may be restarting.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(60);
/// A delay that lasts this long is worth a line.
const NOTABLE_DELAY: Duration = Duration::from_secs(15);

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
        let (operator, mut latest) = (cluster.operator()?, None);
        let limit = self.timeout.unwrap_or(Duration::MAX);
        let Ok(outcome) = timeout(limit, until(&operator, &mut latest, async || Ok(false))).await else {
            let describe =
                |count: AwaitCountResponse| progress::to_text(&count.status.unwrap_or_default(), &count.delay);
            let left = latest.map_or_else(|| "the leader has not answered".to_owned(), describe);
            bail!("maintenance has not finished after {}: {left}", humantime::format_duration(limit));
        };
        outcome?;
        let settled_at = Instant::now();
        let status = loop {
            match operator.status(None).await {
                Err(error) if is_outage(&error) && settled_at.elapsed() < OUTAGE_TIMEOUT => {}
                outcome => break outcome?,
            }
        };
        let drained = status.disks.iter().filter(|disk| disk.role() == DiskRole::Drained);
        let done = "every block has its copies, and the disks are in balance".to_owned();
        // Their copies have been replaced, or they had none, but the cluster is not whole without them.
        let idle = status.disks.iter().filter(|disk| disk.role() == DiskRole::Active);
        let idle = idle.filter_map(|disk| disk.report.as_ref());
        let idle = idle.filter(|report| matches!(report.state(), DiskState::Down | DiskState::Failed));
        let idle = idle.map(|report| format!("disk {} does not work; see `capstan status`", report.disk_id));
        let lines = [done].into_iter().chain(idle).chain(drained.map(|disk| disk::safe_to_unplug(disk, &status.nodes)));
        self.format.print(progress::to_json(&latest.and_then(|count| count.status).unwrap_or_default(), ""), lines)
    }
}

/// Follows maintenance until it has settled or `is_enough` says so, and fails if it is stuck before that.
pub(super) async fn until(
    operator: &Operator,
    latest: &mut Option<AwaitCountResponse>,
    is_enough: impl AsyncFn() -> Result<bool>,
) -> Result<()> {
    let (bar, mut since, mut heard_at, mut moved_before) = (output::progress(Some(0)), None, None, None);
    let mut delayed_since = None;
    loop {
        let request = AwaitCountRequest { since };
        let round = async {
            let count = operator.maintain(|mut rpc| async move { rpc.await_count(request).await }).await?;
            anyhow::Ok((count.settled || is_enough().await?, count))
        };
        let (is_done, count) = match round.await {
            Ok(found) => found,
            Err(error) if is_outage(&error) && heard_at.is_some_and(|at: Instant| at.elapsed() < OUTAGE_TIMEOUT) => {
                continue;
            }
            Err(error) => return Err(error),
        };
        let status = count.status.unwrap_or_default();
        if latest.replace(count.clone()).is_none_or(|previous| previous.delay != count.delay) {
            delayed_since = (!count.delay.is_empty()).then(Instant::now);
        }
        if is_done {
            return Ok(());
        }
        if !count.obstacle.is_empty() {
            let message = format!("maintenance cannot finish: {}", count.obstacle);
            return Err(if status.lost_blocks > 0 {
                Stop::Damaged(message).into()
            } else {
                anyhow::Error::msg(message)
            });
        }
        if delayed_since.take_if(|since| since.elapsed() >= NOTABLE_DELAY).is_some() {
            bar.suspend(|| output::note(&count.delay));
        }
        let moved_bytes = status.moved_bytes.saturating_sub(*moved_before.get_or_insert(status.moved_bytes));
        bar.set_length(moved_bytes + status.pending_bytes);
        bar.set_position(moved_bytes);
        (since, heard_at) = (count.since, Some(Instant::now()));
        sleep(POLL).await;
    }
}

pub(super) fn is_outage(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Failure { reason: Reason::Unavailable, .. }))
}
