//! Reads a recording in order: the blocks that are in the map as any player would, and then the tails.
//!
//! Each sealed tail says where the next is, so a reader at the live edge asks the leader only when it has lost the trail.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_proto::{
    checksum::crc32c,
    ids::DiskId,
    recording::{BLOCK_BYTES, TAIL_WAIT},
    v1::{self, tails_client::TailsClient},
};
use capstan_rpc::trust::Access;
use tokio::time::{Instant, sleep_until, timeout};

use crate::{
    Error, ObjectInfo, Player, Result, connection::Connection, grant::Grant, permits::Permit, recording_info,
    version::OpenVersion,
};

/// A node that takes this much longer than its wait is left for another copy.
const SILENCE: Duration = Duration::from_millis(400);
/// While there is a tail to try, the leader is not waited for long.
const LEADER_TIMEOUT: Duration = Duration::from_millis(600);
const LEADER_GAP: Duration = Duration::from_millis(100);
/// Reading fails once there has been neither a byte nor a leader for this long.
const OUTAGE_TIME: Duration = Duration::from_secs(60);

/// The tail that holds the next byte, or soon will.
struct Tail {
    place: v1::TailPlace,
    position: u64,
    permit: Permit,
}

pub(super) struct Cursor {
    connection: Arc<Connection>,
    id: u64,
    object: ObjectInfo,
    appends: u64,
    position: u64,
    /// The position after the last byte that came from a tail, which a crash could still have lost.
    unconfirmed_end: u64,
    is_cut_off: bool,
    grant: Option<Arc<Grant>>,
    player: Option<Player>,
    tail: Option<Tail>,
    /// Chooses among a tail's copies.
    turn: usize,
    asked_at: Instant,
    heard_at: Instant,
}

impl Cursor {
    pub(super) fn new(
        connection: Arc<Connection>,
        found: v1::GetRecordingResponse,
        position: u64,
        grant: Option<Arc<Grant>>,
    ) -> Self {
        let (status, now) = (found.recording.clone().unwrap_or_default(), Instant::now());
        let mut cursor = Self {
            connection,
            id: status.id,
            object: ObjectInfo::new(status.object.unwrap_or_default()),
            appends: status.appends,
            position,
            unconfirmed_end: 0,
            is_cut_off: false,
            grant,
            player: None,
            tail: None,
            turn: rand::random::<u8>().into(),
            asked_at: now,
            heard_at: now,
        };
        cursor.take_in(found);
        cursor
    }

    fn take_in(&mut self, found: v1::GetRecordingResponse) {
        let status = found.recording.unwrap_or_default();
        self.connection.nodes.learn(&found.disks);
        // A new writer's bytes must not follow ones that the recording no longer has.
        self.is_cut_off |= status.appends != self.appends && self.unconfirmed_end > status.appended_at;
        (self.object, self.appends) = (ObjectInfo::new(status.object.unwrap_or_default()), status.appends);
        let is_near = |block: &v1::OpenBlock| {
            (block.position..=block.position.saturating_add(BLOCK_BYTES.into())).contains(&self.position)
        };
        let listed = found.open_blocks.into_iter().rfind(is_near);
        // The writer's last report may be older than the trail.
        if let Some(block) =
            listed.filter(|block| self.tail.as_ref().is_none_or(|tail| tail.position <= block.position))
        {
            let place = block.place.unwrap_or_default();
            let permit =
                self.connection.permits.track(place.block.unwrap_or_default().blob_id, Access::Read, block.permit);
            self.tail = Some(Tail { place, position: block.position, permit });
        }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            let ObjectInfo { trimmed, size, is_recording, .. } = self.object;
            let chunk = if self.is_cut_off {
                return Ok(None);
            } else if self.player.is_some() || (trimmed..trimmed + size).contains(&self.position) {
                self.read_stored().await?
            } else if self.position < trimmed {
                return Err(Error::NoSuchObject(format!(
                    "retention has cut this part from {}",
                    self.object.quoted_name()
                )));
            } else if is_recording {
                self.read_tail().await
            } else {
                return Ok(None);
            };
            match chunk {
                Some(chunk) => {
                    (self.position, self.heard_at) = (self.position + chunk.len() as u64, Instant::now());
                    return Ok(Some(chunk));
                }
                None => self.ask_leader().await?,
            }
        }
    }

    /// Returns `None` at the end of the blocks that were in the map.
    async fn read_stored(&mut self) -> Result<Option<Bytes>> {
        let chunk = async {
            let player = match &mut self.player {
                Some(player) => player,
                none => {
                    let version = OpenVersion::new(&self.connection, self.object.clone())?;
                    version.load_map().await?;
                    let range = self.position - self.object.trimmed..self.object.size;
                    self.tail = None;
                    none.insert(Player::new(version, range, self.grant.as_ref().map(Grant::shared_use), Instant::now()))
                }
            };
            player.chunk().await
        };
        let chunk = chunk.await;
        self.player.take_if(|_| !matches!(chunk, Ok(Some(_))));
        if chunk.is_err() {
            // The version may only be out of date, because the head has been trimmed since.
            let version = self.object.version;
            self.ask_leader().await?;
            if self.object.version != version {
                return Ok(None);
            }
        }
        chunk
    }

    /// Returns `None` if the tail gave nothing for a while, or is not known.
    async fn read_tail(&mut self) -> Option<Bytes> {
        loop {
            let tail = self.tail.as_ref()?;
            let disk_id = *tail.place.disk_ids.get(self.turn % tail.place.disk_ids.len().max(1))?;
            let (block, offset) = (tail.place.block, (self.position - tail.position) as u32);
            let request = v1::ReadTailRequest { disk_id, block, offset, permit: tail.permit.bytes() };
            let read = async {
                let node = self.connection.nodes.holding(DiskId(disk_id)).ok()?;
                let reply =
                    timeout(TAIL_WAIT + SILENCE, TailsClient::new(node.tails.channel.clone()).read_tail(request)).await;
                Some(reply.ok()?.ok()?.into_inner()).filter(|reply| crc32c(&reply.data) == reply.checksum)
            };
            let v1::ReadTailResponse { data, next, .. } = read.await.unwrap_or_default();
            let end = self.position + data.len() as u64;
            match next {
                // A permit is for one blob, so only the leader can give the way into the next.
                Some(place) => {
                    let is_allowed = place.block.map(|it| it.blob_id) == block.map(|it| it.blob_id)
                        || tail.permit.bytes().is_empty();
                    let is_onward = place.block != block && (offset > 0 || !data.is_empty());
                    self.tail =
                        (is_allowed && is_onward).then(|| Tail { place, position: end, permit: tail.permit.clone() });
                }
                None if data.is_empty() => {
                    self.turn += 1;
                    return None;
                }
                None => {}
            }
            if !data.is_empty() {
                self.unconfirmed_end = end;
                return Some(data);
            }
        }
    }

    async fn ask_leader(&mut self) -> Result<()> {
        sleep_until(self.asked_at + LEADER_GAP).await;
        self.asked_at = Instant::now();
        let request = v1::GetRecordingRequest { id: self.id, ..Default::default() };
        match recording_info::get(&self.connection, &request, LEADER_TIMEOUT * if self.tail.is_some() { 1 } else { 5 })
            .await
        {
            Ok(found) => {
                self.heard_at = Instant::now();
                self.take_in(found);
                Ok(())
            }
            Err(Error::Unavailable(_)) if self.heard_at.elapsed() < OUTAGE_TIME => Ok(()),
            Err(error) => Err(error),
        }
    }
}
