//! Storing an object: the public calls and their options.
//!
//! An [`Upload`] cuts the source into blocks. `block` writes each block's copies to the nodes, and `recorder` tells the
//! leader of them, while `indexing` finds out how the object plays. The commit then makes the object visible in one
//! step.

mod block;
mod indexing;
mod recorder;
mod unchanged;
mod upload;

use std::{fmt, io, path::Path, sync::Arc};

use capstan_proto::{limits::MAX_BITS_PER_SECOND, names, units::BitRate, v1};
use tokio::io::AsyncRead;

pub use self::upload::Upload;
use crate::{
    Client, Error, Layout, ObjectInfo, Result, client::check_name, content_type::content_type_for, tasks::blocking,
};

/// How to store an object. The defaults suit films.
#[derive(Clone, Default)]
#[must_use]
pub struct PutOptions {
    content_type: Option<String>,
    bit_rate: Option<BitRate>,
    copies: Option<f64>,
    layout: Option<Layout>,
    block_bytes: Option<u32>,
    on_progress: Option<Arc<dyn Fn(u64) + Send + Sync>>,
}

impl PutOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The media type. By default it follows from the key's extension.
    pub fn content_type(self, content_type: impl Into<String>) -> Self {
        Self { content_type: Some(content_type.into()), ..self }
    }

    /// The rate at which it plays. By default that is read from the container; data that is not
    /// media gets none.
    pub fn bit_rate(self, rate: BitRate) -> Self {
        Self { bit_rate: Some(rate), ..self }
    }

    /// Copies of each block, from 1 to 8; with 1.25, a quarter of the blocks have two. The default
    /// is the bucket's, else two, or one in a cluster with a single disk.
    pub fn copies(self, copies: impl Into<f64>) -> Self {
        Self { copies: Some(copies.into()), ..self }
    }

    /// How the blocks are spread over the disks. The default is the bucket's, else random.
    pub fn layout(self, layout: Layout) -> Self {
        Self { layout: Some(layout), ..self }
    }

    /// The block size, from 64 KiB to 32 MiB; 4 MiB by default. Larger blocks let a hard disk carry
    /// more streams, each with more memory. For a striped object this is the size of a whole stripe,
    /// and the default is 4 MiB on each disk.
    pub fn block_bytes(self, bytes: u32) -> Self {
        Self { block_bytes: Some(bytes), ..self }
    }

    /// Called with the number of bytes that are durable so far.
    pub fn on_progress(self, callback: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { on_progress: Some(Arc::new(callback)), ..self }
    }

    pub(crate) async fn commit(&self, upload: Upload, key: &str) -> Result<ObjectInfo> {
        let rate = self.bit_rate.map(|rate| capstan_media::constant_rate(rate.bits_per_second(), upload.size()));
        let content_type = self.content_type.clone().unwrap_or_else(|| content_type_for(key).to_string());
        let rate_source = v1::RateSource::Given.into();
        upload.commit(v1::CommitUploadRequest { content_type, rate, rate_source, ..Default::default() }).await
    }

    fn check(&self) -> Result<()> {
        self.content_type.as_deref().map_or(Ok(()), names::check_content_type).map_err(Error::from_failure)?;
        let complaint = if self.copies.is_some_and(|copies| copies.is_nan() || copies < 1.0) {
            "an object needs at least one copy"
        } else if self.block_bytes == Some(0) {
            "the block size cannot be 0"
        } else if self.bit_rate.is_some_and(|rate| !(1..=MAX_BITS_PER_SECOND).contains(&rate.bits_per_second())) {
            "the bit rate must be from 1bps to 100Gbps"
        } else {
            return Ok(());
        };
        Err(Error::Invalid(complaint.to_owned()))
    }
}

impl fmt::Debug for PutOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PutOptions")
            .field("content_type", &self.content_type)
            .field("bit_rate", &self.bit_rate)
            .field("copies", &self.copies)
            .field("layout", &self.layout)
            .field("block_bytes", &self.block_bytes)
            .finish_non_exhaustive()
    }
}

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
        let mut upload = self.begin(bucket, key, &options).await?;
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
        let unreadable =
            |error: io::Error| Error::Source(io::Error::new(error.kind(), format!("cannot read {path:?}: {error}")));
        let stored = async {
            let file = tokio::fs::File::open(&path).await.map_err(Error::Source)?;
            let before = match file.metadata().await.map_err(Error::Source)? {
                metadata if metadata.is_dir() => return Err(Error::Source(io::ErrorKind::IsADirectory.into())),
                metadata if !metadata.is_file() => return self.put(bucket, key, file, options).await,
                metadata => metadata,
            };
            let file = Arc::new(file.into_std().await);
            let mut upload = self.begin(bucket, key, &options).await?;
            upload.write_file(&file).await?;
            let (path, read, checksum) = (path.clone(), file.clone(), upload.checksum());
            blocking(move || unchanged::check(&path, &read, &before, checksum)).await.map_err(Error::Source)?;
            options.commit(upload, key).await
        };
        stored.await.map_err(|error| if let Error::Source(error) = error { unreadable(error) } else { error })
    }

    pub(crate) async fn begin(&self, bucket: &str, key: &str, options: &PutOptions) -> Result<Upload> {
        check_name(bucket, key)?;
        options.check()?;
        let request = v1::BeginUploadRequest {
            bucket: bucket.to_owned(),
            key: key.to_owned(),
            copies: options.copies.unwrap_or_default(),
            block_bytes: options.block_bytes.unwrap_or_default(),
            layout: options.layout.map(Layout::to_wire),
            ..Default::default()
        };
        Upload::begin(self.connection.clone(), &request, options.on_progress.clone()).await
    }
}
