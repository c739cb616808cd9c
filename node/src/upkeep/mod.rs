//! The Upkeep service.

mod copy;
mod fetch;
mod peers;

use std::sync::Arc;

use capstan_proto::{
    failure::Failure,
    ids::BlockId,
    limits::MAX_BLOCK_BYTES,
    v1::{upkeep_server::Upkeep, *},
};
use capstan_scheduler::Class;
use peers::Peers;
use tonic::{Request, Response, Status};

use crate::{
    PlatterConfig,
    bay::Bay,
    disk::Disk,
    service::block_id,
    store::{BufferPool, Pinned},
    telemetry,
};

const MAX_DROPPED_BLOCKS: usize = 4096;
const MAX_LISTED_BLOCKS: usize = 4096;
const MAX_CHECKED_BLOCKS: usize = 64;

type Answer<T> = Result<Response<T>, Status>;

/// A block as the map describes it.
#[derive(Clone, Copy)]
struct Wanted {
    id: BlockId,
    length: u32,
    checksum: u32,
}

impl Wanted {
    fn new(BlockSummary { name, length, checksum }: BlockSummary) -> Result<Self, Failure> {
        if !(1..=MAX_BLOCK_BYTES).contains(&length) {
            return Err(Failure::invalid(format!("a block has from 1 to {MAX_BLOCK_BYTES} bytes, not {length}")));
        }
        Ok(Self { id: block_id(name)?, length, checksum })
    }

    fn describes(&self, copy: &Pinned) -> bool {
        (copy.entry.length, copy.entry.checksum) == (self.length, self.checksum)
    }

    /// Reads a copy to see whether it is this block, and marks it accordingly.
    async fn is_in(&self, copy: &Arc<Pinned>, disk: &Disk, class: Class, pool: &BufferPool) -> Result<bool, Failure> {
        let is_sound = self.describes(copy) && disk.reads_back(copy, class, pool).await?;
        copy.set_damaged(!is_sound);
        Ok(is_sound)
    }
}

pub(crate) struct UpkeepService {
    bay: Arc<Bay>,
    peers: Peers,
}

impl UpkeepService {
    pub(crate) fn new(bay: Arc<Bay>) -> Self {
        Self { peers: Peers::new(&bay.config.cluster), bay }
    }

    async fn drop(&self, request: DropBlocksRequest) -> Result<DropBlocksResponse, Failure> {
        check_count(request.blocks.len(), MAX_DROPPED_BLOCKS)?;
        let (fence, disk) = (required_fence(request.fence)?, self.bay.disks.get(request.disk_id)?);
        disk.unless_failed(disk.drop_blocks(fence, request.blocks.into_iter().map(Into::into).collect())).await?;
        Ok(DropBlocksResponse {})
    }

    fn list(&self, request: ListBlocksRequest) -> Result<ListBlocksResponse, Failure> {
        let (disk, start) = (self.bay.disks.get(request.disk_id)?, request.start.unwrap_or_default().into());
        if !request.damaged_only {
            disk.note_listing();
        }
        let mut found = disk.store.list_from(start, request.damaged_only, MAX_LISTED_BLOCKS + 1).into_iter();
        let blocks = found.by_ref().take(MAX_LISTED_BLOCKS).map(|listed| {
            let (name, entry) = (Some(listed.block.into()), listed.entry);
            let block = Some(BlockSummary { name, length: entry.length, checksum: entry.checksum });
            ListedBlock { block, damaged: listed.is_damaged }
        });
        Ok(ListBlocksResponse { blocks: blocks.collect(), next: found.next().map(|listed| listed.block.into()) })
    }

    async fn check(&self, request: CheckBlocksRequest) -> Result<CheckBlocksResponse, Failure> {
        check_count(request.blocks.len(), MAX_CHECKED_BLOCKS)?;
        let blocks: Vec<_> = request.blocks.into_iter().map(Wanted::new).collect::<Result<_, _>>()?;
        let (disk, mut response) = (self.bay.disks.get(request.disk_id)?, CheckBlocksResponse::default());
        for block in blocks {
            let Some(copy) = disk.store.pin(block.id).map(Arc::new) else {
                response.missing.push(block.id.into());
                continue;
            };
            let is_sound = if request.index_only && block.describes(&copy) {
                !copy.is_damaged()
            } else {
                disk.unless_failed(block.is_in(&copy, &disk, Class::Maintenance, &self.bay.pool)).await?
            };
            response.damaged.extend((!is_sound).then(|| BlockName::from(block.id)));
        }
        Ok(response)
    }
}

fn check_count(count: usize, most: usize) -> Result<(), Failure> {
    if count <= most {
        Ok(())
    } else {
        Err(Failure::invalid(format!("one call names at most {most} blocks, not {count}")))
    }
}

fn required_fence(fence: Option<Fence>) -> Result<Fence, Failure> {
    fence.ok_or_else(|| Failure::invalid("the order has no fence"))
}

fn answer<T>(call: &'static str, result: Result<T, Failure>) -> Answer<T> {
    Ok(Response::new(result.map_err(telemetry::failed(call))?))
}

#[tonic::async_trait]
impl Upkeep for UpkeepService {
    async fn copy_block(&self, request: Request<CopyBlockRequest>) -> Answer<CopyBlockResponse> {
        answer("copy", self.copy(request.into_inner()).await)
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
            Ok(platter) => self.bay.clone().add(&path, size, platter, replaces).await,
            Err(error) => Err(Failure::invalid(error.0)),
        };
        answer("add", added.map(|disk_id| AddDiskResponse { disk_id }))
    }
}
