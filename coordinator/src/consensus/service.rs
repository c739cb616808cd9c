//! The `Peer` service: takes Raft's messages and snapshots from the other members.

use std::{
    io::Write,
    sync::{Arc, Weak},
};

use capstan_proto::{
    failure::Failure,
    ids::MemberId,
    names,
    v1::{
        Envelope, InstallSnapshotRequest, InstallSnapshotResponse, Reason, StepRequest, StepResponse,
        install_snapshot_request::Part, peer_server::Peer,
    },
};
use protobuf::Message as _;
use raft::eraftpb::{Message, MessageType};
use tokio::{
    sync::{Semaphore, watch},
    time::timeout,
};
use tokio_util::task::TaskTracker;
use tonic::{Request, Response, Streaming};

use super::{
    disk::Disk,
    handle::stopping,
    inbox::{Inbox, Input},
    names::MemberNames,
    replica::Status,
    snapshot::SnapshotError,
    transport::PIECE_TIMEOUT,
    versions::Versions,
};

pub(crate) struct PeerService {
    pub(super) id: MemberId,
    pub(super) inbox: Inbox,
    pub(super) versions: Versions,
    pub(super) names: MemberNames,
    pub(super) status: watch::Receiver<Status>,
    /// The reference is weak, so that a lingering connection does not keep the log open.
    pub(super) disk: Weak<Disk>,
    pub(super) disk_work: TaskTracker,
    /// One snapshot is received at a time.
    pub(super) receiving: Arc<Semaphore>,
}

impl PeerService {
    fn open(&self, request: StepRequest) -> Result<(Envelope, Vec<Message>), Failure> {
        let envelope = request.envelope.ok_or_else(|| Failure::invalid("the call has no envelope"))?;
        names::check_address(&envelope.from_address)?;
        if envelope.to_id != self.id.0 || [0, self.id.0].contains(&envelope.from_id) {
            let complaint = format!("this is coordinator {}, which the call is not meant for", self.id);
            return Err(Failure::new(Reason::Conflict, complaint));
        }
        self.versions.hear(envelope.from_id, envelope.version.clone());
        self.names.hear(envelope.from_id, &envelope.from_name);
        let messages = request.messages.iter().map(Message::parse_from_carllerche_bytes).collect::<Result<_, _>>();
        Ok((envelope, messages.map_err(|_| Failure::invalid("a Raft message is malformed"))?))
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Disk) -> Result<T, SnapshotError> + Send + 'static,
    ) -> Result<T, Failure> {
        let disk = self.disk.upgrade().ok_or_else(stopping)?;
        self.disk_work.spawn_blocking(move || work(&disk)).await.map_err(|_| stopping())?.map_err(|error| {
            let reason = if matches!(error, SnapshotError::Damaged) { Reason::Corrupt } else { Reason::Unavailable };
            Failure::new(reason, error.to_string())
        })
    }

    async fn receive(&self, mut parts: Streaming<InstallSnapshotRequest>) -> Result<(), Failure> {
        let malformed = || Failure::invalid("a snapshot is a header with one announcement, data, and then its length");
        let permit = self.receiving.clone().try_acquire_owned();
        let permit = permit.map_err(|_| Failure::unavailable("another snapshot is being received"))?;
        let Part::Header(header) = next_part(&mut parts).await? else { return Err(malformed()) };
        let (envelope, mut messages) = self.open(header)?;
        let message = messages.pop().filter(|last| last.msg_type == MessageType::MsgSnapshot).ok_or_else(malformed)?;
        let (mut draft, mut length) = (self.on_disk(|disk| Ok(disk.draft()?)).await?, 0);
        loop {
            match next_part(&mut parts).await? {
                Part::Data(data) => {
                    length += data.len() as u64;
                    draft = self.on_disk(move |_| Ok(draft.write_all(&data).map(|()| draft)?)).await?;
                }
                Part::Finish(sent) if sent == length => break,
                _ => return Err(malformed()),
            }
        }
        let announced = message.get_snapshot().get_metadata();
        let (index, term) = (announced.index, announced.term);
        // The permit moves into the blocking work, because that work continues even if the call is cancelled.
        let (received, _permit) = self.on_disk(move |disk| Ok((disk.accept(draft, index, term)?, permit))).await?;
        self.inbox.deliver(Input::Snapshot(envelope.from_address, Box::new((message, received)))).await;
        metrics::counter!("capstan_coordinator_snapshots_received_total").increment(1);
        Ok(())
    }
}

/// Reads the next part of a snapshot. A cancelled call looks like a stream that ended, so any end before `Finish` is an
/// error.
async fn next_part(parts: &mut Streaming<InstallSnapshotRequest>) -> Result<Part, Failure> {
    let broken = || Failure::unavailable("the snapshot broke off");
    timeout(PIECE_TIMEOUT, parts.message()).await.map_err(|_| broken())??.and_then(|next| next.part).ok_or_else(broken)
}

#[tonic::async_trait]
impl Peer for PeerService {
    async fn step(&self, request: Request<StepRequest>) -> tonic::Result<Response<StepResponse>> {
        let request = request.into_inner();
        // This comes before the check of the recipient, because after a recovery the former members call this member by
        // its old id.
        if request.envelope.as_ref().is_some_and(|envelope| self.status.borrow().removed.contains(&envelope.from_id)) {
            return Ok(Response::new(StepResponse { removed: true }));
        }
        let (envelope, messages) = self.open(request)?;
        if !self.inbox.offer(Input::Messages(envelope, messages)) {
            return Err(Failure::unavailable("the coordinator is too busy, or is stopping").into());
        }
        Ok(Response::new(StepResponse { removed: false }))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<InstallSnapshotRequest>>,
    ) -> tonic::Result<Response<InstallSnapshotResponse>> {
        self.receive(request.into_inner()).await?;
        Ok(Response::new(InstallSnapshotResponse {}))
    }
}
