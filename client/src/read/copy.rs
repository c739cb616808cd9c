//! Reads from one copy of a block: sends the request to its node, checks the replies, and watches for lateness.
//!
//! While a read waits in a disk's queue, the node sends empty replies as signs of life. Silence therefore means that
//! the node or the network is in trouble, and not that the disk is busy.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_proto::{
    checksum::crc32c_joined,
    failure::Failure,
    ids::DiskId,
    timing::READ_SILENCE,
    v1::{self, ReadClass},
};
use capstan_rpc::{
    blocks::{self, ReadReplies},
    local::LocalReplies,
};
use futures::TryStreamExt;
use tokio::{
    sync::Notify,
    time::{Instant, timeout, timeout_at},
};
use tonic::Status;

use super::{
    channels::Place,
    hedge::{Miss, is_lost},
};
use crate::connection::Connection;

/// The silence after which another source is asked for a start or a seek, or if the disk already seems dead. A node
/// acknowledges a request at once, so a viewer who is waiting need not sit out `READ_SILENCE`.
const AWAITED_SILENCE: Duration = Duration::from_millis(150);
/// A node silent for this long is given up, even if there is no other copy.
const DEAD_SILENCE: Duration = Duration::from_secs(10);
/// A node that keeps answering is given up this long after the deadline.
const OVERDUE: Duration = Duration::from_secs(120);
/// Another copy is asked this long before the deadline, whatever the node says.
const LAST_CALL: Duration = Duration::from_millis(100);

/// A read that one copy is delivering.
pub(super) struct CopyRead {
    connection: Arc<Connection>,
    disk: DiskId,
    replies: Replies,
    remaining_bytes: usize,
    place: Place,
}

enum Replies {
    Remote(ReadReplies),
    Local(LocalReplies),
}

impl Replies {
    async fn message(&mut self) -> Result<Option<v1::ReadBlockResponse>, Status> {
        match self {
            Self::Remote(replies) => replies.message().await,
            Self::Local(replies) => replies.try_next().await,
        }
    }
}

impl CopyRead {
    /// Sends the request, and returns when the first data has arrived. Notifies `alarm` once if the read looks late.
    pub(super) async fn open(
        connection: Arc<Connection>,
        request: v1::ReadBlockRequest,
        alarm: &Notify,
    ) -> Result<(Self, Vec<Bytes>), Miss> {
        let disk = DiskId(request.disk_id);
        let deadline = Instant::now() + Duration::from_millis(request.deadline_ms.into());
        let mut watch = Watch { connection: &connection, disk, alarm: Some(alarm), deadline, sent: Instant::now() };
        let opened = timeout_at(deadline + OVERDUE, Self::await_data(request, &mut watch)).await;
        let opened = opened.unwrap_or_else(|_| Err(Failure::unavailable("the disk did not get to the read")));
        let opened = opened.inspect_err(|failure| distrust_for(&connection, disk, failure));
        opened.map_err(|failure| Miss { failure, waited: watch.sent.elapsed() })
    }

    async fn await_data(
        mut request: v1::ReadBlockRequest,
        watch: &mut Watch<'_>,
    ) -> Result<(Self, Vec<Bytes>), Failure> {
        let (connection, disk) = (watch.connection.clone(), watch.disk);
        let node = connection.nodes.holding(disk)?;
        let is_awaited = matches!(request.class(), ReadClass::Start | ReadClass::Prompt);
        let silence = if is_awaited || connection.nodes.seems_dead(disk) { AWAITED_SILENCE } else { READ_SILENCE };
        let remaining_bytes = request.length as usize;
        let (replies, place) = match &node.local {
            Some(local) => (Replies::Local(local.read_block(request)?), Place::default()),
            None => {
                let (channel, place) = node.reads.choose(&mut request).await;
                watch.sent = Instant::now();
                (Replies::Remote(watch.listen(silence, blocks::read(channel, &request)).await??), place)
            }
        };
        let mut read = Self { connection, disk, replies, remaining_bytes, place };
        loop {
            let reply = watch.listen(READ_SILENCE, read.replies.message()).await??;
            let reply = read.check(reply)?;
            if !reply.data.is_empty() {
                return Ok((read, reply.data));
            }
            read.place.note_sign_of_life();
            if reply.at_risk {
                watch.raise_alarm();
            }
        }
    }

    pub(super) fn disk(&self) -> DiskId {
        self.disk
    }

    pub(super) fn is_local(&self) -> bool {
        matches!(self.replies, Replies::Local(_))
    }

    /// Waits for the next reply, and returns its data, which may be empty.
    pub(super) async fn next_data(&mut self, has_alternative: bool) -> Result<Vec<Bytes>, Failure> {
        let time_limit = if has_alternative { READ_SILENCE } else { DEAD_SILENCE };
        let reply = async {
            let reply = timeout(time_limit, self.replies.message()).await.map_err(|_| silent())??;
            Ok(self.check(reply)?.data)
        };
        reply.await.inspect_err(|failure| distrust_for(&self.connection, self.disk, failure))
    }

    /// Lets the call end by itself. Dropping it would send a reset, and a reset that crosses the node's last frame
    /// counts towards HTTP/2's limit on errors in the connection.
    pub(super) fn finish(mut self) {
        if !self.is_local() {
            tokio::spawn(async move { drop(timeout(READ_SILENCE, self.replies.message()).await) });
        }
    }

    fn check(&mut self, reply: Option<v1::ReadBlockResponse>) -> Result<v1::ReadBlockResponse, Failure> {
        let reply = reply.ok_or_else(|| Failure::unavailable("the node ended the read early"))?;
        if let Some(queue) = &reply.queue {
            self.connection.nodes.note_queue(self.disk, queue);
        }
        let length: usize = reply.data.iter().map(Bytes::len).sum();
        // The node has checked the bytes against the disk's checksums. This checksum covers only the network.
        if length > self.remaining_bytes || !self.is_local() && crc32c_joined(&reply.data) != reply.checksum {
            return Err(Failure::unavailable("the data was damaged on its way"));
        }
        self.remaining_bytes -= length;
        Ok(reply)
    }
}

/// Watches a waiting read for signs that it will be late.
struct Watch<'a> {
    connection: &'a Arc<Connection>,
    disk: DiskId,
    alarm: Option<&'a Notify>,
    deadline: Instant,
    sent: Instant,
}

impl Watch<'_> {
    async fn listen<T>(&mut self, silence: Duration, reply: impl Future<Output = T>) -> Result<T, Failure> {
        let (mut reply, began) = (pin!(reply), Instant::now());
        if self.alarm.is_some() {
            // The alarm goes off at whichever comes first: too long a silence, or the approach of the deadline. The
            // request itself stays open, and may still win.
            let last_call = self.deadline.checked_sub(LAST_CALL).unwrap_or(began);
            if let Ok(reply) = timeout_at(last_call.min(began + silence), &mut reply).await {
                return Ok(reply);
            }
            if began.elapsed() >= silence {
                self.connection.nodes.distrust(self.disk);
            }
            self.raise_alarm();
        }
        timeout_at(began + DEAD_SILENCE, reply).await.map_err(|_| silent())
    }

    fn raise_alarm(&mut self) {
        if let Some(alarm) = self.alarm.take() {
            alarm.notify_one();
        }
    }
}

fn silent() -> Failure {
    Failure::unavailable("the node does not answer")
}

/// Puts the disk last in the order of copies for a while, unless the fault lay only with this one block.
fn distrust_for(connection: &Connection, disk: DiskId, failure: &Failure) {
    if !is_lost(failure) {
        connection.nodes.distrust(disk);
    }
}
