//! Finishes the recordings whose writers have gone, with all that the disks have of them.
//!
//! The steps can be repeated by any leader. First the catalogue stops the recording, so that its writer's reports no longer
//! count, and the disks close its blobs, so that the writer can add nothing. The disks then say what they have, the catalogue
//! fixes how many blocks are to be saved, and the disks seal those. Last, the blocks go into the map.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId, DiskId},
    limits::MAX_COPIES,
    recording::MAX_CLOSED_BLOBS,
    v1::{
        BlockName, BlockRecord, CloseTailsRequest, RecordedBlock, SealTailRequest, TailCopy, tails_client::TailsClient,
    },
};
use futures::{StreamExt, future::join_all, stream};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{
    context::{Recordings, copies_of},
    gauges::RECOVERED,
    salvage::{Copies, salvage},
    writers::Writer,
};
use crate::{
    catalogue::{
        queries,
        recordings::{self, Found, RecordingUpdate, WriteLease},
    },
    consensus::kv::View,
    fleet::Fleet,
    index_queue::IndexQueue,
    maintenance::log_failure,
};

/// A recording has two blobs at most.
const BATCH_RECORDINGS: usize = MAX_CLOSED_BLOBS / 2;
const BATCHES_AT_ONCE: usize = 32;
const DISKS_AT_ONCE: usize = 32;
const BLOCKS_AT_ONCE: usize = 32;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
const SEAL_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(500);
/// How long absent disks are waited for although every byte should also be on another: after a power cut, one of them may
/// have got further. A writer that wants to go on waits only while the leader is new.
const ABSENCE_WAIT: Duration = Duration::from_secs(15);
const NEW_LEADER_WAIT: Duration = Duration::from_secs(5);
/// How long such a writer is kept waiting for disks that may have the only copy of the last bytes.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// A recording that is being finished.
struct Case {
    writer: Writer,
    found: Found,
    lease: WriteLease,
    /// Its first block that is not in the map.
    next: BlockId,
    /// How many copies its last block in the map has.
    last_copies: Option<usize>,
}

impl Case {
    fn read(view: &dyn View, writer_id: u64, writer: Writer) -> Result<Option<Self>, Failure> {
        let Some(found) = recordings::find(view, writer.recording_id)? else { return Ok(None) };
        let Some(lease) = found.lease.filter(|lease| lease.writer_id == writer_id) else { return Ok(None) };
        let upload = queries::upload(view, BlobId(lease.blob_id))?;
        let next = BlockId { blob: BlobId(lease.blob_id), index: upload.recorded.block_count };
        Ok(Some(Self {
            writer,
            found,
            lease,
            next,
            last_copies: recordings::last_copies(view, lease.blob_id, &upload)?,
        }))
    }

    fn update(&self) -> RecordingUpdate {
        let (recording_id, writer_id) = (self.writer.recording_id, self.lease.writer_id);
        RecordingUpdate { recording_id, writer_id, is_recovery: true, ..RecordingUpdate::default() }
    }

    /// Whether to go ahead without the disks that did not answer.
    fn can_do_without(&self, absent: &BTreeSet<DiskId>, fleet: &Fleet, now: Instant) -> bool {
        let Writer { open_blocks, is_awaited, stopped_at, .. } = &self.writer;
        let waited = stopped_at.map_or(Duration::ZERO, |at| now - at);
        let is_present = |&id: &u32| !absent.contains(&DiskId(id));
        let places = || open_blocks.iter().flat_map(|block| &block.place);
        let are_all_present = !open_blocks.is_empty() && places().all(|place| place.disk_ids.iter().any(is_present));
        let copies = places().map(|place| place.disk_ids.len()).chain(self.last_copies);
        let copies = copies.fold(copies_of(self.lease.layout, fleet), usize::min);
        let absent_nodes: BTreeSet<_> = absent.iter().filter_map(|&id| Some(fleet.disk(id)?.node)).collect();
        let may_have_all = absent.len() >= copies && absent_nodes.len() >= copies.min(fleet.nodes().len());
        let has_waited = waited >= ABSENCE_WAIT || (*is_awaited && now >= fleet.led_since + NEW_LEADER_WAIT);
        absent.is_empty() || are_all_present || (!may_have_all && has_waited) || (*is_awaited && waited >= LONGEST_WAIT)
    }
}

