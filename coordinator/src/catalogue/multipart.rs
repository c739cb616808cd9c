//! Builds the commands and answers the queries for multipart uploads. `apply::multipart` carries the commands out.

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, random_id},
    limits::{MAX_LIST_OBJECTS, MAX_NOTE_BYTES, MAX_PARTS},
    names,
    timing::MULTIPART_LIFE,
    v1::{self, Reason},
};

use super::{
    command::{AbortMultipart, Change, CompleteMultipart, Condition, CreateMultipart, Digests, SetMultipartLayout},
    errors::{check_id, require},
    queries,
    records::{Bucket, Description, Multipart, MultipartName, Object},
    requests,
    tables::{MULTIPARTS, PARTS, PartRow, damaged, object_row},
};
use crate::consensus::kv::{KvError, View};

/// The number of uploads that one call of `expired` looks at.
const SURVEY_ROWS: usize = 256;

impl MultipartName {
    fn checked(given: Option<v1::MultipartName>) -> Result<Self, Failure> {
        let v1::MultipartName { bucket, key, id } = given.unwrap_or_default();
        names::check_bucket(&bucket)?;
        names::check_key(&key)?;
        Ok(Self { bucket, key, id })
    }

    pub(super) fn row(&self) -> Vec<u8> {
        [&object_row(&self.bucket, &self.key)[..], &[0], &self.id.to_be_bytes()].concat()
    }
}

impl Multipart {
    /// Whether no part has been begun, and no layout has been set.
    pub(super) fn is_untouched(&self) -> bool {
        self.touched_unix_ms == self.created_unix_ms
    }

    pub(super) fn describe(self) -> v1::MultipartUpload {
        let Self { name: MultipartName { bucket, key, id }, created_unix_ms, notes, .. } = self;
        v1::MultipartUpload { name: Some(v1::MultipartName { bucket, key, id }), created_unix_ms, notes }
    }
}

pub(crate) fn create(request: v1::CreateMultipartRequest, id: BlobId) -> Result<Change, Failure> {
    let v1::CreateMultipartRequest { request_id, bucket, key, description, notes } = request;
    check_id("request", request_id)?;
    let name = MultipartName::checked(Some(v1::MultipartName { bucket, key, id: id.0 }))?;
    let description = Description::checked(description.unwrap_or_default())?;
    names::check_fields("notes", &notes, MAX_NOTE_BYTES)?;
    let upload = Multipart { name, description, notes, ..Multipart::default() };
    Ok(Change::CreateMultipart(CreateMultipart { request_id, upload }))
}

/// Builds the command for a request, or returns `None` if it is too late to change the upload's layout.
pub(crate) fn set_layout(
    view: &dyn View,
    request: v1::SetMultipartLayoutRequest,
    registered_disks: usize,
) -> Result<Option<Change>, Failure> {
    let name = MultipartName::checked(request.name)?;
    if !find(view, &name)?.ok_or_else(|| no_such_multipart(&name))?.is_untouched() {
        return Ok(None);
    }
    let layout = requests::layout((request.layout, request.copies), (None, 0.0), registered_disks)?;
    Ok(Some(Change::SetMultipartLayout(SetMultipartLayout { name, layout })))
}

pub(crate) fn complete(request: v1::CompleteMultipartRequest) -> Result<Change, Failure> {
    let v1::CompleteMultipartRequest { request_id, name, parts, rate, digests, condition, rate_source, index } =
        request;
    check_id("request", request_id)?;
    require!((1..=MAX_PARTS as usize).contains(&parts.len()), "an object is made of 1 to {MAX_PARTS} parts");
    require!(parts.is_sorted_by(|a, b| a.number < b.number), "the parts must be in rising order of number");
    parts.iter().try_for_each(|part| names::check_etag(&part.etag))?;
    Ok(Change::CompleteMultipart(CompleteMultipart {
        request_id,
        name: MultipartName::checked(name)?,
        etags: parts.into_iter().map(|part| (part.number, part.etag)).collect(),
        rate: rate.map(requests::rate).transpose()?,
        digests: Digests::checked(digests)?,
        condition: Condition::checked(condition)?,
        // The size is not known yet. Readers check the index against it.
        indexed: requests::indexed(rate_source, index, u64::MAX),
    }))
}

