//! Reads and changes the bytes of an open file. All of a file's handles share one [`Content`].
//!
//! A file can be larger than staging. When that is full, the upload begins early and the file's first pages give up their
//! room. That suits any program that writes in order, and only going back to those pages fails.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt, sync::Arc};

use bytes::Bytes;
use capstan_client::{
    Object, ObjectInfo,
    internal::{Upload, blocking},
};
use capstan_proto::limits::{DEFAULT_BLOCK_BYTES, MAX_OBJECT_BLOCKS, MIB};
use fuser::Errno;
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate};
use tokio::sync::MutexGuard;

use super::{
    draft::{Draft, Source, pages_of},
    staging::{PAGE_BYTES, Staging},
    upload::{Destination, OpenUpload},
};
use crate::{
    errno::{Result, read_errno, staging_errno},
    read::{Reading, join},
};

const MAX_FILE_BYTES: u64 = MAX_OBJECT_BLOCKS as u64 * DEFAULT_BLOCK_BYTES as u64;
const UPLOAD_PIECE_BYTES: u64 = MIB as u64;

pub(crate) struct Content {
    /// Readers lock only this, and only briefly, so they go on while the file is being stored.
    draft: Mutex<Draft>,
    /// It is locked for the whole of any change.
    pub(crate) writer: tokio::sync::Mutex<Writer>,
    staging: Arc<Staging>,
}

#[derive(Default)]
pub(crate) struct Writer {
    /// How many handles may write.
    pub(crate) handles: u32,
    /// Whether the file differs from what the cluster has.
    pub(crate) is_dirty: bool,
    /// Whether a program has been told of a failure since the file was last changed or stored.
    pub(crate) has_failed: bool,
    /// The object whose copies, layout and block size it is to be stored with.
    pub(crate) model: Option<ObjectInfo>,
    /// Why some of what was written is missing. Such a file must never replace a whole one.
    damage: Option<Errno>,
    upload: Option<OpenUpload>,
}

impl Writer {
    /// Fails if some of what was written is missing.
    pub(crate) fn check(&self) -> Result<()> {
        self.damage.map_or(Ok(()), Err)
    }
}

impl Content {
    /// The content of a new file.
    pub(crate) fn new(model: Option<ObjectInfo>, staging: Arc<Staging>) -> Self {
        let writer = Writer { is_dirty: true, model, ..Writer::default() };
        Self { draft: Mutex::new(Draft::new(None, staging.clone())), writer: writer.into(), staging }
    }

    pub(crate) fn stored(object: Object, staging: Arc<Staging>) -> Self {
        let writer = Writer { model: Some(object.info().clone()), ..Writer::default() };
        Self { draft: Mutex::new(Draft::new(Some(object), staging.clone())), writer: writer.into(), staging }
    }