impl Recordings {
    /// Makes one attempt at finishing each recording whose writer has been stopped.
    pub(super) async fn recover(&self, index_queue: &Mutex<IndexQueue>) {
        let stopped = self.writers.lock().stopped();
        if stopped.is_empty() {
            return;
        }
        let batches: Vec<_> =
            stopped.chunks(BATCH_RECORDINGS).map(|batch| self.recover_batch(batch.to_vec(), index_queue)).collect();
        stream::iter(batches).buffer_unordered(BATCHES_AT_ONCE).map(log_failure).count().await;
        if !self.writers.lock().stopped().is_empty() {
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn recover_batch(&self, writers: Vec<(u64, Writer)>, index_queue: &Mutex<IndexQueue>) -> Result<(), Failure> {
        let (cases, _) = self.read_cases(writers.clone()).await?;
        let running = cases.iter().filter(|case| !case.lease.is_stopped);
        self.update(running.map(|case| RecordingUpdate { stops: true, ..case.update() }).collect()).await?;
        let (mut cases, gone_disk_ids) = self.read_cases(writers).await?;

        let (copies, mut absent) = self.close_blobs(&cases).await;
        let fleet = self.fleet.snapshot();
        let has_any_answered = absent.len() < fleet.disks().len();
        absent.retain(|disk| !gone_disk_ids.contains(&disk.0));
        cases.retain(|case| has_any_answered && case.can_do_without(&absent, &fleet, Instant::now()));
        let plans: Vec<_> = cases.iter().map(|case| (case, salvage(case.next, &case.lease, &copies))).collect();
        let undecided =
            plans.iter().filter(|(case, blocks)| case.lease.recoverable_blocks != Some(blocks.len() as u32));
        let limit = |(case, blocks): &(&Case, Vec<_>)| RecordingUpdate {
            recoverable_blocks: Some(blocks.len() as u32),
            ..case.update()
        };
        self.update(undecided.map(limit).collect()).await?;

        let sealed = join_all(plans.into_iter().map(|(case, blocks)| self.seal_all(case, blocks))).await;
        let updates: Vec<_> = sealed.into_iter().flatten().collect();
        self.update(updates.clone()).await?;
        for case in cases.iter().filter(|case| updates.iter().any(|update| update.writer_id == case.lease.writer_id)) {
            let name = &case.found.recording.name;
            tracing::warn!(bucket = name.bucket, key = ?name.key, "finished a recording that its writer had left");
            metrics::counter!(RECOVERED).increment(1);
            index_queue.lock().note_commit(&name.bucket, &name.key);
            self.release(case.lease.writer_id);
        }
        Ok(())
    }

    /// Also returns the disks that maintenance no longer waits for.
    async fn read_cases(&self, writers: Vec<(u64, Writer)>) -> Result<(Vec<Case>, Vec<u32>), Failure> {
        let read = move |view: &dyn View| {
            let cases = writers.into_iter().filter_map(|(id, writer)| Case::read(view, id, writer).transpose());
            Ok((cases.collect::<Result<_, _>>()?, queries::maintenance_state(view)?.gone_disk_ids))
        };
        self.catalogue.query(read).await
    }

    /// Asks every disk, since a writer with no leader chooses disks by itself. Also returns those that did not answer.
    async fn close_blobs(&self, cases: &[Case]) -> (Copies, BTreeSet<DiskId>) {
        let next_blobs = cases.iter().map(|case| BlockName { blob_id: case.lease.next_blob_id, index: 0 });
        let starts: Vec<_> =
            cases.iter().map(|case| case.next.into()).chain(next_blobs.filter(|it| it.blob_id != 0)).collect();
        let (fleet, now) = (self.fleet.snapshot(), Instant::now());
        let mut absent: BTreeSet<_> = fleet.disks().map(|disk| disk.id).collect();
        let readable = fleet.disks().filter(|disk| disk.is_readable(now) && !starts.is_empty());
        let places: Vec<_> = readable.filter_map(|disk| fleet.address(disk.id)).collect();
        let calls = stream::iter(places).map(|place| {
            let request = CloseTailsRequest { disk_id: place.disk_id, starts: starts.clone() };
            let close = |channel| async { TailsClient::new(channel).close_tails(request).await };
            async move { (DiskId(place.disk_id), self.nodes.call(&place.address, CLOSE_TIMEOUT, close).await) }
        });
        let mut copies = Copies::new();
        for (disk, answer) in calls.buffer_unordered(DISKS_AT_ONCE).collect::<Vec<_>>().await {
            let Ok(answer) = answer else { continue };
            absent.remove(&disk);
            answer
                .copies
                .into_iter()
                .for_each(|copy| copies.entry(copy.block.unwrap_or_default().into()).or_default().push((disk, copy)));
        }
        (copies, absent)
    }

    /// Returns the update that finishes a recording, or `None` if some block could not be stored on any disk.
    async fn seal_all(&self, case: &Case, blocks: Vec<(TailCopy, Vec<DiskId>)>) -> Option<RecordingUpdate> {
        let seals = stream::iter(blocks).map(|(copy, disks)| async move {
            let sealed = join_all(disks.into_iter().take(MAX_COPIES as usize).map(|disk| self.seal(disk, copy))).await;
            let disk_ids: Vec<_> = sealed.into_iter().flatten().collect();
            let record = (!disk_ids.is_empty()).then_some(BlockRecord {
                length: copy.length,
                checksum: copy.checksum,
                disk_ids,
            })?;
            Some(RecordedBlock { name: copy.block, record: Some(record) })
        });
        let blocks = seals.buffered(BLOCKS_AT_ONCE).collect::<Vec<_>>().await.into_iter().collect::<Option<_>>()?;
        let idle_ms = case.writer.last_byte_at.map(|at| at.elapsed().as_millis() as u64);
        Some(RecordingUpdate { start: case.found.end(), blocks, finishes: true, idle_ms, ..case.update() })
    }

    async fn seal(&self, disk: DiskId, copy: TailCopy) -> Option<u32> {
        let (address, request) =
            (self.fleet.read().address(disk)?.address, SealTailRequest { disk_id: disk.0, copy: Some(copy) });
        let sealed = self
            .nodes
            .call(&address, SEAL_TIMEOUT, |channel| async move { TailsClient::new(channel).seal_tail(request).await });
        sealed.await.inspect_err(|failure| tracing::debug!(%disk, "cannot seal a tail: {failure}")).ok().map(|_| disk.0)
    }
}
