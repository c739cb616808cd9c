//! One read, from whichever copy of its block delivers.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use capstan_proto::{
    ids::{DiskId, LeaseId},
    units::BitRate,
    v1::{self, ReadClass, Reason},
};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::{
    copy::CopyRead,
    delivery::Delivery,
    fetch::Task,
    race::{self, Failures, Miss, RETRY_PAUSE, Race},
};
use crate::{
    Error, Object, Result,
    map::{self, Block},
    meters,
};

/// How long a read goes on trying while no copy answers: time enough for a node to restart.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(20);
const MAP_TIMEOUT: Duration = Duration::from_secs(1);
const URGENT_ROUTE_TIMEOUT: Duration = Duration::from_millis(25);
const ROUTE_TIMEOUT: Duration = Duration::from_millis(100);

/// What a read is owed.
#[derive(Clone, Copy)]
pub(super) struct Urgency {
    pub(super) class: ReadClass,
    pub(super) deadline: Instant,
    /// With the rate of one of its lanes.
    pub(super) lease: Option<(LeaseId, BitRate)>,
    /// The leader is to match it to a disk together with other reads.
    pub(super) is_matched: bool,
    pub(super) is_scan: bool,
}

impl Urgency {
    /// Whether a disk owes this read at least what it would owe `other`, so that `other` can wait for it.
    pub(super) fn serves(&self, other: &Self) -> bool {
        use ReadClass::{Prompt, Start, Stream};
        let is_as_firm = match other.class {
            Start => self.class == Start,
            Prompt => matches!(self.class, Start | Prompt),
            Stream => matches!(self.class, Start | Stream),
            _ => true,
        };
        is_as_firm && self.deadline <= other.deadline
    }
}

/// Reads the delivery's range, which lies in one block.
pub(super) fn start(object: Object, delivery: Arc<Delivery>, urgency: Urgency) -> Task {
    let mut job = Job { object, range: delivery.range.clone(), urgency, delivery };
    Task::new(tokio::spawn(async move {
        if let Err(error) = job.run().await {
            job.delivery.fail(error);
        }
    }))
}

struct Job {
    object: Object,
    /// What has not arrived yet.
    range: Range<u64>,
    urgency: Urgency,
    delivery: Arc<Delivery>,
}

impl Job {
    async fn run(&mut self) -> Result<()> {
        let (mut race, mut failing_since) = (Race::default(), None);
        let mut is_map_confirmed = false;
        loop {
            let (block, position) = (self.object.held.map.block_at(self.range.start), self.range.start);
            let Err(failures) = self.read_once(&mut race, &block).await else { return Ok(()) };
            if self.range.start > position {
                failing_since = None;
                continue;
            }
            let is_lost = failures.iter().all(|(_, failure)| race::is_lost(failure));
            if is_lost && is_map_confirmed {
                return Err(Error::Damaged(self.explain("are damaged or missing in every copy", &block, &failures)));
            }
            if failing_since.get_or_insert_with(Instant::now).elapsed() > OUTAGE_TIMEOUT {
                return Err(Error::Unavailable(self.explain("cannot be read", &block, &failures)));
            }
            // The copies may have moved, or their nodes changed address.
            let age = if is_lost { Duration::ZERO } else { map::SUSPECT_AGE };
            let time_limit = if is_lost { MAP_TIMEOUT } else { RETRY_PAUSE };
            match timeout(time_limit, self.object.refresh_map(age)).await {
                Ok(Err(gone @ Error::NoSuchObject(_))) => return Err(gone),
                refreshed => is_map_confirmed = is_lost && matches!(refreshed, Ok(Ok(()))),
            }
            if !is_map_confirmed {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Takes all that it can from the first copy to deliver.
    async fn read_once(&mut self, race: &mut Race, block: &Block) -> Result<(), Failures> {
        let (copies, alarm) = (self.order_copies(block).await, Notify::new());
        let ask = |disk, has_alternative| self.ask(block, disk, has_alternative, &alarm);
        let (mut read, mut chunks) = race.run(copies, &alarm, ask).await?;
        // Streams and the cache hold reads for long, and a chunk pins a connection's buffer, which can be far larger.
        let must_copy = !read.is_local() && (self.urgency.lease.is_some() || self.delivery.is_shared());
        loop {
            chunks.retain(|chunk| !chunk.is_empty());
            if must_copy {
                chunks.iter_mut().for_each(|chunk| *chunk = Bytes::copy_from_slice(chunk));
            }
            self.range.start += chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
            self.delivery.add(chunks);
            if self.range.is_empty() {
                read.finish();
                return Ok(());
            }
            chunks = read.next_data(block.disks.len() > 1).await.map_err(|failure| vec![(read.disk(), failure)])?;
        }
    }

    async fn order_copies(&self, block: &Block) -> Vec<DiskId> {
        let shared = &self.object.held.client.shared;
        let mut copies = block.disks.to_vec();
        let Urgency { class, deadline, is_matched, is_scan, .. } = self.urgency;
        // A read with one copy has no choice, but the others must be matched around it.
        if copies.len() > 1 || is_matched {
            let is_awaited = matches!(class, ReadClass::Start | ReadClass::Prompt);
            let due_ms = if is_awaited { 0 } else { (deadline - Instant::now()).as_millis() as u32 };
            let read = v1::ReadChoice {
                disk_ids: copies.iter().map(|disk| disk.0).collect(),
                length: (self.range.end - self.range.start) as u32,
                bulk: class == ReadClass::Bulk,
                priority: is_matched.then_some(v1::Priority { due_ms, first: is_awaited || is_scan }),
            };
            match shared.router.route(read, if is_awaited { URGENT_ROUTE_TIMEOUT } else { ROUTE_TIMEOUT }).await {
                Some(route) => copies = route,
                None => shared.nodes.sort_by_queue(&mut copies),
            }
            shared.nodes.put_distrusted_last(&mut copies);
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
        let (client, request) = (self.object.held.client.clone(), self.request(block, disk, has_alternative));
        CopyRead::open(client, request, alarm).await.inspect_err(|Miss { failure, .. }| {
            tracing::debug!(block = %block.id, %disk, %failure, "a copy failed a read");
            metrics::counter!(meters::FAILED_COPY_READS).increment(1);
            if failure.reason != Reason::DiskSlow {
                self.object.refresh_map_soon(map::SUSPECT_AGE);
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
        let nodes = &self.object.held.client.shared.nodes;
        let causes: Vec<_> =
            failures.iter().map(|(disk, failure)| format!("{}: {failure}", nodes.describe(*disk))).collect();
        let (name, causes) = (self.object.info().quoted_name(), causes.join("; "));
        format!("bytes {} to {} of {name} {trouble} ({causes})", self.range.start, block.end() - 1)
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        if !self.range.is_empty() {
            self.delivery.fail(Error::Other("the read was cut short".to_owned()));
        }
    }
}
