//! Completes a multipart upload in two steps, so that S3 can check the chosen parts before they become an object.

use super::{
    details::{Condition, Digests},
    estimate,
    multipart::{PartInfo, Parts, UploadInfo, UploadName, list_parts},
};
use capstan_client::{
    Client, Error, ObjectInfo, Result,
    internal::{MID_UPLOAD_TIMEOUT, connection, object_info},
};
use capstan_media::Index;
use capstan_proto::{
    ids::random_id,
    limits::{MAX_LIST_OBJECTS, MAX_PARTS},
    names::excerpt,
    v1::{self, complete_multipart_request::Choice, multiparts_client::MultipartsClient},
};

/// What a request to complete an upload finds.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "one is made for a request, and is taken apart at once")]
pub enum Completion {
    /// The upload is open, and has the chosen parts.
    Ready(ChosenParts),
    /// The request is a repeat. The upload has already become this object, which its key still names.
    Done(ObjectInfo),
}

/// The parts that are to make an object. Dropping it leaves the upload as it is.
#[derive(Debug)]
pub struct ChosenParts {
    client: Client,
    pub upload: UploadInfo,
    /// In order of number.
    pub parts: Vec<PartInfo>,
}

/// Finds the parts with these numbers, which must rise, and ETags.
pub async fn choose_parts(client: &Client, upload: &UploadName, chosen: &[(u32, String)]) -> Result<Completion> {
    if !(1..=MAX_PARTS as usize).contains(&chosen.len()) || !chosen.is_sorted_by(|a, b| a.0 < b.0) {
        return Err(Error::Invalid(format!("name from 1 to {MAX_PARTS} parts, in rising order of number")));
    }
    let Parts { upload, parts: stored, .. } = match all_parts(client, upload).await {
        Ok(parts) => parts,
        Err(error) => return completed(client, upload, chosen.len(), error).await.map(Completion::Done),
    };
    let find = |(number, etag): &(u32, String)| {
        let part = stored.binary_search_by_key(number, |part| part.number).ok().map(|at| &stored[at]);
        part.filter(|part| part.etag == *etag).cloned().ok_or_else(|| {
            Error::InvalidPart(format!("part {number} is missing, or has another ETag than {}", excerpt(etag)))
        })
    };
    let parts = chosen.iter().map(find).collect::<Result<_>>()?;
    Ok(Completion::Ready(ChosenParts { client: client.clone(), upload, parts }))
}

async fn all_parts(client: &Client, upload: &UploadName) -> Result<Parts> {
    let mut all = list_parts(client, upload, 0, MAX_LIST_OBJECTS).await?;
    while let Some(after) = all.parts.last().filter(|_| all.truncated).map(|last| last.number) {
        let Parts { parts, truncated, .. } = list_parts(client, upload, after, MAX_LIST_OBJECTS).await?;
        all.parts.extend(parts);
        all.truncated = truncated;
    }
    Ok(all)
}

/// If `error` says that an upload is gone because it has been completed, returns the object. Otherwise returns the
/// error.
async fn completed(client: &Client, upload: &UploadName, parts: usize, error: Error) -> Result<ObjectInfo> {
    if !matches!(error, Error::NoSuchUpload(_)) {
        return Err(error);
    }
    match client.stat(&upload.bucket, &upload.key).await {
        Ok(object) if object.version == upload.id && object.parts as usize == parts => Ok(object),
        Ok(_) | Err(Error::NoSuchObject(_)) => Err(error),
        Err(other) => Err(other),
    }
}

impl ChosenParts {
    /// Indexes the parts, and makes them the key's object without moving them. The result may lack the object's
    /// metadata.
    pub async fn commit(self, digests: Digests, condition: Condition) -> Result<ObjectInfo> {
        let Self { client, upload: UploadInfo { name, .. }, parts } = self;
        let (count, etag) = (parts.len(), digests.etag.clone());
        let chosen = parts.iter().map(|part| Choice { number: part.number, etag: part.etag.clone() }).collect();
        let (index, rate_source) = estimate::index(&client, &name, &parts).await?;
        let (digests, condition) = (Some(digests), condition.into_wire());
        let request = &v1::CompleteMultipartRequest {
            request_id: random_id(),
            name: Some(name.clone()),
            parts: chosen,
            rate: index.as_ref().map(Index::rate),
            rate_source: rate_source.into(),
            index: index.as_ref().map(Index::to_message),
            digests,
            condition,
        };
        let complete =
            |channel| async move { MultipartsClient::new(channel).complete_multipart(request.clone()).await };
        let error = match connection(&client).leader(MID_UPLOAD_TIMEOUT, complete).await {
            Ok(reply) => return Ok(object_info(reply.object.unwrap_or_default())),
            Err(error) => error,
        };
        // A retry of this same request may have completed the upload first.
        match completed(&client, &name, count, error).await? {
            object if etag.is_empty() || etag == object.etag => Ok(object),
            _ => Err(Error::NoSuchUpload("the upload has been completed with other parts".to_owned())),
        }
    }
}
