//! Checks that every block of an upload has a sound copy, just before the upload commits.
//!
//! The map cannot tell, because a node may have lost a copy that was written but not yet recorded, or may have died a
//! moment ago. So the disks are asked what their indexes hold.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId},
    names::excerpt,
    v1::{BlockSummary, CheckBlocksRequest, CheckBlocksResponse, Reason, upkeep_client::UpkeepClient},
};
use futures::{StreamExt, stream};

use crate::{
    catalogue::{command::Run, page::Block, queries, upload_lost},
    consensus::kv::{KvError, View},
    fleet::SharedFleet,
    node_clients::NodeClients,
    plural::counted,
    replicated::{ReplicatedCatalogue, unix_ms},
};

/// The disks have only just acknowledged the copies of an upload this young, so it is enough that they still report.
const YOUNG_UPLOAD: Duration = Duration::from_secs(2);
/// This is long so that a busy node does not fail a commit. A frozen node is asked only until it is found silent.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
/// The most blocks that `CheckBlocks` takes.
const BLOCKS_PER_CALL: usize = 64;
const CALLS_PER_DISK: usize = 8;
const DISKS_AT_ONCE: usize = 32;

struct Checked {
    length: u32,
    checksum: u32,
    /// The copies that are not known to be gone.
    possible_copies: usize,
    is_sound: bool,
}

/// What is known so far of the copies of one upload. It does no I/O.
pub(crate) struct UploadCheck {
    blob: BlobId,
    key: String,
    began_unix_ms: u64,
    blocks: Vec<Checked>,
    /// The indexes of the blocks on each disk that has not been removed.
    by_disk: BTreeMap<DiskId, Vec<u32>>,
    /// The disks that lack a sound copy which they should have.
    bad_disks: BTreeSet<DiskId>,
}

impl UploadCheck {
    /// Begins a check of the recorded blocks and those that `last` adds. `None` if the upload has ended, or if the
    /// catalogue has yet to be upgraded.
    pub(crate) fn read(view: &dyn View, last: &Run) -> Result<Option<Self>, KvError> {
        let (blob, is_upgraded) = (BlobId(last.blob_id), queries::totals(view)?.is_upgraded());
        let Some(upload) = queries::open_upload(view, blob)?.filter(|_| is_upgraded) else { return Ok(None) };
        let (removed, mut blocks, mut by_disk) =
            (queries::removed_disks(view)?, Vec::new(), BTreeMap::<_, Vec<_>>::new());
        let mut add = |Block { length, checksum, disk_ids }: Block| {
            let holders = disk_ids.iter().copied().map(DiskId).filter(|disk| !removed.contains(disk));
            holders.clone().for_each(|disk| by_disk.entry(disk).or_default().push(blocks.len() as u32));
            blocks.push(Checked { length, checksum, possible_copies: holders.count(), is_sound: false });
        };
        for found in queries::pages(view, &queries::recorded(blob, &upload), 0) {
            found?.page.blocks().for_each(&mut add);
        }
        // A run that leaves a gap is skipped here, because the commit will refuse it.
        if let Some(repeated) = upload.recorded.block_count.checked_sub(last.first_index) {
            last.page.blocks().skip(repeated as usize).for_each(add);
        }
        let (key, began_unix_ms) = (upload.key, upload.began_unix_ms);
        Ok(Some(Self { blob, key, began_unix_ms, blocks, by_disk, bad_disks: BTreeSet::new() }))
    }

    pub(crate) fn disks(&self) -> Vec<DiskId> {
        self.by_disk.keys().copied().collect()
    }

    /// The calls that ask a disk about all its copies.
    pub(crate) fn requests(&self, disk: DiskId) -> Vec<CheckBlocksRequest> {
        let summary = |&index: &u32| {
            let Checked { length, checksum, .. } = self.blocks[index as usize];
            BlockSummary { name: Some(BlockId { blob: self.blob, index }.into()), length, checksum }
        };
        let request = |indexes: &[u32]| CheckBlocksRequest {
            disk_id: disk.0,
            blocks: indexes.iter().map(summary).collect(),
            index_only: true,
        };
        self.by_disk[&disk].chunks(BLOCKS_PER_CALL).map(request).collect()
    }

