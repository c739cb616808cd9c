//! Reads a recording onward from an exact position, and waits at its end for a moment in case another writer appends.

use std::time::Duration;

use bytes::Bytes;
use capstan_media::live::Entrance;
use tokio::time::{Instant, sleep};

use crate::{Client, Error, Lease, LiveOptions, LivePlayer, RecordingInfo, Result, client::no_such_object};

/// How long a recording must stay finished before it counts as ended. One that a new writer takes over is finished briefly.
const END_DELAY: Duration = Duration::from_secs(2);
const END_POLL: Duration = Duration::from_millis(250);

/// Names a recording, and tells it from any other that has been under its key.
#[derive(Clone, Debug, PartialEq)]
pub struct RecordingName {
    /// Its bucket.
    pub bucket: String,
    /// Its key.
    pub key: String,
    /// See [`RecordingInfo::id`].
    pub id: u64,
}

/// A place in a recording, from which it is read as it grows.
pub struct LiveCursor {
    client: Client,
    name: RecordingName,
    lease: Option<Lease>,
    /// It is started by the first read, and again after it has ended.
    player: Option<LivePlayer>,
    /// The position of the next byte, which is the first of `unread` if that has any.
    position: u64,
    unread: Bytes,
    entrance: Option<Entrance>,
}

impl RecordingName {
    /// The name of this recording.
    pub fn of(recording: &RecordingInfo) -> Self {
        Self { bucket: recording.object.bucket.clone(), key: recording.object.key.clone(), id: recording.id }
    }
}

impl LiveCursor {
    /// A cursor at `position`. With no lease it reads as best effort.
    pub fn new(client: &Client, name: RecordingName, position: u64, lease: Option<Lease>) -> Self {
        Self { client: client.clone(), name, lease, player: None, position, unread: Bytes::new(), entrance: None }
    }

    /// Leaves out what comes before the next key frame, if the recording is a transport stream.
    pub fn at_next_key_frame(self) -> Self {
        Self { entrance: Some(Entrance::default()), ..self }
    }

    /// Whether its next byte is this one of this recording.
    pub fn is_at(&self, name: &RecordingName, position: u64) -> bool {
        (&self.name, self.position) == (name, position)
    }

    /// Goes on under a lease, or as best effort, unless it does so already.
    pub fn set_lease(&mut self, lease: Option<&Lease>) {
        if lease.is_some() != self.lease.is_some() {
            (self.lease, self.player, self.unread) = (lease.cloned(), None, Bytes::new());
        }
    }

    /// Waits for the next bytes before the position `end`. Returns `None` there, or when the recording has ended.
    pub async fn chunk(&mut self, end: u64) -> Result<Option<Bytes>> {
        while self.position < end {
            if self.unread.is_empty() {
                let Some(bytes) = self.read().await? else { break };
                self.unread = bytes;
            }
            let bytes = self.unread.split_to((end - self.position).min(self.unread.len() as u64) as usize);
            self.position += bytes.len() as u64;
            let Some(entrance) = &mut self.entrance else { return Ok(Some(bytes)) };
            if let Some(first) = entrance.push(&bytes) {
                self.entrance = None;
                return Ok(Some(first));
            }
        }
        Ok(None)
    }

    async fn read(&mut self) -> Result<Option<Bytes>> {
        loop {
            let player = match self.player.take() {
                Some(player) => player,
                None => Box::pin(self.start()).await?,
            };
            if let Some(bytes) = self.player.insert(player).chunk().await? {
                return Ok(Some(bytes));
            }
            self.player = None;
            if !Box::pin(self.goes_on()).await? {
                return Ok(None);
            }
        }
    }

    async fn start(&mut self) -> Result<LivePlayer> {
        let (RecordingName { bucket, key, id }, position) = (&self.name, self.position);
        let player = match &self.lease {
            Some(lease) => crate::internal::play_live(&self.client, bucket, key, position, lease).await?,
            None => self.client.play_live(bucket, key, LiveOptions::new().start_at(position).best_effort()).await?,
        };
        // Otherwise the bytes have been deleted, and others must not be given in their place.
        if (player.info().id, player.position()) == (*id, position) {
            Ok(player)
        } else {
            Err(no_such_object(bucket, key))
        }
    }

    /// Whether another writer has appended, or is about to.
    async fn goes_on(&mut self) -> Result<bool> {
        let (RecordingName { bucket, key, id }, deadline) = (&self.name, Instant::now() + END_DELAY);
        while Instant::now() < deadline {
            sleep(END_POLL).await;
            match self.client.recording(bucket, key).await {
                Ok(now) if now.id != *id => break,
                // A power cut has lost the last bytes that were read, and the next writer has put others in their place.
                Ok(now)
                    if now.object.is_recording && now.gaps.last().is_some_and(|gap| gap.position < self.position) =>
                {
                    break;
                }
                Ok(now) if now.object.is_recording || now.end > self.position => return Ok(true),
                Ok(_) => {}
                Err(Error::NoSuchObject(_) | Error::Invalid(_)) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }
}
