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

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    v1::{
        BlockRecord, BlockSummary, CheckBlocksRequest, GetMapRequest, catalogue_client::CatalogueClient,
        upkeep_client::UpkeepClient,
    },
};
use capstan_rpc::transport::Channel;
use futures::future::join_all;
use tokio::time::timeout;

use super::subjects::Subject;
use crate::{
    Error, Result,
    admin::connection::{Admin, call},
};

const BLOCKS_PER_CALL: usize = 16;
/// A check gets only the disk time that viewers leave, so a call can take long.
const CALL_TIMEOUT: Duration = Duration::from_secs(600);

/// What is wrong with the copies of one object.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    /// The number of copies that do not match their checksum.
    pub damaged_copies: u64,
    /// The number of copies that are not on the disk that the map names.
    pub missing_copies: u64,
    /// The number of blocks that have a sound copy, but fewer than they should.
    pub short_blocks: u64,
    /// The byte ranges whose every copy is damaged or gone.
    pub lost: Vec<Range<u64>>,
    /// The byte ranges that have no sound copy, unless it is on a disk that could not be asked.
    pub unreadable: Vec<Range<u64>>,
    /// The disks whose copies are damaged or missing, or could not be checked.
    pub disk_ids: BTreeSet<u32>,
}

impl Findings {
    /// Whether any copy is known to be damaged or gone, as opposed to out of reach.
    pub fn has_damage(&self) -> bool {
        self.damaged_copies + self.missing_copies > 0 || !self.lost.is_empty()
    }

    /// Whether every block has all of its copies.
    pub fn are_clean(&self) -> bool {
        !self.has_damage() && self.short_blocks == 0 && self.unreadable.is_empty()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Verdict {
    Sound,
    Damaged,
    Missing,
    Unanswered,
}

type Blocks = Vec<(BlockId, BlockRecord)>;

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
            let (blocks, required_copies) = self.map(object, position).await?;
            if blocks.is_empty() {
                return Err(Error::Other(format!("the map of {:?} ends too soon", object.key)));
            }
            let verdicts = self.ask_disks(&blocks).await;
            // A copy that is not found may have been moved since the map was read.
            let is_any_missing = verdicts.values().any(|&verdict| verdict == Verdict::Missing);
            let later = if is_any_missing { self.map(object, position).await?.0 } else { Vec::new() };
            for (at, (id, block)) in blocks.iter().enumerate() {
                let has_moved =
                    |disk_id: &u32| later.get(at).is_some_and(|(_, later)| !later.disk_ids.contains(disk_id));
                let copies = block.disk_ids.iter().filter_map(|disk_id| match verdicts.get(&(*disk_id, *id))? {
                    Verdict::Missing if has_moved(disk_id) => Some(Verdict::Sound),
                    &verdict => Some(verdict),
                });
                let is_at_fault = |disk_id: &&u32| match verdicts.get(&(**disk_id, *id)) {
                    None | Some(Verdict::Sound) => false,
                    Some(verdict) => *verdict != Verdict::Missing || !has_moved(disk_id),
                };
                findings.disk_ids.extend(block.disk_ids.iter().filter(is_at_fault));
                let bytes = offset..offset + u64::from(block.length);
                offset = bytes.end;
                // A leader of release 0.1.0 does not say which blocks have the extra copy of a fractional count.
                let wanted = required_copies.get(at).map_or(object.copies as u64, |&copies| copies.into());
                findings.add(&copies.collect::<Vec<_>>(), wanted, bytes);
            }
            position += blocks.len() as u32;
            if let Some(on_progress) = &self.on_progress {
                let bytes = blocks.iter().map(|(_, block)| u64::from(block.length)).sum();
                on_progress(self.checked_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes);
            }
        }
        Ok(findings)
    }

    /// Fetches the next page of the map: its blocks, and the number of copies that each must have.
    async fn map(&self, object: &Subject, skip_blocks: u32) -> Result<(Blocks, Vec<u32>)> {
        let request = GetMapRequest { version_id: object.version, skip_blocks, ..Default::default() };
        let reply = call!(self.admin, CatalogueClient.get_map(request)).await?;
        let named = reply.runs.into_iter().flat_map(|run| {
            (run.first_index..).map(move |index| BlockId { blob: BlobId(run.blob_id), index }).zip(run.blocks)
        });
        Ok((named.collect(), reply.required_copies))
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

impl Findings {
    fn add(&mut self, copies: &[Verdict], wanted: u64, bytes: Range<u64>) {
        let count = |verdict| copies.iter().filter(|&&copy| copy == verdict).count() as u64;
        self.damaged_copies += count(Verdict::Damaged);
        self.missing_copies += count(Verdict::Missing);
        let ranges = match (count(Verdict::Sound), count(Verdict::Unanswered)) {
            (0, 0) => &mut self.lost,
            (0, _) => &mut self.unreadable,
            (sound, _) => return self.short_blocks += u64::from(sound < wanted),
        };
        match ranges.last_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ => ranges.push(bytes),
        }
    }
}
