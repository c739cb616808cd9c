//! Runs the mDNS library for one job, and starts it afresh when the network changes or its cache has grown.

use std::{
    thread,
    time::{Duration, Instant},
};

use if_addrs::IfAddr;
use mdns_sd::{IfKind, ServiceDaemon};

use super::is_network_ip;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_secs(5);
const REPLY_TIMEOUT: Duration = Duration::from_secs(1);
/// The mDNS library caches whatever the network says, for as long as the sender asks, so it is restarted past this many
/// records.
const MAX_CACHED_RECORDS: i64 = 4096;

/// Something to announce or to listen for.
pub(super) trait Job: Send + 'static {
    /// Hands the job to a daemon that has just started. `subnets` are this machine's.
    fn begin(&mut self, daemon: &ServiceDaemon, subnets: &[IfAddr]) -> mdns_sd::Result<()>;

    /// Takes in what the daemon has heard. Returns false to ask for a new daemon.
    fn poll(&mut self) -> bool {
        true
    }

    /// The job ends once nobody wants it.
    fn is_wanted(&self) -> bool;
}

/// Does a job on a thread of its own, so that it depends on no runtime. A failure is logged and never fatal, since
/// the cluster works without mDNS for as long as some address stays the same.
pub(super) fn spawn(mut job: impl Job) {
    let work = move || {
        let mut has_warned = false;
        while job.is_wanted() {
            if let Err(error) = run(&mut job) {
                if !std::mem::replace(&mut has_warned, true) {
                    tracing::warn!("cannot use mDNS, by which a cluster is found on the local network: {error}");
                }
                thread::sleep(RETRY_PAUSE);
            }
        }
    };
    if let Err(error) = thread::Builder::new().name("discovery".to_owned()).spawn(work) {
        tracing::warn!("cannot start a thread for mDNS: {error}");
    }
}

/// Runs one daemon until the job ends or the daemon must be replaced.
fn run(job: &mut impl Job) -> mdns_sd::Result<()> {
    let (daemon, subnets_at_start) = (Daemon(ServiceDaemon::new()?), subnets());
    daemon.0.disable_interface(vec![IfKind::LoopbackV4, IfKind::LoopbackV6])?;
    job.begin(&daemon.0, &subnets_at_start)?;
    let mut checked_at = Instant::now();
    while job.is_wanted() {
        thread::sleep(POLL_INTERVAL);
        let is_working = job.poll();
        // A daemon lives for one interval at least, so that nothing heard can make this process flood the network.
        if checked_at.elapsed() >= CHECK_INTERVAL {
            if !is_working || !daemon.is_within_bounds() || subnets() != subnets_at_start {
                break;
            }
            checked_at = Instant::now();
        }
    }
    Ok(())
}

/// This machine's addresses on networks that are up, with their masks.
fn subnets() -> Vec<IfAddr> {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    interfaces.filter(|it| it.is_oper_up() && is_network_ip(it.ip())).map(|interface| interface.addr).collect()
}

/// Stops the library's thread when it is dropped.
struct Daemon(ServiceDaemon);

impl Daemon {
    fn is_within_bounds(&self) -> bool {
        let metrics = self.0.get_metrics().ok().and_then(|reply| reply.recv_timeout(REPLY_TIMEOUT).ok());
        metrics.is_some_and(|metrics| {
            let cached = metrics.iter().filter(|(name, _)| name.starts_with("cached-"));
            cached.map(|(_, count)| count).sum::<i64>() <= MAX_CACHED_RECORDS
        })
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Ok(stopped) = self.0.shutdown() {
            let _ = stopped.recv_timeout(REPLY_TIMEOUT);
        }
    }
}
