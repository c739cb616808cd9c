//! Reads recordings from the catalogue, and decides whether a key can be recorded to.
//!
//! A recording's object is a version that is joined from blobs, like that of a multipart upload. The blob that is being
//! written is an upload, so it is repaired and holds up a drain as any upload does, and the version lists those of its
//! blocks that are in the map. `apply::recordings` changes all this.

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, BlockId},
    limits::{MAX_OBJECT_BLOCKS, MAX_PARTS, MIB},
    names::excerpt,
    recording::MAX_UNRECORDED_BLOCKS,
    units::format_bytes,
    v1::{self, Reason},
};

use super::{
    errors::no_such_object,
    lifecycle, queries,
    records::{Bucket, Metadata, Object, ObjectName, Upload},
    tables::{METADATA, OBJECTS, RECORDINGS, WRITE_LEASES, object_row},
};
use crate::consensus::kv::{KvError, View};
pub(crate) use crate::stored::recordings::*;

/// A blob is ended once it is this long, or a 32nd of its recording if that is more. So the head is trimmed in small steps,
/// and a recording of any length has only some hundreds of blobs.
const BLOB_BYTES: u64 = 256 * MIB as u64;
const BLOBS_IN_RECORDING: u64 = 32;
/// In a bucket that keeps little, blobs are as short as it takes for this many to fit.
const BLOBS_IN_BUCKET: u64 = 1024;
/// A finished recording goes whole only once it is no more than a bucket's limit divided by this.
const WHOLE_DIVISOR: u64 = 8;

/// A recording that is the current version of its key.
#[derive(Clone)]
pub(crate) struct Found {
    pub(crate) recording: Recording,
    pub(crate) object: Object,
    /// `None` if it is finished.
    pub(crate) lease: Option<WriteLease>,
}

impl Found {
    /// The position up to which its blocks are in the map.
    pub(crate) fn end(&self) -> u64 {
        self.object.trimmed_bytes + self.object.size
    }

    /// Describes it as far as the catalogue knows.
    pub(crate) fn describe(self) -> v1::RecordingStatus {
        let (
            end,
            Recording { name, bits_per_second, began_unix_ms, gap_count, gap_ms, gaps, appends, appended_at, .. },
        ) = (self.end(), self.recording);
        v1::RecordingStatus {
            id: self.object.recording_id,
            object: Some(self.object.describe(name.bucket, name.key)),
            bits_per_second,
            end,
            began_unix_ms,
            idle_ms: 0,
            has_short_blocks: false,
            gap_count,
            gap_ms,
            gaps,
            appends,
            appended_at,
        }
    }

    /// Like `describe`, with what a look-up says of the object.
    pub(crate) fn describe_fully(self, view: &dyn View) -> Result<v1::RecordingStatus, Failure> {
        let mut status = self.describe();
        status.object.iter_mut().try_for_each(|object| queries::add_details(view, object))?;
        Ok(status)
    }

    /// Refuses to let the object grow if it is as long as an object can be.
    pub(crate) fn check_length(&self) -> Result<(), Failure> {
        let has_room = self.object.block_count < MAX_OBJECT_BLOCKS - 2 * MAX_UNRECORDED_BLOCKS as u32
            && self.recording.parts.len() < MAX_PARTS as usize;
        let key = excerpt(&self.recording.name.key);
        let complaint = || format!("{key} is as long as a recording can be; go on under another key");
        has_room.then_some(()).ok_or_else(|| Failure::invalid(complaint()))
    }

    /// Whether its writer should go on in another blob.
    pub(crate) fn is_blob_full(&self, upload: &Upload, bucket: &Bucket) -> bool {
        let (limits, bytes_per_ms) = (bucket.limits(), self.recording.bits_per_second as f64 / 8e3);
        let by_size = (limits.keep_bytes > 0).then_some(limits.keep_bytes / BLOBS_IN_BUCKET);
        let by_age =
            (limits.keep_for_ms > 0).then_some((limits.keep_for_ms as f64 * bytes_per_ms) as u64 / BLOBS_IN_RECORDING);
        let least_bytes = by_size.into_iter().chain(by_age).fold(BLOB_BYTES, u64::min);
        upload.recorded.size >= least_bytes.max(self.object.size / BLOBS_IN_RECORDING).max(1)
    }
}

/// Finds a recording by its id, unless it has been deleted or replaced.
pub(crate) fn find(view: &dyn View, id: u64) -> Result<Option<Found>, KvError> {
    let Some(recording) = RECORDINGS.get(view, id)? else { return Ok(None) };
    let object = OBJECTS.get(view, &recording.name.row())?.filter(|object| object.recording_id == id);
    object.map(|object| Ok(Found { recording, object, lease: WRITE_LEASES.get(view, id)? })).transpose()
}

