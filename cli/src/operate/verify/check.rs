//! Checks one object's copies against the disks that the map names.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::Duration,
};

use anyhow::Result;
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
use indicatif::ProgressBar;
use tokio::time::timeout;

use super::subjects::Subject;
use crate::{cluster::Operator, exit::Stop};

const BLOCKS_PER_CALL: usize = 16;
/// Checks use the time that viewers leave.
const CALL_TIMEOUT: Duration = Duration::from_secs(600);

/// What is wrong with an object.
#[derive(Default)]
pub(super) struct Findings {
    pub(super) damaged_copies: u64,
    pub(super) missing_copies: u64,
    /// Blocks with a sound copy, but fewer than wanted.
    pub(super) short_blocks: u64,
    /// Bytes whose every copy is damaged or gone.
    pub(super) lost: Vec<Range<u64>>,
    /// Bytes with no sound copy, apart from any on disks that cannot be asked.
    pub(super) unreadable: Vec<Range<u64>>,
    /// The disks whose copies are damaged or missing, or could not be checked.
    pub(super) disk_ids: BTreeSet<u32>,
}

impl Findings {
    pub(super) fn has_damage(&self) -> bool {
        self.damaged_copies + self.missing_copies > 0 || !self.lost.is_empty()
    }

    pub(super) fn are_clean(&self) -> bool {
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

pub(super) struct Checker<'a> {
    pub(super) operator: &'a Operator,
    /// Every disk in the cluster, with a way to it if it works.
    pub(super) disks: BTreeMap<u32, Option<Channel>>,
    pub(super) is_quick: bool,
    pub(super) bar: ProgressBar,
}

impl Checker<'_> {
    /// `None` if the object has been deleted meanwhile.
    pub(super) async fn check(&self, object: &Subject) -> Result<Option<Findings>> {
        match self.check_blocks(object).await {
            Err(error) if matches!(error.downcast_ref(), Some(Stop::NotFound(_))) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    async fn check_blocks(&self, object: &Subject) -> Result<Findings> {
        let (mut findings, mut position, mut offset) = (Findings::default(), 0, 0);
        while position < object.blocks {
            let (blocks, required_copies) = self.map(object, position).await?;
            anyhow::ensure!(!blocks.is_empty(), "the map of {:?} ends too soon", object.key);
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
                // A leader of 0.1.0 does not say which blocks have the fraction of a copy.
                let wanted = required_copies.get(at).map_or(object.copies as u64, |&copies| copies.into());
                findings.add(&copies.collect::<Vec<_>>(), wanted, bytes);
            }
            position += blocks.len() as u32;
            self.bar.inc(blocks.iter().map(|(_, block)| u64::from(block.length)).sum());
        }
        Ok(findings)
    }

    /// The next blocks, and the copies that each must have.
    async fn map(&self, object: &Subject, skip_blocks: u32) -> Result<(Blocks, Vec<u32>)> {
        let request = &GetMapRequest { version_id: object.version, skip_blocks, ..Default::default() };
        let get = |mut rpc: CatalogueClient<Channel>| async move { rpc.get_map(request.clone()).await };
        let reply = self.operator.call_patiently(CatalogueClient::new, get).await?;
        let named = reply.runs.into_iter().flat_map(|run| {
            (run.first_index..).map(move |index| BlockId { blob: BlobId(run.blob_id), index }).zip(run.blocks)
        });
        Ok((named.collect(), reply.required_copies))
    }

    /// A verdict on each copy, except those on disks that were removed.
    async fn ask_disks(&self, blocks: &Blocks) -> BTreeMap<(u32, BlockId), Verdict> {
        let mut by_disk = BTreeMap::<u32, Vec<BlockSummary>>::new();
        for (id, BlockRecord { length, checksum, disk_ids }) in blocks {
            let summary = BlockSummary { name: Some((*id).into()), length: *length, checksum: *checksum };
            disk_ids.iter().for_each(|&disk_id| by_disk.entry(disk_id).or_default().push(summary));
        }
        // A disk with a higher id than any known has joined since the check began.
        let newest = self.disks.last_key_value().map_or(0, |(&disk_id, _)| disk_id);
        by_disk.retain(|disk_id, _| self.disks.contains_key(disk_id) || *disk_id > newest);
        let asks = by_disk.iter().map(|(&disk_id, blocks)| self.ask_disk(disk_id, blocks));
        join_all(asks).await.into_iter().flatten().collect()
    }

    async fn ask_disk(&self, disk_id: u32, blocks: &[BlockSummary]) -> Vec<((u32, BlockId), Verdict)> {
        let (mut verdicts, mut channel) = (Vec::new(), self.disks.get(&disk_id).cloned().flatten());
        for blocks in blocks.chunks(BLOCKS_PER_CALL) {
            let request = CheckBlocksRequest { disk_id, blocks: blocks.to_vec(), index_only: self.is_quick };
            let answer = match channel.clone() {
                Some(channel) => {
                    call(channel, request).await.inspect_err(|why| tracing::warn!("disk {disk_id}: {why}")).ok()
                }
                None => None,
            };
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

/// The missing blocks, and the damaged.
async fn call(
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
