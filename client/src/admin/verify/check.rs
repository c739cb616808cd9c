//! Checks one object's copies against the disks that the map names.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use capstan_media::Index;
use capstan_parity::{GroupShape, is_parity};
use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    v1::{
        BlockRecord, BlockSummary, CheckBlocksRequest, GetIndexRequest, GetMapRequest, ParityGroup,
        catalogue_client::CatalogueClient, titles_client::TitlesClient, upkeep_client::UpkeepClient,
    },
};
use capstan_rpc::transport::Channel;
use futures::future::join_all;
use tokio::time::timeout;

use super::{
    findings::{Checked, Findings, Verdict},
    subjects::Subject,
};
use crate::{
    Error, Result,
    admin::connection::{Admin, call},
};

const BLOCKS_PER_CALL: usize = 16;
/// A check gets only the disk time that viewers leave, so a call can take long.
const CALL_TIMEOUT: Duration = Duration::from_secs(600);

type Blocks = Vec<(BlockId, BlockRecord)>;

/// Blocks that are judged together: a parity group with its data first, or a block that is in none.
struct Unit {
    blocks: Blocks,
    data_blocks: usize,
    wanted_copies: usize,
}

pub(super) struct Checker {
    pub(super) admin: Admin,
    /// Every disk in the cluster, with a channel to its node if the disk works.
    pub(super) disks: BTreeMap<u32, Option<Channel>>,
    pub(super) quick: bool,
    pub(super) on_progress: Option<Arc<dyn Fn(u64) + Send + Sync>>,
    pub(super) checked_bytes: AtomicU64,
}

impl Checker {
    /// Returns `None` if the object has been deleted since it was listed.
    pub(super) async fn check(self: Arc<Self>, object: Subject) -> Result<Option<(Subject, Findings)>> {
        match self.check_blocks(&object).await {
            Err(Error::NoSuchBucket(_) | Error::NoSuchObject(_)) => Ok(None),
            outcome => Ok(Some((object, outcome?))),
        }
    }

    async fn check_blocks(&self, object: &Subject) -> Result<Findings> {
        let (mut findings, mut position, mut offset) = (Findings::default(), 0, 0);
        while position < object.blocks {
            let units = self.map(object, position).await?;
            if units.is_empty() {
                return Err(Error::Other(format!("the map of {:?} ends too soon", object.key)));
            }
            let verdicts = self.ask_disks(&units.iter().flat_map(|unit| &unit.blocks).cloned().collect()).await;
            // A copy that is not found may have been moved since the map was read.
            let is_any_missing = verdicts.values().any(|&verdict| verdict == Verdict::Missing);
            let later = if is_any_missing { self.map(object, position).await? } else { Vec::new() };
            let later: BTreeMap<_, _> = later.into_iter().flat_map(|unit| unit.blocks).collect();
            let start = offset;
            for Unit { blocks, data_blocks, wanted_copies } in &units {
                let mut checked = Vec::new();
                for (at, (id, block)) in blocks.iter().enumerate() {
                    let has_moved =
                        |disk_id| later.get(id).map_or(is_parity(*id), |it| !it.disk_ids.contains(&disk_id));
                    let copies = block.disk_ids.iter().filter_map(|&disk_id| match verdicts.get(&(disk_id, *id))? {
                        Verdict::Missing if has_moved(disk_id) => Some((disk_id, Verdict::Sound)),
                        &verdict => Some((disk_id, verdict)),
                    });
                    let end = offset + if at < *data_blocks { u64::from(block.length) } else { 0 };
                    checked.push(Checked { copies: copies.collect(), bytes: std::mem::replace(&mut offset, end)..end });
                }
                findings.add(&checked, *data_blocks, *wanted_copies);
                position += *data_blocks as u32;
            }
            if let Some(on_progress) = &self.on_progress {
                on_progress(self.checked_bytes.fetch_add(offset - start, Ordering::Relaxed) + offset - start);
            }
        }
        if !(findings.lost.is_empty() && findings.unreadable.is_empty()) {
            self.add_times(object, &mut findings).await;
        }
        Ok(findings)
    }

    /// Says when the damaged bytes play: by the title's index, or else by its mean rate.
    async fn add_times(&self, object: &Subject, findings: &mut Findings) {
        let Some(duration) = object.duration else { return };
        let request = GetIndexRequest { version_id: object.version, ..Default::default() };
        let message = call!(self.admin, TitlesClient.get_index(request)).await.ok().and_then(|reply| reply.index);
        let index = message.and_then(|message| Index::from_message(&message, object.size));
        let time_at = |offset: u64| match &index {
            Some(index) => index.time_at(offset),
            None => duration.mul_f64(offset as f64 / object.size as f64),
        };
        let times = |ranges: &[Range<u64>]| ranges.iter().map(|it| time_at(it.start)..time_at(it.end)).collect();
        (findings.lost_times, findings.unreadable_times) = (times(&findings.lost), times(&findings.unreadable));
    }

