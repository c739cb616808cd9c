//! Collects the addresses that are announced for a cluster, and tries them. None of them is to be trusted.

use std::{
    collections::{BTreeMap, HashMap},
    net::{IpAddr, SocketAddr},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use capstan_proto::ids::ClusterId;
use futures::{StreamExt, stream::FuturesUnordered};
use if_addrs::IfAddr;
use mdns_sd::{Receiver, ServiceDaemon, ServiceEvent};
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::time::timeout;

use super::{
    daemon::{self, Job},
    is_enabled, is_network_ip, network_address, service_type,
};

const MAX_HINTS: usize = 256;
/// A real coordinator announces a single address, so a service with many is not allowed to fill the list.
const MAX_HINTS_PER_SERVICE: usize = 2;
const MAX_CONCURRENT_ATTEMPTS: usize = 32;
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(2);
/// No address is tried more often than this.
const RETRY_INTERVAL: Duration = Duration::from_secs(3);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The library doubles the time between its queries without end, so it is started afresh after this long.
const BROWSE_PERIOD: Duration = Duration::from_secs(30);

type Addresses = Mutex<Vec<SocketAddr>>;

/// The searches in progress. Everything in this process that looks for one cluster shares the same queries.
static BROWSED: Mutex<BTreeMap<ClusterId, Weak<Addresses>>> = Mutex::new(BTreeMap::new());

/// The addresses announced for a cluster. mDNS queries are sent for as long as a value of this type exists.
pub(crate) struct Hints(Arc<Addresses>);

impl Hints {
    /// Starts listening. Returns `None` if mDNS is off, or if every `known` address is a loopback address or a DNS
    /// name.
    pub(crate) fn browse(cluster: ClusterId, known: &[String]) -> Option<Self> {
        if !is_enabled() || known.iter().all(|address| network_address(address).is_none()) {
            return None;
        }
        let mut browsed = BROWSED.lock();
        browsed.retain(|_, addresses| addresses.strong_count() > 0);
        Some(Self(browsed.get(&cluster).and_then(Weak::upgrade).unwrap_or_else(|| {
            let addresses = Arc::default();
            browsed.insert(cluster, Arc::downgrade(&addresses));
            daemon::spawn(Browser { cluster, addresses: Arc::downgrade(&addresses), query: None });
            addresses
        })))
    }

    /// Tries each hint, again and again, until an `attempt` returns something. An attempt must use TLS.
    pub(crate) async fn find<T, F: Future<Output = Option<T>>>(&self, attempt: impl Fn(String) -> F) -> T {
        let (mut tried_at, mut attempts) = (HashMap::<SocketAddr, Instant>::new(), FuturesUnordered::new());
        loop {
            tried_at.retain(|_, at| at.elapsed() < RETRY_INTERVAL);
            let mut due = self.0.lock().clone();
            due.retain(|hint| !tried_at.contains_key(hint));
            // In a random order, false hints that never answer cannot keep a true one waiting for ever.
            due.shuffle(&mut rand::rng());
            for hint in due.into_iter().take(MAX_CONCURRENT_ATTEMPTS - attempts.len()) {
                tried_at.insert(hint, Instant::now());
                attempts.push(timeout(ATTEMPT_TIMEOUT, attempt(hint.to_string())));
            }
            let success = async {
                while let Some(outcome) = attempts.next().await {
                    if let Ok(Some(found)) = outcome {
                        return found;
                    }
                }
                std::future::pending().await
            };
            if let Ok(found) = timeout(POLL_INTERVAL, success).await {
                return found;
            }
        }
    }
}

struct Browser {
    cluster: ClusterId,
    addresses: Weak<Addresses>,
    query: Option<Query>,
}

struct Query {
    events: Receiver<ServiceEvent>,
    subnets: Vec<IfAddr>,
    began: Instant,
}

impl Job for Browser {
    fn begin(&mut self, daemon: &ServiceDaemon, subnets: &[IfAddr]) -> mdns_sd::Result<()> {
        let events = daemon.browse(&service_type(self.cluster))?;
        self.query = Some(Query { events, subnets: subnets.to_vec(), began: Instant::now() });
        // Whatever is still announced is heard again at once.
        self.addresses.upgrade().inspect(|addresses| addresses.lock().clear());
        Ok(())
    }

    fn poll(&mut self) -> bool {
        let (Some(query), Some(addresses)) = (&self.query, self.addresses.upgrade()) else { return false };
        for event in query.events.drain() {
            let ServiceEvent::ServiceResolved(service) = event else { continue };
            for ip in service.addresses.iter().take(MAX_HINTS_PER_SERVICE) {
                add(&mut addresses.lock(), SocketAddr::new(ip.to_ip_addr(), service.port), &query.subnets);
            }
        }
        !query.events.is_disconnected() && query.began.elapsed() < BROWSE_PERIOD
    }

    fn is_wanted(&self) -> bool {
        self.addresses.strong_count() > 0
    }
}

/// Keeps a hint only if it is on one of this machine's own networks, so that nobody can send the process elsewhere.
fn add(hints: &mut Vec<SocketAddr>, hint: SocketAddr, subnets: &[IfAddr]) {
    let is_near = is_network_ip(hint.ip()) && subnets.iter().any(|subnet| contains(subnet, hint.ip()));
    if is_near && !hints.contains(&hint) {
        if hints.len() == MAX_HINTS {
            hints.swap_remove(rand::random_range(..MAX_HINTS));
        }
        hints.push(hint);
    }
}

fn contains(subnet: &IfAddr, ip: IpAddr) -> bool {
    match (subnet, ip) {
        (IfAddr::V4(own), IpAddr::V4(ip)) => own.ip & own.netmask == ip & own.netmask,
        (IfAddr::V6(own), IpAddr::V6(ip)) => own.ip & own.netmask == ip & own.netmask,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use if_addrs::Ifv4Addr;

    use super::*;

    #[test]
    fn hints_are_bounded_and_stay_on_the_local_network() {
        let (ip, netmask) = ([10, 0, 0, 1].into(), [255, 255, 255, 0].into());
        let (subnets, mut hints) = ([IfAddr::V4(Ifv4Addr { ip, netmask, prefixlen: 24, broadcast: None })], Vec::new());
        for far in ["10.0.1.2:7410", "127.0.0.1:7410", "[fd00::1]:7410"] {
            add(&mut hints, far.parse().unwrap(), &subnets);
        }
        assert_eq!(hints, []);
        for port in (1..=1000).chain([1000]) {
            add(&mut hints, ([10, 0, 0, 2], port).into(), &subnets);
        }
        assert_eq!((hints.len(), hints.iter().filter(|hint| hint.port() == 1000).count()), (MAX_HINTS, 1));
    }

    #[tokio::test]
    async fn a_true_hint_is_found_among_false_ones_that_never_answer() {
        let hints = Hints(Arc::new(Mutex::new((1..=40).map(|port| ([10, 0, 0, 2], port).into()).collect())));
        let attempt = |address: String| async move {
            if address == "10.0.0.2:40" { Some(address) } else { std::future::pending().await }
        };
        assert_eq!(hints.find(attempt).await, "10.0.0.2:40");
    }
}
