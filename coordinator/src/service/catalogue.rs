//! The Catalogue service: buckets, objects, uploads and block maps.
//!
//! A write calls `BeginUpload`, then `PlaceBlocks` and `RecordBlocks` as it sends its blocks to the nodes, and last
//! `CommitUpload`. A read calls `StatObject` and `GetMap`, and then reads from the nodes.

use std::{collections::BTreeSet, sync::Arc, time::Instant};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId},
    limits::{MAX_COPIES, MAX_RENEWED_PERMITS, PAGE_BLOCKS},
    v1::{catalogue_server::Catalogue, *},
};
use capstan_rpc::trust::{
    Access::{Read, Write},
    Holder,
};
use tonic::Request;

use super::{
    call::{Answer, Services, answer, authorize, authorize_bypass, with_permit},
    renames, status,
};
use crate::{
    catalogue::{
        command::{Change, Reply},
        details, groups, lifecycle, links, multipart, queries, recordings,
        requests::{self, require},
        upload_lost,
    },
    consensus::kv::View,
    fleet::Fleet,
    layout::Shape,
    leader::Term,
    maintenance::upload_check,
    placement::{self, Batch, Title},
};

/// How many blocks `BeginUpload` places, which saves a small upload a call to `PlaceBlocks`.
const FIRST_BLOCKS: u32 = 32;
const MAX_AVOIDED_DISKS: usize = 4096;

impl Services {
    /// Holds an upload, and refuses a client that could not have begun it.
    async fn hold_upload(&self, caller: &Holder, blob_id: u64) -> Result<Arc<Term>, Failure> {
        if caller.role != Role::Client {
            return self.hold(blob_id).await;
        }
        match self.catalogue.query(move |view| Ok(queries::open_upload(view, BlobId(blob_id))?)).await? {
            Some(upload) => caller.check_bucket(&upload.bucket, Write)?,
            // An upload that has ended cannot be changed, but a repeated call must still get its answer. The id may be
            // that of anybody's version by now, so it is not held.
            None => {
                caller.check_bucket(caller.buckets.first().map_or("", String::as_str), Write)?;
                return self.leader.term().await;
            }
        }
        self.hold(blob_id).await
    }

    /// Commits an upload or a multipart upload. While any member runs 0.1.0 its index is left out, to be made again in
    /// the background after the upgrade.
    pub(super) async fn commit_object(&self, term: &Term, mut change: Change) -> Result<Reply, Failure> {
        if !term.releases.may_write_new_formats().await? {
            let is_renamed = matches!(&change, Change::CommitUpload(commit) if !commit.key.is_empty());
            require!(!is_renamed, "an upload can change its key only once every member runs 0.1.1");
            change.drop_index();
        }
        let reply = self.catalogue.change(change).await?;
        if capstan_media::needs_index(reply.object.rate_source()) {
            term.index_queue.lock().note_commit(&reply.bucket_name, &reply.key);
        }
        Ok(reply)
    }

    /// Adds what a reader needs besides the blocks: its permits, and the addresses of their disks.
    pub(super) fn map_reply(&self, caller: &Holder, term: &Term, mut runs: Vec<BlockRun>) -> GetMapResponse {
        runs.iter_mut().for_each(|run| run.permit = self.secret.permit(caller, run.blob_id, Read));
        let parity = runs.iter().flat_map(|run| &run.groups).flat_map(|group| &group.parity);
        let disk_ids = runs.iter().flat_map(|run| &run.blocks).chain(parity).flat_map(|block| &block.disk_ids);
        GetMapResponse { disks: addresses(&term.fleet.read(), disk_ids), runs, ..Default::default() }
    }

    /// Keeps a version or an upload from being freed for a while, and returns the current term.
    pub(super) async fn hold(&self, id: u64) -> Result<Arc<Term>, Failure> {
        let term = self.leader.term().await?;
        term.holds.lock().touch([BlobId(id)], Instant::now());
        Ok(term)
    }
}