    /// Fetches the next page of the map. A parity group that goes on beyond it is left for the next call.
    async fn map(&self, object: &Subject, skip_blocks: u32) -> Result<Vec<Unit>> {
        let request = GetMapRequest { version_id: object.version, skip_blocks, ..Default::default() };
        let reply = call!(self.admin, CatalogueClient.get_map(request)).await?;
        let (mut blocks, mut groups, mut units) = (Vec::new(), BTreeMap::new(), Vec::new());
        for run in reply.runs {
            let id = |index| BlockId { blob: BlobId(run.blob_id), index };
            blocks.extend((run.first_index..).map(id).zip(run.blocks));
            groups.extend(run.groups.into_iter().map(|group| (id(group.first_index), group)));
        }
        let mut at = 0;
        while let Some(first) = blocks.get(at) {
            let unit = match groups.remove(&first.0) {
                Some(ParityGroup { data_blocks, parity, .. }) => {
                    let shape = GroupShape::new(data_blocks, parity.len() as u32).map_err(Error::from_failure)?;
                    let Some(data) = blocks.get(at..at + data_blocks as usize) else { break };
                    let members = data.iter().cloned().chain(shape.parity_ids(first.0).zip(parity));
                    Unit { blocks: members.collect(), data_blocks: data.len(), wanted_copies: 1 }
                }
                None => {
                    // A leader of release 0.1.0 does not say which blocks have the extra copy of a fractional count.
                    let wanted_copies = reply.required_copies.get(at).map_or(object.copies as usize, |&it| it as usize);
                    Unit { blocks: vec![first.clone()], data_blocks: 1, wanted_copies }
                }
            };
            at += unit.data_blocks;
            units.push(unit);
        }
        Ok(units)
    }

    /// Returns a verdict on each copy, except those on disks that were removed.
    async fn ask_disks(&self, blocks: &Blocks) -> BTreeMap<(u32, BlockId), Verdict> {
        let mut by_disk = BTreeMap::<u32, Vec<BlockSummary>>::new();
        for (id, BlockRecord { length, checksum, disk_ids }) in blocks {
            let summary = BlockSummary { name: Some((*id).into()), length: *length, checksum: *checksum };
            disk_ids.iter().for_each(|&disk_id| by_disk.entry(disk_id).or_default().push(summary));
        }
        // A disk with a higher id than any known has joined since the check began.
        let newest = self.disks.last_key_value().map_or(0, |(&disk_id, _)| disk_id);
        by_disk.retain(|disk_id, _| self.disks.contains_key(disk_id) || *disk_id > newest);
        let asks: Vec<_> = by_disk.iter().map(|(&disk_id, blocks)| self.ask_disk(disk_id, blocks)).collect();
        join_all(asks).await.into_iter().flatten().collect()
    }

    async fn ask_disk(&self, disk_id: u32, blocks: &[BlockSummary]) -> Vec<((u32, BlockId), Verdict)> {
        let (mut verdicts, mut channel) = (Vec::new(), self.disks.get(&disk_id).cloned().flatten());
        for blocks in blocks.chunks(BLOCKS_PER_CALL) {
            let request = CheckBlocksRequest { disk_id, blocks: blocks.to_vec(), index_only: self.quick };
            let answer = match channel.clone() {
                Some(channel) => check_on_node(channel, request)
                    .await
                    .inspect_err(|why| tracing::warn!("disk {disk_id}: {why}"))
                    .ok(),
                None => None,
            };
            // After one failure the disk is not asked about the rest, since each call could wait for its time limit.
            channel = channel.filter(|_| answer.is_some());
            verdicts.extend(blocks.iter().filter_map(|block| block.name).map(BlockId::from).map(|id| {
                let verdict = match &answer {
                    None => Verdict::Unanswered,
                    Some((missing, _)) if missing.contains(&id) => Verdict::Missing,
                    Some((_, damaged)) if damaged.contains(&id) => Verdict::Damaged,
                    Some(_) => Verdict::Sound,
                };
                ((disk_id, id), verdict)
            }));
        }
        verdicts
    }
}

/// Returns the missing blocks and the damaged blocks.
async fn check_on_node(
    channel: Channel,
    request: CheckBlocksRequest,
) -> Result<(BTreeSet<BlockId>, BTreeSet<BlockId>), Failure> {
    let answer = timeout(CALL_TIMEOUT, UpkeepClient::new(channel).check_blocks(request)).await;
    let answer = answer.map_err(|_| Failure::unavailable("it did not answer in time"))??.into_inner();
    Ok([answer.missing, answer.damaged].map(|names| names.into_iter().map(BlockId::from).collect()).into())
}
