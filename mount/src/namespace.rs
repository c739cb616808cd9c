//! Makes, removes and renames names. Each change is durable when its call returns.
//!
//! The kernel locks the folders concerned for the length of a call, so two changes to one folder never overlap here.

use std::{
    ffi::OsStr,
    sync::Arc,
    time::{Instant, SystemTime},
};

use capstan_client::{Error, IfExists, PutOptions, internal::stat_exactly};
use fuser::{Errno, INodeNo};

use crate::{
    errno::{Result, errno},
    file_system::{FileSystem, Vacated},
    folder_time::Marker,
    inodes::Name,
    names::{file_path, folder_path},
    write::Content,
};

/// A name in a folder.
pub(crate) type Place<'a> = (INodeNo, &'a OsStr);

impl FileSystem {
    /// Makes a folder, which counts as a look-up.
    pub(crate) async fn make_folder(&self, (parent, name): Place<'_>, mode: u32) -> Result<INodeNo> {
        let _paths = self.paths.read().await;
        let (path, now) = (folder_path(&self.path(parent)?, name)?, SystemTime::now());
        let marker = self.put_marker(&path, Some(mode), now).await?;
        let mut inodes = self.inodes.lock();
        inodes.edit_folder(parent, now);
        let ino = inodes.look_up_folder(path, now);
        inodes.set_marker(ino, marker, now).map(|()| ino)
    }

    pub(crate) async fn put_marker(&self, path: &str, mode: Option<u32>, modified: SystemTime) -> Result<Marker> {
        if path.is_empty() {
            return Ok(Marker { mode, modified, stored: SystemTime::now() });
        }
        let options = mode.into_iter().fold(PutOptions::new().file_modified(modified), PutOptions::file_mode);
        let stored = self.client.put(&self.config.bucket, path, &b""[..], options).await.map_err(errno)?;
        Ok(Marker::new(&stored))
    }

    pub(crate) async fn remove_folder(&self, (parent, name): Place<'_>) -> Result<()> {
        let _paths = self.paths.read().await;
        let path = folder_path(&self.path(parent)?, name)?;
        let page = self.first_entries(&path, 2).await?;
        let has_entries = !page.prefixes.is_empty() || page.items.iter().any(|item| item.key != path);
        if has_entries || self.has_open_writers(&path) {
            return Err(Errno::ENOTEMPTY);
        }
        self.remove(parent, &path).await
    }

    pub(crate) async fn unlink(&self, place: Place<'_>) -> Result<()> {
        // A store that is under way would bring the file back.
        let content = self.content_at(place)?;
        let _writer = Content::lock_if_open(&content).await;
        let _paths = self.paths.read().await;
        self.remove(place.0, &self.path_at(place)?).await
    }

    async fn remove(&self, parent: INodeNo, path: &str) -> Result<()> {
        self.keep_when_emptied(parent).await?;
        match self.client.delete(&self.config.bucket, path).await {
            // The kernel has just found the name, so it is that of a new file, or somebody else has removed it too.
            Ok(()) | Err(Error::NoSuchObject(_)) => {}
            Err(error) => return Err(errno(error)),
        }
        let mut inodes = self.inodes.lock();
        inodes.detach(path, Name::Unlinked);
        inodes.edit_folder(parent, SystemTime::now());
        Ok(())
    }

    /// Gives a folder a marker if it is about to lose its last entry, since it would vanish with that otherwise.
    async fn keep_when_emptied(&self, ino: INodeNo) -> Result<()> {
        let has_marker = self.inodes.lock().get(ino)?.folder.as_ref().is_some_and(|it| it.marker.is_some());
        if has_marker || ino == INodeNo::ROOT {
            return Ok(());
        }
        let (path, now) = (self.path(ino)?, SystemTime::now());
        let page = self.first_entries(&path, 2).await?;
        if page.items.len() + page.prefixes.len() < 2 {
            let marker = self.put_marker(&path, None, now).await?;
            self.inodes.lock().set_marker(ino, marker, now)?;
        }
        Ok(())
    }

    pub(crate) async fn rename(&self, from: Place<'_>, to: Place<'_>, if_exists: IfExists) -> Result<()> {
        // The kernel does not say which it means, but it has the source's inode from a look-up.
        let (path, folder) = (self.path_at(from)?, format!("{}/", self.path_at(from)?));
        let (file, folder) = {
            let inodes = self.inodes.lock();
            (inodes.find(&path), inodes.find(&folder))
        };
        let is_folder = match (file, folder) {
            (Some(_), Some(_)) => {
                let found = self.look_up(from.0, from.1).await?;
                self.inodes.lock().forget(found, 1);
                Some(found) == folder
            }
            (_, folder) => folder.is_some(),
        };
        if is_folder {
            self.rename_folder(from, to, if_exists).await
        } else {
            self.rename_file(from, to, if_exists).await
        }
    }

