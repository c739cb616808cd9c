//! Backups of the catalogue, and the ways back from the loss of the coordinators.
//!
//! A restore or a recovery begins a new *generation* of the catalogue. Nodes remember the latest, and so decide between
//! coordinators that do not hear each other.

mod exposure;
pub(crate) mod fetch;
pub(crate) mod history;
pub(crate) mod keeper;
pub(crate) mod lookout;
pub(crate) mod restore;

use std::{
    fs::File,
    io::{self, Read},
    sync::Arc,
    time::{Duration, SystemTime},
};

use capstan_proto::{
    checksum::{crc32c, crc32c_append},
    failure::Failure,
    limits::PIECE_BYTES,
    v1::{BackupLabel, GreetRequest, GreetResponse, vault_client::VaultClient},
};
use futures::{StreamExt, stream};
use tokio::task::spawn_blocking;

use crate::{catalogue::queries, leader::Leader, maintenance::Nodes};

const GREETING_TIMEOUT: Duration = Duration::from_secs(3);
const GREETINGS_AT_ONCE: usize = 64;
/// A generation is a time. One further ahead than a thousand years is false, and might leave no later one to recover to.
const MAX_GENERATION_LEAD_MS: u64 = 1000 * 365 * 24 * 3600 * 1000;

fn unix_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// A backup with every change acknowledged so far. Its file stays readable for as long as it is held.
pub(crate) async fn take(leader: &Leader) -> Result<(BackupLabel, Arc<File>), Failure> {
    // Read first, so that the label never claims a change that the file lacks.
    let (totals, edition) = leader.query(|view| Ok((queries::totals(view)?, queries::edition(view)?))).await?;
    let label = BackupLabel { generation: totals.generation, edition, unix_ms: unix_ms(), length: 0, checksum: 0 };
    let file = leader.consensus.snapshot().await?;
    let measured = spawn_blocking(move || Ok((measure(label, &file)?, Arc::new(file)))).await;
    let unreadable = |cause: io::Error| Failure::unavailable(format!("the leader cannot read its snapshot: {cause}"));
    measured.unwrap_or_else(|stopping| Err(stopping.into())).map_err(unreadable)
}

fn measure(mut label: BackupLabel, mut file: &File) -> io::Result<BackupLabel> {
    let mut buffer = vec![0; PIECE_BYTES as usize];
    while let length @ 1.. = file.read(&mut buffer)? {
        label.length += length as u64;
        label.checksum = crc32c_append(label.checksum, crc32c(&buffer[..length]), length as u64);
    }
    Ok(label)
}

async fn greet(nodes: &Nodes, address: &str, request: GreetRequest) -> Result<GreetResponse, Failure> {
    let rpc = |channel| async { VaultClient::new(channel).greet(request).await };
    let answer = nodes.call(address, GREETING_TIMEOUT, rpc).await?;
    if answer.generation > unix_ms() + MAX_GENERATION_LEAD_MS {
        return Err(Failure::invalid(format!("it tells of generation {}, which cannot be", answer.generation)));
    }
    Ok(answer)
}

/// Asks nodes what they keep, and changes nothing in them.
async fn ask_all(nodes: &Nodes, addresses: Vec<String>) -> Vec<(String, Result<GreetResponse, Failure>)> {
    let ask = |address: String| async {
        let answer = greet(nodes, &address, GreetRequest::default()).await;
        (address, answer)
    };
    stream::iter(addresses).map(ask).buffer_unordered(GREETINGS_AT_ONCE).collect().await
}
