//! Listening on an address as people type it.

use std::net::SocketAddr;

use anyhow::{Context, Result, anyhow};
use capstan_proto::server;
use tokio::net::{TcpListener, lookup_host};

/// Of a name's addresses, IPv4 is preferred.
pub(super) async fn listen(address: &str) -> Result<TcpListener> {
    let advice = "use an address or a name of this machine";
    let found = lookup_host(address).await.map_err(|error| anyhow!("cannot listen on {address}: {error}; {advice}"))?;
    let chosen = found.min_by_key(SocketAddr::is_ipv6).with_context(|| format!("{address} is unknown; {advice}"))?;
    Ok(server::listen(chosen)?)
}