    /// Takes in a disk's answers to its `requests`, in order. If some are missing, nothing is learnt of those copies.
    pub(crate) fn note(&mut self, disk: DiskId, answers: &[CheckBlocksResponse]) {
        for (indexes, answer) in self.by_disk[&disk].chunks(BLOCKS_PER_CALL).zip(answers) {
            for &index in indexes {
                let (block, name) = (&mut self.blocks[index as usize], BlockId { blob: self.blob, index }.into());
                // A damaged copy still counts, since maintenance may piece a sound one together from several.
                block.possible_copies -= usize::from(answer.missing.contains(&name));
                if answer.missing.contains(&name) || answer.damaged.contains(&name) {
                    self.bad_disks.insert(disk);
                } else {
                    block.is_sound = true;
                }
            }
        }
    }

    fn trust(&mut self, disk: DiskId) {
        self.by_disk[&disk].iter().for_each(|&index| self.blocks[index as usize].is_sound = true);
    }

    /// Fails with `Corrupt` if a block is lost, and with `Unavailable` if a sound copy may yet be found.
    pub(crate) fn verdict(&self) -> Result<(), Failure> {
        if self.blocks.iter().any(|block| block.possible_copies == 0) {
            return Err(upload_lost(&self.key));
        }
        match self.blocks.iter().filter(|block| !block.is_sound).count() {
            0 => Ok(()),
            count => Err(Failure::unavailable(format!(
                "no working disk has a sound copy of {} of the upload of {}, so it was not stored; see `capstan status`",
                counted(count as u64, "block"),
                excerpt(&self.key)
            ))),
        }
    }
}

/// Refuses a commit that would make an object with a block that cannot be read. Returns the disks that lack a copy,
/// which maintenance should hear of once the blocks are in the map.
pub(crate) async fn check(
    catalogue: &ReplicatedCatalogue,
    fleet: &SharedFleet,
    nodes: &NodeClients,
    last: &Run,
) -> Result<BTreeSet<DiskId>, Failure> {
    match check_once(catalogue, fleet, nodes, last).await {
        // The copies may have been moved since the map was read.
        Err(failure) if failure.reason == Reason::Corrupt => check_once(catalogue, fleet, nodes, last).await,
        outcome => outcome,
    }
}

async fn check_once(
    catalogue: &ReplicatedCatalogue,
    fleet: &SharedFleet,
    nodes: &NodeClients,
    last: &Run,
) -> Result<BTreeSet<DiskId>, Failure> {
    let last = last.clone();
    let Some(mut check) = catalogue.read(move |view| Ok(UploadCheck::read(view, &last)?)).await? else {
        return Ok(BTreeSet::new());
    };

    let is_young = Duration::from_millis(unix_ms().abs_diff(check.began_unix_ms)) < YOUNG_UPLOAD;
    let mut asked = Vec::new();
    for disk in check.disks() {
        let fleet = fleet.read();
        match (fleet.disk(disk).map(|disk| disk.is_readable(Instant::now())), fleet.address(disk)) {
            (Some(true), Some(place)) if !is_young => asked.push((disk, place.address)),
            // A disk that the cluster never had passes here, because the commit will refuse it.
            (Some(true) | None, _) => check.trust(disk),
            (Some(false), _) => {}
        }
    }
    let calls = stream::iter(asked).map(|(disk, address)| {
        let requests = check.requests(disk);
        async move { (disk, ask(nodes, &address, requests).await) }
    });
    let answers: Vec<_> = calls.buffer_unordered(DISKS_AT_ONCE).collect().await;
    answers.iter().for_each(|(disk, answers)| check.note(*disk, answers));
    check.verdict().map(|()| check.bad_disks)
}

/// The answers in order, up to the first call that fails.
async fn ask(nodes: &NodeClients, address: &str, requests: Vec<CheckBlocksRequest>) -> Vec<CheckBlocksResponse> {
    let call = |request| {
        nodes.call(address, CALL_TIMEOUT, |channel| async { UpkeepClient::new(channel).check_blocks(request).await })
    };
    let (mut calls, mut answers) = (stream::iter(requests).map(call).buffered(CALLS_PER_DISK), Vec::new());
    while let Some(Ok(answer)) = calls.next().await {
        answers.push(answer);
    }
    answers
}
