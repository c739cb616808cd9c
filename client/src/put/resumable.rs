//! Stores a large file as a multipart upload, so that a later call can go on from the last part that was finished.
//!
//! The cluster holds all the state. An upload's note names the file's size and times, and a part that is found there is
//! used only if the file still has the same bytes in that place. So the whole file is read either way, and its index and
//! MD5 are as exact as those of an upload in one piece.

use std::{
    collections::BTreeMap,
    fs::{File, Metadata},
    io::{Read, Seek},
    os::unix::fs::MetadataExt,
    sync::Arc,
};

use capstan_proto::{
    checksum::{crc32c, crc32c_append},
    ids::random_id,
    limits::{DEFAULT_BLOCK_BYTES, MAX_LIST_OBJECTS, MIB},
    v1::{self, complete_multipart_request::Choice, multiparts_client::MultipartsClient},
};
use capstan_rpc::transport::Channel;

use super::{
    indexing::Indexing,
    options::PutOptions,
    upload::{Progress, Upload},
};
use crate::{Client, Error, ObjectInfo, Result, leader::MID_UPLOAD_TIMEOUT, tasks::blocking};

/// The most that an interruption wastes. The disks are idle for a moment between parts, so these are not made smaller.
pub(super) const PART_BYTES: u64 = 128 * MIB as u64;
/// The note that marks an upload as one of this module's. Those of S3 clients are never touched.
const SOURCE_NOTE: &str = "capstan-source";

/// A multipart upload of one file. Dropping it leaves the finished parts for the next attempt.
pub(super) struct ResumableUpload {
    client: Client,
    name: v1::MultipartName,
    file: Arc<File>,
    on_progress: Option<Progress>,
    details: v1::CommitUploadRequest,
    indexing: Indexing,
    /// The parts that are known to be right, from the first on.
    parts: Vec<v1::Object>,
}

impl ResumableUpload {
    /// Returns once all the file is durable. `metadata` is the file's.
    pub(super) async fn write(
        client: &Client,
        (bucket, key): (&str, &str),
        (file, metadata): (&Arc<File>, &Metadata),
        options: &PutOptions,
    ) -> Result<Self> {
        let details = options.details(key, metadata.len());
        let (content_type, fields) = (details.content_type.clone(), details.metadata.clone());
        let description = v1::Description { content_type, metadata: fields, ..Default::default() };
        // The description is fixed when an upload begins, so one that began with another cannot be used.
        let described = crc32c(format!("{description:?}").as_bytes());
        let note = format!("{} {}.{:09} {described:08x}", metadata.len(), metadata.mtime(), metadata.mtime_nsec());
        let start = |name| {
            let (client, file, on_progress) = (client.clone(), file.clone(), options.on_progress.clone());
            let (details, indexing) = (details.clone(), options.indexing());
            Self { client, name, file, on_progress, details, indexing, parts: Vec::new() }
        };
        if let Some(name) = find_earlier(client, bucket, key, &note).await? {
            let mut upload = start(name);
            if upload.check_stored_parts().await? {
                return upload.write_rest(metadata.len()).await;
            }
            abort(client, upload.name).await?;
            file.as_ref().rewind().map_err(Error::Source)?;
        }
        let (bucket, key, notes) = (bucket.to_owned(), key.to_owned(), BTreeMap::from([(SOURCE_NOTE.into(), note)]));
        let description = Some(description);
        let request = &v1::CreateMultipartRequest { request_id: random_id(), bucket, key, description, notes };
        let id = call(client, |mut rpc| async move { rpc.create_multipart(request.clone()).await }).await?.id;
        let name = v1::MultipartName { bucket: request.bucket.clone(), key: request.key.clone(), id };
        start(name).write_rest(metadata.len()).await
    }

    /// The CRC32C of the durable bytes.
    pub(super) fn checksum(&self) -> u32 {
        self.parts.iter().fold(0, |checksum, part| crc32c_append(checksum, part.checksum, part.size))
    }

    fn size(&self) -> u64 {
        self.parts.iter().map(|part| part.size).sum()
    }

    /// Reads the file as far as the stored parts go, and returns whether it still has their bytes.
    async fn check_stored_parts(&mut self) -> Result<bool> {
        let request = &v1::ListPartsRequest { name: Some(self.name.clone()), after: 0, limit: MAX_LIST_OBJECTS };
        let stored = call(&self.client, |mut rpc| async move { rpc.list_parts(request.clone()).await }).await?.parts;
        for v1::StoredPart { number, content } in stored {
            let part = content.unwrap_or_default();
            if number as usize != self.parts.len() + 1 || self.pass_over(part.size).await? != part.checksum {
                return Ok(false);
            }
            self.parts.push(part);
            self.on_progress.iter().for_each(|on_progress| on_progress(self.size()));
        }
        Ok(true)
    }

