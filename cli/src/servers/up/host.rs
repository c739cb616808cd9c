//! Where a machine listens, and where it says that it is.

use std::{fmt, net::IpAddr, str::FromStr, time::Duration};

use anyhow::{Result, ensure};
use capstan_proto::{limits::MAX_ADDRESS_BYTES, names::excerpt};
use tokio::{net::TcpListener, time::sleep};

use super::{Up, home::Home, network};
use crate::servers::listen::{listen, listen_everywhere};

/// How far each role's port is from the first.
pub(super) const GATEWAY: u16 = 0;
pub(super) const CONSOLE: u16 = 1;
pub(super) const COORDINATOR: u16 = 10;
pub(super) const NODE: u16 = 20;

const LOOK_INTERVAL: Duration = Duration::from_secs(2);

/// It displays as it is written before a port.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Host {
    Ip(IpAddr),
    Name(String),
}

impl Host {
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

#[derive(Clone)]
pub(super) struct Site {
    pub(super) host: Host,
    /// The operator named the host, so it never changes.
    pub(super) is_given: bool,
    listen: Option<Host>,
    port: u16,
}

impl Site {
    /// `peers` are the addresses at which coordinators may be.
    pub(super) async fn find(up: &Up, home: &Home, peers: &[String]) -> Self {
        let given = up.advertise.clone().or_else(|| up.listen.clone().filter(|host| !host.is_wildcard()));
        let is_given = given.is_some();
        let host = match given {
            Some(host) => host,
            None => Host::Ip(own_address(home, peers).await),
        };
        if !is_given && matches!(host, Host::Ip(ip) if ip.is_loopback()) {
            tracing::warn!("this machine is on no network, so no other can reach it yet");
        }
        Self { host, is_given, listen: up.listen.clone(), port: up.port }
    }

    /// Completes once the machine has another address, as when DHCP gives it one.
    pub(super) async fn moved(&self, home: &Home, peers: impl Fn() -> Vec<String>) -> Self {
        if self.is_given {
            return std::future::pending().await;
        }
        let mut last = self.host.clone();
        loop {
            sleep(LOOK_INTERVAL).await;
            let host = Host::Ip(own_address(home, &peers()).await);
            // An interface that is being set up passes through other states.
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

    /// So that a port that is taken is reported now, and not when the machine is given a seat.
    pub(super) async fn check_ports(&self) -> Result<()> {
        for role in [GATEWAY, CONSOLE, COORDINATOR, NODE] {
            self.listen(role).await?;
        }
        Ok(())
    }
}

async fn own_address(home: &Home, peers: &[String]) -> IpAddr {
    let memory = home.memory();
    let choice = network::look(memory.address, memory.interface.as_deref(), peers).await;
    if choice.is_routed {
        let interface = network::interface_with(choice.ip).or(memory.interface);
        home.note(|memory| (memory.address, memory.interface) = (Some(choice.ip), interface));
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
