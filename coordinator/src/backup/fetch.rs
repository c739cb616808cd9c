//! Finds a backup to restore, in a file or on the nodes, and checks all of it before anything is written.

use std::{
    collections::BTreeSet,
    fs::File,
    io::{Read, Seek},
    path::{Path, PathBuf},
    time::Duration,
};

use capstan_files::durable::FileError;
use capstan_proto::{
    failure::Failure,
    ids::ClusterId,
    v1::{BackupLabel, FetchBackupRequest, Rotation, vault_client::VaultClient},
};
use capstan_rpc::backup::Incoming;
use tokio::{io::AsyncWriteExt, task::spawn_blocking};

use super::greet::ask_all;
use crate::{
    catalogue::{self, queries, rotation},
    consensus::{
        kv::MemoryKv,
        snapshot::{self, Meta, Reader},
    },
    error::{BackupFlaw, Cause},
    node_clients::NodeClients,
    replicated::unix_ms,
};

const FETCH_TIMEOUT: Duration = Duration::from_secs(30);

/// A backup that is whole, of the right cluster, and of a format that this release reads.
pub(super) struct Checked {
    /// The file is positioned at its start.
    pub(super) file: File,
    pub(super) meta: Meta,
    pub(super) generation: u64,
    pub(super) node_addresses: Vec<String>,
    pub(super) rotation: Rotation,
}

fn check(mut file: File, wanted: ClusterId) -> Result<Checked, BackupFlaw> {
    let mut magic = Vec::new();
    file.rewind().map_err(BackupFlaw::Unreadable)?;
    (&file).take(snapshot::MAGIC.len() as u64).read_to_end(&mut magic).map_err(BackupFlaw::Unreadable)?;
    if !snapshot::MAGIC.starts_with(&magic) {
        return Err(BackupFlaw::Unrecognised);
    }
    let mut reader = Reader::open(magic.as_slice().chain(&file))?;
    if reader.meta.cluster_id != wanted.0 {
        return Err(BackupFlaw::Foreign { found: ClusterId(reader.meta.cluster_id), wanted });
    }
    let mut outline = MemoryKv::new();
    while let pairs = reader.next_pairs()?
        && !pairs.is_empty()
    {
        outline.extend(pairs.into_iter().filter(|(key, _)| catalogue::is_in_summary(key)));
    }
    let meta = reader.meta;
    let generation = queries::totals(&outline).map_err(|_| BackupFlaw::TooNew)?.generation;
    let nodes = queries::nodes(&outline).map_err(|_| BackupFlaw::Damaged)?;
    let rotation = rotation::latest(&outline).map_err(|_| BackupFlaw::Damaged)?;
    let node_addresses = nodes.into_iter().map(|(_, node)| node.address).collect();
    file.rewind().map_err(BackupFlaw::Unreadable)?;
    Ok(Checked { file, meta, generation, rotation, node_addresses })
}

pub(super) async fn from_file(path: &Path, cluster: ClusterId) -> Result<Checked, Cause> {
    let opened = path.to_owned();
    let checked = spawn_blocking(move || check(File::open(opened).map_err(BackupFlaw::Unreadable)?, cluster)).await?;
    checked.map_err(|flaw| Cause::Backup(format!("{path:?}"), flaw))
}

/// Returns the first of these files that is sound and `wanted`.
pub(super) async fn first_of(
    paths: Vec<PathBuf>,
    cluster: ClusterId,
    wanted: impl Fn(&Checked) -> bool,
) -> Result<Option<Checked>, Cause> {
    for path in paths {
        match from_file(&path, cluster).await {
            Ok(checked) if wanted(&checked) => return Ok(Some(checked)),
            Ok(_) => {}
            Err(error @ Cause::Backup(_, BackupFlaw::TooNew)) if !has_flipped_version(&path) => return Err(error),
            Err(_) => tracing::warn!("{path:?} is damaged, and is passed over"),
        }
    }
    Ok(None)
}

fn has_flipped_version(path: &Path) -> bool {
    File::open(path).is_ok_and(snapshot::has_flipped_version)
}

/// Downloads the newest sound backup from these nodes, or from any other node that such a backup names. The download is
/// an unnamed temporary file in `dir`.
pub(super) async fn from_nodes(
    nodes: &NodeClients,
    mut addresses: Vec<String>,
    cluster: ClusterId,
    dir: &Path,
) -> Result<Checked, Cause> {
    let (mut asked, mut offers, mut complaints) = (BTreeSet::new(), Vec::new(), Vec::new());
    let mut best: Option<(BackupLabel, String, Checked)> = None;
    loop {
        addresses.retain(|address| asked.insert(address.clone()));
        for (address, answer) in ask_all(nodes, std::mem::take(&mut addresses)).await {
            match answer {
                Ok(answer) => offers.extend(answer.backups.into_iter().map(|label| (label, address.clone()))),
                Err(failure) => complaints.push(format!("cannot ask the node at {address}: {failure}")),
            }
        }
        offers.sort_by_key(|(label, _)| label.rank());
        let is_newer =
            |(label, _): &mut (BackupLabel, _)| best.as_ref().is_none_or(|best| label.rank() > best.0.rank());
        let Some((label, address)) = offers.pop_if(is_newer) else { break };
        let name = format!("the backup on the node at {address}");
        let outcome = match download(nodes, &address, label, dir).await? {
            Ok(file) => spawn_blocking(move || check(file, cluster)).await?,
            Err(failure) => Err(BackupFlaw::Unreadable(std::io::Error::other(failure))),
        };
        match outcome {
            Ok(checked) => {
                addresses.clone_from(&checked.node_addresses);
                best = Some((label, address, checked));
            }
            // An older backup could be restored, but would lose changes that upgrading Capstan would keep.
            Err(flaw @ BackupFlaw::TooNew) => return Err(Cause::Backup(name, flaw)),
            Err(flaw) => complaints.push(format!("{name} {flaw}")),
        }
    }
    let Some((label, address, checked)) = best else {
        return Err(Cause::NoBackup(complaints.pop().unwrap_or("they keep none; name other nodes too".to_owned())));
    };
    complaints.iter().for_each(|complaint| tracing::warn!("a newer backup may have been missed: {complaint}"));
    let age_seconds = unix_ms().saturating_sub(label.unix_ms) / 1000;
    tracing::info!(age_seconds, "the newest backup is that on the node at {address}");
    Ok(checked)
}

/// Copies a backup to a temporary file. The outer error is this machine's, and the inner one is the node's.
async fn download(
    nodes: &NodeClients,
    address: &str,
    label: BackupLabel,
    dir: &Path,
) -> Result<Result<File, Failure>, FileError> {
    let unwritable = || FileError::io("write the backup in", dir);
    let mut file = tokio::fs::File::from_std(tempfile::tempfile_in(dir).map_err(unwritable())?);
    let request = FetchBackupRequest { label: Some(label) };
    let rpc = |channel| async move { VaultClient::new(channel).fetch_backup(request).await };
    let mut incoming = match async { Incoming::open(nodes.call(address, FETCH_TIMEOUT, rpc).await?).await }.await {
        Ok(incoming) => incoming,
        Err(failure) => return Ok(Err(failure)),
    };
    loop {
        match incoming.next().await {
            Ok(Some(data)) => file.write_all(&data).await.map_err(unwritable())?,
            Ok(None) => break,
            Err(failure) => return Ok(Err(failure)),
        }
    }
    file.flush().await.map_err(unwritable())?;
    Ok(Ok(file.into_std().await))
}
