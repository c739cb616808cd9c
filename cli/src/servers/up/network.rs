//! Finds which of a machine's addresses the others should use, from its interfaces and routes.

use std::{
    fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    time::Duration,
};

use futures::future::join_all;
use if_addrs::Interface;
use tokio::{net::lookup_host, time::timeout};

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, PartialEq)]
pub(super) struct Choice {
    pub(super) ip: IpAddr,
    /// Whether a route leads out from the address, which makes it worth saving. Otherwise the address is only a guess.
    pub(super) is_routed: bool,
}

/// Chooses the address to advertise. `kept` is the last routed choice, `kept_on` is the interface that had it, and
/// `peers` are the addresses at which coordinators may be.
pub(super) async fn choose_address(kept: Option<IpAddr>, kept_on: Option<&str>, peers: &[String]) -> Choice {
    let mut interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    interfaces.retain(|interface| !interface.is_loopback() && !interface.is_link_local());
    interfaces.sort_by_key(|interface| (!interface.is_oper_up(), interface.ip().is_ipv6()));
    let assigned: Vec<IpAddr> = interfaces.iter().map(Interface::ip).collect();
    let mut routed = None;
    if kept.is_none_or(|kept| !assigned.contains(&kept)) {
        routed = toward(peers, &assigned).await.or_else(|| by_default_route(&interfaces));
        // A new network may have no router, and the peers' old addresses are then on no route either.
        let is_successor = |it: &&Interface| {
            Some(it.name.as_str()) == kept_on && kept.is_some_and(|kept| kept.is_ipv4() == it.ip().is_ipv4())
        };
        routed = routed.or_else(|| interfaces.iter().find(is_successor).map(Interface::ip));
    }
    choose(kept, routed, &assigned)
}

pub(super) fn interface_with(ip: IpAddr) -> Option<String> {
    if_addrs::get_if_addrs().ok()?.into_iter().find(|interface| interface.ip() == ip).map(|interface| interface.name)
}

/// An address is kept while the machine has it, whatever a VPN does to the routes. If there is no route, it is kept
/// even after the machine has lost it, because the cable may only be unplugged and the remaining interface is often a
/// bridge for containers.
fn choose(kept: Option<IpAddr>, routed: Option<IpAddr>, assigned: &[IpAddr]) -> Choice {
    match kept.filter(|kept| assigned.contains(kept)).or(routed).or(kept) {
        Some(ip) => Choice { ip, is_routed: true },
        None => Choice { ip: assigned.first().copied().unwrap_or(Ipv4Addr::LOCALHOST.into()), is_routed: false },
    }
}

/// The address from which this machine would call the first of `peers` that is another machine.
async fn toward(peers: &[String], assigned: &[IpAddr]) -> Option<IpAddr> {
    let resolve = async |peer: &String| match timeout(LOOKUP_TIMEOUT, lookup_host(peer.as_str())).await {
        Ok(Ok(found)) => found.collect(),
        _ => Vec::new(),
    };
    let targets: Vec<SocketAddr> = join_all(peers.iter().map(resolve)).await.concat();
    let mut others = targets.into_iter().filter(|at| !at.ip().is_loopback() && !assigned.contains(&at.ip()));
    others.find_map(|target| {
        // Connecting a datagram socket chooses its route, and sends nothing.
        let any: IpAddr = if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0)).ok()?;
        socket.connect(target).ok()?;
        Some(socket.local_addr().ok()?.ip()).filter(|ip| assigned.contains(ip))
    })
}

fn by_default_route(interfaces: &[Interface]) -> Option<IpAddr> {
    let [v4, v6] = ["/proc/net/route", "/proc/net/ipv6_route"].map(|path| fs::read_to_string(path).unwrap_or_default());
    let named = |name: &str| interfaces.iter().find(|interface| interface.name == name).map(Interface::ip);
    default_routes(&v4, &v6).into_iter().find_map(named)
}

/// The interfaces that have a default route in Linux's tables, the preferred first.
fn default_routes<'a>(v4: &'a str, v6: &'a str) -> Vec<&'a str> {
    let route = |line: &'a str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [name, "00000000", _, _, _, _, metric, "00000000", _, _, _] => Some((4, metric.parse().ok()?, name)),
        [_, "00", _, _, _, metric, _, _, _, name] => Some((6, u32::from_str_radix(metric, 16).ok()?, name)),
        _ => None,
    };
    let mut routes: Vec<_> = v4.lines().chain(v6.lines()).filter_map(route).collect();
    routes.sort_unstable();
    routes.into_iter().map(|(_, _, name)| name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_changes_only_when_it_has_gone_and_a_route_gives_another() {
        let [lan, new, vpn, bridge] = [1, 2, 3, 4].map(|last| IpAddr::from([10, 0, 0, last]));
        let routed = |ip| Choice { ip, is_routed: true };
        assert_eq!(choose(None, Some(lan), &[bridge, lan]), routed(lan));
        assert_eq!(choose(Some(lan), Some(vpn), &[vpn, lan]), routed(lan));
        assert_eq!(choose(Some(lan), None, &[bridge]), routed(lan));
        assert_eq!(choose(Some(lan), Some(new), &[bridge, new]), routed(new));
        assert_eq!(choose(None, None, &[bridge]), Choice { ip: bridge, is_routed: false });
        assert!(choose(None, None, &[]).ip.is_loopback());
    }

    #[test]
    fn default_routes_are_ordered_by_family_and_metric() {
        let v4 = "Iface\tDestination\tGateway \tFlags\tRefCnt\tUse\tMetric\tMask\t\tMTU\tWindow\tIRTT\n\
                  docker0\t000011AC\t00000000\t0001\t0\t0\t0\t0000FFFF\t0\t0\t0\n\
                  tun0\t00000000\t0100080A\t0003\t0\t0\t0\t00000080\t0\t0\t0\n\
                  wlan0\t00000000\t0101A8C0\t0003\t0\t0\t600\t00000000\t0\t0\t0\n\
                  eth0\t00000000\t0100000A\t0003\t0\t0\t99\t00000000\t0\t0\t0\n";
        let zero = "0".repeat(32);
        let v6 = format!(
            "{zero} 00 {zero} 00 {zero} 0000000a 00000001 00000000 00000003 eth1\n\
             {zero} 40 {zero} 00 {zero} 00000001 00000001 00000000 00000001 eth2\n"
        );
        assert_eq!(default_routes(v4, &v6), ["eth0", "wlan0", "eth1"]);
    }
}
