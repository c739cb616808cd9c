//! Opens, reads, writes and closes files.

use std::{
    ffi::OsStr,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;
use capstan_client::internal::{open_version, stat_exactly};
use fuser::{Errno, FileHandle, INodeNo};
use tokio::time::sleep;

use crate::{
    errno::{Result, errno},
    file_system::{FileSystem, OpenFile, Vacated},
    inodes::{Attributes, Name},
    names,
    write::{Close, Content},
};

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);

impl FileSystem {
    /// Opens the version that the inode stands for. If the cluster has another by now, this fails with `ESTALE`, upon
    /// which the kernel looks the name up again and retries.
    pub(crate) async fn open(&self, ino: INodeNo, is_writable: bool, pid: u32) -> Result<FileHandle> {
        let content = self.current_content(ino).await?;
        self.add_handle(ino, content, is_writable, pid).await
    }

    async fn current_content(&self, ino: INodeNo) -> Result<Arc<Content>> {
        let _paths = self.paths.read().await;
        let (path, asked) = {
            let mut inodes = self.inodes.lock();
            let (asked, inode) = (inodes.epoch(), inodes.get(ino)?);
            match (&inode.name, inode.content.upgrade()) {
                (Name::Unlinked, Some(content)) => return Ok(content),
                (Name::Path(_), Some(content)) if inode.is_being_written() => return Ok(content),
                (Name::Path(path), _) => (path.clone(), asked),
                _ => return Err(Errno::ESTALE),
            }
        };
        let stored = stat_exactly(&self.client, &self.config.bucket, &path).await.map_err(errno)?;
        let mut inodes = self.inodes.lock();
        let inode = inodes.get(ino)?;
        let stored = stored.filter(|info| info.version == inode.version);
        match (inode.content.upgrade(), stored) {
            (Some(content), stored) if stored.is_some() || inode.is_being_written() || inode.edited > asked => {
                Ok(content)
            }
            (None, Some(info)) => {
                // The only limit that this can meet is that on open objects.
                let object = open_version(&self.client, info).map_err(|_| Errno::ENFILE)?;
                let content = Arc::new(Content::stored(object, self.staging.clone()));
                inode.content = Arc::downgrade(&content);
                Ok(content)
            }
            _ => Err(Errno::ESTALE),
        }
    }

    /// Makes a file and opens it, which counts as a look-up. The cluster hears of it when it is closed.
    pub(crate) async fn create(
        &self,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        pid: u32,
    ) -> Result<(INodeNo, FileHandle)> {
        let (ino, content) = {
            let (mut inodes, now) = (self.inodes.lock(), SystemTime::now());
            let path = names::file_path(&inodes.path(parent)?, name)?;
            let vacated = self.vacated.lock();
            let predecessor = vacated.iter().rfind(|it| it.path == path && it.at.elapsed() < Vacated::LIFE);
            let model = predecessor.map(|it| it.object.clone());
            let content = Arc::new(Content::new(model, self.staging.clone()));
            let ino = inodes.create(path, Attributes::empty(Some(mode), now));
            inodes.edit(ino, now)?.content = Arc::downgrade(&content);
            inodes.begin_change(ino)?;
            inodes.edit_folder(parent, now);
            (ino, content)
        };
        Ok((ino, self.add_handle(ino, content, true, pid).await?))
    }

    async fn add_handle(&self, ino: INodeNo, content: Arc<Content>, is_writable: bool, pid: u32) -> Result<FileHandle> {
        if is_writable {
            let mut writer = content.writer.lock().await;
            let mut inodes = self.inodes.lock();
            // The last writer's changes may have been thrown away while this one waited.
            if matches!(inodes.get(ino)?.name, Name::Stale) {
                return Err(Errno::ESTALE);
            }
            inodes.add_writer(ino)?;
            writer.handles += 1;
        }
        let (writer_pid, reading) = Default::default();
        Ok(self.files.add(OpenFile { ino, content, is_writable, opener_pid: pid, writer_pid, reading }))
    }

