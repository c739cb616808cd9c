//! Takes a backup, which is a Raft snapshot with a label that identifies it.

use std::{
    fs::File,
    io::{self, Read},
    sync::Arc,
};

use capstan_proto::{
    checksum::{crc32c, crc32c_append},
    failure::Failure,
    limits::PIECE_BYTES,
    v1::BackupLabel,
};
use tokio::task::spawn_blocking;

use crate::{
    catalogue::queries,
    replicated::{ReplicatedCatalogue, unix_ms},
};

/// Takes a backup with every change acknowledged so far. Its file stays readable for as long as it is held open.
pub(crate) async fn take(catalogue: &ReplicatedCatalogue) -> Result<(BackupLabel, Arc<File>), Failure> {
    // The edition is read before the snapshot is taken, so that the label never claims a change that the file lacks.
    let (totals, edition) = catalogue.query(|view| Ok((queries::totals(view)?, queries::edition(view)?))).await?;
    let label = BackupLabel { generation: totals.generation, edition, unix_ms: unix_ms(), length: 0, checksum: 0 };
    let file = catalogue.consensus.snapshot().await?;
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