    /// Indexes the file's next bytes without sending them, and returns their CRC32C.
    async fn pass_over(&mut self, length: u64) -> Result<u32> {
        let mut checksum = 0;
        for start in (0..length).step_by(DEFAULT_BLOCK_BYTES as usize) {
            let mut source = self.file.clone().take((length - start).min(DEFAULT_BLOCK_BYTES.into()));
            let mut data = Vec::with_capacity(source.limit() as usize);
            let data = blocking(move || source.read_to_end(&mut data).map(|_| data)).await.map_err(Error::Source)?;
            checksum = crc32c_append(checksum, crc32c(&data), data.len() as u64);
            self.indexing.push(data.into()).await;
        }
        Ok(checksum)
    }

    async fn write_rest(mut self, file_bytes: u64) -> Result<Self> {
        // Larger files get larger parts, so that one page lists them all.
        let part_bytes = file_bytes.div_ceil(MAX_LIST_OBJECTS.into()).next_multiple_of(PART_BYTES);
        while let done = self.size()
            && done < file_bytes
        {
            let v1::MultipartName { bucket, key, id: multipart_id } = self.name.clone();
            let part_number = self.parts.len() as u32 + 1;
            // Stating all that is left lets a quota refuse the file before its first part.
            let expected_size = file_bytes - done;
            let request =
                v1::BeginUploadRequest { bucket, key, multipart_id, part_number, expected_size, ..Default::default() };
            let on_progress =
                self.on_progress.clone().map(|report| Arc::new(move |bytes| report(done + bytes)) as Progress);
            let mut part = Upload::begin(self.client.connection.clone(), &request, on_progress).await?;
            let length = part_bytes.min(file_bytes - done);
            part.indexing = Some(std::mem::take(&mut self.indexing));
            part.write_file(&self.file, length).await?;
            self.indexing = part.indexing.take().expect("an upload keeps its indexing until the commit");
            if part.size() < length {
                return Err(Error::Source(std::io::Error::other("it shrank while it was being read")));
            }
            // Two programs that store one file at once replace each other's parts, but then agree on the ETags.
            let digests = Some(v1::Digests { etag: format!("{:08x}", part.checksum()), ..Default::default() });
            let ObjectInfo { size, crc32c: checksum, etag, .. } =
                part.commit(v1::CommitUploadRequest { digests, ..Default::default() }).await?;
            self.parts.push(v1::Object { size, checksum, etag, ..Default::default() });
        }
        Ok(self)
    }

    /// Makes the parts the key's object.
    pub(super) async fn commit(mut self) -> Result<ObjectInfo> {
        let size = self.size();
        self.indexing.finish(size, &mut self.details).await;
        let v1::CommitUploadRequest { rate, rate_source, index, digests, condition, metadata, .. } = self.details;
        let parts = (1..).zip(self.parts).map(|(number, part)| Choice { number, etag: part.etag }).collect();
        let (request_id, name) = (random_id(), Some(self.name));
        let request =
            &v1::CompleteMultipartRequest { request_id, name, parts, rate, rate_source, index, digests, condition };
        let reply = call(&self.client, |mut rpc| async move { rpc.complete_multipart(request.clone()).await }).await?;
        Ok(ObjectInfo::new(v1::Object { metadata, ..reply.object.unwrap_or_default() }))
    }
}

/// Finds an unfinished upload of this very file, and frees those of the file's earlier contents.
async fn find_earlier(client: &Client, bucket: &str, key: &str, note: &str) -> Result<Option<v1::MultipartName>> {
    // The uploads of the key itself come before those of longer keys.
    let page = Some(v1::ListObjectsRequest { bucket: bucket.into(), prefix: key.into(), ..Default::default() });
    let request = &v1::ListMultipartsRequest { page, after_id: None };
    let mut found = None;
    for upload in call(client, |mut rpc| async move { rpc.list_multiparts(request.clone()).await }).await?.uploads {
        match (upload.name.filter(|name| name.key == key), upload.notes.get(SOURCE_NOTE)) {
            (Some(name), Some(stored)) if stored == note && found.is_none() => found = Some(name),
            (Some(name), Some(_)) => abort(client, name).await?,
            _ => {}
        }
    }
    Ok(found)
}

async fn abort(client: &Client, name: v1::MultipartName) -> Result<()> {
    let request = &v1::AbortMultipartRequest { request_id: random_id(), name: Some(name) };
    match call(client, |mut rpc| async move { rpc.abort_multipart(request.clone()).await }).await {
        Ok(_) | Err(Error::NoSuchUpload(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

async fn call<T, F>(client: &Client, call: impl Fn(MultipartsClient<Channel>) -> F) -> Result<T>
where
    F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
{
    client.connection.leader(MID_UPLOAD_TIMEOUT, |channel| call(MultipartsClient::new(channel))).await
}