/// Returns the blobs that can expire before the rest of an object, under limits of which 0 means none.
pub(crate) fn trimmable_parts(
    view: &dyn View,
    object: &Object,
    keep_bytes: u64,
    keep_for_ms: u64,
) -> Result<Vec<RecordedPart>, KvError> {
    if object.recording_id == 0 {
        return Ok(Vec::new());
    }
    let mut parts = RECORDINGS.get(view, object.recording_id)?.unwrap_or_default().parts;
    if !object.is_recording {
        parts.pop();
        let span_ms = parts.first().map_or(0, |first| object.modified_unix_ms.saturating_sub(first.ended_unix_ms));
        let is_much = |(amount, limit): (u64, u64)| limit > 0 && amount > limit / WHOLE_DIVISOR;
        if ![(object.size, keep_bytes), (span_ms, keep_for_ms)].into_iter().any(is_much) {
            parts.clear();
        }
    }
    Ok(parts)
}

pub(crate) fn deleted() -> Failure {
    Failure::new(Reason::NoSuchObject, "the recording has been deleted or replaced")
}

pub(crate) fn taken_over() -> Failure {
    Failure::new(Reason::Conflict, "another writer has taken over the recording")
}

pub(crate) fn being_recorded(key: &str) -> Failure {
    Failure::new(Reason::Conflict, format!("{} is being recorded; stop its writer first", excerpt(key)))
}

/// Refuses a change that would replace the key's object, if that is growing.
pub(crate) fn check_replaceable(view: &dyn View, bucket: &str, key: &str) -> Result<(), Failure> {
    match OBJECTS.get(view, &object_row(bucket, key))? {
        Some(Object { is_recording: true, .. }) => Err(being_recorded(key)),
        _ => Ok(()),
    }
}

pub(crate) fn named(view: &dyn View, name: &ObjectName) -> Result<Found, Failure> {
    lifecycle::bucket(view, &name.bucket)?;
    let object = OBJECTS.get(view, &name.row())?.ok_or_else(|| no_such_object(&name.bucket, &name.key))?;
    find(view, object.recording_id)?
        .ok_or_else(|| Failure::invalid(format!("{} is not a recording", excerpt(&name.key))))
}

/// Returns the recording that a new writer of a key would append to. It refuses the writer if the key has another kind of
/// object, or one that lacks some of the `required` metadata.
pub(crate) fn to_append(
    view: &dyn View,
    name: &ObjectName,
    required: Option<&Metadata>,
) -> Result<Option<Found>, Failure> {
    check_quota(&name.bucket, &lifecycle::bucket(view, &name.bucket)?)?;
    let Some(object) = OBJECTS.get(view, &name.row())? else { return Ok(None) };
    let (key, own) = (excerpt(&name.key), METADATA.get(view, object.version_id)?.unwrap_or_default().fields);
    if required.is_some_and(|required| required.fields.iter().any(|(field, value)| own.get(field) != Some(value))) {
        return Err(Failure::new(Reason::Forbidden, format!("{key} was stored by somebody else")));
    }
    let Some(found) = find(view, object.recording_id)? else {
        let message = format!("{key} exists and is not a recording; remove it, or record under another key");
        return Err(Failure::new(Reason::Conflict, message));
    };
    found.check_length().map(|()| Some(found))
}

/// A recording has no size to go by, so it is refused once its bucket's quota is used up.
pub(crate) fn check_quota(name: &str, bucket: &Bucket) -> Result<(), Failure> {
    let quota = bucket.limits().quota_bytes;
    if quota == 0 || bucket.used_bytes() < quota {
        return Ok(());
    }
    let message =
        format!("the bucket {name:?} has used its quota of {}; remove objects, or raise it", format_bytes(quota));
    Err(Failure::new(Reason::NoSpace, message))
}

/// Returns the leases of the recordings that are growing, in order of id, from `start` on.
pub(crate) fn leases(view: &dyn View, start: u64) -> impl Iterator<Item = Result<(u64, WriteLease), KvError>> {
    WRITE_LEASES.scan_numbered(view, start)
}

/// Returns the bucket and the rate of each recording that is growing.
pub(crate) fn rates(view: &dyn View) -> Result<Vec<(String, u64)>, KvError> {
    let rate = |(id, lease): (u64, WriteLease)| {
        Ok((RECORDINGS.get(view, id)?.unwrap_or_default().name.bucket, lease.bits_per_second))
    };
    leases(view, 0).map(|row| row.and_then(rate)).collect()
}

/// Returns how many copies the last block in a growing recording's open blob has.
pub(crate) fn last_copies(view: &dyn View, blob_id: u64, upload: &Upload) -> Result<Option<usize>, KvError> {
    let Some(index) = upload.recorded.block_count.checked_sub(1) else { return Ok(None) };
    let page = queries::page(view, BlockId { blob: BlobId(blob_id), index })?.unwrap_or_default();
    Ok(page.blocks().last().map(|block| block.disk_ids.len()))
}
