//! A bucket as the destination of a sync.

use std::{
    fs::{self, File},
    os::unix::fs::MetadataExt,
    path::Path,
};

use anyhow::Result;
use capstan_client::{Client, Error, Layout, PutOptions};
use capstan_proto::{checksum::crc32c_of, limits::DEFAULT_COPIES, names::check_key};
use tokio::task::spawn_blocking;

use super::{
    destination::{Destination, Skip},
    plan::Transfer,
    tree::Kind,
};
use crate::{
    objects::{rm::delete_if_present, walk::unreadable},
    values::Place,
};

pub(super) struct Upload<'a> {
    pub(super) client: &'a Client,
    pub(super) folder: &'a Path,
    pub(super) place: &'a Place,
}

impl Upload<'_> {
    fn key(&self, path: &str) -> String {
        format!("{}{path}", self.place.key)
    }

    async fn read<T: Send + 'static>(&self, path: &str, read: fn(&Path) -> std::io::Result<T>) -> Result<T> {
        let path = self.folder.join(path);
        Ok(spawn_blocking(move || read(&path).map_err(|error| Skip(unreadable(&path, &error).to_string()))).await??)
    }

    /// The options for a file that replaces an object. It is not left with fewer copies than somebody chose for that.
    async fn replacing(&self, key: &str) -> Result<PutOptions> {
        let (old, bucket) =
            tokio::join!(self.client.stat(&self.place.bucket, key), self.client.bucket(&self.place.bucket));
        let usual_copies = bucket?.copies.unwrap_or(DEFAULT_COPIES.into());
        Ok(match old {
            Err(Error::NoSuchObject(_)) => PutOptions::new(),
            Ok(old) if old.copies <= usual_copies => PutOptions::new(),
            // The sizes of a chunked layout fix its copies.
            Ok(old) if matches!(old.layout, Layout::Chunked { .. }) => PutOptions::new().layout(old.layout),
            Ok(old) => PutOptions::new().layout(old.layout).copies(old.copies),
            Err(error) => return Err(error.into()),
        })
    }
}

impl Destination for Upload<'_> {
    const CAN_SHARE_NAMES: bool = true;

    fn check(&self, path: &str) -> Result<(), String> {
        check_key(&self.key(path)).map_err(|failure| format!("{failure}; rename it"))
    }

    async fn is_same(&self, Transfer { from, to, old, .. }: &Transfer, is_dry_run: bool) -> Result<bool> {
        if is_dry_run {
            let found = self.read(from, |path| crc32c_of(File::open(path)?, |_| {})).await?;
            return Ok(matches!(old.map(|old| old.kind), Some(Kind::Object { crc32c, .. }) if crc32c == found));
        }
        Ok(self.client.match_file(&self.place.bucket, &self.key(to), self.folder.join(from)).await?)
    }

    async fn copy(&self, transfer: &Transfer, progress: impl Fn(u64) + Send + Sync + 'static) -> Result<()> {
        // The folder may have been walked hours ago, so the time is taken again.
        let metadata = self.read(&transfer.from, |path| fs::metadata(path)).await?;
        let key = self.key(&transfer.to);
        let options = if transfer.old.is_some() { self.replacing(&key).await? } else { PutOptions::new() };
        let options = options.file_modified(metadata.modified()?).file_mode(metadata.mode());
        let options = options.md5_etag(true).resumable(true).on_progress(progress);
        self.client.put_file(&self.place.bucket, &key, self.folder.join(&transfer.from), options).await?;
        Ok(())
    }

    async fn make_folder(&self, path: &str) -> Result<()> {
        self.client.put(&self.place.bucket, &self.key(path), &b""[..], PutOptions::new().md5_etag(true)).await?;
        Ok(())
    }

    async fn delete(&self, path: &str) -> Result<()> {
        Ok(delete_if_present(self.client, &self.place.bucket, &self.key(path)).await?)
    }
}
