//! One upload: cuts its source into blocks, keeps a few on their way, and records them in order.

use std::{collections::VecDeque, fs::File, io::Read, ops::ControlFlow, pin::pin, sync::Arc, time::Duration};

use bytes::{BufMut, Bytes};
use capstan_proto::{
    checksum::crc32c_append,
    ids::{BlobId, BlockId},
    limits::{CHUNK_BYTES, MAX_OBJECT_BLOCKS, MIB, PAGE_BLOCKS},
    v1,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    runtime::Handle,
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    block::BlockWriter,
    indexing::Indexing,
    original::{rate_of, request_for_copy},
    registrar::Registrar,
};
use crate::{
    Error, ObjectInfo, Result,
    connection::Connection,
    leader::{MID_UPLOAD_TIMEOUT, TIMEOUT},
    session::Hold,
    tasks::{blocking, joined},
};

/// The bytes in flight for one upload: enough to keep several disks busy, and to give each a batch to sync.
const IN_FLIGHT_BYTES: u32 = 32 * MIB;
/// A file gets more in flight, since it can be read as fast as a solid-state disk writes. The extra memory is safe,
/// because a gateway, which has many uploads at once, reads no files.
const FILE_IN_FLIGHT_BYTES: u32 = 56 * MIB;
const MAX_IN_FLIGHT_BLOCKS: u32 = 32;
/// How many blocks are placed in one call. It is few enough that a long upload notices disks that come, go or fill.
const PLACEMENT_BATCH: u32 = 96;
const ABORT_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) type Progress = Arc<dyn Fn(u64) + Send + Sync>;

/// An object or a part that is being written. Dropping it before the commit frees its blocks.
pub struct Upload {
    connection: Arc<Connection>,
    blob: BlobId,
    block_bytes: u32,
    /// How much of a source other than a file may be on its way to the disks.
    in_flight_bytes: u32,
    writer: Arc<BlockWriter>,
    placements: VecDeque<v1::Placement>,
    /// The registrar's [`Registrar::drains`] at the time when `placements` were asked for.
    placed_after_drains: u64,
    /// Whether any placement has asked for a block length of its own.
    has_varied: bool,
    next_index: u32,
    in_flight: VecDeque<AbortOnDropHandle<Result<v1::BlockRecord>>>,
    registrar: Arc<Registrar>,
    _recording: AbortOnDropHandle<()>,
    /// `None` for a part of a multipart upload, which means nothing by itself, unless it is lent that of the whole.
    pub(super) indexing: Option<Indexing>,
    /// The object that this one is a copy of.
    original: Option<Box<ObjectInfo>>,
    size: u64,
    checksum: u32,
    on_progress: Option<Progress>,
    is_committed: bool,
    _hold: Hold,
}

impl Upload {
    /// Begins an upload at the leader, which names the disks for its first blocks.
    pub async fn begin(
        connection: Arc<Connection>,
        request: &v1::BeginUploadRequest,
        on_progress: Option<Progress>,
    ) -> Result<Self> {
        let begun =
            connection.catalogue(TIMEOUT, |mut rpc| async move { rpc.begin_upload(request.clone()).await }).await?;
        connection.nodes.learn(&begun.disks);
        let (registrar, _recording) = Registrar::start(connection.clone(), BlobId(begun.blob_id));
        Ok(Self {
            _hold: connection.session.hold(begun.blob_id)?,
            blob: BlobId(begun.blob_id),
            block_bytes: begun.block_bytes.max(CHUNK_BYTES),
            in_flight_bytes: IN_FLIGHT_BYTES,
            writer: Arc::new(BlockWriter::new(connection.clone(), begun.blob_id, begun.permit)),
            placements: begun.placements.into(),
            placed_after_drains: 0,
            has_varied: false,
            next_index: 0,
            in_flight: VecDeque::new(),
            registrar,
            _recording,
            indexing: (request.multipart_id == 0).then(Indexing::default),
            original: None,
            size: 0,
            checksum: 0,
            on_progress,
            is_committed: false,
            connection,
        })
    }

