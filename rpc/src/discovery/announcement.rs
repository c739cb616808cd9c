//! Tells the local network where a service is.

use std::net::SocketAddr;

use capstan_proto::ids::{ClusterId, random_id};
use if_addrs::IfAddr;
use mdns_sd::{ServiceDaemon, ServiceInfo, TxtProperty};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    daemon::{self, Job},
    is_enabled, network_address, service_type,
};

/// A service that is announced until this is dropped, on the network that its address belongs to and on no other.
#[derive(Debug)]
pub struct Announcement {
    _withdraw: DropGuard,
}

impl Announcement {
    /// Announces that a coordinator of `cluster` is at `HOST:PORT`. Returns `None` if mDNS is off, or if the address is
    /// a loopback address or a DNS name.
    pub fn of_coordinator(cluster: ClusterId, address: &str) -> Option<Self> {
        let address = network_address(address).filter(|_| is_enabled())?;
        let withdrawn = CancellationToken::new();
        daemon::spawn(Registration { service: coordinator(cluster, address), withdrawn: withdrawn.clone() });
        Some(Self { _withdraw: withdrawn.drop_guard() })
    }
}

/// Describes a coordinator's service. Its name is random, so it reveals nothing about the machine and cannot clash with
/// a clone's or with cached records. The announcement therefore need not wait for mDNS's probe for conflicts.
fn coordinator(cluster: ClusterId, address: SocketAddr) -> ServiceInfo {
    let name = format!("capstan-{:016x}", random_id());
    let (host, properties) = (format!("{name}.local."), Vec::<TxtProperty>::new());
    let service = ServiceInfo::new(&service_type(cluster), &name, &host, address.ip(), address.port(), properties);
    let mut service = service.expect("the address is parsed already, and there are no properties to refuse");
    service.set_requires_probe(false);
    service
}

struct Registration {
    service: ServiceInfo,
    withdrawn: CancellationToken,
}

impl Job for Registration {
    fn begin(&mut self, daemon: &ServiceDaemon, _: &[IfAddr]) -> mdns_sd::Result<()> {
        daemon.register(self.service.clone())
    }

    fn is_wanted(&self) -> bool {
        !self.withdrawn.is_cancelled()
    }
}