#[tonic::async_trait]
impl Catalogue for Services {
    async fn create_bucket(&self, request: Request<CreateBucketRequest>) -> Answer<CreateBucketResponse> {
        let (_, request) = authorize(request, Write, |it| &it.name)?;
        let name = request.name.clone();
        let term = self.leader.term().await?;
        term.releases.check_layout(request.layout).await?;
        let active_disks = term.fleet.read().active_disks();
        let reply = self.catalogue.change(requests::create_bucket(request, active_disks)?).await?;
        answer(CreateBucketResponse { bucket: Some(reply.bucket.describe(name)) })
    }

    async fn delete_bucket(&self, request: Request<DeleteBucketRequest>) -> Answer<DeleteBucketResponse> {
        let (_, request) = authorize(request, Write, |it| &it.name)?;
        self.catalogue.change(requests::delete_bucket(request)?).await?;
        answer(DeleteBucketResponse {})
    }

    async fn list_buckets(&self, request: Request<ListBucketsRequest>) -> Answer<ListBucketsResponse> {
        let (caller, mut buckets) =
            (Holder::of(&request), self.catalogue.query(|view| Ok(queries::buckets(view)?)).await?);
        buckets.retain(|bucket| caller.reaches(&bucket.name));
        answer(ListBucketsResponse { buckets })
    }

    async fn stat_bucket(&self, request: Request<StatBucketRequest>) -> Answer<StatBucketResponse> {
        let name = authorize(request, Read, |it| &it.name)?.1.name;
        let bucket = self.catalogue.query(move |view| queries::bucket(view, &name)).await?;
        let room = bucket.layout.map_or(Ok(Shape::RANDOM), Shape::try_from)?.room(bucket.copies);
        let space = status::space(&self.leader.term().await?.fleet.read(), room);
        answer(StatBucketResponse { bucket: Some(bucket), space: Some(space) })
    }

    async fn update_bucket(&self, request: Request<UpdateBucketRequest>) -> Answer<UpdateBucketResponse> {
        let (_, request) = authorize(request, Write, |it| &it.name)?;
        self.catalogue.change(details::update_bucket(request)?).await?;
        answer(UpdateBucketResponse {})
    }

    async fn begin_upload(&self, request: Request<BeginUploadRequest>) -> Answer<BeginUploadResponse> {
        let ((caller, request), blob) = (authorize(request, Write, |it| &it.bucket)?, BlobId::random());
        let term = self.leader.term().await?;
        term.releases.check_layout(request.layout).await?;
        // The bucket is looked up first, so that a missing bucket is reported whatever the state of the disks.
        let (asked, expected_size) = (request.clone(), request.expected_size);
        let (bucket, state) = self
            .catalogue
            .query(move |view| {
                recordings::check_replaceable(view, &asked.bucket, &asked.key)?;
                Ok((multipart::defaults_for(view, &asked)?, queries::maintenance_state(view)?))
            })
            .await?;
        term.fleet.await_warm_up().await;
        let mut command = requests::begin_upload(request, blob, &bucket, term.fleet.read().active_disks())?;
        if bucket.limits.is_some() {
            let upload = command.upload.clone();
            self.catalogue
                .read(move |view| lifecycle::upload_refusal(view, &upload, expected_size)?.map_or(Ok(()), Err))
                .await?;
        }
        let (layout, block_bytes) = (command.upload.layout, command.upload.block_bytes);
        command.upload.drains = term.fleet.read().drains;
        let gone_disk_ids = &state.gone_disk_ids;
        if layout.is_pinned() {
            let ring = placement::ring(&term.fleet.read(), gone_disk_ids, Instant::now());
            command.upload.layout = layout.on_ring(ring.fingerprint, ring.len());
        }
        let title = title_of(blob, &command.upload);
        let batch = Batch { gone_disk_ids, title, ..Batch::new(layout.policy(), blob, FIRST_BLOCKS, block_bytes) };
        let PlaceBlocksResponse { placements, disks } = place(&term.fleet.read(), batch)?;
        term.holds.lock().touch([blob], Instant::now());
        self.catalogue.change(Change::BeginUpload(command)).await?;
        let permit = self.secret.permit(&caller, blob.0, Write);
        answer(BeginUploadResponse { blob_id: blob.0, block_bytes, placements, disks, permit })
    }

