//! The Maintenance service: the operator's requests to drain and remove disks, change layouts, and wait for the work.
//!
//! A request only records what is wanted in the catalogue. The `maintenance` module then moves the blocks.

use std::{
    collections::BTreeSet,
    ops::RangeInclusive,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, DiskId, NodeId},
    limits::{MAX_LIST_OBJECTS, MAX_NODE_DISKS},
    names,
    v1::{blocks_client::BlocksClient, maintenance_server::Maintenance, upkeep_client::UpkeepClient, *},
};
use tonic::Request;

use super::call::{Answer, Services, answer};
use crate::{
    catalogue::{
        self,
        command::{Change, DrainDisks, Relayout},
        no_such_disk, queries, records,
        requests::{self, require},
    },
    layout::Shape,
    leader::Term,
    maintenance::safety,
    placement,
};

const COUNT_TIMEOUT: Duration = Duration::from_secs(2);
const NODE_TIMEOUT: Duration = Duration::from_secs(20);
const HALF_LIVES_MS: RangeInclusive<u64> = 1000..=366 * 24 * 3600 * 1000;

impl Services {
    async fn warmed_up_term(&self) -> Result<Arc<Term>, Failure> {
        let term = self.leader.term().await?;
        term.fleet.await_warm_up().await;
        Ok(term)
    }

    async fn change_disks(&self, term: &Term, change: Change) -> Result<(), Failure> {
        self.catalogue.change(change).await?;
        term.fleet.reload(&self.catalogue).await
    }

    /// Returns the nodes of these disks that have credentials of their own.
    async fn credentialed_owners(&self, disks: &BTreeSet<DiskId>, term: &Term) -> Result<Vec<NodeId>, Failure> {
        let mut owners = Vec::new();
        let nodes: BTreeSet<_> = disks.iter().filter_map(|&id| Some(term.fleet.read().disk(id)?.node)).collect();
        for node in nodes {
            if self.catalogue.query(move |view| Ok(catalogue::credentials::are_issued(view, node.0)?)).await? {
                owners.push(node);
            }
        }
        Ok(owners)
    }

    /// Checks and commits a change of shape or copies, and returns the layout that results.
    async fn change_layout(&self, request: RelayoutRequest) -> Result<records::Layout, Failure> {
        let RelayoutRequest { bucket, key, layout, copies, copysets } = request;
        require!(
            !copysets || !key.is_empty(),
            "only objects can be moved onto copysets; a bucket's uploads get them anyway"
        );
        names::check_bucket(&bucket)?;
        let term = self.warmed_up_term().await?;
        term.releases.check_layout(layout).await?;
        let _alone = self.one_at_a_time.lock().await;
        let gone_disk_ids = self.catalogue.query(|view| Ok(queries::maintenance_state(view)?.gone_disk_ids)).await?;
        let disks = placement::ring(&term.fleet.read(), &gone_disk_ids, Instant::now()).len();
        let choose = |base| requests::layout((layout, copies), base, disks);
        let (layout, version_id) = if key.is_empty() {
            let name = bucket.clone();
            let present = self.catalogue.query(move |view| queries::bucket(view, &name)).await?;
            (choose((present.layout, present.copies))?, 0)
        } else {
            let (object, present) = self.object(&bucket, &key).await?;
            let layout = choose((object.layout, if present.is_default { 0.0 } else { present.copies }))?;
            require!(
                copies != 0.0 || layout.copies >= object.copies || layout.is_default,
                "that would lower the copies from {:.3} to {:.3}; if you mean to, add --copies {1:.3}",
                object.copies,
                layout.copies
            );
            safety::check_room(&object, layout, &term.fleet.read(), Instant::now())?;
            if !copysets || layout.shape() != Shape::RANDOM {
                (layout, object.version_id)
            } else {
                term.releases.check_new_formats("moving an object onto copysets").await?;
                (records::Layout { copyset_seed: object.version_id, ..layout }, object.version_id)
            }
        };
        self.catalogue.change(Change::Relayout(Relayout { bucket, key, version_id, layout })).await?;
        Ok(layout)
    }

