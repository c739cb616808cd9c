//! Changes what is said of a stored object, and leaves its bytes.

use std::{collections::BTreeMap, fs::File, io, os::unix::fs::MetadataExt, path::Path, time::SystemTime};

use capstan_proto::{
    checksum::crc32c_of,
    ids::random_id,
    v1::{self, condition::Test, update_object_request::Update},
};
use md5::{Digest, Md5};

use crate::{
    Client, Error, Object, ObjectInfo, Result, VersionId,
    client::{check_name, no_such_object},
    file_attributes::FileAttributes,
    leader::TIMEOUT,
    tasks::blocking,
};

/// How often a change starts again because the object has just been replaced.
const MAX_RETRIES: u32 = 3;
/// Where rclone looks for the MD5, in Base64, of an object whose ETag is something else.
const MD5_FIELD: &str = "x-amz-meta-md5chksum";

impl ObjectInfo {
    /// The MD5 of the bytes, if whoever stored them gave it as the ETag or in rclone's way. A listing gives only the first.
    pub fn md5(&self) -> Option<[u8; 16]> {
        let in_etag = u128::from_str_radix(&self.etag, 16).ok().filter(|_| self.etag.len() == 32);
        let in_metadata = || base64_simd::STANDARD.decode_to_vec(self.metadata.get(MD5_FIELD)?).ok()?.try_into().ok();
        in_etag.map(u128::to_be_bytes).or_else(in_metadata)
    }
}

impl Client {
    /// Sets an object's [`file_modified`](ObjectInfo::file_modified) and [`file_mode`](ObjectInfo::file_mode). `None` leaves
    /// that one as it is. The bytes, the ETag and the other metadata stay, and [`ObjectInfo::modified`] becomes now.
    ///
    /// The metadata is read and then written whole. So of two changes to one object at the same moment, one may be lost.
    pub async fn set_file_attributes(
        &self,
        bucket: &str,
        key: &str,
        modified: Option<SystemTime>,
        mode: Option<u32>,
    ) -> Result<ObjectInfo> {
        let mut retries = 0;
        loop {
            let object = self.look_up_exactly(bucket, key).await?.1.ok_or_else(|| no_such_object(bucket, key))?;
            // An object with no file time is shown with the time when it was stored. A change of mode must not move that.
            let modified = modified.or(object.file_modified).or(Some(object.modified));
            let mut metadata = object.metadata.clone();
            FileAttributes { modified, mode }.write(key, &mut metadata);
            match self.replace_metadata(object, metadata).await {
                Err(Error::PreconditionFailed(_)) if retries < MAX_RETRIES => retries += 1,
                outcome => return outcome,
            }
        }
    }

    /// Returns whether the object has the same bytes as a file, going by their MD5s. An object that has none is read. If so,
    /// it is given the file's time and mode, and the MD5, which spares storing the file again.
    pub async fn match_file(&self, bucket: &str, key: &str, path: impl AsRef<Path>) -> Result<bool> {
        let path = path.as_ref().to_owned();
        let read = move || FileSummary::read(&path).map_err(|error| Error::unreadable(&path, error));
        let FileSummary { size, crc32c, md5, attributes } = blocking(read).await?;
        let Some(object) = self.look_up_exactly(bucket, key).await?.1 else { return Ok(false) };
        if (object.size, object.crc32c) != (size, crc32c) {
            return Ok(false);
        }
        // Files of some formats end in their own CRC and so all have the same, which makes that no proof.
        let known_md5 = object.md5();
        if md5 != if let Some(known) = known_md5 { known } else { self.read_md5(&object).await? } {
            return Ok(false);
        }
        let mut metadata = object.metadata.clone();
        attributes.write(key, &mut metadata);
        if known_md5.is_none() {
            metadata.insert(MD5_FIELD.to_owned(), base64_simd::STANDARD.encode_to_string(md5));
        }
        if metadata == object.metadata {
            return Ok(true);
        }
        match self.replace_metadata(object, metadata).await {
            // A locked version cannot be changed, but a new one can be stored over it.
            Err(Error::PreconditionFailed(_) | Error::NoSuchObject(_) | Error::Forbidden(_)) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }

    async fn read_md5(&self, object: &ObjectInfo) -> Result<[u8; 16]> {
        let (mut reader, mut md5) = (Object::hold(&self.connection, object.clone())?.read_bulk(..).await?, Md5::new());
        while let Some(chunk) = reader.chunk().await? {
            md5.update(chunk);
        }
        Ok(md5.finalize().into())
    }

    /// Fails with [`Error::PreconditionFailed`] if the key has been given other bytes since `object` was described.
    async fn replace_metadata(&self, object: ObjectInfo, metadata: BTreeMap<String, String>) -> Result<ObjectInfo> {
        let ObjectInfo { bucket, key, etag, content_type, public, .. } = object;
        let update = Update::Description(v1::Description { content_type, metadata, public, ..Default::default() });
        update_object(self, &bucket, &key, None, update, Some(v1::Condition { test: Some(Test::Etag(etag)) })).await
    }
}

struct FileSummary {
    size: u64,
    crc32c: u32,
    md5: [u8; 16],
    attributes: FileAttributes,
}

impl FileSummary {
    fn read(path: &Path) -> io::Result<Self> {
        let (file, mut md5) = (File::open(path)?, Md5::new());
        // The time is taken first. If the file changes meanwhile, it then has another time than the object.
        let metadata = file.metadata()?;
        let attributes = FileAttributes { modified: Some(metadata.modified()?), mode: Some(metadata.mode()) };
        let crc32c = crc32c_of(&file, |piece| md5.update(piece))?;
        Ok(Self { size: metadata.len(), crc32c, md5: md5.finalize().into(), attributes })
    }
}

/// Changes the access or the whole description of an object, or of one of its versions. The result has metadata only in the second case.
pub async fn update_object(
    client: &Client,
    bucket: &str,
    key: &str,
    version: Option<VersionId>,
    update: Update,
    condition: Option<v1::Condition>,
) -> Result<ObjectInfo> {
    check_name(bucket, key)?;
    let metadata = match &update {
        Update::Description(description) => description.metadata.clone(),
        Update::Public(_) => BTreeMap::new(),
    };
    let (bucket, key, serial) = (bucket.to_owned(), key.to_owned(), version.map(|id| id.0));
    let request =
        &v1::UpdateObjectRequest { request_id: random_id(), bucket, key, condition, update: Some(update), serial };
    let reply = client.catalogue(TIMEOUT, |mut rpc| async move { rpc.update_object(request.clone()).await }).await?;
    Ok(ObjectInfo::new(v1::Object { metadata, ..reply.object.unwrap_or_default() }))
}
