//! The indexes of titles: reading one, finding the objects that lack one, and building the command that stores one.

use capstan_media::{Index, choose_rate, needs_index};
use capstan_proto::{failure::Failure, ids::BlobId, limits::PROBE_BYTES, names, v1};

use super::{
    command::{Change, Indexed, SetIndex},
    queries,
    records::Object,
    requests::{self, require},
    tables::{INDEXES, OBJECTS, damaged, object_row, text},
};
use crate::consensus::kv::{KvError, View};

/// The most objects that one read goes through, so that a search of the library holds nothing else up.
const PAGE_ROWS: usize = 4096;
const MAX_NAMED: usize = 8;

/// Returns the index of a version that is current, or retired but not yet freed.
pub(crate) fn get(view: &dyn View, id: BlobId) -> Result<Option<v1::TitleIndex>, Failure> {
    queries::version(view, id)?;
    Ok(INDEXES.get(view, id.0)?)
}

/// Returns the key's object if that needs an index.
pub(crate) fn unindexed(view: &dyn View, bucket: &str, key: &str) -> Result<Option<v1::Object>, KvError> {
    let object = OBJECTS.get(view, &object_row(bucket, key))?.filter(|object| needs_index(object.rate_source()));
    Ok(object.map(|object| object.describe(bucket.to_owned(), key.to_owned())))
}

/// The result of searching one page of the objects of all buckets.
pub(crate) struct Found {
    pub(crate) objects: Vec<v1::Object>,
    /// Where the search goes on, or `None` at the end.
    pub(crate) next: Option<Vec<u8>>,
}

fn search(view: &dyn View, start: &[u8], most: usize, is_wanted: fn(&Object) -> bool) -> Result<Found, KvError> {
    let (mut objects, start) = (Vec::new(), start.to_vec());
    for (seen, row) in OBJECTS.scan(view, "", &start).enumerate() {
        let (row, object) = row?;
        if seen == PAGE_ROWS || objects.len() == most {
            return Ok(Found { objects, next: Some(row) });
        }
        if is_wanted(&object) {
            let name = text(&row)?;
            let (bucket, key) = name.split_once('\0').ok_or_else(|| damaged("a key"))?;
            objects.push(object.describe(bucket.to_owned(), key.to_owned()));
        }
    }
    Ok(Found { objects, next: None })
}

/// Looks for the next object that needs an index.
pub(crate) fn next_unindexed(view: &dyn View, start: &[u8]) -> Result<Found, KvError> {
    search(view, start, 1, |object| needs_index(object.rate_source()))
}

pub(crate) fn find_unrated(view: &dyn View, start: &[u8]) -> Result<v1::FindUnratedResponse, KvError> {
    let Found { objects, next } = search(view, start, PAGE_ROWS, lacks_rate)?;
    let names = objects.iter().take(MAX_NAMED).map(|object| format!("{}/{}", object.bucket, object.key)).collect();
    Ok(v1::FindUnratedResponse { count: objects.len() as u64, names, next: next.unwrap_or_default().into() })
}

/// Whether an object would be played as a stream if only it had a rate. Playlists and segments never are.
fn lacks_rate(object: &Object) -> bool {
    let is_media = |kind: &str| kind.starts_with("video/") || kind.starts_with("audio/") || kind == "application/mxf";
    let kind = object.content_type.to_ascii_lowercase();
    object.rate.is_none() && object.size > PROBE_BYTES && is_media(&kind) && kind != "video/iso.segment"
}

/// Builds the command for a request, or returns `None` if the version needs no index any more.
pub(crate) fn set(view: &dyn View, request: v1::SetIndexRequest) -> Result<Option<Change>, Failure> {
    let v1::SetIndexRequest { bucket, key, version_id, index: message } = request;
    names::check_bucket(&bucket)?;
    names::check_key(&key)?;
    let Some(object) = unindexed(view, &bucket, &key)?.filter(|object| object.version_id == version_id) else {
        return Ok(None);
    };
    let index = message.as_ref().and_then(|it| Index::from_message(it, object.size)).filter(|it| !it.is_estimate());
    require!(index.is_some() == message.is_some(), "the index is not a valid index of the whole object");
    let (rate, source) = choose_rate(object.rate, object.rate_source(), object.size, index.as_ref());
    let (rate, indexed) =
        (rate.map(requests::rate).transpose()?, Indexed { rate_source: source.into(), index: message.map(Box::new) });
    Ok(Some(Change::SetIndex(SetIndex { bucket, key, version_id, rate, indexed })))
}

impl Change {
    /// Takes the index out of a commit, so that a coordinator of 0.1.0 can apply the rest.
    pub(crate) fn drop_index(&mut self) {
        match self {
            Self::CommitUpload(command) => command.indexed = None,
            Self::CompleteMultipart(command) => command.indexed = None,
            _ => {}
        }
    }
}