    async fn object(&self, bucket: &str, key: &str) -> Result<(Object, records::Layout), Failure> {
        let request = StatObjectRequest { bucket: bucket.to_owned(), key: key.to_owned() };
        let found = self.catalogue.query(move |view| {
            let found = queries::stat(view, request.clone())?.object;
            let object = found.ok_or_else(|| catalogue::no_such_object(&request.bucket, &request.key))?;
            let layout = queries::version(view, BlobId(object.version_id))?.target_layout();
            Ok((object, layout))
        });
        found.await
    }
}

#[tonic::async_trait]
impl Maintenance for Services {
    async fn pause_rebalance(&self, request: Request<PauseRebalanceRequest>) -> Answer<PauseRebalanceResponse> {
        self.catalogue.change(Change::PauseRebalance(request.get_ref().paused)).await?;
        answer(PauseRebalanceResponse {})
    }

    async fn drain_disks(&self, request: Request<DrainDisksRequest>) -> Answer<DrainDisksResponse> {
        let DrainDisksRequest { disk_ids, cancel, replacement_id } = request.into_inner();
        let (disks, term) = (checked(&disk_ids)?, self.warmed_up_term().await?);
        let _alone = self.one_at_a_time.lock().await;
        if !cancel {
            let data = self.catalogue.query(|view| Ok(safety::StoredData::read(view)?)).await?;
            let data = data.with_replacement(DiskId(replacement_id));
            safety::check_drain(&disks, &data, &term.fleet.read(), Instant::now())?;
        }
        self.change_disks(&term, Change::DrainDisks(DrainDisks { disk_ids, cancel })).await?;
        answer(DrainDisksResponse {})
    }

    async fn remove_disks(&self, request: Request<RemoveDisksRequest>) -> Answer<RemoveDisksResponse> {
        let RemoveDisksRequest { disk_ids, force, keep_running_nodes } = request.into_inner();
        let (disks, term) = (checked(&disk_ids)?, self.warmed_up_term().await?);
        let _alone = self.one_at_a_time.lock().await;
        term.fleet.await_fresh_reports().await;
        let progress = term.maintenance.await_count(term.maintenance.ask_for_count(), COUNT_TIMEOUT).await;
        let (command, lost_blocks) =
            safety::check_removal(&disks, force, &progress, &term.fleet.read(), Instant::now())?;
        if keep_running_nodes {
            let credentialed = self.credentialed_owners(&disks, &term).await?;
            safety::check_nodes_stay(&disks, &credentialed, &term.fleet.read(), Instant::now())?;
        }
        self.change_disks(&term, Change::RemoveDisks(command)).await?;
        self.revocations.reload().await?;
        tracing::info!(?disk_ids, lost_blocks, "disks were removed");
        answer(RemoveDisksResponse { lost_blocks })
    }

    async fn set_copies(&self, request: Request<SetCopiesRequest>) -> Answer<SetCopiesResponse> {
        let SetCopiesRequest { bucket, key, copies } = request.into_inner();
        names::check_key(&key)?;
        require!(copies != 0.0, "an object needs at least one copy; to delete it, use `capstan rm`");
        self.change_layout(RelayoutRequest { bucket, key, layout: None, copies, copysets: false }).await?;
        answer(SetCopiesResponse {})
    }

    async fn relayout(&self, request: Request<RelayoutRequest>) -> Answer<RelayoutResponse> {
        let layout = self.change_layout(request.into_inner()).await?;
        answer(RelayoutResponse { layout: Some(layout.shape().into()), copies: layout.copies })
    }

    async fn popularity(&self, request: Request<PopularityRequest>) -> Answer<PopularityResponse> {
        let PopularityRequest { budget_bytes, half_life_ms } = request.into_inner();
        require!(half_life_ms.is_none_or(|ms| HALF_LIVES_MS.contains(&ms)), "the half-life must be from 1s to a year");
        let _alone = self.one_at_a_time.lock().await;
        let (old, boosted) = self
            .catalogue
            .query(|view| Ok((queries::maintenance_state(view)?.popularity, queries::boosted(view)?)))
            .await?;
        let policy = records::Popularity {
            budget_bytes: budget_bytes.unwrap_or(old.budget_bytes),
            half_life_ms: half_life_ms.unwrap_or(old.half_life_ms),
        };
        if policy != old {
            self.catalogue.change(Change::SetPopularity(policy)).await?;
        }
        answer(PopularityResponse {
            budget_bytes: policy.budget_bytes,
            half_life_ms: policy.half_life().as_millis() as u64,
            titles: boosted.len() as u32,
            used_bytes: boosted.values().sum(),
        })
    }

