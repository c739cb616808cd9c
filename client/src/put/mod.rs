//! Storing an object: the public calls.
//!
//! An [`Upload`] cuts the source into blocks. `block` writes each block's copies to the nodes, and `registrar` tells the
//! leader of them, while `indexing` finds out how the object plays. The commit then makes the object visible in one
//! step. `resumable` makes a large file out of several uploads.

mod block;
mod indexing;
mod options;
mod original;
mod registrar;
mod resumable;
mod unchanged;
mod upload;

use std::{io, path::Path, sync::Arc};

use capstan_proto::v1;
use tokio::io::AsyncRead;

use self::resumable::ResumableUpload;
pub use self::{
    options::PutOptions,
    original::{rate_of, request_for_copy},
    upload::Upload,
};
use crate::{Client, Error, Layout, ObjectInfo, Result, client::check_name, tasks::blocking};

impl Client {
    /// Stores all that `source` yields, in place of any object with that key.
    ///
    /// On success every copy would survive a power cut. Until then nothing is visible, and if the
    /// future is dropped or `source` fails, nothing ever is. The length need not be known, and
    /// memory does not grow with it. The bit rate is measured from the bytes as they pass.
    pub async fn put(
        &self,
        bucket: &str,
        key: &str,
        source: impl AsyncRead,
        options: PutOptions,
    ) -> Result<ObjectInfo> {
        let mut upload = self.begin(bucket, key, None, &options).await?;
        upload.write_all(source).await?;
        options.commit(upload, key).await
    }

    /// Like [`put`](Self::put), from a file.
    ///
    /// If the file grows, shrinks or is rewritten meanwhile, this fails with [`Error::Source`] and stores nothing.
    pub async fn put_file(
        &self,
        bucket: &str,
        key: &str,
        path: impl AsRef<Path>,
        options: PutOptions,
    ) -> Result<ObjectInfo> {
        let path = path.as_ref().to_owned();
        let stored = async {
            let file = tokio::fs::File::open(&path).await.map_err(Error::Source)?;
            let before = match file.metadata().await.map_err(Error::Source)? {
                metadata if metadata.is_dir() => return Err(Error::Source(io::ErrorKind::IsADirectory.into())),
                metadata if !metadata.is_file() => return self.put(bucket, key, file, options).await,
                metadata => metadata,
            };
            let file = Arc::new(file.into_std().await);
            let check_unchanged = async |checksum| {
                let (path, file, before) = (path.clone(), file.clone(), before.clone());
                blocking(move || unchanged::check(&path, &file, &before, checksum)).await.map_err(Error::Source)
            };
            if self.goes_in_parts(bucket, key, before.len(), &options).await? {
                let upload = ResumableUpload::write(self, (bucket, key), (&file, &before), &options).await?;
                check_unchanged(upload.checksum()).await?;
                return upload.commit().await;
            }
            let mut upload = self.begin(bucket, key, Some(before.len()), &options).await?;
            upload.write_file(&file, u64::MAX).await?;
            check_unchanged(upload.checksum()).await?;
            options.commit(upload, key).await
        };
        stored
            .await
            .map_err(|error| if let Error::Source(error) = error { Error::unreadable(&path, error) } else { error })
    }

    async fn goes_in_parts(&self, bucket: &str, key: &str, size: u64, options: &PutOptions) -> Result<bool> {
        check_name(bucket, key)?;
        options.check()?;
        let follows_bucket = options.copies.is_none() && options.layout.is_none() && options.block_bytes.is_none();
        let is_wanted = options.is_resumable && size > resumable::PART_BYTES && follows_bucket;
        Ok(is_wanted && matches!(self.bucket(bucket).await?.layout, Layout::Random | Layout::Parity { .. }))
    }

    pub(crate) async fn begin(
        &self,
        bucket: &str,
        key: &str,
        size: Option<u64>,
        options: &PutOptions,
    ) -> Result<Upload> {
        check_name(bucket, key)?;
        options.check()?;
        let request = v1::BeginUploadRequest {
            bucket: bucket.to_owned(),
            key: key.to_owned(),
            copies: options.copies.unwrap_or_default(),
            block_bytes: options.block_bytes.unwrap_or_default(),
            layout: options.layout.map(Layout::to_wire),
            expected_size: size.unwrap_or(0),
            ..Default::default()
        };
        let mut upload = Upload::begin(self.connection.clone(), &request, options.on_progress.clone()).await?;
        upload.indexing = Some(options.indexing());
        Ok(upload)
    }
}