    async fn place_blocks(&self, request: Request<PlaceBlocksRequest>) -> Answer<PlaceBlocksResponse> {
        let term = self.hold_upload(&Holder::of(&request), request.get_ref().blob_id).await?;
        let PlaceBlocksRequest { blob_id, first_index, count, avoid_disk_ids, have_disk_ids } = request.into_inner();
        require!((1..=PAGE_BLOCKS).contains(&count), "place 1 to {PAGE_BLOCKS} blocks at a time, not {count}");
        // Only the first block must be in range, because a client asks for placements ahead of its data.
        requests::check_block_range(first_index, 1)?;
        require!(avoid_disk_ids.len() <= MAX_AVOIDED_DISKS, "at most {MAX_AVOIDED_DISKS} disks can be avoided");
        require!(
            have_disk_ids.is_empty()
                || (count == 1 && have_disk_ids.len() <= MAX_COPIES as usize && requests::are_distinct(&have_disk_ids)),
            "the copies already written must be of one block, on at most {MAX_COPIES} different disks"
        );
        let blob = BlobId(blob_id);
        let (upload, state) = self
            .catalogue
            .query(move |view| Ok((queries::upload(view, blob)?, queries::maintenance_state(view)?)))
            .await?;
        term.fleet.await_warm_up().await;
        let [avoid, have] = [avoid_disk_ids, have_disk_ids].map(|ids| ids.into_iter().map(DiskId).collect::<Vec<_>>());
        let batch = Batch {
            policy: upload.layout.policy(),
            title: title_of(blob, &upload),
            first: BlockId { blob, index: first_index },
            blocks: count,
            block_bytes: upload.block_bytes,
            avoid: &avoid,
            have: &have,
            gone_disk_ids: &state.gone_disk_ids,
        };
        answer(place(&term.fleet.read(), batch)?)
    }

    async fn record_blocks(&self, request: Request<RecordBlocksRequest>) -> Answer<RecordBlocksResponse> {
        let (caller, blob_id) = (Holder::of(&request), request.get_ref().run.as_ref().map_or(0, |run| run.blob_id));
        let (term, blob) = (self.hold_upload(&caller, blob_id).await?, BlobId(blob_id));
        let change = requests::record_blocks(request.into_inner())?;
        let Change::RecordBlocks(run) = &change else { unreachable!("the request makes no other change") };
        let read = move |view: &dyn View| {
            let upload = queries::upload(view, blob)?;
            // An upload of unknown size that has outgrown the quota is stopped here, before it fills the disks.
            lifecycle::upload_refusal(view, &upload, upload.recorded.size)?.map_or(Ok(()), Err)?;
            Ok((upload, queries::totals(view)?))
        };
        let (upload, totals) = self.catalogue.query(read).await?;
        require!(
            totals.is_upgraded() || !run.needs_upgrade(),
            "only full pages of {PAGE_BLOCKS} blocks can be recorded until every member is upgraded"
        );
        // An upload that has lost a block can never commit, and its writer may have days of work ahead, so fail now.
        if term.maintenance.progress.borrow().lost_uploads.contains(&blob) {
            return Err(upload_lost(&upload.key).into());
        }
        let is_awaited = totals.is_upgraded() && totals.drains > upload.drains.max(run.drains);
        // An idle writer calls only to hear of drains, which must not cost an entry in the log.
        if run.page.block_count() > 0 || run.drains > upload.drains {
            self.catalogue.change(change).await?;
        }
        if is_awaited && term.fleet.read().drains < totals.drains {
            // The writer assumes that placements made after this answer avoid the draining disks, so the fleet must
            // know of them first.
            term.fleet.reload(&self.catalogue).await?;
        }
        answer(RecordBlocksResponse { drains: if is_awaited { totals.drains } else { 0 } })
    }

