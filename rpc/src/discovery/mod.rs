//! Finds a cluster's coordinators on the local network by multicast DNS (RFC 6762 and 6763), after they have moved.
//!
//! Each coordinator announces its address. A process that finds no leader at the addresses it knows listens for those
//! announcements. Anybody can forge one, so an announcement is only a hint: the process calls the address over TLS,
//! where the server must prove that it is a coordinator of this cluster before it is told or believed anything.
//!
//! `daemon` runs the mDNS library within bounds, `announcement` speaks, `hints` listens, and `search` tries the hints
//! on behalf of [`Coordinators`](crate::leader::Coordinators). `shared_name` serves viewers instead: it answers for
//! the one host name that a cluster's gateways share.

mod announcement;
mod daemon;
mod hints;
mod search;
mod shared_name;

use std::{
    net::{IpAddr, SocketAddr},
    sync::OnceLock,
};

pub use announcement::Announcement;
use capstan_proto::ids::ClusterId;
pub(crate) use hints::Hints;
use ring::digest::{SHA256, digest};
pub(crate) use search::Search;
pub use shared_name::SharedName;

static IS_ENABLED: OnceLock<bool> = OnceLock::new();

/// Decides whether this process uses mDNS, in place of the environment. Only a call before the first use counts.
pub fn set_enabled(is_enabled: bool) {
    IS_ENABLED.get_or_init(|| is_enabled);
}

/// Whether this process uses mDNS. Commands and programs that use the library go by `CAPSTAN_NO_MDNS`.
pub fn is_enabled() -> bool {
    *IS_ENABLED.get_or_init(|| {
        let value = std::env::var_os("CAPSTAN_NO_MDNS").unwrap_or_default();
        matches!(value.to_string_lossy().trim().to_lowercase().as_str(), "" | "0" | "false" | "no" | "off")
    })
}

/// Whether a refusal came from a server of another cluster, which may have been given an address that this one had.
pub fn is_other_cluster(complaint: &str) -> bool {
    complaint.contains("belongs to another cluster")
}

/// A DNS-SD subtype for one cluster, so that no other answers its queries. It does not reveal the cluster's id.
fn service_type(cluster: ClusterId) -> String {
    let hash = digest(&SHA256, format!("capstan mdns {cluster}").as_bytes());
    let tag: String = hash.as_ref()[..8].iter().map(|byte| format!("{byte:02x}")).collect();
    format!("_{tag}._sub._capstan._tcp.local.")
}

/// The socket address in `HOST:PORT`, if it is of the kind that mDNS is used for. A loopback address never changes,
/// and a DNS name follows its machine, so a cluster that has only those sends no multicast.
fn network_address(address: &str) -> Option<SocketAddr> {
    address.parse().ok().filter(|address: &SocketAddr| is_network_ip(address.ip()) && address.port() != 0)
}

fn is_network_ip(ip: IpAddr) -> bool {
    let ip = ip.to_canonical();
    // Members never advertise link-local addresses, and cloud hosts serve their own credentials at one.
    let is_link_local = match ip {
        IpAddr::V4(ip) => ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    };
    !(is_link_local || ip.is_loopback() || ip.is_unspecified() || ip.is_multicast())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_ip_address_on_a_network_calls_for_multicast() {
        for address in ["10.0.0.1:7410", "[fd00::1]:7410"] {
            assert!(network_address(address).is_some(), "{address}");
        }
        let local = ["127.3.2.1:7410", "[::1]:7410", "[::ffff:127.0.0.1]:7410", "localhost:7410", "shelf.lan:7410"];
        let unusable = ["0.0.0.0:7410", "224.0.0.251:7410", "169.254.1.1:7410", "[fe80::1]:7410", "10.0.0.1:0"];
        for address in local.into_iter().chain(unusable) {
            assert_eq!(network_address(address), None, "{address}");
        }
    }

    /// Releases find each other by this name, so it must never change.
    #[test]
    fn the_service_type_is_a_hash_of_the_cluster_id() {
        assert_eq!(service_type(ClusterId(1)), "_451bcfb4101e1d1a._sub._capstan._tcp.local.");
    }
}
