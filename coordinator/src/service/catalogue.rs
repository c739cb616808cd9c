//! The Catalogue service.

use std::{collections::BTreeSet, time::Instant};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId},
    limits::{MAX_COPIES, PAGE_BLOCKS},
    v1::{catalogue_server::Catalogue, *},
};
use tonic::Request;

use super::{Answer, answer};
use crate::{
    catalogue::{
        command::Change,
        details, multipart, queries,
        requests::{self, require},
    },
    fleet::Fleet,
    leader::{Leader, Term},
    placement::{self, Demand},
};

/// Blocks placed by `BeginUpload`.
const FIRST_BLOCKS: u32 = 32;
const MAX_AVOIDED_DISKS: usize = 4096;

pub(crate) struct CatalogueService {
    leader: Leader,
}

impl CatalogueService {
    pub(crate) fn new(leader: Leader) -> Self {
        Self { leader }
    }

    /// Notes interest in a version or an upload.
    async fn hold(&self, id: u64) -> Result<std::sync::Arc<Term>, Failure> {
        let term = self.leader.term().await?;
        term.holds.lock().touch([BlobId(id)], Instant::now());
        Ok(term)
    }
}

#[tonic::async_trait]
impl Catalogue for CatalogueService {
    async fn create_bucket(&self, request: Request<CreateBucketRequest>) -> Answer<CreateBucketResponse> {
        let name = request.get_ref().name.clone();
        let active_disks = self.leader.term().await?.fleet.read().active_disks();
        let reply = self.leader.change(requests::create_bucket(request.into_inner(), active_disks)?).await?;
        answer(CreateBucketResponse { bucket: Some(reply.bucket.describe(name)) })
    }

    async fn delete_bucket(&self, request: Request<DeleteBucketRequest>) -> Answer<DeleteBucketResponse> {
        self.leader.change(requests::delete_bucket(request.into_inner())?).await?;
        answer(DeleteBucketResponse {})
    }

    async fn list_buckets(&self, _: Request<ListBucketsRequest>) -> Answer<ListBucketsResponse> {
        answer(ListBucketsResponse { buckets: self.leader.query(|view| Ok(queries::buckets(view)?)).await? })
    }

    async fn stat_bucket(&self, request: Request<StatBucketRequest>) -> Answer<StatBucketResponse> {
        let name = request.into_inner().name;
        answer(StatBucketResponse { bucket: Some(self.leader.query(move |view| queries::bucket(view, &name)).await?) })
    }

    async fn update_bucket(&self, request: Request<UpdateBucketRequest>) -> Answer<UpdateBucketResponse> {
        self.leader.change(details::update_bucket(request.into_inner())?).await?;
        answer(UpdateBucketResponse {})
    }

    async fn begin_upload(&self, request: Request<BeginUploadRequest>) -> Answer<BeginUploadResponse> {
        let (request, blob) = (request.into_inner(), BlobId::random());
        let term = self.hold(blob.0).await?;
        // A missing bucket is the thing to complain of, whatever the state of the disks.
        let asked = request.clone();
        let (bucket, upkeep) =
            self.leader.query(move |view| Ok((multipart::defaults_for(view, &asked)?, queries::upkeep(view)?))).await?;
        term.settle().await;
        let mut command = requests::begin_upload(request, blob, &bucket, term.fleet.read().active_disks())?;
        let (layout, block_bytes) = (command.upload.layout, command.upload.block_bytes);
        let gone_disk_ids = &upkeep.gone_disk_ids;
        if layout.is_pinned() {
            command.upload.layout = layout.on(&placement::ring(&term.fleet.read(), gone_disk_ids, Instant::now()));
        }
        let demand = Demand { gone_disk_ids, ..Demand::new(layout.placement(), blob, FIRST_BLOCKS, block_bytes) };
        let PlaceBlocksResponse { placements, disks } = place(&term, demand)?;
        self.leader.change(Change::BeginUpload(command)).await?;
        answer(BeginUploadResponse { blob_id: blob.0, block_bytes, placements, disks })
    }

    async fn place_blocks(&self, request: Request<PlaceBlocksRequest>) -> Answer<PlaceBlocksResponse> {
        let PlaceBlocksRequest { blob_id, first_index, count, avoid_disk_ids, have_disk_ids } = request.into_inner();
        require!((1..=PAGE_BLOCKS).contains(&count), "place 1 to {PAGE_BLOCKS} blocks at a time, not {count}");
        // Only the first must exist: a client asks ahead of its data.
        requests::check_block_range(first_index, 1)?;
        require!(avoid_disk_ids.len() <= MAX_AVOIDED_DISKS, "at most {MAX_AVOIDED_DISKS} disks can be avoided");
        require!(
            have_disk_ids.is_empty()
                || (count == 1 && have_disk_ids.len() <= MAX_COPIES as usize && requests::are_distinct(&have_disk_ids)),
            "the copies already written must be of one block, on at most {MAX_COPIES} different disks"
        );
        let term = self.hold(blob_id).await?;
        let blob = BlobId(blob_id);
        let (upload, upkeep) =
            self.leader.query(move |view| Ok((queries::upload(view, blob)?, queries::upkeep(view)?))).await?;
        term.settle().await;
        let [avoid, have] = [avoid_disk_ids, have_disk_ids].map(|ids| ids.into_iter().map(DiskId).collect::<Vec<_>>());
        let demand = Demand {
            layout: upload.layout.placement(),
            first: BlockId { blob, index: first_index },
            blocks: count,
            block_bytes: upload.block_bytes,
            avoid: &avoid,
            have: &have,
            gone_disk_ids: &upkeep.gone_disk_ids,
        };
        answer(place(&term, demand)?)
    }