    async fn commit_upload(&self, request: Request<CommitUploadRequest>) -> Answer<CommitUploadResponse> {
        let (caller, blob_id) = (Holder::of(&request), request.get_ref().run.as_ref().map_or(0, |run| run.blob_id));
        let term = self.hold_upload(&caller, blob_id).await?;
        let change = requests::commit_upload(request.into_inner())?;
        let Change::CommitUpload(commit) = &change else { unreachable!("the request makes no other change") };
        let suspect_disks = upload_check::check(&self.catalogue, &term.fleet, &self.nodes, &commit.run).await?;
        let reply = self.commit_object(&term, change).await;
        term.maintenance.suspect_disks.lock().extend(suspect_disks);
        let reply = reply?;
        // A repeated request gets a remembered reply, which may be for an upload in somebody else's bucket.
        caller.check_bucket(&reply.bucket_name, Write)?;
        let object = with_permit(&self.secret, &caller, reply.object.describe(reply.bucket_name, reply.key));
        answer(CommitUploadResponse { object: Some(object) })
    }

    async fn abort_upload(&self, request: Request<AbortUploadRequest>) -> Answer<AbortUploadResponse> {
        self.hold_upload(&Holder::of(&request), request.get_ref().blob_id).await?;
        self.catalogue.change(Change::AbortUpload(request.get_ref().blob_id)).await?;
        answer(AbortUploadResponse {})
    }

    async fn stat_object(&self, request: Request<StatObjectRequest>) -> Answer<StatObjectResponse> {
        let (caller, request) = authorize(request, Read, |it| &it.bucket)?;
        let mut response = self.catalogue.query(move |view| queries::stat(view, request)).await?;
        if let Some(object) = response.object.take() {
            self.hold(object.version_id).await?;
            response.object = Some(with_permit(&self.secret, &caller, object));
        }
        answer(response)
    }

    async fn list_objects(&self, request: Request<ListObjectsRequest>) -> Answer<ListObjectsResponse> {
        let (_, request) = authorize(request, Read, |it| &it.bucket)?;
        answer(self.catalogue.query(move |view| queries::list(view, request)).await?)
    }

    async fn delete_object(&self, request: Request<DeleteObjectRequest>) -> Answer<DeleteObjectResponse> {
        let (_, request) = authorize(request, Write, |it| &it.bucket)?;
        self.catalogue.change(requests::delete_object(request)?).await?;
        answer(DeleteObjectResponse {})
    }

    async fn delete_objects(&self, request: Request<DeleteObjectsRequest>) -> Answer<DeleteObjectsResponse> {
        let (caller, request) = authorize(request, Write, |it| &it.bucket)?;
        authorize_bypass(&caller, request.bypass_governance)?;
        let reply = self.catalogue.change(details::delete_objects(request)?).await?;
        answer(DeleteObjectsResponse { refusals: reply.refusals, deletions: reply.deletions })
    }

    async fn update_object(&self, request: Request<UpdateObjectRequest>) -> Answer<UpdateObjectResponse> {
        let (caller, request) = authorize(request, Write, |it| &it.bucket)?;
        let reply = self.catalogue.change(details::update_object(request)?).await?;
        // A repeated request id gets a remembered reply, which may be for somebody else's bucket.
        caller.check_bucket(&reply.bucket_name, Write)?;
        answer(UpdateObjectResponse { object: Some(reply.object.describe(reply.bucket_name, reply.key)) })
    }

    async fn rename_object(&self, request: Request<RenameObjectRequest>) -> Answer<RenameObjectResponse> {
        answer(renames::object(self, &Holder::of(&request), request.into_inner()).await?)
    }

    async fn rename_folder(&self, request: Request<RenameFolderRequest>) -> Answer<RenameFolderResponse> {
        answer(renames::folder(self, &Holder::of(&request), request.into_inner()).await?)
    }

    async fn get_map(&self, request: Request<GetMapRequest>) -> Answer<GetMapResponse> {
        let (caller, GetMapRequest { version_id, skip_blocks, permit }) = (Holder::of(&request), request.into_inner());
        self.secret.check_permit(&caller, version_id, Read, &permit)?;
        let term = self.hold(version_id).await?;
        let (id, is_admin, active_disks) =
            (BlobId(version_id), caller.role == Role::Admin, term.fleet.read().active_disks());
        let read = move |view: &dyn View| match is_admin {
            true => map_to_verify(view, id, skip_blocks, active_disks),
            false => Ok((queries::map(view, id, skip_blocks)?, Vec::new())),
        };
        let (runs, required_copies) = self.catalogue.query(read).await?;
        answer(GetMapResponse { required_copies, ..self.map_reply(&caller, &term, runs) })
    }

