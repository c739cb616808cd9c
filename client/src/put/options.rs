//! The choices that a caller has in storing an object, and what they put into its commit.

use std::{fmt, sync::Arc, time::SystemTime};

use capstan_proto::{limits::MAX_BITS_PER_SECOND, names, units::BitRate, v1};

use super::{indexing::Indexing, upload::Upload};
use crate::{Error, Layout, ObjectInfo, Result, content_type::content_type_for, file_attributes::FileAttributes};

/// How to store an object. The defaults suit films.
#[derive(Clone, Default)]
#[must_use]
pub struct PutOptions {
    content_type: Option<String>,
    bit_rate: Option<BitRate>,
    pub(super) copies: Option<f64>,
    pub(super) layout: Option<Layout>,
    pub(super) block_bytes: Option<u32>,
    file: FileAttributes,
    has_md5_etag: bool,
    pub(super) is_resumable: bool,
    pub(super) on_progress: Option<Arc<dyn Fn(u64) + Send + Sync>>,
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

    /// Records when the file was last changed, as [`ObjectInfo::file_modified`].
    pub fn file_modified(self, time: SystemTime) -> Self {
        Self { file: FileAttributes { modified: Some(time), ..self.file }, ..self }
    }

    /// Records the file's permission bits, as [`ObjectInfo::file_mode`]. They have no effect on who may read the object.
    pub fn file_mode(self, bits: u32) -> Self {
        Self { file: FileAttributes { mode: Some(bits), ..self.file }, ..self }
    }

    /// Makes the ETag the MD5 of the bytes, as S3 does, so that tools such as `rclone check` can compare them. An MD5 is
    /// taken on one processor core, which limits one upload to about 600 MB/s.
    pub fn md5_etag(self, has_md5_etag: bool) -> Self {
        Self { has_md5_etag, ..self }
    }

    /// Lets [`Client::put_file`](crate::Client::put_file) go on where an interrupted call for the same file and key stopped.
    ///
    /// A file of more than 128 MiB is then stored in parts of that size, and those of an interrupted call keep their space
    /// for 7 days. This has no effect if the copies, layout or block size are chosen here, or if the bucket's layout is
    /// not random, since each part would begin the layout's pattern afresh.
    pub fn resumable(self, is_resumable: bool) -> Self {
        Self { is_resumable, ..self }
    }

    /// Called with the number of bytes that are durable so far.
    pub fn on_progress(self, callback: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { on_progress: Some(Arc::new(callback)), ..self }
    }

    pub(crate) async fn commit(&self, upload: Upload, key: &str) -> Result<ObjectInfo> {
        let details = self.details(key, upload.size());
        upload.commit(details).await
    }

    pub(super) fn details(&self, key: &str, size: u64) -> v1::CommitUploadRequest {
        let rate = self.bit_rate.map(|rate| capstan_media::constant_rate(rate.bits_per_second(), size));
        let content_type = self.content_type.clone().unwrap_or_else(|| content_type_for(key).to_string());
        let rate_source = v1::RateSource::Given.into();
        let mut details = v1::CommitUploadRequest { content_type, rate, rate_source, ..Default::default() };
        self.file.write(key, &mut details.metadata);
        details
    }

    pub(super) fn indexing(&self) -> Indexing {
        Indexing::new(self.has_md5_etag)
    }

    pub(super) fn check(&self) -> Result<()> {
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
            .field("file", &self.file)
            .field("md5_etag", &self.has_md5_etag)
            .field("resumable", &self.is_resumable)
            .finish_non_exhaustive()
    }
}
