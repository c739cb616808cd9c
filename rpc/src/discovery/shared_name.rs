//! Answers for a host name that several machines share, each with its own addresses.
//!
//! mDNS expects a host name to have one owner, who probes for it and picks another if it is taken. Here nobody probes,
//! so nobody is renamed. The library marks each address as replacing the cached ones, but a resolver keeps all that
//! arrive within a second of each other (RFC 6762, section 10.2), and every machine answers a query at once.

use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use capstan_proto::ids::{ClusterId, random_id};
use if_addrs::IfAddr;
use mdns_sd::{ServiceDaemon, ServiceInfo, TxtProperty};
use ring::digest::{SHA256, digest};
use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    daemon::{self, Job},
    is_enabled, is_network_ip,
};

/// The library answers only for the host of a service. This is not the coordinators' type, so that no search finds it.
const SERVICE_TYPE: &str = "_capstan-web._tcp.local.";
/// How long a resolver may keep the address of a machine that has died. The library allows no less.
const TTL_SECONDS: u32 = 10;
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(2);

/// This machine's part in a shared `.local` name. Dropping it ends the answers.
#[derive(Debug)]
pub struct SharedName {
    withdraw: DropGuard,
    has_ended: CancellationToken,
}

impl SharedName {
    /// A label such as `capstan-1a2b3c`, which differs between clusters and does not reveal the cluster's id.
    pub fn label_of(cluster: ClusterId) -> String {
        let hash = digest(&SHA256, format!("capstan name {cluster}").as_bytes());
        let tag: String = hash.as_ref()[..3].iter().map(|byte| format!("{byte:02x}")).collect();
        format!("capstan-{tag}")
    }

    /// Whether a server that listens on `ip` can answer: mDNS must be on, and other machines must be able to connect.
    pub fn is_possible(ip: IpAddr) -> bool {
        is_enabled() && (ip.is_unspecified() || is_network_ip(ip))
    }

    /// Answers for `host`, such as `films.local`, with the addresses of a listener, and says goodbye at `stop`. Returns
    /// `None` unless that [is possible](Self::is_possible).
    pub fn answer(host: &str, listening: SocketAddr, stop: &CancellationToken) -> Option<Self> {
        if !Self::is_possible(listening.ip()) {
            return None;
        }
        let (withdrawn, has_ended) = (stop.child_token(), CancellationToken::new());
        daemon::spawn(Responder {
            host: format!("{host}."),
            instance: format!("capstan-{:016x}", random_id()),
            listening,
            withdrawn: withdrawn.clone(),
            _end: has_ended.clone().drop_guard(),
        });
        Some(Self { withdraw: withdrawn.drop_guard(), has_ended })
    }

    /// Ends the answers and waits until the goodbye has been sent, since an idle process would exit before that.
    pub async fn withdraw(self) {
        drop(self.withdraw);
        let _ = timeout(GOODBYE_TIMEOUT, self.has_ended.cancelled()).await;
    }
}

struct Responder {
    host: String,
    instance: String,
    listening: SocketAddr,
    withdrawn: CancellationToken,
    /// A job is dropped after its last daemon, which says goodbye as it shuts down.
    _end: DropGuard,
}

impl Job for Responder {
    fn begin(&mut self, daemon: &ServiceDaemon, subnets: &[IfAddr]) -> mdns_sd::Result<()> {
        // On each interface, the library gives out only the addresses that belong to it.
        let addresses: Vec<_> = subnets.iter().map(IfAddr::ip).filter(|&ip| accepts(self.listening.ip(), ip)).collect();
        if addresses.is_empty() {
            // The job begins again when the machine's addresses change.
            return Ok(());
        }
        let (port, properties) = (self.listening.port(), Vec::<TxtProperty>::new());
        let mut service = ServiceInfo::new(SERVICE_TYPE, &self.instance, &self.host, &addresses[..], port, properties)?;
        service.set_requires_probe(false);
        service.set_host_ttl(TTL_SECONDS)?;
        daemon.register(service)
    }

    fn is_wanted(&self) -> bool {
        !self.withdrawn.is_cancelled()
    }
}

/// Whether a listener on `listening` takes connections to `own`, which is one of this machine's addresses.
fn accepts(listening: IpAddr, own: IpAddr) -> bool {
    listening.to_canonical() == own || (listening.is_unspecified() && (listening.is_ipv6() || own.is_ipv4()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The label is in links that have been given out, so it must never change.
    #[test]
    fn the_label_is_a_hash_of_the_cluster_id() {
        assert_eq!(SharedName::label_of(ClusterId(1)), "capstan-333240");
    }

    #[test]
    fn only_addresses_that_reach_the_listener_are_given_out() {
        let own = ["10.0.0.1", "10.1.0.1", "fd00::1"];
        let given = |listening: &str| own.map(|ip| accepts(listening.parse().unwrap(), ip.parse().unwrap()));
        assert_eq!(given("::"), [true, true, true]);
        assert_eq!(given("0.0.0.0"), [true, true, false]);
        assert_eq!(given("10.1.0.1"), [false, true, false]);
        assert_eq!(given("fd00::1"), [false, false, true]);
    }
}