    async fn rename_file(&self, from: Place<'_>, to: Place<'_>, if_exists: IfExists) -> Result<()> {
        let path = self.path_at(from)?;
        let ino = self.inodes.lock().find(&path).ok_or(Errno::ESTALE)?;
        self.protect_like(ino, &self.path_at(to)?).await?;
        let (source, target) = (self.content_at(from)?, self.content_at(to)?);
        let (mut writer, _target_writer) = (Content::lock_if_open(&source).await, Content::lock_if_open(&target).await);
        if let Some((content, writer)) = source.as_ref().zip(writer.as_mut()) {
            self.store(ino, content, writer).await?;
        }
        let _paths = self.paths.read().await;
        let (old, new, bucket) = (self.path_at(from)?, self.path_at(to)?, self.config.bucket.as_str());
        if from.0 != to.0 {
            self.keep_when_emptied(from.0).await?;
        }
        let info = self.client.rename((bucket, &old), (bucket, &new), if_exists).await.map_err(errno)?;
        self.note_renamed((from.0, &old), (to.0, &new));
        let mut vacated = self.vacated.lock();
        if vacated.len() == Vacated::MOST {
            vacated.pop_front();
        }
        vacated.push_back(Vacated { path: old, object: info, at: Instant::now() });
        Ok(())
    }

    /// Stores a new file again if it is about to replace one that has other copies or another layout. rsync and many
    /// editors rewrite a file in that way, and nobody chose how their temporary file was stored.
    async fn protect_like(&self, ino: INodeNo, target: &str) -> Result<()> {
        if !self.inodes.lock().get(ino)?.is_new {
            return Ok(());
        }
        let Some(replaced) = stat_exactly(&self.client, &self.config.bucket, target).await.map_err(errno)? else {
            return Ok(());
        };
        let handle = self.open(ino, true, 0).await?;
        let content = self.files.get(handle)?.content.clone();
        let mut writer = content.writer.lock().await;
        let outcome = async {
            if content.stored_info().is_none_or(|it| (it.copies, it.layout) != (replaced.copies, replaced.layout)) {
                self.inodes.lock().begin_change(ino)?;
                (writer.model, writer.is_dirty) = (Some(replaced), true);
            }
            self.store(ino, &content, &mut writer).await
        };
        let outcome = outcome.await;
        drop(writer);
        self.release(handle).await.and(outcome)
    }

    async fn rename_folder(&self, from: Place<'_>, to: Place<'_>, if_exists: IfExists) -> Result<()> {
        let _paths = self.paths.write().await;
        let (old, new) = (folder_path(&self.path(from.0)?, from.1)?, folder_path(&self.path(to.0)?, to.1)?);
        if self.has_open_writers(&new) {
            return Err(Errno::ENOTEMPTY);
        }
        if from.0 != to.0 {
            self.keep_when_emptied(from.0).await?;
        }
        let bucket = self.config.bucket.as_str();
        self.client.rename_folder((bucket, &old), (bucket, &new), if_exists).await.map_err(|error| match error {
            Error::PreconditionFailed(_) if if_exists == IfExists::Replace => Errno::ENOTEMPTY,
            // The kernel has ruled out a move into itself, so some key would be too long.
            Error::Invalid(_) => Errno::ENAMETOOLONG,
            error => errno(error),
        })?;
        self.note_renamed((from.0, &old), (to.0, &new));
        Ok(())
    }

    fn note_renamed(&self, (old_parent, old): (INodeNo, &str), (new_parent, new): (INodeNo, &str)) {
        let (mut inodes, now) = (self.inodes.lock(), SystemTime::now());
        inodes.rename(old, new, now);
        inodes.edit_folder(old_parent, now);
        inodes.edit_folder(new_parent, now);
    }

    fn has_open_writers(&self, folder: &str) -> bool {
        self.inodes.lock().being_written_under(folder).next().is_some()
    }

    fn path_at(&self, (parent, name): Place<'_>) -> Result<String> {
        file_path(&self.path(parent)?, name)
    }

    /// The content of the file with this name, if that is open.
    fn content_at(&self, place: Place<'_>) -> Result<Option<Arc<Content>>> {
        let path = self.path_at(place)?;
        let mut inodes = self.inodes.lock();
        Ok(inodes.find(&path).and_then(|ino| inodes.get(ino).ok()?.content.upgrade()))
    }
}