pub(crate) fn abort(request: v1::AbortMultipartRequest) -> Result<Change, Failure> {
    let v1::AbortMultipartRequest { request_id, name } = request;
    check_id("request", request_id)?;
    Ok(Change::AbortMultipart(AbortMultipart {
        request_id,
        name: MultipartName::checked(name)?,
        touched_unix_ms: None,
    }))
}

pub(super) fn find(view: &dyn View, name: &MultipartName) -> Result<Option<Multipart>, KvError> {
    MULTIPARTS.get(view, &name.row())
}

pub(super) fn no_such_multipart(name: &MultipartName) -> Failure {
    let (key, id) = (names::excerpt(&name.key), BlobId(name.id));
    let message = format!("{key} has no multipart upload {id}; it may have been completed or aborted, or have expired");
    Failure::new(Reason::NoSuchMultipart, message)
}

/// Returns the bucket from which an upload takes its defaults. For a part, the layout is that of its multipart upload.
pub(crate) fn defaults_for(view: &dyn View, request: &v1::BeginUploadRequest) -> Result<v1::Bucket, Failure> {
    let bucket = queries::bucket(view, &request.bucket)?;
    if request.multipart_id == 0 {
        return Ok(bucket);
    }
    let name = MultipartName { bucket: bucket.name, key: request.key.clone(), id: request.multipart_id };
    let Multipart { layout, .. } = find(view, &name)?.ok_or_else(|| no_such_multipart(&name))?;
    Ok(Bucket { layout, ..Bucket::default() }.describe(name.bucket))
}

/// Returns an upload's parts with their numbers, from the number `first` on.
pub(super) fn parts(view: &dyn View, id: u64, first: u32) -> impl Iterator<Item = Result<(u32, Object), KvError>> {
    PARTS.scan(view, id, PartRow(id, first)).map(|row| {
        let (name, part) = row?;
        Ok((u32::from_be_bytes(*name.last_chunk().ok_or_else(|| damaged("a key"))?), part))
    })
}

pub(crate) fn list_parts(view: &dyn View, request: v1::ListPartsRequest) -> Result<v1::ListPartsResponse, Failure> {
    let v1::ListPartsRequest { name, after, limit } = request;
    require!(limit <= MAX_LIST_OBJECTS, "a page of a listing has at most {MAX_LIST_OBJECTS} parts, not {limit}");
    let name = MultipartName::checked(name)?;
    queries::bucket(view, &name.bucket)?;
    let upload = find(view, &name)?.ok_or_else(|| no_such_multipart(&name))?;
    let mut rows = parts(view, name.id, after.saturating_add(1));
    let describe = |(number, part): (u32, Object)| v1::StoredPart {
        number,
        content: Some(part.describe(String::new(), String::new())),
    };
    let parts = rows.by_ref().take(limit as usize).map(|row| row.map(describe)).collect::<Result<_, _>>()?;
    Ok(v1::ListPartsResponse { upload: Some(upload.describe()), parts, truncated: rows.next().transpose()?.is_some() })
}

/// Looks at a batch of uploads from the row `start` on. Returns commands that abort the expired ones, and the row at
/// which the next batch begins.
pub(crate) fn expired(
    view: &dyn View,
    start: Vec<u8>,
    unix_ms: u64,
) -> Result<(Vec<Change>, Option<Vec<u8>>), KvError> {
    let (mut rows, mut changes) = (MULTIPARTS.scan(view, "", &start), Vec::new());
    for row in rows.by_ref().take(SURVEY_ROWS) {
        let Multipart { name, touched_unix_ms, .. } = row?.1;
        if u128::from(unix_ms.saturating_sub(touched_unix_ms)) >= MULTIPART_LIFE.as_millis() {
            let abort = AbortMultipart { request_id: random_id(), name, touched_unix_ms: Some(touched_unix_ms) };
            changes.push(Change::AbortMultipart(abort));
        }
    }
    Ok((changes, rows.next().transpose()?.map(|(row, _)| row)))
}
