//! Serves one write: receives the block into memory, writes it through the disk's queue, and commits it with others.

use std::{pin::pin, sync::Arc, time::Duration};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    limits::{CHUNK_BYTES, PIECE_BYTES},
    v1::{Reason, WriteBlockRequest, WriteHeader, write_block_request::Part},
};
use capstan_scheduler::Class;
use tokio::time::timeout;
use tonic::Streaming;

use super::{block_id, check_block_length};
use crate::{
    disk::{Change, Disk},
    disk_set::DiskSet,
    queue::Work,
    store::{BufferPool, Frames, Origin, Sealed, stored_bytes},
    telemetry,
};

const HEADER_TIMEOUT: Duration = Duration::from_secs(30);

type Parts = Streaming<WriteBlockRequest>;

pub(super) async fn write(
    disks: &DiskSet,
    pool: &BufferPool,
    mut parts: Parts,
    check_permit: impl FnOnce(BlobId, &[u8]) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let first = timeout(HEADER_TIMEOUT, next(&mut parts)).await.map_err(|_| stalled())??;
    let Part::Header(WriteHeader { disk_id, block, length, permit }) = first else {
        return Err(Failure::invalid("a write must begin with a header"));
    };
    let block = block_id(block)?;
    check_permit(block.blob, &permit)?;
    check_block_length(length)?;
    let disk = disks.get(disk_id)?;
    disk.unless_failed(Write { disk: &disk, pool, block, length }.store(parts)).await?;
    telemetry::stored(disk_id, length);
    Ok(())
}

async fn next(parts: &mut Parts) -> Result<Part, Failure> {
    let request = parts.message().await?.ok_or_else(|| Failure::invalid("the write ended without `finish`"))?;
    request.part.ok_or_else(|| Failure::invalid("a message of the write is empty"))
}

fn stalled() -> Failure {
    Failure::unavailable("the client stopped sending")
}

struct Write<'a> {
    disk: &'a Disk,
    pool: &'a BufferPool,
    block: BlockId,
    length: u32,
}

impl Write<'_> {
    async fn store(&self, parts: Parts) -> Result<(), Failure> {
        let (disk, bytes) = (self.disk, stored_bytes(self.length));
        let memory = disk.write_memory.take(bytes).await;
        // Space is reserved before the data comes, so that an upload's blocks tend to lie in order on the disk: their
        // headers arrive more nearly in order than their last bytes do.
        let claimed = disk.io.store.try_reserve(self.block, self.length, Origin::Upload);
        let sealed = self.receive(parts).await?;
        let reservation = match claimed {
            Some(reservation) => reservation,
            None => match disk.reserve(self.block, self.length, Origin::Upload).await {
                Err(failure) if failure.reason == Reason::NoSpace => {
                    return if self.is_stored(sealed.into_checksum()).await { Ok(()) } else { Err(failure) };
                }
                result => result?,
            },
        };
        // A commit waits for announced writes. This one is announced only now, because reserving its space may itself
        // have needed a commit.
        let expected = disk.committer.expect();
        let work = Work::best_effort(Class::Write, reservation.position(), bytes);
        let written = disk.io.run(work, move |_| {
            let _memory = memory;
            reservation.write(&sealed)
        });
        let committed = disk.committer.submit(Change::Put(written.await?));
        drop(expected);
        committed.await
    }

    async fn receive(&self, mut parts: Parts) -> Result<Sealed, Failure> {
        let mut frames = Frames::new(self.pool, self.length);
        let mut time_limit = pin!(self.disk.write_memory.time_limit());
        // The time limit restarts only after a whole chunk, so that a trickle cannot hold the memory for ever.
        let mut progress_bytes = 0;
        loop {
            let part = tokio::select! {
                biased;
                part = next(&mut parts) => part?,
                () = &mut time_limit => return Err(stalled()),
            };
            let complaint = match part {
                Part::Header(_) => "a write has only one header",
                Part::Data(data) if data.len() > PIECE_BYTES as usize => "a message carries at most 256 KiB of data",
                Part::Data(data) if data.len() > frames.missing_bytes() => "the data is longer than the header said",
                Part::Finish(_) if frames.missing_bytes() > 0 => "the data is shorter than the header said",
                Part::Finish(finish) => return Ok(frames.seal(self.block, finish.checksum)?),
                Part::Data(data) => {
                    frames.append(&data);
                    progress_bytes += data.len();
                    if progress_bytes >= CHUNK_BYTES as usize {
                        progress_bytes = 0;
                        time_limit.set(self.disk.write_memory.time_limit());
                    }
                    continue;
                }
            };
            return Err(Failure::invalid(complaint));
        }
    }

    /// Says whether a sound copy is stored already. A repeated write that has no room to replace it can then succeed.
    async fn is_stored(&self, checksum: u32) -> bool {
        let pinned = self.disk.io.store.pin(self.block);
        let Some(pinned) = pinned.filter(|it| (it.entry.length, it.entry.checksum) == (self.length, checksum)) else {
            return false;
        };
        self.disk.io.read(&Arc::new(pinned), 0..self.length, Class::Bulk, self.pool).await.is_ok()
    }
}