    /// Begins a copy, which gets the original's protection and bit rate. The caller writes the original's bytes.
    pub async fn begin_copy(
        connection: Arc<Connection>,
        original: &ObjectInfo,
        bucket: &str,
        key: &str,
    ) -> Result<Self> {
        let mut request = request_for_copy(&connection, original, bucket, key).await?;
        (request.origin, request.expected_size) = (v1::UploadOrigin::Copy.into(), original.size);
        let mut upload = Self::begin(connection, &request, None).await?;
        upload.original = Some(Box::new(original.clone()));
        Ok(upload)
    }

    /// Makes no index, like a client of 0.1.0. It is for tests of what such a client leaves behind.
    pub fn without_index(mut self) -> Self {
        self.indexing = None;
        self
    }

    /// Keeps only two blocks in memory at a time, which costs speed. Returns the size of a block.
    pub fn save_memory(&mut self) -> u32 {
        self.in_flight_bytes = 2 * self.block_bytes;
        self.block_bytes
    }

    /// The number of bytes that are durable.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The CRC32C of the durable bytes.
    pub(crate) fn checksum(&self) -> u32 {
        self.checksum
    }

    /// Returns when all of `source` is durable.
    pub async fn write_all(&mut self, source: impl AsyncRead) -> Result<()> {
        let mut source = pin!(source);
        loop {
            let length = self.next_length().await?;
            let data = read_block(&mut source, self.buffer_for(length), length as usize).await?;
            if self.add(data, length, self.in_flight_bytes).await?.is_break() {
                return Ok(());
            }
        }
    }

    /// Like [`Self::write_all`], for up to `most_bytes` of a regular file, which is read straight into the blocks.
    pub(crate) async fn write_file(&mut self, file: &Arc<File>, mut most_bytes: u64) -> Result<()> {
        loop {
            let length = self.next_length().await?;
            let mut source = Read::take(file.clone(), most_bytes.min(length.into()));
            most_bytes -= source.limit();
            let mut data = self.buffer_for(length);
            let data = blocking(move || source.read_to_end(&mut data).map(|_| data)).await.map_err(Error::Source)?;
            if self.add(data.into(), length, FILE_IN_FLIGHT_BYTES).await?.is_break() {
                return Ok(());
            }
        }
    }

    /// The first block's buffer starts small, since most objects that fit in one block are far smaller than it.
    fn buffer_for(&self, length: u32) -> Vec<u8> {
        Vec::with_capacity(if self.next_index == 0 { CHUNK_BYTES } else { length } as usize)
    }

