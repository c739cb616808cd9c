//! Serves one read: validates the request, queues it for the disk, checks the bytes and sends them. While the read
//! waits, the client gets *signs of life*, which are empty messages that describe the queue.

use std::{
    convert::Infallible,
    ops::Range,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::{
    failure::Failure,
    limits::MAX_BITS_PER_SECOND,
    timing::SIGN_OF_LIFE_INTERVAL,
    units::BitRate,
    v1::{DiskState, ReadBlockRequest, ReadBlockResponse, ReadClass, Reason, Role},
};
use capstan_scheduler::Class;
use tokio::{
    sync::OwnedSemaphorePermit,
    time::{sleep, timeout},
};

use super::{block_id, replies::ReplySender};
use crate::{
    disk::{Budget, Disk, submit_to},
    disk_set::DiskSet,
    queue::Work,
    store::{BufferPool, Checked, Pinned},
    telemetry,
};

/// A stream's read on a hard disk starts to queue for memory only this long before it is due.
const MEMORY_LEAD_TIME: Duration = Duration::from_secs(2);

pub(super) struct Read {
    disk: Arc<Disk>,
    disk_id: u32,
    pool: BufferPool,
    memory: Budget,
    block: Arc<Pinned>,
    range: Range<u32>,
    work: Work,
    has_alternative: bool,
}

impl Read {
    pub(super) fn new(
        disks: &DiskSet,
        pool: &BufferPool,
        request: ReadBlockRequest,
        caller: Role,
    ) -> Result<Self, Failure> {
        let ReadBlockRequest { disk_id, offset, length, lease_id, bits_per_second, has_alternative, .. } = request;
        let id = block_id(request.block)?;
        if bits_per_second > MAX_BITS_PER_SECOND {
            return Err(Failure::invalid(format!("a stream has at most {MAX_BITS_PER_SECOND} bits a second")));
        }
        let disk = disks.get(disk_id)?;
        let absent = || Failure::new(Reason::NoSuchBlock, format!("disk {disk_id} does not have block {id}"));
        let block = disk.io.store.pin(id).ok_or_else(absent)?;
        if block.entry.checksum != request.block_checksum {
            // A client's checksum is not trusted, or a client could have every copy marked as damaged.
            if caller != Role::Client {
                block.set_damaged(true);
            }
            return Err(Failure::new(Reason::Corrupt, format!("this copy of block {id} is not the one in the map")));
        }
        let (range, block_bytes) = (offset..offset.saturating_add(length), block.entry.length);
        if range.is_empty() || range.end > block_bytes {
            let message = format!("cannot read {length} bytes from {offset} of block {id}, which has {block_bytes}");
            return Err(Failure::invalid(message));
        }
        let health = disk.io.health();
        if has_alternative && health.state != DiskState::Up {
            return Err(health.into());
        }
        let class = match request.class() {
            ReadClass::Stream => Class::Stream,
            ReadClass::Start => Class::Start,
            ReadClass::Prompt => Class::Prompt,
            ReadClass::Bulk | ReadClass::Unspecified => Class::Bulk,
            ReadClass::Maintenance => Class::Maintenance,
            ReadClass::Repair => Class::Repair,
        };
        let (position, bytes) = block.transfer(&range);
        let work = Work {
            deadline: Instant::now() + Duration::from_millis(request.deadline_ms.into()),
            lease_id,
            rate: BitRate::from_bits_per_second(bits_per_second),
            ..Work::best_effort(class, position, bytes)
        };
        let (pool, memory) = (pool.clone(), disk.memory_for(class).clone());
        Ok(Self { disk, disk_id, pool, memory, block: Arc::new(block), range, work, has_alternative })
    }

    /// Gives the checked buffer itself to a reader in this process. Only signs of life go through `sender`.
    pub(super) async fn serve_locally(
        mut self,
        sender: &ReplySender,
        memory: Budget,
    ) -> Result<ReadBlockResponse, Failure> {
        self.memory = memory;
        let data = self.fetch_and_classify(sender).await?.chunks;
        telemetry::served(self.disk_id, self.range.len());
        Ok(ReadBlockResponse { data, ..Default::default() })
    }

    pub(super) async fn serve(self, sender: &ReplySender) -> Result<(), Failure> {
        let checked = self.fetch_and_classify(sender).await?;
        for (data, checksum) in checked.pieces() {
            let message = ReadBlockResponse { data, checksum, ..Default::default() };
            tokio::select! {
                biased;
                () = sender.deliver(message) => {}
                () = self.memory.time_limit() => return Err(Failure::unavailable("the client stopped reading")),
            }
        }
        telemetry::served(self.disk_id, self.range.len());
        Ok(())
    }

    async fn fetch_and_classify(&self, sender: &ReplySender) -> Result<Checked, Failure> {
        let fetched = self.fetch(sender).await.map_err(|failure| self.disk.io.classify_failure(&self.block, failure));
        fetched.inspect_err(|failure| {
            if failure.reason == Reason::Corrupt {
                tracing::warn!(disk = self.disk_id, "{failure}");
            }
        })
    }

    /// Reads the range. Memory is taken only when the disk is ready; if there is none, the read waits and queues again.
    async fn fetch(&self, sender: &ReplySender) -> Result<Checked, Failure> {
        if let Some(checked) = self.fetch_replica(sender).await {
            return Ok(checked);
        }
        let mut memory = None;
        loop {
            if let Some(checked) = self.fetch_queued(sender, memory).await? {
                return Ok(checked);
            }
            memory = tokio::select! {
                memory = self.await_memory() => memory,
                never = self.send_signs_of_life(sender, self.work.class != Class::Bulk) => match never {},
            };
        }
    }

    /// Waits for memory. The queue for memory ignores deadlines, and on a busy hard disk it would never empty, since
    /// the reads that it lets through hold their memory while they wait for the disk. So a stream's read with time to
    /// spare stays out of it: it waits until memory is plentiful, and returns `None` to try the disk again.
    async fn await_memory(&self) -> Option<OwnedSemaphorePermit> {
        let Work { class, deadline, bytes, .. } = self.work;
        let spare_time = deadline.checked_duration_since(Instant::now() + MEMORY_LEAD_TIME);
        let spare_time = spare_time.filter(|_| class == Class::Stream && self.disk.io.queue.profile().is_rotational());
        match spare_time {
            Some(time) if timeout(time, self.memory.wait_for_headroom(bytes)).await.is_ok() => None,
            _ => Some(self.memory.take(bytes).await),
        }
    }

    async fn fetch_replica(&self, sender: &ReplySender) -> Option<Checked> {
        let replicas = self.disk.platter.replicas.as_ref()?;
        let send_signs_of_life = |at_risk| sender.offer(self.sign_of_life(at_risk));
        replicas
            .read(&self.disk.io, &self.block, &self.range, self.work, (&self.pool, &self.memory), send_signs_of_life)
            .await
    }

    /// Queues the read once. Returns `None` if there was no memory for it when the disk was ready.
    async fn fetch_queued(
        &self,
        sender: &ReplySender,
        memory: Option<OwnedSemaphorePermit>,
    ) -> Result<Option<Checked>, Failure> {
        let (block, range, pool) = (self.block.clone(), self.range.clone(), self.pool.clone());
        let (budget, bytes) = (self.memory.clone(), self.work.bytes);
        let mut pending = submit_to(&self.disk.io.queue, self.work, move || {
            memory.or_else(|| budget.try_take(bytes)).map(|memory| block.fetch(&range, &pool, memory)).transpose()
        })?;
        let mut trouble = pin!(pending.trouble());
        loop {
            sender.offer(self.sign_of_life(pending.is_at_risk()));
            tokio::select! {
                biased;
                result = &mut pending => return Ok(result??.map(|pages| self.block.check(&pages)).transpose()?),
                health = &mut trouble, if self.has_alternative => return Err(health.into()),
                () = sleep(SIGN_OF_LIFE_INTERVAL) => {}
            }
        }
    }

    async fn send_signs_of_life(&self, sender: &ReplySender, at_risk: bool) -> Infallible {
        loop {
            sender.offer(self.sign_of_life(at_risk));
            sleep(SIGN_OF_LIFE_INTERVAL).await;
        }
    }

    fn sign_of_life(&self, at_risk: bool) -> ReadBlockResponse {
        ReadBlockResponse { queue: Some(self.disk.io.queue.report()), at_risk, ..Default::default() }
    }
}
