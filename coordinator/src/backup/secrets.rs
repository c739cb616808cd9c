//! Keeps S3 secrets out of the backups on the nodes.
//!
//! A secret is *exposed* if it is stored in the clear, or sealed under a former secret of the cluster. The leader seals
//! such secrets in the catalogue, and then has the nodes delete the backups that expose them.

use std::{collections::BTreeMap, time::Duration};

use capstan_proto::{
    failure::Failure,
    limits::MIB,
    v1::{BackupLabel, FetchBackupRequest, GreetRequest, vault_client::VaultClient},
};
use capstan_rpc::{backup::Incoming, cluster_file::Secret, trust::AuthorityKey};
use tokio::task::spawn_blocking;

use super::greet::greet;
use crate::{
    catalogue::{self, keys},
    consensus::{kv::MemoryKv, snapshot::Reader},
    node_clients::NodeClients,
    releases::Releases,
    replicated::ReplicatedCatalogue,
};

const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// How much of a backup is fetched to find the table of keys. Only the far smaller tables of credentials precede it.
const HEAD_BYTES: usize = 32 * MIB as usize;
/// The head is parsed each time that it has grown by this much.
const STEP_BYTES: usize = 4 * MIB as usize;
const MAX_VERDICTS: usize = 4096;

/// What this leader has learnt about exposed secrets since the cluster's secret last changed.
#[derive(Default)]
pub(super) struct SecretPurge {
    authority: Option<AuthorityKey>,
    /// The latest edition of the catalogue that is known to expose nothing.
    sealed_edition: Option<u64>,
    /// Whether each backup exposes a secret, by its time and checksum.
    verdicts: BTreeMap<(u64, u32), bool>,
}

impl SecretPurge {
    /// Forgets everything if the cluster's secret has been rotated, and returns whether it has.
    pub(super) fn reset_if_rotated(&mut self, secret: &Secret) -> bool {
        let authority = Some(secret.authority());
        let is_rotated = self.authority != authority;
        if is_rotated {
            *self = Self { authority, ..Self::default() };
        }
        is_rotated
    }

    /// Seals the secrets that the catalogue exposes, if every member can read sealed ones. Returns whether it did.
    pub(super) async fn seal(
        &mut self,
        catalogue: &ReplicatedCatalogue,
        secret: &Secret,
        releases: &Releases,
        edition: u64,
    ) -> Result<bool, Failure> {
        let secret = secret.clone();
        if self.is_sealed(edition) {
            return Ok(false);
        }
        match catalogue.read(move |view| Ok(keys::seal_exposed(view, &secret)?)).await? {
            None => self.sealed_edition = Some(edition),
            // A failure is ignored, since a coordinator of 0.1.0 that has just joined must not stop the backups.
            Some(change) if releases.may_write_new_formats().await? => {
                return Ok(catalogue.change(change).await.is_ok());
            }
            Some(_) => {}
        }
        Ok(false)
    }

    pub(super) fn is_sealed(&self, edition: u64) -> bool {
        self.sealed_edition == Some(edition)
    }

    /// Notes a backup that this leader has just made of a sealed catalogue, so that it need not be fetched to be
    /// checked.
    pub(super) fn note_sealed(&mut self, label: &BackupLabel) {
        self.note(label, false);
    }

    fn note(&mut self, label: &BackupLabel, is_exposing: bool) {
        if self.verdicts.len() >= MAX_VERDICTS {
            self.verdicts.pop_first();
        }
        self.verdicts.insert((label.unix_ms, label.checksum), is_exposing);
    }

    /// Has a node delete its backups that expose a secret. The others stay, since one of them may be the last from
    /// before a mistaken restore.
    pub(super) async fn purge(
        &mut self,
        secret: &Secret,
        nodes: &NodeClients,
        address: &str,
        generation: u64,
    ) -> Result<(), Failure> {
        let mut discard = Vec::new();
        for label in greet(nodes, address, GreetRequest::default()).await?.backups {
            let is_exposing = match self.verdicts.get(&(label.unix_ms, label.checksum)) {
                Some(&verdict) => verdict,
                None => inspect(nodes, address, label, secret.clone()).await?,
            };
            self.note(&label, is_exposing);
            discard.extend(is_exposing.then_some(label));
        }
        if !discard.is_empty() {
            tracing::info!("the node at {address} is to delete the older backups that show S3 secrets");
            greet(nodes, address, GreetRequest { generation, discard, ..GreetRequest::default() }).await?;
        }
        Ok(())
    }
}

/// Fetches the head of a backup, and returns whether it exposes a secret. An unreadable backup is taken not to.
async fn inspect(nodes: &NodeClients, address: &str, label: BackupLabel, secret: Secret) -> Result<bool, Failure> {
    let rpc = |channel| async move {
        VaultClient::new(channel).fetch_backup(FetchBackupRequest { label: Some(label) }).await
    };
    let (mut incoming, mut head) = (Incoming::open(nodes.call(address, FETCH_TIMEOUT, rpc).await?).await?, Vec::new());
    loop {
        let (wanted, mut has_ended) = (head.len() + STEP_BYTES, false);
        while head.len() < wanted && !has_ended {
            match incoming.next().await {
                Ok(Some(data)) => head.extend_from_slice(&data),
                Err(failure) if failure.reason == capstan_proto::v1::Reason::Unavailable => return Err(failure),
                Ok(None) | Err(_) => has_ended = true,
            }
        }
        let secret = secret.clone();
        let judged = spawn_blocking(move || (exposes(&head, &secret), head)).await;
        let (verdict, returned) = judged.map_err(|_| Failure::unavailable("the coordinator is stopping"))?;
        head = returned;
        if verdict.is_some() || has_ended || head.len() >= HEAD_BYTES {
            return Ok(verdict.unwrap_or(false));
        }
    }
}

/// Whether the keys in `head` expose a secret. Returns `None` if `head` ends, or is damaged, before their table does.
fn exposes(head: &[u8], secret: &Secret) -> Option<bool> {
    let (mut reader, mut rows) = (Reader::open(head).ok()?, MemoryKv::new());
    loop {
        let pairs = reader.next_pairs().ok()?;
        let is_last = pairs.last().is_none_or(|(key, _)| catalogue::is_past_keys(key));
        rows.extend(pairs);
        if is_last {
            return Some(keys::seal_exposed(&rows, secret).ok()?.is_some());
        }
    }
}
