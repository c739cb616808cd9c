//! Does one read of part of a block, from whichever source delivers.
//!
//! A job orders the sources, hedges between them, and retries through an outage. If a copy fails part of the way
//! through, the job asks only for the rest.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_proto::{
    ids::DiskId,
    v1::{self, ReadClass},
};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::{
    buffer::ReadBuffer,
    fetch::Task,
    hedge::{self, Failures, Hedge, RETRY_PAUSE},
    request::Request,
    source::Source,
    urgency::Urgency,
};
use crate::{
    Error, Result,
    kept::{Found, KeptGroup, Origin},
    map::{self, Block},
    version::OpenVersion,
};

/// How long a read goes on trying while no copy answers: time enough for a node to restart.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(20);
/// For this long after a disk has failed a read, its blocks are expected to need decoding.
const FAILURE_MEMORY: Duration = Duration::from_secs(60);
const MAP_TIMEOUT: Duration = Duration::from_secs(1);
const URGENT_ROUTE_TIMEOUT: Duration = Duration::from_millis(25);
const ROUTE_TIMEOUT: Duration = Duration::from_millis(100);

/// Spawns the task that fills `buffer`, whose range must lie in one block.
pub(super) fn start(version: Arc<OpenVersion>, buffer: Arc<ReadBuffer>, urgency: Urgency) -> Task {
    // The pipeline may have gone on to the next group before the task runs, so the job takes hold of its own now.
    let kept = version.map.block_at(buffer.range.start).group.map(|group| version.map.kept.get(group.first));
    let mut job = Job { version, range: buffer.range.clone(), urgency, buffer, kept };
    Task::new(tokio::spawn(async move {
        if let Err(error) = job.run().await {
            job.buffer.fail(error);
        }
    }))
}

struct Job {
    version: Arc<OpenVersion>,
    /// The offsets that have not arrived yet.
    range: Range<u64>,
    urgency: Urgency,
    buffer: Arc<ReadBuffer>,
    /// What is in memory of the block's parity group, if it has one.
    kept: Option<Arc<KeptGroup>>,
}