    async fn check_link(&self, request: Request<CheckLinkRequest>) -> Answer<CheckLinkResponse> {
        let link = request.into_inner().link.unwrap_or_default();
        answer(self.catalogue.query(move |view| Ok(links::check(view, &link)?)).await?)
    }

    async fn renew_permits(&self, request: Request<RenewPermitsRequest>) -> Answer<RenewPermitsResponse> {
        let (caller, held) = (Holder::of(&request), request.into_inner().permits);
        require!(held.len() <= MAX_RENEWED_PERMITS, "renew at most {MAX_RENEWED_PERMITS} permits at a time");
        let renew = |held: &HeldPermit| {
            self.secret.renew_permit(&caller, held.id, if held.write { Write } else { Read }, &held.permit)
        };
        answer(RenewPermitsResponse { permits: held.iter().map(renew).collect() })
    }
}

/// Returns the next blocks of a version or an open upload, and how many copies each must have, for `capstan verify`.
fn map_to_verify(
    view: &dyn View,
    id: BlobId,
    skip_blocks: u32,
    active_disks: usize,
) -> Result<(Vec<BlockRun>, Vec<u32>), Failure> {
    let runs = match queries::open_upload(view, id)? {
        Some(upload) => queries::runs(view, &queries::recorded(id, &upload), skip_blocks)?,
        None => queries::map(view, id, skip_blocks)?,
    };
    let mut required = Vec::new();
    for run in &runs {
        let (blob, layout) = (BlobId(run.blob_id), queries::blob(view, run.blob_id)?.layout());
        let has_parity =
            layout.is_some_and(|it| it.group().is_some()) && groups::title_to_encode(view, blob)?.is_some();
        let copies = |(block, index): (&BlockRecord, u32)| {
            let least = layout.map_or(0, |layout| layout.minimum_copies(BlockId { blob, index }, active_disks));
            // A block that is in a parity group, or on its way into one, needs no more copies than it has.
            (if has_parity { least.min(block.disk_ids.len()) } else { least }) as u32
        };
        required.extend(run.blocks.iter().zip(run.first_index..).map(copies));
    }
    Ok((runs, required))
}

/// The parts of a multipart upload share the copysets of the object that they will become.
fn title_of(blob: BlobId, upload: &crate::catalogue::records::Upload) -> Title {
    match upload.multipart_id {
        0 => Title::whole(blob),
        id => Title::part(BlobId(id), upload.part_number.into()),
    }
}

fn place(fleet: &Fleet, batch: Batch) -> Result<PlaceBlocksResponse, Failure> {
    // A disk may be removed between the writes of a block's copies. Maintenance then replaces the copy that it had.
    if let Some(unknown) =
        batch.have.iter().find(|&&id| fleet.disk(id).is_none() && fleet.removed_among([id.0]).is_empty())
    {
        return Err(Failure::invalid(format!("the cluster has no disk {unknown}")));
    }
    let chosen = placement::place(batch, fleet, Instant::now(), &mut rand::rng())?;
    let describe = |(block, disks): (BlockId, Vec<DiskId>)| Placement {
        length: Some(batch.length_of(block, &disks, fleet)).filter(|&it| it != batch.block_bytes).unwrap_or(0),
        disk_ids: disks.iter().map(|disk| disk.0).collect(),
    };
    let placements: Vec<_> = batch.block_ids().zip(chosen).map(describe).collect();
    let disks = addresses(fleet, placements.iter().flat_map(|placement| &placement.disk_ids));
    Ok(PlaceBlocksResponse { placements, disks })
}

fn addresses<'a>(fleet: &Fleet, disk_ids: impl Iterator<Item = &'a u32>) -> Vec<DiskAddress> {
    disk_ids.collect::<BTreeSet<_>>().into_iter().filter_map(|&id| fleet.address(DiskId(id))).collect()
}