    /// Reads a range, or as much of it as the file has.
    pub(crate) async fn read(&self, handle: FileHandle, range: Range<u64>) -> Result<Bytes> {
        let file = self.files.get(handle)?;
        let mut reading = file.reading.lock().await;
        let reading = reading.get_or_insert_with(|| self.readings.begin(file.content.version(), range.start));
        file.content.read(range, reading).await
    }

    /// Stages a write. `pid` is 0 if the kernel writes back the pages of a mapping.
    pub(crate) async fn write(&self, handle: FileHandle, offset: u64, data: Bytes, pid: u32) -> Result<()> {
        let file = self.files.get(handle)?;
        let mut writer = file.content.writer.lock().await;
        self.inodes.lock().begin_change(file.ino)?;
        *file.writer_pid.lock() = Some(if pid == 0 { file.opener_pid } else { pid });
        file.content.write(&mut writer, offset, data, self.destination(file.ino).as_ref()).await?;
        self.note_written(&file)
    }

    pub(crate) async fn truncate(&self, handle: FileHandle, size: u64) -> Result<()> {
        let file = self.files.get(handle)?;
        let mut writer = file.content.writer.lock().await;
        self.inodes.lock().begin_change(file.ino)?;
        file.content.truncate(&mut writer, size).await?;
        self.note_written(&file)
    }

    fn note_written(&self, file: &OpenFile) -> Result<()> {
        let (mut inodes, now) = (self.inodes.lock(), SystemTime::now());
        let attributes = &mut inodes.edit(file.ino, now)?.attributes;
        (attributes.size, attributes.modified) = (file.content.size(), now);
        Ok(())
    }

    pub(crate) async fn sync(&self, handle: FileHandle) -> Result<()> {
        let file = self.files.get(handle)?;
        self.store(file.ino, &file.content, &mut *file.content.writer.lock().await).await
    }

    /// Handles the closing of one descriptor. It stores the file if that ends the writing.
    pub(crate) async fn flush(&self, handle: FileHandle, pid: u32) -> Result<()> {
        let (file, _closing) = (self.files.get(handle)?, self.closes.token());
        if !file.is_writable {
            return Ok(());
        }
        let mut writer = file.content.writer.lock().await;
        let close = Close {
            ino: file.ino.0,
            closer_pid: pid,
            opener_pid: file.opener_pid,
            writer_pid: *file.writer_pid.lock(),
            replaces_object: file.content.version().is_some(),
            has_other_handles: writer.handles > 1,
        };
        if writer.is_dirty && close.ends_writing().await {
            self.store(file.ino, &file.content, &mut writer).await?;
        }
        writer.check()
    }

    /// Ends a handle, once its last descriptor and mapping are gone. No program hears the outcome.
    pub(crate) async fn release(&self, handle: FileHandle) -> Result<()> {
        let (file, _closing) = (self.files.remove(handle)?, self.closes.token());
        if let Some(reading) = file.reading.lock().await.take() {
            self.readings.end(reading);
        }
        if !file.is_writable {
            return Ok(());
        }
        let mut writer = file.content.writer.lock().await;
        writer.handles -= 1;
        // A program that has been told that its file was not stored must not find it stored after all.
        if writer.handles == 0 && (writer.has_failed || self.store(file.ino, &file.content, &mut writer).await.is_err())
        {
            tracing::error!(key = ?self.path(file.ino).unwrap_or_default(), "a file's changes were not stored");
            self.inodes.lock().make_stale(file.ino);
        }
        self.inodes.lock().remove_writer(file.ino);
        Ok(())
    }

    /// Takes back the memory and the leases of readers that have gone quiet. It never returns.
    pub(crate) async fn sweep(&self) {
        loop {
            sleep(SWEEP_INTERVAL).await;
            let now = Instant::now();
            for file in self.files.all() {
                if let Ok(mut reading) = file.reading.try_lock()
                    && let Some(reading) = &mut *reading
                {
                    reading.expire(now, self.config.hold);
                }
            }
            self.readings.expire(now);
        }
    }
}
