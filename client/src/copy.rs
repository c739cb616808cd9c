//! Copying an object inside the cluster. The bytes pass through the client, as best effort.
//!
//! The gateway's S3 copy shares [`Upload::begin_copy`], which is what makes a copy keep its original's protection.

use capstan_proto::v1;

use crate::{
    Client, Error, IfExists, Object, ObjectInfo, Result, client::check_name, info::quoted_name, put::Upload,
    rename::change_of_type,
};

impl Client {
    /// Stores an object's bytes again under another name, in any bucket. Each name is a bucket and a key.
    ///
    /// The copy has the original's copies, layout, block size, bit rate, metadata, tags and content type, except that the
    /// type follows a new extension as in [`rename`](Self::rename). Only its bucket says who may read it. Like any upload, it
    /// is visible only once it is whole and durable.
    pub async fn copy(&self, from: (&str, &str), to: (&str, &str), if_exists: IfExists) -> Result<ObjectInfo> {
        check_name(to.0, to.1)?;
        self.copy_opened(&self.open(from.0, from.1).await?, to, if_exists).await
    }

    pub(crate) async fn copy_opened(
        &self,
        source: &Object,
        (bucket, key): (&str, &str),
        if_exists: IfExists,
    ) -> Result<ObjectInfo> {
        // The commit tests this again. Asking now saves copying a whole film in vain.
        if if_exists == IfExists::Refuse && self.look_up_exactly(bucket, key).await?.1.is_some() {
            let name = quoted_name(bucket, key);
            return Err(Error::PreconditionFailed(format!("the object {name} exists already; nothing was changed")));
        }
        let original = source.info();
        let mut upload = Upload::begin_copy(self.connection.clone(), original, bucket, key).await?;
        upload.write_all(source.read_bulk(..).await?).await.map_err(|error| match error {
            Error::Source(cause) => cause.downcast().unwrap_or_else(Error::Source),
            error => error,
        })?;
        let new_type = change_of_type(&original.key, key).filter(|(old, _)| *old == original.content_type);
        upload
            .commit(v1::CommitUploadRequest {
                content_type: new_type.map_or(original.content_type.as_str(), |(_, new)| new).to_owned(),
                metadata: original.metadata.clone(),
                tags: original.tags.clone(),
                digests: digests_of_bytes(original),
                condition: if_exists.condition(),
                ..Default::default()
            })
            .await
    }
}

/// The digests that follow from an object's bytes alone, and so hold for a copy too. Those of an object that was joined
/// from parts depend on the parts, and the default ETag is the version's id.
fn digests_of_bytes(object: &ObjectInfo) -> Option<v1::Digests> {
    let has_own_etag = object.etag != capstan_proto::ids::BlobId(object.version).to_string();
    let digests = || v1::Digests { etag: object.etag.clone(), checksums: object.checksums.clone() };
    // A resumable upload is stored in parts too, but its ETag is the MD5 of the whole, with no number of parts after it.
    let is_of_whole = object.parts == 0 || !object.etag.contains('-');
    (is_of_whole && has_own_etag).then(digests)
}
