//! Carries a backup over a stream, a piece at a time, and checks that it arrives whole.

use std::{fs::File, os::unix::fs::FileExt, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_proto::{
    checksum::{crc32c, crc32c_append},
    failure::Failure,
    limits::PIECE_BYTES,
    v1::{BackupLabel, BackupPiece, Reason, backup_piece::Part},
};
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio::{task::spawn_blocking, time::timeout};
use tonic::{Status, Streaming};

const PIECE_TIMEOUT: Duration = Duration::from_secs(30);
/// The label, which describes the backup, is sent only after the leader has written out the whole catalogue.
const LABEL_TIMEOUT: Duration = Duration::from_secs(1800);

/// A backup on its way out.
pub type Pieces = BoxStream<'static, Result<BackupPiece, Status>>;

/// Streams a backup: first its label, then its data. Several streams may share the file.
pub fn send(label: BackupLabel, file: Arc<File>) -> Pieces {
    let read = move |offset: u64| {
        let (file, mut data) = (file.clone(), vec![0; (label.length - offset).min(PIECE_BYTES.into()) as usize]);
        async move {
            let read = spawn_blocking(move || file.read_exact_at(&mut data, offset).map(|()| data)).await;
            let unreadable = |cause| Failure::new(Reason::Corrupt, format!("cannot read the backup: {cause}"));
            let data = read.unwrap_or_else(|stopping| Err(stopping.into())).map_err(unreadable)?;
            Ok(BackupPiece { part: Some(Part::Data(data.into())) })
        }
    };
    let data = stream::iter((0..label.length).step_by(PIECE_BYTES as usize)).then(read);
    stream::iter([Ok(BackupPiece { part: Some(Part::Label(label)) })]).chain(data).boxed()
}

/// A backup that is being received. It is complete and checked only once `next` has returned `None`.
#[derive(Debug)]
pub struct Incoming {
    /// The sender's description of the backup.
    pub label: BackupLabel,
    pieces: Streaming<BackupPiece>,
    length: u64,
    checksum: u32,
}

impl Incoming {
    /// Waits for the label.
    pub async fn open(mut pieces: Streaming<BackupPiece>) -> Result<Self, Failure> {
        match next_part(&mut pieces, LABEL_TIMEOUT).await? {
            Part::Label(label) => Ok(Self { label, pieces, length: 0, checksum: 0 }),
            Part::Data(_) => Err(malformed()),
        }
    }

    /// The file's next bytes.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        if self.length == self.label.length {
            let damaged = || Failure::new(Reason::Corrupt, "the backup does not match its checksum");
            return if self.checksum == self.label.checksum { Ok(None) } else { Err(damaged()) };
        }
        match next_part(&mut self.pieces, PIECE_TIMEOUT).await? {
            Part::Data(data) if (1..=self.label.length - self.length).contains(&(data.len() as u64)) => {
                self.length += data.len() as u64;
                self.checksum = crc32c_append(self.checksum, crc32c(&data), data.len() as u64);
                Ok(Some(data))
            }
            _ => Err(malformed()),
        }
    }
}

fn malformed() -> Failure {
    Failure::invalid("a backup is a label, and then as much data as that says")
}

async fn next_part(pieces: &mut Streaming<BackupPiece>, time_limit: Duration) -> Result<Part, Failure> {
    let broken = || Failure::unavailable("the backup broke off");
    timeout(time_limit, pieces.message()).await.map_err(|_| broken())??.and_then(|piece| piece.part).ok_or_else(broken)
}
