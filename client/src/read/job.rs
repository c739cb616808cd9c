//! Does one read of part of a block, from whichever copy delivers.
//!
//! A job orders the copies, hedges between them, and retries through an outage. If a copy fails part of the way
//! through, the job asks only for the rest.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_proto::{
    ids::DiskId,
    v1::{self, ReadClass, Reason},
};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::{
    buffer::ReadBuffer,
    copy::CopyRead,
    fetch::Task,
    hedge::{self, Failures, Hedge, Miss, RETRY_PAUSE},
    urgency::Urgency,
};
use crate::{
    Error, Result,
    map::{self, Block},
    meters,
    version::OpenVersion,
};

/// How long a read goes on trying while no copy answers: time enough for a node to restart.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(20);
const MAP_TIMEOUT: Duration = Duration::from_secs(1);
const URGENT_ROUTE_TIMEOUT: Duration = Duration::from_millis(25);
const ROUTE_TIMEOUT: Duration = Duration::from_millis(100);

/// Spawns the task that fills `buffer`, whose range must lie in one block.
pub(super) fn start(version: Arc<OpenVersion>, buffer: Arc<ReadBuffer>, urgency: Urgency) -> Task {
    let mut job = Job { version, range: buffer.range.clone(), urgency, buffer };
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
}

impl Job {
    async fn run(&mut self) -> Result<()> {
        let (mut hedge, mut failing_since) = (Hedge::default(), None);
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

    /// Takes as much of the range as it can from the first copy to deliver.
    async fn read_once(&mut self, hedge: &mut Hedge, block: &Block) -> Result<(), Failures> {
        let (copies, alarm) = (self.order_copies(block).await, Notify::new());
        let ask = |disk, has_alternative| self.ask(block, disk, has_alternative, &alarm);
        let (mut read, mut chunks) = hedge.run(copies, &alarm, ask).await?;
        // A chunk from the network pins its connection's buffer, which can be far larger than the chunk. Streams and
        // the cache hold their reads for a long time, so they get copies.
        let must_copy = !read.is_local() && (self.urgency.lease.is_some() || self.buffer.is_shared());
        loop {
            chunks.retain(|chunk| !chunk.is_empty());
            if must_copy {
                chunks.iter_mut().for_each(|chunk| *chunk = Bytes::copy_from_slice(chunk));
            }
            self.range.start += chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
            self.buffer.add(chunks);
            if self.range.is_empty() {
                read.finish();
                return Ok(());
            }
            chunks = read.next_data(block.disks.len() > 1).await.map_err(|failure| vec![(read.disk(), failure)])?;
        }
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

    async fn ask(
        &self,
        block: &Block,
        disk: DiskId,
        has_alternative: bool,
        alarm: &Notify,
    ) -> Result<(CopyRead, Vec<Bytes>), Miss> {
        let (connection, request) = (self.version.connection.clone(), self.request(block, disk, has_alternative));
        CopyRead::open(connection, request, alarm).await.inspect_err(|Miss { failure, .. }| {
            tracing::debug!(block = %block.id, %disk, %failure, "a copy failed a read");
            metrics::counter!(meters::FAILED_COPY_READS).increment(1);
            if failure.reason != Reason::DiskSlow {
                self.version.refresh_map_soon(map::SUSPECT_AGE);
            }
        })
    }

    fn request(&self, block: &Block, disk: DiskId, has_alternative: bool) -> v1::ReadBlockRequest {
        let Urgency { class, deadline, lease, .. } = self.urgency;
        v1::ReadBlockRequest {
            disk_id: disk.0,
            block: Some(block.id.into()),
            block_checksum: block.checksum,
            offset: (self.range.start - block.start) as u32,
            length: (self.range.end - self.range.start) as u32,
            class: class.into(),
            deadline_ms: (deadline - Instant::now()).as_millis() as u32,
            lease_id: lease.map_or(0, |(id, _)| id.0),
            bits_per_second: lease.map_or(0, |(_, rate)| rate.bits_per_second()),
            has_alternative,
            permit: block.permit.bytes(),
        }
    }

    fn explain(&self, trouble: &str, block: &Block, failures: &Failures) -> String {
        let nodes = &self.version.connection.nodes;
        let causes: Vec<_> =
            failures.iter().map(|(disk, failure)| format!("{}: {failure}", nodes.describe(*disk))).collect();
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
