//! Finds the bit rate of parts that are not an object yet, by reading a little of them.

use capstan_client::{
    Client, Error, Result,
    internal::{END_BYTES, blocking, seek_position},
};
use std::{
    io::{self, Read, Seek, SeekFrom},
    time::Duration,
};

use super::multipart::{PartInfo, UploadName};
use bytes::Bytes;
use capstan_proto::{
    limits::{CHUNK_BYTES, MIB},
    v1::MediaRate,
};
use tokio::{
    runtime::Handle,
    time::{Instant, timeout_at},
};

/// After this time only the ends are read, as for an upload from a pipe.
const MIDDLE_TIMEOUT: Duration = Duration::from_secs(5);
/// The limit for the whole probe. S3's clients wait a minute for the answer.
const TIMEOUT: Duration = Duration::from_secs(30);
/// The longest read that still goes ahead of bulk work.
const MOST_READ_BYTES: u64 = MIB as u64;

/// Returns the bit rate, if the parts are media. If a read failed and no rate was found, this fails too, since a film
/// stored with no rate would play without a lease.
pub(super) async fn rate(client: Client, upload: UploadName, parts: Vec<PartInfo>) -> Result<Option<MediaRate>> {
    let ends: Vec<_> = parts.iter().scan(0, |end, part| Some(*end + part.size).inspect(|&next| *end = next)).collect();
    let size = ends.last().copied().unwrap_or(0);
    let (runtime, began, window) = (Handle::current(), Instant::now(), (0, Bytes::new()));
    let mut joined = Joined { client, upload, parts, ends, size, runtime, began, position: 0, window, failure: None };
    blocking(move || match (capstan_media::probe(&mut joined, size), joined.failure) {
        (None, Some(error)) => Err(error),
        (rate, _) => Ok(rate),
    })
    .await
}

/// Reads the parts as one file. Its reads block, so it must be used on a blocking thread.
struct Joined {
    client: Client,
    upload: UploadName,
    parts: Vec<PartInfo>,
    /// The offset at which each part ends.
    ends: Vec<u64>,
    size: u64,
    runtime: Handle,
    began: Instant,
    position: u64,
    /// The last bytes fetched, with their offset.
    window: (u64, Bytes),
    failure: Option<Error>,
}

impl Joined {
    /// Fetches some bytes from the present position, which must be before the end.
    async fn fetch(&self, wanted: usize) -> Result<Bytes> {
        let index = self.ends.partition_point(|&end| end <= self.position);
        let part = &self.parts[index];
        let start = part.size - (self.ends[index] - self.position);
        let range = start..start + (wanted as u64).clamp(CHUNK_BYTES.into(), MOST_READ_BYTES);
        let read = async { part.open(&self.client, &self.upload)?.read(range).await?.bytes().await };
        let late = |_| Err(Error::Unavailable("the parts could not be read in time; try again".to_owned()));
        timeout_at(self.began + TIMEOUT, read).await.unwrap_or_else(late)
    }

    fn buffered(&self) -> &[u8] {
        let (start, bytes) = &self.window;
        self.position.checked_sub(*start).and_then(|skip| bytes.get(skip as usize..)).unwrap_or_default()
    }
}

impl Read for Joined {
    /// Fills the buffer, so that a long index is not cut off part of the way through.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_middle = self.position >= END_BYTES && self.position.saturating_add(END_BYTES) < self.size;
        if is_middle && buffer.len() as u64 <= MOST_READ_BYTES && self.began.elapsed() > MIDDLE_TIMEOUT {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let mut filled = 0;
        while filled < buffer.len() && self.position < self.size {
            if self.buffered().is_empty() {
                match self.runtime.block_on(self.fetch(buffer.len() - filled)) {
                    Ok(bytes) => self.window = (self.position, bytes),
                    Err(error) => {
                        self.failure.get_or_insert(error);
                        return Err(io::ErrorKind::Other.into());
                    }
                }
            }
            let count = self.buffered().read(&mut buffer[filled..])?;
            (filled, self.position) = (filled + count, self.position + count as u64);
        }
        Ok(filled)
    }
}

impl Seek for Joined {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = seek_position(to, self.position, self.size)?;
        Ok(self.position)
    }
}
