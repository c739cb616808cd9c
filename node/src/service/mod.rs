//! The `Blocks` service, through which clients and other nodes read, write and delete blocks.

mod read;
mod replies;
mod tails;
mod validate;
mod write;

use capstan_proto::{
    failure::Failure,
    ids::BlobId,
    limits::MAX_DELETE_BLOBS,
    v1::{
        DeleteBlobsRequest, DeleteBlobsResponse, ReadBlockRequest, Role, WriteBlockRequest, WriteBlockResponse,
        blocks_server::Blocks,
    },
};
use capstan_rpc::{
    cluster_file::Secret,
    local::{LocalNode, LocalReplies},
    trust::{Access, Holder},
};
use futures::{StreamExt, stream};
use read::Read;
use replies::Replies;
pub(crate) use tails::TailService;
use tokio_util::{
    sync::CancellationToken,
    task::{TaskTracker, task_tracker::TaskTrackerToken},
};
use tonic::{Request, Response, Status, Streaming};
pub(crate) use validate::{block_id, check_block_length};

use crate::{
    disk::{Budget, Change},
    disk_set::DiskSet,
    store::BufferPool,
    telemetry,
};

#[derive(Clone)]
pub(crate) struct BlockService {
    secret: Secret,
    disks: DiskSet,
    pool: BufferPool,
    /// This is cancelled once a stopping node has given calls their time to finish.
    halt: CancellationToken,
    /// The reads and writes that a stopping node waits for. The tracker is closed once the node accepts no more.
    pub(crate) calls: TaskTracker,
}

impl BlockService {
    pub(crate) fn new(secret: Secret, disks: DiskSet, pool: BufferPool, halt: CancellationToken) -> Self {
        Self { secret, calls: TaskTracker::new(), disks, pool, halt }
    }

    /// Returns a handle through which a gateway in this process reads without a network.
    pub(crate) fn local(&self, address: String) -> LocalNode {
        let (service, memory) = (self.clone(), Budget::of_reader());
        LocalNode::new(address, move |request| service.clone().read_locally(request, memory.clone()))
    }

    fn read_locally(self, request: ReadBlockRequest, memory: Budget) -> Result<LocalReplies, Failure> {
        let read = Read::new(&self.disks, &self.pool, request, Role::Gateway).map_err(telemetry::failed("read"))?;
        let (call, (sender, signs_of_life)) = (self.note_read(), replies::channel());
        let data = async move {
            let _call = call;
            Ok(self.until_halted(read.serve_locally(&sender, memory)).await.map_err(telemetry::failed("read"))?)
        };
        Ok(stream::select(stream::once(data), signs_of_life).boxed())
    }

    /// Tracks a read. One that comes to a stopping node most likely has no other copy, so is served but not awaited.
    fn note_read(&self) -> Option<TaskTrackerToken> {
        (!self.calls.is_closed()).then(|| self.calls.token())
    }

    async fn until_halted<T>(&self, call: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        self.halt.run_until_cancelled(call).await.unwrap_or_else(|| Err(stopping()))
    }

    async fn delete(&self, DeleteBlobsRequest { disk_id, blob_ids }: DeleteBlobsRequest) -> Result<(), Failure> {
        if blob_ids.len() > MAX_DELETE_BLOBS {
            let count = blob_ids.len();
            return Err(Failure::invalid(format!("one call deletes at most {MAX_DELETE_BLOBS} blobs, not {count}")));
        }
        let (disk, mut blobs) = (self.disks.get(disk_id)?, blob_ids.into_iter().map(BlobId).collect::<Vec<_>>());
        blobs.sort_unstable();
        disk.tails.discard(|block| blobs.binary_search(&block.blob).is_ok());
        disk.unless_failed(async { disk.committer.submit(Change::DeleteBlobs(blobs)).await }).await
    }
}

#[tonic::async_trait]
impl Blocks for BlockService {
    type ReadBlockStream = Replies;

    async fn write_block(
        &self,
        request: Request<Streaming<WriteBlockRequest>>,
    ) -> Result<Response<WriteBlockResponse>, Status> {
        // A stopping node must refuse, since an upload has disks for many blocks ahead and asks for others only then.
        if self.calls.is_closed() {
            return Err(stopping().into());
        }
        let _call = self.calls.token();
        let caller = Holder::of(&request);
        let check = |blob: BlobId, permit: &[u8]| self.secret.check_permit(&caller, blob.0, Access::Write, permit);
        let result = self.until_halted(write::write(&self.disks, &self.pool, request.into_inner(), check)).await;
        result.map_err(telemetry::failed("write"))?;
        Ok(Response::new(WriteBlockResponse {}))
    }

    async fn read_block(&self, request: Request<ReadBlockRequest>) -> Result<Response<Replies>, Status> {
        let (caller, request) = (Holder::of(&request), request.into_inner());
        self.secret.check_permit(&caller, request.block.unwrap_or_default().blob_id, Access::Read, &request.permit)?;
        let read = Read::new(&self.disks, &self.pool, request, caller.role).map_err(telemetry::failed("read"))?;
        let (service, call, (sender, replies)) = (self.clone(), self.note_read(), replies::channel());
        // The read needs a task of its own, because nothing polls the replies of a client that has stopped reading.
        tokio::spawn(async move {
            let _call = call;
            tokio::select! {
                biased;
                () = sender.abandoned() => {}
                result = service.until_halted(read.serve(&sender)) => {
                    result.map_err(telemetry::failed("read")).unwrap_or_else(|failure| sender.fail(failure));
                }
            }
        });
        Ok(Response::new(replies))
    }

    async fn delete_blobs(
        &self,
        request: Request<DeleteBlobsRequest>,
    ) -> Result<Response<DeleteBlobsResponse>, Status> {
        self.until_halted(self.delete(request.into_inner())).await.map_err(telemetry::failed("delete"))?;
        Ok(Response::new(DeleteBlobsResponse {}))
    }
}

fn stopping() -> Failure {
    Failure::unavailable("the node is stopping")
}