    async fn await_count(&self, request: Request<AwaitCountRequest>) -> Answer<AwaitCountResponse> {
        let term = self.warmed_up_term().await?;
        let since = match request.into_inner().since {
            Some(since) if since.term == term.number && since.count <= *term.maintenance.counts_asked.borrow() => since,
            _ => {
                term.fleet.await_fresh_reports().await;
                CountMark { term: term.number, count: term.maintenance.ask_for_count() }
            }
        };
        let progress = term.maintenance.await_count(since.count, COUNT_TIMEOUT).await;
        let is_fresh = progress.answers >= since.count;
        let mut settled = is_fresh && progress.is_settled;
        if settled {
            // A node may have died or restarted since its last report. Fresh reports also let the caller's next status
            // show the disks as the work has left them.
            term.fleet.await_fresh_reports().await;
            settled = progress.describes(&term.fleet.read(), Instant::now());
        }
        // A deposed leader's count would say nothing of what its successor has been asked to do.
        self.catalogue.consensus.read_barrier().await?;
        answer(AwaitCountResponse {
            since: Some(since),
            settled,
            obstacle: progress.obstacle.clone().filter(|_| is_fresh).unwrap_or_default(),
            status: Some(progress.status),
            delay: progress.delay.clone().unwrap_or_default(),
        })
    }

    async fn list_uploads(&self, request: Request<ListUploadsRequest>) -> Answer<ListUploadsResponse> {
        let after_id = request.get_ref().after_id;
        let uploads = self.catalogue.query(move |view| {
            let rows = after_id.checked_add(1).into_iter().flat_map(|start| queries::uploads(view, start));
            let described = rows.take(MAX_LIST_OBJECTS as usize).map(|row| row.map(|(id, upload)| upload.describe(id)));
            Ok(described.collect::<Result<_, _>>()?)
        });
        answer(ListUploadsResponse { uploads: uploads.await? })
    }

    async fn find_unknown(&self, request: Request<FindUnknownRequest>) -> Answer<FindUnknownResponse> {
        let FindUnknownRequest { disk_id, start, discard } = request.into_inner();
        let place = self.leader.term().await?.fleet.read().address(DiskId(disk_id));
        let address = place.ok_or_else(|| no_such_disk(disk_id))?.address;
        let swept_to = self.catalogue.query(move |view| safety::swept_to(view, DiskId(disk_id))).await?;
        let listing = ListBlocksRequest { disk_id, start, damaged_only: false };
        let list = |channel| async move { UpkeepClient::new(channel).list_blocks(listing).await };
        let ListBlocksResponse { blocks, next } = self.nodes.call(&address, NODE_TIMEOUT, list).await?;
        // An upload is in the catalogue before its first block is written, so this later read knows every live one.
        let unknown = self.catalogue.query(move |view| safety::unknown_among(view, &blocks, swept_to)).await?;
        let blob_ids: BTreeSet<_> = unknown.iter().filter_map(|block| Some(block.name?.blob_id)).collect();
        if discard && !blob_ids.is_empty() {
            tracing::info!(disk_id, blobs = blob_ids.len(), "discarding unknown blobs, as the operator asks");
            let deletion = DeleteBlobsRequest { disk_id, blob_ids: blob_ids.into_iter().collect() };
            let delete = |channel| async { BlocksClient::new(channel).delete_blobs(deletion).await };
            self.nodes.call(&address, NODE_TIMEOUT, delete).await?;
        }
        let bytes = unknown.iter().map(|block| u64::from(block.length)).sum();
        answer(FindUnknownResponse { blocks: unknown.len() as u64, bytes, next })
    }
}

fn checked(disk_ids: &[u32]) -> Result<BTreeSet<DiskId>, Failure> {
    require!((1..=MAX_NODE_DISKS).contains(&disk_ids.len()), "name from 1 to {MAX_NODE_DISKS} disks at a time");
    Ok(disk_ids.iter().copied().map(DiskId).collect())
}
