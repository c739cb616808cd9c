//! Carries out the leader's orders to copy, drop, list and check blocks, and adds disks. On the wire this is `Upkeep`.

mod copy;
mod expected;
mod fetch;
mod group;
mod peer;

use std::sync::Arc;

use capstan_proto::{
    failure::Failure,
    v1::{upkeep_server::Upkeep, *},
};
use capstan_rpc::transport::{Channels, Credentials};
use capstan_scheduler::Class;
use copy::required_fence;
use expected::ExpectedBlock;
use tonic::{Request, Response, Status};

use crate::{PlatterConfig, disk_manager::DiskManager, telemetry};

const MAX_DROPPED_BLOCKS: usize = 4096;
const MAX_LISTED_BLOCKS: usize = 4096;
const MAX_CHECKED_BLOCKS: usize = 64;
const MAX_PEERS: usize = 1024;

type Answer<T> = Result<Response<T>, Status>;

pub(crate) struct TransferService {
    manager: Arc<DiskManager>,
    peers: Channels,
}

impl TransferService {
    pub(crate) fn new(manager: Arc<DiskManager>) -> Self {
        Self { peers: Channels::new(Credentials::new(&manager.config.cluster), MAX_PEERS), manager }
    }

    async fn drop(&self, request: DropBlocksRequest) -> Result<DropBlocksResponse, Failure> {
        check_count(request.blocks.len(), MAX_DROPPED_BLOCKS)?;
        let (fence, disk) = (required_fence(request.fence)?, self.manager.disks.get(request.disk_id)?);
        disk.unless_failed(disk.drop_blocks(fence, request.blocks.into_iter().map(Into::into).collect())).await?;
        Ok(DropBlocksResponse {})
    }

    fn list(&self, request: ListBlocksRequest) -> Result<ListBlocksResponse, Failure> {
        let (disk, start) = (self.manager.disks.get(request.disk_id)?, request.start.unwrap_or_default().into());
        if !request.damaged_only {
            disk.salvager.note_listing();
        }
        let mut found = disk.io.store.list_from(start, request.damaged_only, MAX_LISTED_BLOCKS + 1).into_iter();
        let blocks = found.by_ref().take(MAX_LISTED_BLOCKS).map(|listed| {
            let (name, entry) = (Some(listed.block.into()), listed.entry);
            let block = Some(BlockSummary { name, length: entry.length, checksum: entry.checksum });
            ListedBlock { block, damaged: listed.is_damaged }
        });
        Ok(ListBlocksResponse { blocks: blocks.collect(), next: found.next().map(|listed| listed.block.into()) })
    }

    async fn check(&self, request: CheckBlocksRequest) -> Result<CheckBlocksResponse, Failure> {
        check_count(request.blocks.len(), MAX_CHECKED_BLOCKS)?;
        let blocks: Vec<_> = request.blocks.into_iter().map(ExpectedBlock::new).collect::<Result<_, _>>()?;
        let (disk, mut response) = (self.manager.disks.get(request.disk_id)?, CheckBlocksResponse::default());
        for block in blocks {
            let Some(copy) = disk.io.store.pin(block.id).map(Arc::new) else {
                response.missing.push(block.id.into());
                continue;
            };
            let is_sound = if request.index_only && block.describes(&copy) {
                !copy.is_damaged()
            } else {
                disk.unless_failed(block.verify(&copy, &disk.io, Class::Maintenance, &self.manager.pool)).await?
            };
            response.damaged.extend((!is_sound).then(|| BlockName::from(block.id)));
        }
        Ok(response)
    }
}

fn check_count(count: usize, most: usize) -> Result<(), Failure> {
    let invalid = || Failure::invalid(format!("one call names at most {most} blocks, not {count}"));
    (count <= most).then_some(()).ok_or_else(invalid)
}

fn answer<T>(call: &'static str, result: Result<T, Failure>) -> Answer<T> {
    Ok(Response::new(result.map_err(telemetry::failed(call))?))
}

#[tonic::async_trait]
impl Upkeep for TransferService {
    async fn copy_block(&self, request: Request<CopyBlockRequest>) -> Answer<CopyBlockResponse> {
        answer("copy", copy::copy(&self.manager.disks, &self.manager.pool, &self.peers, request.into_inner()).await)
    }

    async fn drop_blocks(&self, request: Request<DropBlocksRequest>) -> Answer<DropBlocksResponse> {
        answer("drop", self.drop(request.into_inner()).await)
    }

    async fn list_blocks(&self, request: Request<ListBlocksRequest>) -> Answer<ListBlocksResponse> {
        answer("list", self.list(request.into_inner()))
    }

    async fn check_blocks(&self, request: Request<CheckBlocksRequest>) -> Answer<CheckBlocksResponse> {
        answer("check", self.check(request.into_inner()).await)
    }

    async fn add_disk(&self, request: Request<AddDiskRequest>) -> Answer<AddDiskResponse> {
        let AddDiskRequest { path, size_bytes, platter, zones, regions, openings, replaces_id } = request.into_inner();
        let (size, replaces) = (Some(size_bytes).filter(|&size| size > 0), Some(replaces_id).filter(|&id| id > 0));
        let added = match PlatterConfig::parse(&platter, &zones, regions, &openings) {
            Ok(platter) => self.manager.clone().add(&path, size, platter, replaces).await,
            Err(error) => Err(Failure::invalid(error.0)),
        };
        answer("add", added.map(|disk_id| AddDiskResponse { disk_id }))
    }
}
