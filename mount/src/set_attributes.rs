//! Changes a file's or a folder's size, permission bits and times.
//!
//! Everything in a mount has one owner. A change of owner is accepted and ignored, since `cp -a` and `rsync -a` would fail
//! otherwise.

use std::time::SystemTime;

use capstan_client::internal::stat_exactly;
use fuser::{Errno, FileHandle, INodeNo, SetAttr, TimeOrNow};

use crate::{
    errno::{Result, errno},
    file_system::FileSystem,
    inodes::Name,
    write::Content,
};

impl FileSystem {
    pub(crate) async fn set_attributes(
        &self,
        ino: INodeNo,
        changes: SetAttr,
        handle: Option<FileHandle>,
    ) -> Result<()> {
        match (changes.size, handle) {
            (None, _) => self.set_mode_and_times(ino, changes).await,
            (Some(size), Some(handle)) => {
                self.truncate(handle, size).await?;
                self.set_mode_and_times(ino, changes).await
            }
            // No close follows a truncation by path, so it is stored at once.
            (Some(size), None) => {
                let handle = self.open(ino, true, 0).await?;
                let outcome = async {
                    self.truncate(handle, size).await?;
                    self.set_mode_and_times(ino, changes).await?;
                    self.sync(handle).await
                };
                let outcome = outcome.await;
                self.release(handle).await.and(outcome)
            }
        }
    }

    async fn set_mode_and_times(&self, ino: INodeNo, changes: SetAttr) -> Result<()> {
        let now = SystemTime::now();
        let resolve = |time| if let TimeOrNow::SpecificTime(time) = time { time } else { now };
        let (mode, modified) = (changes.mode.map(|mode| u32::from(mode.bits())), changes.mtime.map(resolve));
        let content = self.inodes.lock().get(ino)?.content.upgrade();
        let writer = Content::lock_if_open(&content).await;
        let _paths = self.paths.read().await;
        // A file with staged changes takes its attributes along when it is stored.
        let must_store = (mode.is_some() || modified.is_some()) && !writer.as_ref().is_some_and(|it| it.is_dirty);
        let (path, old, is_folder) = {
            let mut inodes = self.inodes.lock();
            let inode = inodes.get(ino)?;
            if matches!(inode.name, Name::Stale) {
                return Err(Errno::ESTALE);
            }
            (inode.path().filter(|_| must_store).map(str::to_owned), inode.attributes, inode.folder.is_some())
        };
        let (new_mode, new_modified) = (mode.or(old.mode), modified.unwrap_or(old.modified));
        match path {
            Some(path) if is_folder => {
                let marker = self.put_marker(&path, new_mode, new_modified).await?;
                self.inodes.lock().set_marker(ino, marker, now)?;
            }
            Some(path) => {
                // The change is not meant for a version that has replaced this one. For a call by path, the kernel retries.
                let stored = stat_exactly(&self.client, &self.config.bucket, &path).await.map_err(errno)?;
                if stored.map(|it| it.version) != Some(self.inodes.lock().get(ino)?.version) {
                    return Err(Errno::ESTALE);
                }
                self.client.set_file_attributes(&self.config.bucket, &path, modified, mode).await.map_err(errno)?;
            }
            None => {}
        }
        let mut inodes = self.inodes.lock();
        let inode = inodes.edit(ino, now)?;
        let accessed = inode.accessed.or(modified.map(|_| old.modified));
        inode.accessed = changes.atime.map(resolve).or(accessed);
        (inode.attributes.mode, inode.attributes.modified) = (new_mode, new_modified);
        Ok(())
    }
}
