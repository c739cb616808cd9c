//! The `Greet` call, which asks a node what it remembers: its backups, its checkpoint and the catalogue's generation.

use std::time::Duration;

use capstan_proto::{
    failure::Failure,
    v1::{GreetRequest, GreetResponse, vault_client::VaultClient},
};
use futures::{StreamExt, stream};

use crate::{node_clients::NodeClients, replicated::unix_ms};

pub(crate) const GREETING_TIMEOUT: Duration = Duration::from_secs(3);
pub(crate) const GREETINGS_AT_ONCE: usize = 64;
/// A generation is a time. One that is over a thousand years ahead is false, and believing it might leave no later
/// generation to recover to.
const MAX_GENERATION_LEAD_MS: u64 = 1000 * 365 * 24 * 3600 * 1000;

pub(crate) async fn greet(nodes: &NodeClients, address: &str, request: GreetRequest) -> Result<GreetResponse, Failure> {
    let rpc = |channel| async { VaultClient::new(channel).greet(request).await };
    let answer = nodes.call(address, GREETING_TIMEOUT, rpc).await?;
    if answer.generation > unix_ms() + MAX_GENERATION_LEAD_MS {
        return Err(Failure::invalid(format!("it tells of generation {}, which cannot be", answer.generation)));
    }
    Ok(answer)
}

/// Asks nodes what they remember, and changes nothing in them.
pub(super) async fn ask_all(
    nodes: &NodeClients,
    addresses: Vec<String>,
) -> Vec<(String, Result<GreetResponse, Failure>)> {
    let ask = |address: String| async {
        let answer = greet(nodes, &address, GreetRequest::default()).await;
        (address, answer)
    };
    stream::iter(addresses).map(ask).buffer_unordered(GREETINGS_AT_ONCE).collect().await
}
