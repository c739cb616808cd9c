//! Opens listening sockets for the addresses that operators type.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
};

use anyhow::{Context, Result, anyhow};
use capstan_rpc::server;
use rustix::net::sockopt::set_ipv6_v6only;
use tokio::net::{TcpListener, TcpSocket, lookup_host};

const BACKLOG: u32 = 4096;

/// Listens on `HOST:PORT`. If the host is a name with several addresses, an IPv4 address is preferred.
pub(super) async fn listen(address: &str) -> Result<TcpListener> {
    let advice = "use an address or a name of this machine";
    let found = lookup_host(address).await.map_err(|error| anyhow!("cannot listen on {address}: {error}; {advice}"))?;
    let chosen = found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{address} is unknown; {advice}"))?;
    Ok(server::listen(chosen)?)
}

/// Listens on every IPv4 address, and on every IPv6 address too if the system supports IPv6.
pub(super) fn listen_everywhere(port: u16) -> Result<TcpListener> {
    let both = || -> io::Result<TcpListener> {
        let socket = TcpSocket::new_v6()?;
        set_ipv6_v6only(&socket, false)?;
        socket.set_reuseaddr(true)?;
        socket.bind((Ipv6Addr::UNSPECIFIED, port).into())?;
        socket.listen(BACKLOG)
    };
    match both() {
        Ok(listener) => Ok(listener),
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            Err(anyhow!("cannot listen on port {port}: {error}; choose others with --port"))
        }
        Err(_) => Ok(server::listen((Ipv4Addr::UNSPECIFIED, port).into())?),
    }
}
