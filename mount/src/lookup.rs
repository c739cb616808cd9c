//! Asks the cluster what a name stands for, and how much room there is.

use std::{
    ffi::OsStr,
    time::{Duration, SystemTime},
};

use capstan_client::internal::{TIMEOUT, connection, stat_exactly};
use capstan_proto::{
    limits::MAX_LIST_OBJECTS,
    v1::{Space, StatBucketRequest},
};
use fuser::{Errno, INodeNo};
use futures::future::try_join;
use tokio::time::timeout;

use crate::{
    errno::{Result, errno},
    file_system::FileSystem,
    folder_time::FolderSummary,
    inodes::FileSummary,
    names,
};

/// Every path begins at the top folder, and even `umount` looks at it, so it must not wait long for the cluster.
const ROOT_TIMEOUT: Duration = Duration::from_millis(500);
/// What a leader of release 0.1.0, which states no space, is taken to have. With none, programs would refuse to write.
const UNKNOWN_SPACE: Space = Space { capacity_bytes: 1 << 50, free_bytes: 1 << 50 };

impl FileSystem {
    /// Finds a name in a folder, and counts the look-up. A folder hides an object of the same name.
    pub(crate) async fn look_up(&self, parent: INodeNo, name: &OsStr) -> Result<INodeNo> {
        let _paths = self.paths.read().await;
        let parent = self.path(parent)?;
        let path = match names::file_path(&parent, name) {
            Err(Errno::EILSEQ | Errno::EINVAL) => return Err(Errno::ENOENT),
            path => path?,
        };
        if let Some(ino) = self.inodes.lock().look_up_written(&path) {
            return Ok(ino);
        }
        let (asked, folder_path) = (self.inodes.lock().epoch(), format!("{path}/"));
        let file = async { stat_exactly(&self.client, &self.config.bucket, &path).await.map_err(errno) };
        let folder = async {
            match names::folder_path(&parent, name) {
                Ok(path) => self.summarize_folder(&path).await,
                Err(_) => Ok(None),
            }
        };
        let (file, folder) = try_join(file, folder).await?;
        let mut inodes = self.inodes.lock();
        // Somebody else may have emptied a folder in which a file is still being written.
        let is_in_use = || inodes.being_written_under(&folder_path).next().map(|_| FolderSummary::default());
        if let Some(summary) = folder.or_else(is_in_use) {
            let ino = inodes.look_up_folder(folder_path, self.started);
            inodes.observe_folder(ino, summary, asked, SystemTime::now());
            return Ok(ino);
        }
        Ok(inodes.observe_file(path, FileSummary::new(&file.ok_or(Errno::ENOENT)?), asked))
    }

    /// Brings the top folder's attributes up to date, since the kernel never looks that one up.
    pub(crate) async fn refresh_root(&self) {
        let asked = self.inodes.lock().epoch();
        if let Ok(Ok(summary)) = timeout(ROOT_TIMEOUT, self.summarize_folder(&self.config.root())).await {
            self.inodes.lock().observe_folder(INodeNo::ROOT, summary.unwrap_or_default(), asked, SystemTime::now());
        }
    }

    async fn summarize_folder(&self, path: &str) -> Result<Option<FolderSummary>> {
        Ok(FolderSummary::new(path, &self.first_entries(path, MAX_LIST_OBJECTS).await?))
    }

    /// The cluster's size and free space, in bytes of this bucket's objects.
    pub(crate) async fn space(&self) -> Result<Space> {
        let request = &StatBucketRequest { name: self.config.bucket.clone() };
        let reply = connection(&self.client)
            .catalogue(TIMEOUT, |mut rpc| async move { rpc.stat_bucket(request.clone()).await });
        Ok(reply.await.map_err(errno)?.space.unwrap_or(UNKNOWN_SPACE))
    }
}
