//! Asks the drives under a node's disks about their health, through `smartctl`.
//!
//! A query cannot be queued beside reads, and may hold a hard disk up for most of a second. So drives are asked seldom,
//! never while their viewers are short of slack, and never woken. Nothing here takes a disk out of service: that is
//! left to the operator, and to the queue if the drive really fails.

#[cfg(test)]
mod fuzz;
mod reading;

use std::{
    collections::{BTreeSet, HashMap},
    io::{self, ErrorKind},
    path::Path,
    process::Stdio,
    sync::Arc,
    time::Duration,
};

use capstan_proto::v1::{DriveCondition, DriveHealth};
use futures::{StreamExt, stream};
use tokio::{
    io::AsyncReadExt,
    process::Command,
    sync::{mpsc, oneshot},
    time::{Instant, timeout},
};

use crate::{disk::Disk, disk_set::DiskSet};

const POLL_INTERVAL: Duration = Duration::from_secs(30 * 60);
/// A checkup has the drives asked again, unless their answers are this fresh.
const FRESH_FOR: Duration = Duration::from_secs(2);
/// A checkup waits this long for new answers, before it makes do with the earlier ones.
const REFRESH_TIMEOUT: Duration = Duration::from_millis(1500);
/// New disks, and those that were too busy to ask, are looked for this often.
const TICK: Duration = Duration::from_secs(1);
const QUERY_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_QUERIES: usize = 4;
const MAX_OUTPUT_BYTES: u64 = 256 << 10;
/// A drive is asked only if every stream's read has lately had this long to spare.
const LEAST_SLACK_MS: i32 = 1000;

/// A handle with which a checkup has the drives asked now.
pub(crate) struct Refresher(mpsc::Sender<oneshot::Sender<()>>);

impl Refresher {
    pub(crate) async fn refresh(&self) {
        let (done, is_done) = oneshot::channel();
        if self.0.try_send(done).is_ok() {
            let _ = timeout(REFRESH_TIMEOUT, is_done).await;
        }
    }
}

/// Returns a future that keeps each disk's `drive_health` current. With no `program` the future ends at once.
pub(crate) fn monitor(program: Option<&Path>, disks: DiskSet) -> (Refresher, impl Future<Output = ()> + use<>) {
    let ((sender, mut requests), program) = (mpsc::channel(4), program.map(Path::to_owned));
    let refresher = Refresher(sender.clone());
    let work = async move {
        // Holding a sender keeps the channel open, so that the wait below never ends early.
        let _sender = sender;
        let Some(program) = program else { return };
        let (mut answers, mut request) = (Answers::new(), None::<oneshot::Sender<()>>);
        loop {
            poll(&program, &disks, if request.is_some() { FRESH_FOR } else { POLL_INTERVAL }, &mut answers).await;
            drop(request);
            request = timeout(TICK, requests.recv()).await.ok().flatten();
        }
    };
    (refresher, work)
}

/// Each drive's last answer and the time at which it was asked, by the drive's name.
type Answers = HashMap<String, (Instant, DriveHealth)>;

fn drives_of(disk: &Disk) -> impl Iterator<Item = String> {
    disk.io.queue.device().backing.drives.iter().map(|drive| drive.name.clone())
}

/// Names the drives under the chosen disks. The disks are not kept, since they may be closed meanwhile.
fn drives_under(disks: &DiskSet, is_chosen: impl Fn(&Arc<Disk>) -> bool) -> BTreeSet<String> {
    let chosen: Vec<_> = disks.entries().into_iter().filter_map(|entry| entry.disk.ok()).filter(is_chosen).collect();
    chosen.iter().flat_map(|disk| drives_of(disk)).collect()
}

fn is_short_of_slack(disk: &Arc<Disk>) -> bool {
    disk.io.queue.report().saturated || disk.io.queue.least_slack_ms().is_some_and(|slack_ms| slack_ms < LEAST_SLACK_MS)
}

async fn poll(program: &Path, disks: &DiskSet, max_age: Duration, answers: &mut Answers) {
    let mut due = drives_under(disks, |_| true);
    // The name of a drive that has been taken out may go to another.
    answers.retain(|name, _| due.contains(name));
    due.retain(|name| answers.get(name).is_none_or(|(asked_at, _)| asked_at.elapsed() >= max_age));
    let ask = |name: String| async move {
        let is_busy = drives_under(disks, is_short_of_slack).contains(&name);
        if is_busy { None } else { Some((query(program, &name).await, name)) }
    };
    let mut queries = stream::iter(due).map(ask).buffer_unordered(MAX_QUERIES);
    while let Some(outcome) = queries.next().await {
        let Some((answer, name)) = outcome else { continue };
        let earlier = answers.remove(&name).map(|(_, health)| health).unwrap_or_default();
        let health = DriveHealth { name: name.clone(), ..reading::update(&earlier, answer) };
        if health.condition() >= DriveCondition::Worn && health.detail != earlier.detail {
            tracing::warn!(drive = name, serial = health.serial, "the drive is in poor health: {}", health.detail);
        }
        answers.insert(name, (Instant::now(), health));
        publish(disks, answers);
    }
    publish(disks, answers);
}

fn publish(disks: &DiskSet, answers: &Answers) {
    for disk in disks.entries().into_iter().filter_map(|entry| entry.disk.ok()) {
        let known = drives_of(&disk).filter_map(|name| Some(answers.get(&name)?.1.clone()));
        *disk.drive_health.lock() = known.collect();
    }
}

/// Asks one drive, and returns `None` if it is asleep.
async fn query(program: &Path, name: &str) -> Option<DriveHealth> {
    let unread = |condition, detail: String| Some(reading::unread(condition, &detail));
    match timeout(QUERY_TIMEOUT, run(program, name)).await {
        Ok(Ok(output)) => reading::parse(&output),
        Ok(Err(error)) if error.kind() == ErrorKind::NotFound => {
            unread(DriveCondition::NoTool, "smartctl is not installed".to_owned())
        }
        Ok(Err(error)) => unread(DriveCondition::Denied, format!("smartctl cannot be run: {error}")),
        Err(_) => unread(DriveCondition::Unknown, format!("smartctl did not answer in {QUERY_TIMEOUT:?}")),
    }
}

/// Runs `smartctl` and returns its output. The exit code is ignored, since what a drive reports also sets it.
async fn run(program: &Path, name: &str) -> io::Result<Vec<u8>> {
    let mut command = Command::new(program);
    // sysfs spells a slash in a device's name as an exclamation mark.
    command.args(["--json", "-n", "standby", "-i", "-H", "-A"]).arg(format!("/dev/{}", name.replace('!', "/")));
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).kill_on_drop(true).spawn()?;
    let mut output = Vec::new();
    child.stdout.take().expect("it is piped").take(MAX_OUTPUT_BYTES).read_to_end(&mut output).await?;
    child.wait().await?;
    Ok(output)
}