    /// Locks the writer of a file, if that is open.
    pub(crate) async fn lock_if_open(content: &Option<Arc<Self>>) -> Option<MutexGuard<'_, Writer>> {
        Some(content.as_ref()?.writer.lock().await)
    }

    pub(crate) fn size(&self) -> u64 {
        self.draft.lock().size
    }

    /// The version that the file was opened on, or last stored as.
    pub(crate) fn version(&self) -> Option<u64> {
        self.draft.lock().base.as_ref().map(|base| base.info().version)
    }

    pub(crate) fn stored_info(&self) -> Option<ObjectInfo> {
        self.draft.lock().base.as_ref().map(|base| base.info().clone())
    }

    /// Reads a range, or as much of it as the file has.
    pub(crate) async fn read(&self, range: Range<u64>, reading: &mut Reading) -> Result<Bytes> {
        let (mut parts, mut start) = (Vec::new(), range.start);
        loop {
            let Some((source, end)) = self.draft.lock().locate(start..range.end) else { break };
            let length = (end - start) as usize;
            parts.push(match source {
                Source::Base(object) => reading.read(&object, start..end).await?,
                Source::Staged(file) => {
                    blocking(move || read_staged(&file, start, length)).await.map_err(staging_errno)?
                }
                Source::Zeros => vec![0; length].into(),
            });
            // This is checked afterwards, since a page may give up its room while it is being read.
            if start < self.draft.lock().sent_bytes {
                return Err(outgrown(Errno::EIO));
            }
            start = end;
        }
        Ok(join(parts))
    }

    /// Stages a write. Without a `destination`, the file cannot outgrow staging.
    pub(crate) async fn write(
        &self,
        writer: &mut Writer,
        offset: u64,
        data: Bytes,
        destination: Option<&Destination<'_>>,
    ) -> Result<()> {
        writer.check()?;
        let end = offset.checked_add(data.len() as u64).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Errno::EFBIG)?;
        let outcome = self.stage(writer, offset..end, data, destination).await;
        note_change(writer, outcome)
    }

    async fn stage(
        &self,
        writer: &mut Writer,
        range: Range<u64>,
        data: Bytes,
        destination: Option<&Destination<'_>>,
    ) -> Result<()> {
        if range.start < self.draft.lock().sent_bytes {
            return Err(outgrown(Errno::ENOSPC));
        }
        let (file, pages) = (self.staging_file().await?, pages_of(&range));
        let mut writes = Vec::new();
        for page in pages.clone() {
            if !self.draft.lock().is_staged(page) {
                self.make_room(writer, pages.start, destination).await?;
                writes.extend(self.rest_of_page(page, &range).await?);
            }
        }
        writes.push((range.start, data));
        let write = move || writes.iter().try_for_each(|(offset, bytes)| file.write_all_at(bytes, *offset));
        blocking(write).await.map_err(staging_errno)?;
        self.draft.lock().note_written(range);
        Ok(())
    }

    async fn staging_file(&self) -> Result<Arc<File>> {
        if let Some(file) = &self.draft.lock().file {
            return Ok(file.clone());
        }
        let staging = self.staging.clone();
        let file = blocking(move || staging.new_file()).await.map_err(staging_errno)?;
        Ok(self.draft.lock().file.insert(Arc::new(file)).clone())
    }

    /// The stored bytes of a page with their offset, unless the write covers them all.
    async fn rest_of_page(&self, page: u64, written: &Range<u64>) -> Result<Option<(u64, Bytes)>> {
        let (base, base_bytes) = {
            let draft = self.draft.lock();
            (draft.base.clone(), draft.base_bytes)
        };
        let (start, end) = (page * PAGE_BYTES, base_bytes.min((page + 1) * PAGE_BYTES));
        let is_needed = start < end && (start < written.start || written.end < end);
        let Some(base) = base.filter(|_| is_needed) else { return Ok(None) };
        let reader = base.read(start..end).await.map_err(read_errno)?;
        Ok(Some((start, reader.bytes().await.map_err(read_errno)?)))
    }

    /// Reserves one page, if need be by uploading pages that come before `written_page`.
    async fn make_room(
        &self,
        writer: &mut Writer,
        written_page: u64,
        destination: Option<&Destination<'_>>,
    ) -> Result<()> {
        // A file that has begun its upload gains little from what it holds, so it gives up two pages for each new one.
        for _ in 0..2 {
            if writer.upload.is_some() && !self.draft.lock().is_small() {
                self.send_first_page(writer, written_page, destination).await?;
            }
        }
        while !self.draft.lock().reserve_page() {
            if !self.send_first_page(writer, written_page, destination).await? {
                tracing::warn!("staging is full; raise --staging-limit");
                return Err(Errno::ENOSPC);
            }
        }
        Ok(())
    }

    /// Uploads the file up to the end of its first staged page, and frees that page. Returns whether there was one to send.
    async fn send_first_page(
        &self,
        writer: &mut Writer,
        written_page: u64,
        destination: Option<&Destination<'_>>,
    ) -> Result<bool> {
        let page = self.draft.lock().first_page().filter(|&page| page < written_page);
        let Some((page, destination)) = page.zip(destination) else { return Ok(false) };
        // The write lies beyond this page, so whatever of it the file lacks is about to become a hole.
        let end = (page + 1) * PAGE_BYTES;
        self.draft.lock().note_written(end..end);
        writer.upload = Some(self.send_up_to(end, writer, destination).await?);
        self.draft.lock().note_first_page_sent();
        let (file, mode) = (self.staging_file().await?, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE);
        let punch = move || fallocate(&file, mode, page * PAGE_BYTES, PAGE_BYTES).map_err(io::Error::from);
        blocking(punch).await.map_err(staging_errno)?;
        Ok(true)
    }

    async fn send_up_to(&self, end: u64, writer: &mut Writer, destination: &Destination<'_>) -> Result<OpenUpload> {
        let mut upload = writer.upload.take().unwrap_or_else(|| OpenUpload::begin(destination, writer.model.clone()));
        let (sent_bytes, reading) = (self.draft.lock().sent_bytes, &mut Reading::best_effort());
        for start in (sent_bytes..end).step_by(UPLOAD_PIECE_BYTES as usize) {
            let range = start..end.min(start + UPLOAD_PIECE_BYTES);
            let piece = self.read(range.clone(), reading).await?;
            assert_eq!(piece.len() as u64, range.end - range.start, "the file changed while its writer was locked");
            upload = upload.send(piece).await?;
        }
        Ok(upload)
    }

    pub(crate) async fn truncate(&self, writer: &mut Writer, size: u64) -> Result<()> {
        if size > MAX_FILE_BYTES {
            return Err(Errno::EFBIG);
        }
        if size == 0 {
            (writer.damage, writer.upload) = (None, None);
        }
        writer.check()?;
        let file = {
            let mut draft = self.draft.lock();
            if (1..draft.sent_bytes).contains(&size) {
                return note_change(writer, Err(outgrown(Errno::ENOSPC)));
            }
            draft.truncate(size);
            draft.file.clone()
        };
        let outcome = blocking(move || file.map_or(Ok(()), |file| file.set_len(size))).await;
        note_change(writer, outcome.map_err(staging_errno))
    }

    /// Makes the whole file durable in the cluster. Returns the upload, to be committed, and its key.
    pub(crate) async fn upload(&self, writer: &mut Writer, destination: &Destination<'_>) -> Result<(Upload, String)> {
        writer.check()?;
        self.send_up_to(self.size(), writer, destination).await?.finish().await
    }

    /// Starts afresh from the version that has just been committed, which frees the staged pages.
    pub(crate) fn note_stored(&self, writer: &mut Writer, object: Object) {
        (writer.is_dirty, writer.has_failed) = (false, false);
        let old = std::mem::replace(&mut *self.draft.lock(), Draft::new(Some(object), self.staging.clone()));
        // Closing a large file takes the local file system a while.
        tokio::task::spawn_blocking(move || drop(old));
    }

    /// Notes a failed store. It can be tried again, unless the upload had the only copy of some pages.
    pub(crate) fn note_failed_store(&self, writer: &mut Writer, error: Errno) {
        writer.has_failed = true;
        if self.draft.lock().sent_bytes > 0 {
            writer.damage.get_or_insert(error);
        }
    }
}

fn note_change(writer: &mut Writer, outcome: Result<()>) -> Result<()> {
    (writer.is_dirty, writer.has_failed, writer.damage) = (true, outcome.is_err(), outcome.err());
    if outcome.is_err() {
        writer.upload = None;
    }
    outcome
}

fn outgrown(error: Errno) -> Errno {
    tracing::warn!("a program went back in a file that is larger than staging; raise --staging-limit");
    error
}

/// Whatever lies beyond the end of the staging file is a hole.
fn read_staged(file: &File, offset: u64, length: usize) -> io::Result<Bytes> {
    let (mut bytes, mut filled) = (vec![0; length], 0);
    while filled < length {
        match file.read_at(&mut bytes[filled..], offset + filled as u64)? {
            0 => break,
            count => filled += count,
        }
    }
    Ok(bytes.into())
}
