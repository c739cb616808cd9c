//! Beginning a multipart upload, and storing and listing its parts.

use capstan_client::{
    Client, Error, Object, ObjectInfo, Result,
    internal::{
        MID_UPLOAD_TIMEOUT, TIMEOUT, Upload, check_name, connection, object_info, open_version, request_for_copy,
    },
};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::details::{Description, Digests, Fields};
use capstan_proto::{
    failure::Failure,
    ids::random_id,
    limits::{CHUNK_BYTES, DEFAULT_BLOCK_BYTES, MAX_LIST_OBJECTS},
    v1::{self, multiparts_client::MultipartsClient},
    version::lacks_call,
};
use tokio::io::AsyncRead;

/// Names a multipart upload by its bucket, its key and its id. The id becomes the version of the object.
pub type UploadName = v1::MultipartName;

/// An unfinished multipart upload.
#[derive(Clone, Debug, PartialEq)]
pub struct UploadInfo {
    pub name: UploadName,
    pub created: SystemTime,
    /// Whatever the caller gave to [`create_multipart`], to be remembered until completion.
    pub notes: Fields,
}

impl UploadInfo {
    pub(super) fn new(upload: v1::MultipartUpload) -> Self {
        let created = UNIX_EPOCH + Duration::from_millis(upload.created_unix_ms);
        Self { name: upload.name.unwrap_or_default(), created, notes: upload.notes }
    }
}

/// A stored part.
#[derive(Clone, Debug, PartialEq)]
pub struct PartInfo {
    /// From 1 to 10,000.
    pub number: u32,
    pub size: u64,
    /// Without quotes.
    pub etag: String,
    pub checksums: Fields,
    pub modified: SystemTime,
    version: u64,
    blocks: u32,
    block_bytes: u32,
}

impl PartInfo {
    fn new(number: u32, content: ObjectInfo) -> Self {
        let ObjectInfo { size, etag, checksums, modified, version, blocks, block_bytes, .. } = content;
        Self { number, size, etag, checksums, modified, version, blocks, block_bytes }
    }

    /// Opens the part for reading, as if it were an object.
    pub(super) fn open(&self, client: &Client, upload: &UploadName) -> Result<Object> {
        let Self { size, version: version_id, blocks: block_count, block_bytes, .. } = *self;
        let UploadName { bucket, key, .. } = upload.clone();
        let object = v1::Object { bucket, key, version_id, size, block_count, block_bytes, ..Default::default() };
        open_version(client, object_info(object))
    }
}

/// A page of an upload's parts.
#[derive(Clone, Debug)]
pub struct Parts {
    pub upload: UploadInfo,
    /// In order of number.
    pub parts: Vec<PartInfo>,
    /// Whether there are more parts after these.
    pub truncated: bool,
}

/// A part whose bytes are durable, but which does not belong to its upload yet. Dropping it frees them.
pub struct PendingPart {
    upload: Upload,
    number: u32,
}

impl PendingPart {
    /// Stores the part, in place of any with its number.
    pub async fn commit(self, digests: Digests) -> Result<PartInfo> {
        let details = v1::CommitUploadRequest { digests: Some(digests), ..Default::default() };
        Ok(PartInfo::new(self.number, self.upload.commit(details).await?))
    }
}

/// Begins an upload that any client can go on with. It expires once no part has been begun or stored for 7 days.
pub async fn create_multipart(
    client: &Client,
    bucket: &str,
    key: &str,
    description: Description,
    notes: Fields,
) -> Result<UploadName> {
    check_name(bucket, key)?;
    let (description, bucket, key) = (Some(description.for_key(key)?), bucket.to_owned(), key.to_owned());
    let request = &v1::CreateMultipartRequest { request_id: random_id(), bucket, key, description, notes };
    let create = |channel| async move { MultipartsClient::new(channel).create_multipart(request.clone()).await };
    let id = connection(client).leader(TIMEOUT, create).await?.id;
    Ok(UploadName { bucket: request.bucket.clone(), key: request.key.clone(), id })
}

