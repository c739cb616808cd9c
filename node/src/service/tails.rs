//! The `Tails` service, through which recordings are written, followed and recovered.

use std::collections::HashSet;

use capstan_proto::{
    failure::Failure,
    ids::BlockId,
    recording::MAX_CLOSED_BLOBS,
    v1::{tails_server::Tails, *},
};
use capstan_rpc::{
    cluster_file::Secret,
    trust::{Access, Holder},
};
use tonic::{Request, Response, Status};

use super::block_id;
use crate::{disk_set::DiskSet, telemetry};

type Answer<T> = Result<Response<T>, Status>;

pub(crate) struct TailService {
    pub(crate) secret: Secret,
    pub(crate) disks: DiskSet,
}

#[tonic::async_trait]
impl Tails for TailService {
    async fn append_tail(&self, request: Request<AppendTailRequest>) -> Answer<AppendTailResponse> {
        let (caller, request) = (Holder::of(&request), request.into_inner());
        let (block, disk_id, length) = (block_id(request.block)?, request.disk_id, request.data.len() as u32);
        self.secret.check_permit(&caller, block.blob.0, Access::Write, &request.permit)?;
        let disk = self.disks.get(disk_id)?;
        let reply = disk.tails.append((&disk.io, &disk.capacity), block, request).await;
        let reply = reply.map_err(telemetry::failed("append"))?;
        telemetry::stored(disk_id, length);
        Ok(Response::new(reply))
    }

    async fn read_tail(&self, request: Request<ReadTailRequest>) -> Answer<ReadTailResponse> {
        let (caller, ReadTailRequest { disk_id, block, offset, permit }) = (Holder::of(&request), request.into_inner());
        let block = block_id(block)?;
        self.secret.check_permit(&caller, block.blob.0, Access::Read, &permit)?;
        let disk = self.disks.get(disk_id)?;
        let reply = disk.tails.read(&disk.io, block, offset).await;
        telemetry::served(disk_id, reply.data.len());
        Ok(Response::new(reply))
    }

    async fn close_tails(&self, request: Request<CloseTailsRequest>) -> Answer<CloseTailsResponse> {
        let CloseTailsRequest { disk_id, starts } = request.into_inner();
        if starts.len() > MAX_CLOSED_BLOBS {
            return Err(Failure::invalid(format!("one call closes at most {MAX_CLOSED_BLOBS} blobs")).into());
        }
        let (disk, mut copies) = (self.disks.get(disk_id)?, Vec::new());
        for start in starts {
            copies.extend(disk.tails.close(&disk.io, block_id(Some(start))?));
        }
        Ok(Response::new(CloseTailsResponse { copies }))
    }

    async fn seal_tail(&self, request: Request<SealTailRequest>) -> Answer<SealTailResponse> {
        let SealTailRequest { disk_id, copy } = request.into_inner();
        let (disk, TailCopy { block, length, checksum, .. }) = (self.disks.get(disk_id)?, copy.unwrap_or_default());
        disk.unless_failed(disk.tails.seal(&disk.io, block_id(block)?, length, checksum)).await?;
        Ok(Response::new(SealTailResponse {}))
    }

    async fn list_idle_tails(&self, request: Request<ListIdleTailsRequest>) -> Answer<ListIdleTailsResponse> {
        let idle = self.disks.get(request.get_ref().disk_id)?.tails.idle();
        Ok(Response::new(ListIdleTailsResponse { blocks: idle.into_iter().map(Into::into).collect() }))
    }

    async fn drop_tails(&self, request: Request<DropTailsRequest>) -> Answer<DropTailsResponse> {
        let DropTailsRequest { disk_id, blocks } = request.into_inner();
        let blocks: HashSet<_> = blocks.into_iter().map(BlockId::from).collect();
        self.disks.get(disk_id)?.tails.discard(|block| blocks.contains(&block));
        Ok(Response::new(DropTailsResponse {}))
    }
}