    /// Sends a block, and waits until there is room for another. A block shorter than `length` is the last, and then
    /// this waits for all of them.
    async fn add(&mut self, data: Bytes, length: u32, in_flight_bytes: u32) -> Result<ControlFlow<()>> {
        let most_in_flight = (in_flight_bytes / self.block_bytes).clamp(2, MAX_IN_FLIGHT_BLOCKS) as usize;
        let is_last = data.len() < length as usize;
        if !data.is_empty() {
            self.send(data.clone()).await?;
            if let Some(indexing) = &mut self.indexing {
                indexing.push(data).await;
            }
        }
        while let Some(oldest) = self.in_flight.front()
            && (is_last || oldest.is_finished() || self.in_flight.len() >= most_in_flight)
        {
            self.settle_oldest().await?;
        }
        Ok(if is_last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }

    /// The length of the next block, which may depend on the zone of the disk that it will lie in.
    async fn next_length(&mut self) -> Result<u32> {
        if self.has_varied && self.next_index < MAX_OBJECT_BLOCKS {
            self.place_next().await?;
        }
        let asked = self.placements.front().map_or(0, |placement| placement.length);
        self.has_varied |= asked != 0;
        Ok(if asked == 0 { self.block_bytes } else { asked.clamp(CHUNK_BYTES, self.block_bytes) })
    }

    /// Makes sure that the next block has a placement. The unused ones are replaced if a drain has begun, or if the
    /// next names a disk that has just failed.
    async fn place_next(&mut self) -> Result<()> {
        let drains = self.registrar.drain_count();
        if drains != self.placed_after_drains
            || self.placements.front().is_none_or(|placement| self.writer.avoids_any(placement))
        {
            let count = PLACEMENT_BATCH.min(MAX_OBJECT_BLOCKS - self.next_index);
            self.placements =
                self.writer.place(BlockId { blob: self.blob, index: self.next_index }, count, &[]).await?.into();
            self.placed_after_drains = drains;
        }
        Ok(())
    }

    async fn send(&mut self, data: Bytes) -> Result<()> {
        if self.next_index == MAX_OBJECT_BLOCKS {
            return Err(Error::Invalid(format!("an object may have {MAX_OBJECT_BLOCKS} blocks; use larger ones")));
        }
        let id = BlockId { blob: self.blob, index: self.next_index };
        self.place_next().await?;
        while !self.registrar.use_placement(self.placed_after_drains)? {
            self.place_next().await?;
        }
        let (writer, placement) = (self.writer.clone(), self.placements.pop_front().unwrap_or_default());
        let registrar = self.registrar.clone();
        let write = async move {
            writer.write(id, data, placement).await.inspect(|record| registrar.note_durable(id.index, record.clone()))
        };
        self.in_flight.push_back(AbortOnDropHandle::new(tokio::spawn(write)));
        self.next_index += 1;
        Ok(())
    }

    /// Waits for the oldest write. Blocks finish in any order, but the checksum must be built up in order.
    async fn settle_oldest(&mut self) -> Result<()> {
        let Some(oldest) = self.in_flight.pop_front() else { return Ok(()) };
        let record = joined(oldest.await)?;
        self.size += u64::from(record.length);
        self.checksum = crc32c_append(self.checksum, record.checksum, record.length.into());
        if let Some(on_progress) = &self.on_progress {
            on_progress(self.size);
        }
        // The commit can carry only one page of blocks, so each full page is recorded before the upload goes on.
        let settled = self.next_index - self.in_flight.len() as u32;
        self.registrar.record_to(settled - settled % PAGE_BLOCKS).await
    }

    /// Makes the upload visible. The blocks, the size, the checksum and the index are filled in here, and `details`
    /// gives the rest. A rate in `details` yields to the index's unless its source says that it was given.
    pub async fn commit(mut self, mut details: v1::CommitUploadRequest) -> Result<ObjectInfo> {
        if let Some(original) = &self.original {
            if (self.size, self.checksum) != (original.size, original.crc32c) {
                let name = original.quoted_name();
                return Err(Error::Damaged(format!("the copy of {name} differs from it, so it is not stored")));
            }
            let (rate, source) = rate_of(original);
            (details.rate, details.rate_source) = (rate, source.into());
        }
        if let Some(indexing) = self.indexing.take() {
            indexing.finish(self.size, &mut details).await;
        }
        let run = Some(self.registrar.last_run());
        let request = &v1::CommitUploadRequest { run, size: self.size, checksum: self.checksum, ..details };
        let reply = self
            .connection
            .catalogue(MID_UPLOAD_TIMEOUT, |mut rpc| async move { rpc.commit_upload(request.clone()).await });
        let object = reply.await?.object.unwrap_or_default();
        self.is_committed = true;
        Ok(ObjectInfo::new(v1::Object { metadata: request.metadata.clone(), tags: request.tags.clone(), ..object }))
    }
}

impl Drop for Upload {
    /// Asks the leader to free an unfinished upload's space. If the request is lost, that happens once the hold lapses.
    fn drop(&mut self) {
        if !self.is_committed
            && let Ok(runtime) = Handle::try_current()
        {
            let (connection, request) = (self.connection.clone(), v1::AbortUploadRequest { blob_id: self.blob.0 });
            runtime.spawn(async move {
                connection.catalogue(ABORT_TIMEOUT, |mut rpc| async move { rpc.abort_upload(request).await }).await
            });
        }
    }
}

/// Reads `block_bytes`, or fewer if the source ends.
async fn read_block(source: &mut (impl AsyncRead + Unpin), mut data: Vec<u8>, block_bytes: usize) -> Result<Bytes> {
    while data.len() < block_bytes {
        let missing = block_bytes - data.len();
        if data.len() == data.capacity() {
            data.reserve_exact(missing);
        }
        match source.read_buf(&mut (&mut data).limit(missing)).await {
            Ok(0) => break,
            Err(error) if error.kind() != std::io::ErrorKind::Interrupted => return Err(Error::Source(error)),
            _ => {}
        }
    }
    Ok(data.into())
}
