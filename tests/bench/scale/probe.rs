//! A viewer's calls to the leader, made over and over to see how long the slowest takes.

use std::{
    sync::{Arc, Mutex},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use capstan_proto::{
    ids::random_id,
    limits::DEFAULT_BLOCK_BYTES,
    v1::{catalogue_client::CatalogueClient, playback_client::PlaybackClient, *},
};
use capstan_rpc::{cluster_file::ClusterFile, leader::Coordinators};
use tokio::{sync::oneshot, time::sleep};

use crate::{
    library::{BUCKET, Library, OBJECT_BLOCKS},
    show,
};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(120);
const ROUTE_PAUSE: Duration = Duration::from_millis(2);
const LOOK_UP_PAUSE: Duration = Duration::from_millis(10);

/// An object's version, and the disks of its first block.
async fn look_up(leader: &Coordinators, key: &str) -> Result<(u64, Vec<u32>)> {
    let request = &StatObjectRequest { bucket: BUCKET.to_owned(), key: key.to_owned() };
    let stat = |channel| async { CatalogueClient::new(channel).stat_object(request.clone()).await };
    let version_id = leader.call(TIMEOUT, stat).await?.object.with_context(|| format!("{key} is lost"))?.version_id;
    let request = &GetMapRequest { version_id, ..Default::default() };
    let get_map = |channel| async { CatalogueClient::new(channel).get_map(request.clone()).await };
    let mut blocks: Vec<_> = leader.call(TIMEOUT, get_map).await?.runs.into_iter().flat_map(|run| run.blocks).collect();
    ensure!(blocks.len() as u64 == OBJECT_BLOCKS, "{key} has {} blocks", blocks.len());
    Ok((version_id, blocks.swap_remove(0).disk_ids))
}

/// Returns whether every copy is up.
async fn route(leader: &Coordinators, disk_ids: &[u32]) -> Result<bool> {
    let read = ReadChoice { disk_ids: disk_ids.to_vec(), length: DEFAULT_BLOCK_BYTES, ..Default::default() };
    let request = &RouteRequest { reads: vec![read], ..Default::default() };
    let route = |channel| async { PlaybackClient::new(channel).route(request.clone()).await };
    Ok(leader.call(TIMEOUT, route).await?.routes.iter().map(|route| route.usable as usize).eq([disk_ids.len()]))
}

/// Does all that a viewer needs of the leader before it can play an object, and says when that was done.
pub(crate) async fn begin_to_play(cluster: &ClusterFile, key: &str) -> Result<Instant> {
    let (leader, deadline) = (&Coordinators::new(cluster)?, Instant::now() + TIMEOUT);
    let (version_id, disk_ids) = look_up(leader, key).await?;
    let session = Session { id: random_id(), sequence: 1, outlet: None };
    let lease = Lease { id: random_id(), version_id, bits_per_second: 8_000_000, ..Default::default() };
    let request = &AdmitRequest { session: Some(session.clone()), lease: Some(lease), wait_in_line: false };
    leader.call(TIMEOUT, |channel| async { PlaybackClient::new(channel).admit(request.clone()).await }).await?;
    while !route(leader, &disk_ids).await? {
        ensure!(Instant::now() < deadline, "the leader takes disks {disk_ids:?} for down");
        sleep(ROUTE_PAUSE).await;
    }
    let playing_at = Instant::now();
    let request =
        &RenewRequest { session: Some(Session { sequence: 2, ..session }), closing: true, ..Default::default() };
    leader.call(TIMEOUT, |channel| async { PlaybackClient::new(channel).renew(request.clone()).await }).await?;
    Ok(playing_at)
}

type Times = Arc<Mutex<Vec<Duration>>>;

/// It has a thread to itself, so that it does not wait for the stand-ins, and stops when it is dropped.
pub(crate) struct Probe {
    routes: Times,
    look_ups: Times,
    thread: thread::JoinHandle<Result<()>>,
    _running: oneshot::Sender<()>,
}

impl Probe {
    pub(crate) fn start(cluster: &ClusterFile, library: Library) -> Self {
        let ((running, stopped), routes, look_ups) = (oneshot::channel(), Times::default(), Times::default());
        let (cluster, times) = (cluster.clone(), (routes.clone(), look_ups.clone()));
        let probe = async move {
            let leader = &Coordinators::new(&cluster)?;
            let any_key = || Library::key(rand::random_range(0..library.objects));
            let any_holders = || library.holders(rand::random_range(0..library.blocks()));
            tokio::select! {
                failed = repeat(&times.0, ROUTE_PAUSE, || async { route(leader, &any_holders()).await }) => failed,
                failed = repeat(&times.1, LOOK_UP_PAUSE, || async { look_up(leader, &any_key()).await }) => failed,
                _ = stopped => Ok(()),
            }
        };
        let thread =
            thread::spawn(|| tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(probe));
        Self { routes, look_ups, thread, _running: running }
    }

    /// Shows the times since the last report.
    pub(crate) fn report(self) -> Result<Self> {
        if self.thread.is_finished() {
            self.thread.join().expect("the probe does not panic")?;
            unreachable!("only a failure ends a probe that is held");
        }
        for (what, times) in
            [("  routing a read", &self.routes), ("  looking up an object and its map", &self.look_ups)]
        {
            let mut times = std::mem::take(&mut *times.lock().expect("no holder panics"));
            times.sort();
            let last = times.len().checked_sub(1).context("the leader answered no call")?;
            let [median, high, worst] = [last / 2, last * 99 / 100, last].map(|at| times[at].as_secs_f64() * 1e3);
            show(what, format_args!("median {median:.1} ms, 99% {high:.1} ms, worst {worst:.1} ms of {}", times.len()));
        }
        Ok(self)
    }
}

async fn repeat<T, F: Future<Output = Result<T>>>(times: &Times, pause: Duration, call: impl Fn() -> F) -> Result<()> {
    loop {
        let began = Instant::now();
        call().await?;
        times.lock().expect("no holder panics").push(began.elapsed());
        sleep(pause).await;
    }
}