impl Job {
    async fn run(&mut self) -> Result<()> {
        let (mut hedge, mut failing_since) = (Hedge::new(), None);
        let mut is_map_confirmed = false;
        loop {
            let (block, position) = (self.version.map.block_at(self.range.start), self.range.start);
            let Err(failures) = self.read_once(&mut hedge, &block).await else { return Ok(()) };
            // Some bytes came before the failure, so this is not an outage. The rest is asked for at once.
            if self.range.start > position {
                failing_since = None;
                continue;
            }
            // Copies that all seem lost may only have moved since the map was fetched. So the block is reported as
            // damaged only when a fresh map has led to the same result.
            let is_lost = failures.iter().all(|(_, failure)| hedge::is_lost(failure));
            if is_lost && is_map_confirmed {
                return Err(Error::Damaged(self.explain("are damaged or missing in every copy", &block, &failures)));
            }
            if failing_since.get_or_insert_with(Instant::now).elapsed() > OUTAGE_TIMEOUT {
                return Err(Error::Unavailable(self.explain("cannot be read", &block, &failures)));
            }
            // The copies may have moved, or their nodes may have changed address, so the map is fetched again.
            let age = if is_lost { Duration::ZERO } else { map::SUSPECT_AGE };
            let time_limit = if is_lost { MAP_TIMEOUT } else { RETRY_PAUSE };
            match timeout(time_limit, self.version.refresh_map(age)).await {
                Ok(Err(gone @ Error::NoSuchObject(_))) => return Err(gone),
                refreshed => is_map_confirmed = is_lost && matches!(refreshed, Ok(Ok(()))),
            }
            if !is_map_confirmed {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Takes as much of the range as it can from the first source to deliver.
    async fn read_once(&mut self, hedge: &mut Hedge<Source>, block: &Block) -> Result<(), Failures<Source>> {
        let version = self.version.clone();
        self.kept = block.group.as_ref().map(|group| version.map.kept.get(group.first));
        self.take_kept(block).await;
        if self.range.is_empty() {
            return Ok(());
        }
        let request = self.request(&version, block);
        let promise = self.kept.as_deref().filter(|kept| self.should_keep(kept, block));
        let promise = Mutex::new(promise.and_then(|kept| request.promise(kept, Origin::Read)));
        let (sources, alarm) = (Source::all(block, self.order_copies(block).await), Notify::new());
        let has_alternative = sources.len() > 1;
        let open = |source: Source, has_alternative| {
            // No decoding in this group may wait for a copy that is itself in trouble.
            promise.lock().take_if(|_| source == Source::Group);
            source.open(&request, has_alternative, &alarm)
        };
        let (mut delivery, mut chunks) = hedge.run(sources, &alarm, open).await?;
        let (promise, mut all_chunks) = (promise.into_inner(), Vec::new());
        // Streams and the cache hold their reads for a long time, so they get copies of chunks that pin more memory.
        let is_held = self.urgency.lease.is_some() || self.buffer.is_shared() || promise.is_some();
        loop {
            chunks.retain(|chunk| !chunk.is_empty());
            if is_held && delivery.is_from_network() {
                chunks.iter_mut().for_each(|chunk| *chunk = Bytes::copy_from_slice(chunk));
            }
            if promise.is_some() {
                all_chunks.extend_from_slice(&chunks);
            }
            self.add(chunks);
            if self.range.is_empty() {
                delivery.finish();
                promise.into_iter().for_each(|promise| promise.fulfil(&all_chunks));
                return Ok(());
            }
            chunks = delivery.next_data(has_alternative).await.map_err(|failure| vec![failure])?;
        }
    }

    fn request<'a>(&self, version: &'a Arc<OpenVersion>, block: &'a Block) -> Request<'a> {
        let range = (self.range.start - block.start) as u32..(self.range.end - block.start) as u32;
        Request { version, block, range, urgency: self.urgency }
    }

    fn add(&mut self, chunks: Vec<Bytes>) {
        self.range.start += chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
        self.buffer.add(chunks);
    }

    /// Takes whatever a decoding has left of the range in memory.
    async fn take_kept(&mut self, block: &Block) {
        while let Some(kept) = self.kept.as_deref().filter(|_| !self.range.is_empty()) {
            let request = self.request(&self.version, block);
            let found = kept.find(block.id, request.range.clone(), request.due(), |origin, _| origin != Origin::Read);
            let Found::Bytes(chunks) = found.await else { return };
            self.add(chunks);
        }
    }

    /// Whether to keep this read for the decoding of a later block. Without reserved memory, that must seem likely.
    fn should_keep(&self, kept: &KeptGroup, block: &Block) -> bool {
        let has_failed = |disk: &DiskId| self.version.connection.nodes.has_failed_within(*disk, FAILURE_MEMORY);
        let is_in_trouble = |other: &Block| other.start > block.start && other.disks.iter().all(has_failed);
        kept.is_reserved() || block.group.iter().any(|group| self.version.map.members(group).iter().any(is_in_trouble))
    }

    /// The block's disks, best first. The leader sees every queue, so it chooses if it answers in time.
    async fn order_copies(&self, block: &Block) -> Vec<DiskId> {
        let connection = &self.version.connection;
        let mut copies = block.disks.to_vec();
        let Urgency { class, deadline, is_matched, is_scan, .. } = self.urgency;
        // A read with one copy has no choice. But if the leader matches reads to disks in batches, it must still hear
        // of this read, to route the others around it.
        if copies.len() > 1 || is_matched {
            let is_awaited = matches!(class, ReadClass::Start | ReadClass::Prompt);
            let due_ms = if is_awaited { 0 } else { (deadline - Instant::now()).as_millis() as u32 };
            let read = v1::ReadChoice {
                disk_ids: copies.iter().map(|disk| disk.0).collect(),
                length: (self.range.end - self.range.start) as u32,
                bulk: class == ReadClass::Bulk,
                priority: is_matched.then_some(v1::Priority { due_ms, first: is_awaited || is_scan }),
            };
            match connection.router.route(read, if is_awaited { URGENT_ROUTE_TIMEOUT } else { ROUTE_TIMEOUT }).await {
                Some(route) => copies = route,
                None => connection.nodes.sort_by_queue(&mut copies),
            }
            connection.nodes.put_distrusted_last(&mut copies);
        }
        copies
    }

    fn explain(&self, trouble: &str, block: &Block, failures: &Failures<Source>) -> String {
        let nodes = &self.version.connection.nodes;
        let causes: Vec<_> =
            failures.iter().map(|(source, failure)| format!("{}: {failure}", source.describe(nodes))).collect();
        let (name, causes) = (self.version.info.quoted_name(), causes.join("; "));
        format!("bytes {} to {} of {name} {trouble} ({causes})", self.range.start, block.end() - 1)
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        // The task was cancelled or panicked. A consumer that joined through the cache must not wait for ever.
        if !self.range.is_empty() {
            self.buffer.fail(Error::Other("the read was cut short".to_owned()));
        }
    }
}
