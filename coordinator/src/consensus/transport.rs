//! Sends Raft's messages and snapshots to the other members.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use capstan_proto::{
    failure::Failure,
    ids::MemberId,
    limits::{MAX_MEMBERS, MAX_MESSAGE_BYTES, MIB, PIECE_BYTES},
    v1::{
        Envelope, InstallSnapshotRequest, Reason, StepRequest, Version, install_snapshot_request::Part,
        peer_client::PeerClient,
    },
};
use capstan_rpc::transport::Credentials;
use protobuf::Message as _;
use raft::eraftpb::{Message, MessageType};
use tokio::{
    io::AsyncReadExt,
    runtime::Handle,
    sync::{mpsc, watch},
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;

use super::{
    disk::Disk,
    handle::MAX_COMMAND_BYTES,
    inbox::{Inbox, Input},
    replica::{Delivery, TICK},
};

const QUEUE_MESSAGES: usize = 256;
const MAX_LINKS: usize = 4 * MAX_MEMBERS;
/// A call takes no more messages once it holds this much.
const BATCH_BYTES: usize = MIB as usize;
const STEP_TIMEOUT: Duration = Duration::from_secs(3);
/// While a leader waits for its disk, its last heartbeat is repeated at this interval, so that a slow sync does not
/// cause an election. Raft allows any message to be repeated. `MAX_REPEATS` lets a leader that hangs be replaced.
const REPEAT_INTERVAL: Duration = TICK.saturating_mul(2);
const MAX_REPEATS: u32 = 5;
/// A follower that waits for its disk repeats its last answer, because otherwise a leader that needs it for a quorum
/// would step down. These repeats delay no election, so they may continue for longer.
const MAX_ANSWER_REPEATS: u32 = 15;
pub(super) const PIECE_TIMEOUT: Duration = Duration::from_secs(30);
/// The receiver answers when it has loaded the whole snapshot.
const LOAD_TIMEOUT: Duration = Duration::from_secs(1800);
const SNAPSHOT_RETRY_PAUSE: Duration = Duration::from_secs(1);

const _: () = assert!(BATCH_BYTES + MAX_COMMAND_BYTES + (MIB as usize / 2) < MAX_MESSAGE_BYTES);

/// What every link needs to know about the sending member.
#[derive(Clone)]
pub(super) struct Origin {
    pub(super) id: MemberId,
    pub(super) address: String,
    pub(super) credentials: Credentials,
    pub(super) inbox: Inbox,
    pub(super) leadership: watch::Receiver<Option<u64>>,
    pub(super) space_is_low: Arc<AtomicBool>,
    pub(super) stop: CancellationToken,
}

pub(super) struct Transport {
    origin: Origin,
    disk: Arc<Disk>,
    runtime: Handle,
    queues: HashMap<MemberId, (String, mpsc::Sender<Option<Message>>)>,
}

impl Transport {
    pub(super) fn new(origin: Origin, disk: Arc<Disk>, runtime: Handle) -> Self {
        Self { origin, disk, runtime, queues: HashMap::new() }
    }

    /// Queues a message without waiting. If the queue is full the message is lost, which Raft allows.
    pub(super) fn send(&mut self, to: MemberId, address: String, message: Option<Message>) {
        let link = || Link { origin: self.origin.clone(), to, address: address.clone() };
        if let Some(message) = message.as_ref().filter(|message| message.msg_type == MessageType::MsgSnapshot) {
            let path = self.disk.snapshot_path(message.get_snapshot().get_metadata().index);
            let sending = link().send_snapshot(encode(message), path);
            self.runtime.spawn(self.origin.stop.clone().run_until_cancelled_owned(sending));
            return;
        }
        if self.queues.get(&to).is_none_or(|(known, _)| *known != address) {
            let (queue, queued) = mpsc::channel(QUEUE_MESSAGES);
            self.runtime.spawn(self.origin.stop.clone().run_until_cancelled_owned(link().run(queued)));
            if self.queues.len() >= MAX_LINKS {
                self.queues.clear();
            }
            self.queues.insert(to, (address, queue));
        }
        if self.queues[&to].1.try_send(message).is_err() {
            self.origin.inbox.offer(Input::Unreachable(to));
        }
    }
}

fn encode(message: &Message) -> Bytes {
    message.write_to_bytes().expect("a Raft message has no required fields").into()
}

struct Link {
    origin: Origin,
    to: MemberId,
    address: String,
}

impl Link {
    fn request(&self, messages: Vec<Bytes>) -> StepRequest {
        let Origin { id, address, .. } = &self.origin;
        let envelope = Envelope {
            from_id: id.0,
            from_address: address.clone(),
            to_id: self.to.0,
            space_is_low: self.origin.space_is_low.load(Relaxed),
            version: Some(Version::own()),
            from_name: capstan_proto::member::own_name().to_owned(),
        };
        StepRequest { envelope: Some(envelope), messages }
    }

    fn still_holds(&self, sent: &Message) -> bool {
        *self.origin.leadership.borrow() == (sent.msg_type == MessageType::MsgHeartbeat).then_some(sent.term)
    }

    /// Sends what is queued, in order, until the queue is dropped.
    async fn run(self, mut queued: mpsc::Receiver<Option<Message>>) {
        let mut client = None;
        let mut repeated: Option<(Message, u32)> = None;
        loop {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            let mut next = match timeout(REPEAT_INTERVAL, queued.recv()).await {
                Ok(None) => return,
                Ok(next) => next,
                Err(_) => match &mut repeated {
                    Some((message, left @ 1..)) if self.still_holds(message) => {
                        *left -= 1;
                        batch.push(encode(message));
                        None
                    }
                    _ => continue,
                },
            };
            while let Some(item) = next {
                if let Some(message) = item {
                    let encoded = encode(&message);
                    bytes += encoded.len();
                    batch.push(encoded);
                    match message.msg_type {
                        MessageType::MsgHeartbeat => repeated = Some((message, MAX_REPEATS)),
                        MessageType::MsgHeartbeatResponse => repeated = Some((message, MAX_ANSWER_REPEATS)),
                        // This member is standing for election, so it is not waiting for its disk: it no longer hears
                        // that leader.
                        MessageType::MsgRequestPreVote | MessageType::MsgRequestVote => repeated = None,
                        _ => {}
                    }
                }
                next = if bytes < BATCH_BYTES { queued.try_recv().ok() } else { None };
            }
            let call = async {
                let mut connected = match client.take() {
                    Some(connected) => connected,
                    None => PeerClient::new(self.origin.credentials.coordinator_channel(&self.address)?),
                };
                let response = connected.step(self.request(batch)).await?;
                // Only a connection that works is kept, because a connection that was cut off may take long to recover.
                client = Some(connected);
                Ok::<_, Failure>(response.into_inner().removed)
            };
            match timeout(STEP_TIMEOUT, call).await {
                Ok(Ok(false)) => {}
                Ok(Ok(true)) => self.origin.inbox.deliver(Input::Removed).await,
                failed => {
                    tracing::debug!(to = %self.to, address = self.address, ?failed, "cannot reach a coordinator");
                    while queued.try_recv().is_ok() {}
                    self.origin.inbox.offer(Input::Unreachable(self.to));
                    sleep(TICK / 2).await;
                }
            }
        }
    }

    async fn send_snapshot(self, announcement: Bytes, path: PathBuf) {
        let delivery = match self.stream_snapshot(announcement, path).await {
            Ok(()) => Delivery::Done,
            Err(failure) => {
                tracing::warn!("cannot send a snapshot to the coordinator at {}: {failure}", self.address);
                sleep(SNAPSHOT_RETRY_PAUSE).await;
                if failure.reason == Reason::Corrupt { Delivery::Unusable } else { Delivery::Failed }
            }
        };
        self.origin.inbox.deliver(Input::SnapshotSent(self.to, delivery)).await;
    }

    /// Sends a snapshot over a connection of its own, so that heartbeats do not queue behind it.
    async fn stream_snapshot(&self, announcement: Bytes, path: PathBuf) -> Result<(), Failure> {
        let unreadable = |cause| Failure::new(Reason::Corrupt, format!("cannot read {path:?}: {cause}"));
        let stalled = || Failure::unavailable("it stopped answering");
        let mut file = tokio::fs::File::open(&path).await.map_err(unreadable)?;
        let mut client = PeerClient::new(self.origin.credentials.coordinator_channel(&self.address)?);
        let (parts, stream) = mpsc::channel(4);
        let feed = async {
            let (mut part, mut length) = (Part::Header(self.request(vec![announcement])), 0);
            loop {
                let is_last = matches!(part, Part::Finish(_));
                let sent = timeout(PIECE_TIMEOUT, parts.send(InstallSnapshotRequest { part: Some(part) })).await;
                if sent.map_err(|_| stalled())?.is_err() || is_last {
                    drop(parts);
                    sleep(LOAD_TIMEOUT).await;
                    return Err(stalled());
                }
                let mut piece = BytesMut::with_capacity(PIECE_BYTES as usize);
                length += file.read_buf(&mut piece).await.map_err(unreadable)? as u64;
                part = if piece.is_empty() { Part::Finish(length) } else { Part::Data(piece.freeze()) };
            }
        };
        tokio::select! {
            response = client.install_snapshot(ReceiverStream::new(stream)) => Ok(response.map(drop)?),
            failed = feed => failed,
        }
    }
}