    async fn record_blocks(&self, request: Request<RecordBlocksRequest>) -> Answer<RecordBlocksResponse> {
        self.hold(request.get_ref().run.as_ref().map_or(0, |run| run.blob_id)).await?;
        self.leader.change(requests::record_blocks(request.into_inner())?).await?;
        answer(RecordBlocksResponse {})
    }

    async fn commit_upload(&self, request: Request<CommitUploadRequest>) -> Answer<CommitUploadResponse> {
        self.hold(request.get_ref().run.as_ref().map_or(0, |run| run.blob_id)).await?;
        let reply = self.leader.change(requests::commit_upload(request.into_inner())?).await?;
        answer(CommitUploadResponse { object: Some(reply.object.describe(reply.bucket_name, reply.key)) })
    }

    async fn abort_upload(&self, request: Request<AbortUploadRequest>) -> Answer<AbortUploadResponse> {
        self.leader.change(Change::AbortUpload(request.get_ref().blob_id)).await?;
        answer(AbortUploadResponse {})
    }

    async fn stat_object(&self, request: Request<StatObjectRequest>) -> Answer<StatObjectResponse> {
        let request = request.into_inner();
        let response = self.leader.query(move |view| queries::stat(view, request)).await?;
        if let Some(object) = &response.object {
            self.hold(object.version_id).await?;
        }
        answer(response)
    }

    async fn list_objects(&self, request: Request<ListObjectsRequest>) -> Answer<ListObjectsResponse> {
        let request = request.into_inner();
        answer(self.leader.query(move |view| queries::list(view, request)).await?)
    }

    async fn delete_object(&self, request: Request<DeleteObjectRequest>) -> Answer<DeleteObjectResponse> {
        self.leader.change(requests::delete_object(request.into_inner())?).await?;
        answer(DeleteObjectResponse {})
    }

    async fn delete_objects(&self, request: Request<DeleteObjectsRequest>) -> Answer<DeleteObjectsResponse> {
        let reply = self.leader.change(details::delete_objects(request.into_inner())?).await?;
        answer(DeleteObjectsResponse { refusals: reply.refusals })
    }

    async fn update_object(&self, request: Request<UpdateObjectRequest>) -> Answer<UpdateObjectResponse> {
        let reply = self.leader.change(details::update_object(request.into_inner())?).await?;
        answer(UpdateObjectResponse { object: Some(reply.object.describe(reply.bucket_name, reply.key)) })
    }

    async fn get_map(&self, request: Request<GetMapRequest>) -> Answer<GetMapResponse> {
        let GetMapRequest { version_id, skip_blocks } = request.into_inner();
        let term = self.hold(version_id).await?;
        let runs = self.leader.query(move |view| queries::map(view, BlobId(version_id), skip_blocks)).await?;
        let disk_ids = runs.iter().flat_map(|run| &run.blocks).flat_map(|block| &block.disk_ids);
        let disks = addresses(&term.fleet.read(), disk_ids);
        answer(GetMapResponse { runs, disks })
    }
}

fn place(term: &Term, demand: Demand) -> Result<PlaceBlocksResponse, Failure> {
    let fleet = term.fleet.read();
    if let Some(unknown) = demand.have.iter().find(|&&id| fleet.disk(id).is_none()) {
        return Err(Failure::invalid(format!("the cluster has no disk {unknown}")));
    }
    let chosen = placement::place(demand, &fleet, Instant::now(), &mut rand::rng())?;
    let describe = |(block, disks): (BlockId, Vec<DiskId>)| Placement {
        length: Some(demand.length_of(block, &disks, &fleet)).filter(|&it| it != demand.block_bytes).unwrap_or(0),
        disk_ids: disks.iter().map(|disk| disk.0).collect(),
    };
    let placements: Vec<_> = demand.block_ids().zip(chosen).map(describe).collect();
    let disks = addresses(&fleet, placements.iter().flat_map(|placement| &placement.disk_ids));
    Ok(PlaceBlocksResponse { placements, disks })
}

fn addresses<'a>(fleet: &Fleet, disk_ids: impl Iterator<Item = &'a u32>) -> Vec<DiskAddress> {
    disk_ids.collect::<BTreeSet<_>>().into_iter().filter_map(|&id| fleet.address(DiskId(id))).collect()
}