/// Gives an upload that has no parts yet the layout and the copies of an object that it is about to copy from.
pub async fn protect_like(client: &Client, upload: &UploadName, original: &ObjectInfo) -> Result<()> {
    let v1::BeginUploadRequest { layout, copies, .. } =
        request_for_copy(connection(client), original, &upload.bucket, &upload.key).await?;
    let request = &v1::SetMultipartLayoutRequest { name: Some(upload.clone()), layout, copies };
    let set = |channel| async move {
        match MultipartsClient::new(channel).set_multipart_layout(request.clone()).await {
            // While any member runs release 0.1.0 the bucket's layout applies, as it did in that release.
            Err(status) if lacks_call(&status) || Failure::from(status.clone()).reason == v1::Reason::Incompatible => {
                Ok(tonic::Response::new(v1::SetMultipartLayoutResponse {}))
            }
            outcome => outcome,
        }
    };
    connection(client).leader(TIMEOUT, set).await.map(drop)
}

/// Writes all that `source` yields, for a commit to make a part. `size` is what that is expected to be.
pub async fn write_part(
    client: &Client,
    upload: &UploadName,
    number: u32,
    size: Option<u64>,
    source: impl AsyncRead,
) -> Result<PendingPart> {
    let UploadName { bucket, key, id: multipart_id } = upload.clone();
    check_name(&bucket, &key)?;
    if multipart_id == 0 {
        return Err(Error::NoSuchUpload("no multipart upload has the id 0".to_owned()));
    }
    let (block_bytes, part_number) = (size.map_or(0, even_block_bytes), number);
    let expected_size = size.unwrap_or(0);
    let request = v1::BeginUploadRequest {
        bucket,
        key,
        block_bytes,
        multipart_id,
        part_number,
        expected_size,
        ..Default::default()
    };
    let mut upload = Upload::begin(connection(client).clone(), &request, None).await?;
    upload.write_all(source).await?;
    Ok(PendingPart { upload, number })
}

/// Up to `limit` parts, and at most 1,000, with numbers above `after`.
pub async fn list_parts(client: &Client, upload: &UploadName, after: u32, limit: u32) -> Result<Parts> {
    let request = &v1::ListPartsRequest { name: Some(upload.clone()), after, limit: limit.min(MAX_LIST_OBJECTS) };
    let list = |channel| async move { MultipartsClient::new(channel).list_parts(request.clone()).await };
    let v1::ListPartsResponse { upload, parts, truncated } = connection(client).leader(TIMEOUT, list).await?;
    let part = |part: v1::StoredPart| PartInfo::new(part.number, object_info(part.content.unwrap_or_default()));
    let parts = parts.into_iter().map(part).collect();
    Ok(Parts { upload: UploadInfo::new(upload.unwrap_or_default()), parts, truncated })
}

/// Ends an upload and frees its parts.
pub async fn abort_multipart(client: &Client, upload: &UploadName) -> Result<()> {
    let request = &v1::AbortMultipartRequest { request_id: random_id(), name: Some(upload.clone()) };
    let abort = |channel| async move { MultipartsClient::new(channel).abort_multipart(request.clone()).await };
    connection(client).leader(MID_UPLOAD_TIMEOUT, abort).await.map(drop)
}

/// The block size that cuts a part into equal blocks of at least the default size. A short block at the end of every
/// part would cost a stream seeks that admission does not allow for.
fn even_block_bytes(size: u64) -> u32 {
    match size / u64::from(DEFAULT_BLOCK_BYTES) {
        0 => DEFAULT_BLOCK_BYTES,
        blocks => (size.div_ceil(blocks) as u32).next_multiple_of(CHUNK_BYTES),
    }
}

#[cfg(test)]
mod tests {
    use capstan_proto::limits::MIB;

    use super::*;

    #[test]
    fn the_usual_part_sizes_leave_no_stub() {
        let cut = |mib: u32| even_block_bytes((mib * MIB).into());
        assert_eq!([0, 1, 5, 8, 15, 100].map(cut), [4, 4, 5, 4, 5, 4].map(|mib| mib * MIB));
        assert_eq!(even_block_bytes(u64::MAX), 4 * MIB + CHUNK_BYTES);
    }
}
