//! The addresses on which a machine listens, and the host that it advertises to the others.

use std::{fmt, net::IpAddr, str::FromStr, time::Duration};

use anyhow::{Result, ensure};
use capstan_proto::{limits::MAX_ADDRESS_BYTES, names::excerpt};
use tokio::{net::TcpListener, time::sleep};

use super::{folder::MachineFolder, network};
use crate::servers::listen::{listen, listen_everywhere};

/// The offset of each role's port from `--port`.
pub(super) const GATEWAY: u16 = 0;
pub(super) const CONSOLE: u16 = 1;
pub(super) const COORDINATOR: u16 = 10;
pub(super) const NODE: u16 = 20;

const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// A host name or an IP address. It displays in the form that goes before `:PORT`, so IPv6 addresses get brackets.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Host {
    Ip(IpAddr),
    Name(String),
}

impl Host {
    /// Parses a host that other machines can call, which rules out the wildcard addresses.
    pub(super) fn reachable(text: &str) -> Result<Self> {
        let host: Self = text.parse()?;
        ensure!(!host.is_wildcard(), "others cannot reach a machine at {host}; give one of its addresses or names");
        Ok(host)
    }

    fn is_wildcard(&self) -> bool {
        matches!(self, Self::Ip(ip) if ip.is_unspecified())
    }
}

impl FromStr for Host {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
        if let Ok(ip) = bare.parse() {
            return Ok(Self::Ip(ip));
        }
        let is_name = (1..=MAX_ADDRESS_BYTES - ":65535".len()).contains(&text.len())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        ensure!(is_name, "{} is not a host: use a name or an IP address, and --port for the ports", excerpt(text));
        Ok(Self::Name(text.to_owned()))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(IpAddr::V6(ip)) => write!(f, "[{ip}]"),
            Self::Ip(ip) => ip.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

/// The host and ports of a machine's roles.
#[derive(Clone)]
pub(super) struct Endpoints {
    pub(super) host: Host,
    /// The operator named the host, so it never changes.
    pub(super) is_given: bool,
    listen: Option<Host>,
    port: u16,
}

impl Endpoints {
    /// Chooses the host to advertise. `peers` are the addresses at which coordinators may be.
    pub(super) async fn find(
        advertise: Option<Host>,
        listen: Option<Host>,
        port: u16,
        folder: &MachineFolder,
        peers: &[String],
    ) -> Self {
        let given = advertise.or_else(|| listen.clone().filter(|host| !host.is_wildcard()));
        let is_given = given.is_some();
        let host = match given {
            Some(host) => host,
            None => Host::Ip(own_address(folder, peers).await),
        };
        if !is_given && matches!(host, Host::Ip(ip) if ip.is_loopback()) {
            tracing::warn!("this machine is on no network, so no other can reach it yet");
        }
        Self { host, is_given, listen, port }
    }

    /// Completes once the machine has another address, as when DHCP gives it one.
    pub(super) async fn moved(&self, folder: &MachineFolder, peers: impl Fn() -> Vec<String>) -> Self {
        if self.is_given {
            return std::future::pending().await;
        }
        let mut last = self.host.clone();
        loop {
            sleep(POLL_INTERVAL).await;
            let host = Host::Ip(own_address(folder, &peers()).await);
            // An interface that is being set up passes through other states, so a new address must be seen twice in a
            // row.
            if host != self.host && host == last {
                return Self { host, ..self.clone() };
            }
            last = host;
        }
    }

    pub(super) fn address(&self, role: u16) -> String {
        format!("{}:{}", self.host, self.port + role)
    }

    pub(super) async fn listen(&self, role: u16) -> Result<TcpListener> {
        match &self.listen {
            Some(host) => listen(&format!("{host}:{}", self.port + role)).await,
            None => listen_everywhere(self.port + role),
        }
    }

    /// Tries every port, so that one that is taken is reported at start-up and not when the machine is later asked to
    /// run a coordinator.
    pub(super) async fn check_ports(&self) -> Result<()> {
        for role in [GATEWAY, CONSOLE, COORDINATOR, NODE] {
            self.listen(role).await?;
        }
        Ok(())
    }
}

async fn own_address(folder: &MachineFolder, peers: &[String]) -> IpAddr {
    let state = folder.state();
    let choice = network::choose_address(state.address, state.interface.as_deref(), peers).await;
    if choice.is_routed {
        let interface = network::interface_with(choice.ip).or(state.interface);
        folder.update(|state| (state.address, state.interface) = (Some(choice.ip), interface));
    }
    choice.ip
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_a_name_or_an_address_with_no_port() {
        for (text, shown) in [("a-1.lan", "a-1.lan"), ("10.0.0.1", "10.0.0.1"), ("::1", "[::1]"), ("[::1]", "[::1]")] {
            assert_eq!(Host::reachable(text).unwrap().to_string(), shown);
        }
        for bad in ["", "a:1", "[::1]:1", "[a]", "http://a", "a b", "0.0.0.0", "::", "fe80::1%eth0", &"a".repeat(999)] {
            assert!(Host::reachable(bad).is_err(), "{bad}");
        }
    }
}
