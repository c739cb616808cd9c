//! Stores a file that has been changed as a new version of its object. Until the commit, the old version stays whole.

use capstan_client::{
    ObjectInfo,
    internal::{FileAttributes, content_type_for, open_version, rate_of},
};
use capstan_proto::{
    names::WRITE_LINK_FIELD,
    v1::{CommitUploadRequest, RateSource},
};
use fuser::{Errno, INodeNo};

use crate::{
    errno::{Result, errno},
    file_system::FileSystem,
    inodes::Name,
    write::{Content, Destination, Writer},
};

/// rclone keeps a hash of the bytes here, which a rewrite would make false.
const RCLONE_HASH_FIELD: &str = "x-amz-meta-md5chksum";

impl FileSystem {
    /// Where a file is to be stored, unless it has lost its name.
    pub(crate) fn destination(&self, ino: INodeNo) -> Option<Destination<'_>> {
        Some(Destination { client: &self.client, bucket: &self.config.bucket, key: self.path(ino).ok()? })
    }

    /// Makes a file's changes durable and visible, if it has any.
    pub(crate) async fn store(&self, ino: INodeNo, content: &Content, writer: &mut Writer) -> Result<()> {
        let is_unlinked = matches!(self.inodes.lock().get(ino)?.name, Name::Unlinked);
        if !writer.is_dirty || is_unlinked {
            return Ok(());
        }
        let outcome = self.upload_and_commit(ino, content, writer).await;
        if let Err(error) = outcome {
            content.note_failed_store(writer, error);
        }
        outcome
    }

    async fn upload_and_commit(&self, ino: INodeNo, content: &Content, writer: &mut Writer) -> Result<()> {
        let (upload, key) = content.upload(writer, &self.destination(ino).ok_or(Errno::ESTALE)?).await?;
        let _paths = self.paths.read().await;
        let (path, attributes) = (self.path(ino)?, self.inodes.lock().get(ino)?.attributes);
        let mut details = description(content.stored_info().as_ref(), &path, upload.size());
        FileAttributes { modified: Some(attributes.modified), mode: attributes.mode }
            .write(&path, &mut details.metadata);
        // The file's folder may have been renamed since the upload began.
        if path != key {
            details.key = path;
        }
        let info = upload.commit(details).await.map_err(errno)?;
        let object = open_version(&self.client, info).map_err(errno)?;
        self.inodes.lock().set_version(ino, object.info().version)?;
        content.note_stored(writer, object);
        Ok(())
    }
}

/// What is to be said of a new version: whatever somebody chose for the one that it was made from.
fn description(old: Option<&ObjectInfo>, key: &str, size: u64) -> CommitUploadRequest {
    let mut details = CommitUploadRequest { content_type: content_type_for(key).to_string(), ..Default::default() };
    let Some(old) = old else { return details };
    if old.content_type != content_type_for(&old.key) {
        details.content_type.clone_from(&old.content_type);
    }
    if let (Some(rate), RateSource::Given) = rate_of(old) {
        details.rate = Some(capstan_media::constant_rate(rate.mean_bits_per_second, size));
        details.rate_source = RateSource::Given.into();
    }
    (details.metadata, details.public) = (old.metadata.clone(), old.public);
    details.tags = old.tags.clone();
    details.metadata.remove(RCLONE_HASH_FIELD);
    details.metadata.remove(WRITE_LINK_FIELD);
    details
}
