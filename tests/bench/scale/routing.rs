//! How many reads a coordinator routes on one core, while the nodes' reports come in.

use std::{
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use capstan_proto::{
    limits::DEFAULT_BLOCK_BYTES,
    v1::{Priority, ReadChoice, RouteRequest, playback_client::PlaybackClient},
};
use capstan_rpc::{
    cluster_file::{self, ClusterFile},
    leader::Coordinators,
};
use futures::future::try_join_all;

use crate::{Options, Size, library::Library, probe::TIMEOUT, server::Server, show, stand_ins::StandIns};

const DISKS: u64 = 1000;
/// Each has a connection and one call at a time, as a gateway does.
const GATEWAYS: usize = 16;
const TIME: Duration = Duration::from_secs(3);

pub(crate) async fn run(options: &Options, size: Size, scratch: &Path) -> Result<()> {
    let library = Library { objects: 0, disks: size.of(DISKS) };
    println!("Routing among {} disks, on one core", library.disks);
    let (dir, mut command) = (scratch.join("coordinator"), Command::new("taskset"));
    command.args(["--cpu-list", "0"]).arg(&options.capstan);
    command.args(["coordinator", "--init", "--listen", "127.0.0.1:0", "--dir"]).arg(&dir);
    let server = Server::start(&mut command, &dir.with_extension("log"))?;
    let cluster = ClusterFile::load(&dir.join(cluster_file::FILE_NAME))?;
    let _nodes = StandIns::start(&cluster, library, 0).await?;

    let (began, used) = (Instant::now(), server.processor_time()?);
    tokio::time::sleep(TIME).await;
    let share = (server.processor_time()? - used).div_duration_f64(began.elapsed());
    show("reports and maintenance alone", format_args!("{:.1}% of the core", share * 100.0));
    let matched = Some(Priority { due_ms: 2000, first: false });
    for (reads, priority) in [(1, None), (4, None), (16, None), (256, None), (256, matched)] {
        let (began, used) = (Instant::now(), server.processor_time()?);
        let gateways = (0..GATEWAYS).map(|_| keep_routing(&cluster, library, reads, priority, began + TIME));
        let routed: usize = try_join_all(gateways).await?.into_iter().sum();
        let share = (server.processor_time()? - used).div_duration_f64(began.elapsed()) * 100.0;
        let rate = routed as f64 / began.elapsed().as_secs_f64();
        let what = format!("calls of {reads}{}", if priority.is_some() { ", matched" } else { "" });
        show(&what, format_args!("{rate:.0} reads a second, with {share:.0}% of the core"));
    }
    server.stop()
}

/// Counts the reads that were given both their copies, as up.
async fn keep_routing(
    cluster: &ClusterFile,
    library: Library,
    reads: usize,
    priority: Option<Priority>,
    end: Instant,
) -> Result<usize> {
    let (leader, mut routed) = (Coordinators::new(cluster)?, 0);
    let read = |_| {
        let disk_ids = library.holders(rand::random::<u32>().into());
        ReadChoice { disk_ids, length: DEFAULT_BLOCK_BYTES, bulk: false, priority }
    };
    while Instant::now() < end {
        let route = |channel| {
            let request = RouteRequest { reads: (0..reads).map(read).collect(), ..Default::default() };
            async { PlaybackClient::new(channel).route(request).await }
        };
        let routes = leader.call(TIMEOUT, route).await?.routes;
        ensure!(routes.len() == reads, "{reads} reads got {} routes", routes.len());
        routed += routes.iter().filter(|route| route.usable == 2).count();
    }
    Ok(routed)
}
