//! Lists a bucket's objects or multipart uploads, a page at a time. A page costs the same however many keys lie before
//! it, after it or under its common prefixes.

use capstan_proto::{
    failure::Failure,
    limits::{MAX_KEY_BYTES, MAX_LIST_OBJECTS},
    names::{FILE_MODE_FIELD, FILE_MODIFIED_FIELD},
    v1,
};
use prost::Message;

use super::{
    errors::{no_such_bucket, require},
    records::{MultipartName, Object},
    tables::{BUCKETS, METADATA, MULTIPARTS, OBJECTS, Table, key_in, object_row},
};
use crate::consensus::kv::{KvError, View, prefix_end};

/// A listing gives a file's time and mode, so that a sync or `ls -l` need not ask about each object.
const LISTED_FIELDS: [&str; 2] = [FILE_MODIFIED_FIELD, FILE_MODE_FIELD];
/// A longer value is no time or mode, and a page of such values could outgrow a message.
const MAX_LISTED_VALUE_BYTES: usize = 64;

pub(super) struct Listed<T> {
    /// Each record comes with its key.
    pub(super) records: Vec<(String, T)>,
    pub(super) prefixes: Vec<String>,
    pub(super) truncated: bool,
}

pub(crate) fn objects(view: &dyn View, request: v1::ListObjectsRequest) -> Result<v1::ListObjectsResponse, Failure> {
    let Listed { records, prefixes, truncated } = page(view, &OBJECTS, &request, past_key(&request))?;
    let describe = |(key, object): (String, Object)| {
        let stored = if request.omit_file_attributes { None } else { METADATA.get(view, object.version_id)? };
        let mut metadata = stored.unwrap_or_default().fields;
        metadata.retain(|name, value| LISTED_FIELDS.contains(&name.as_str()) && value.len() <= MAX_LISTED_VALUE_BYTES);
        Ok(v1::Object { metadata, checksums: Default::default(), ..object.describe(request.bucket.clone(), key) })
    };
    let objects = records.into_iter().map(describe).collect::<Result<_, Failure>>()?;
    Ok(v1::ListObjectsResponse { objects, truncated, prefixes })
}

pub(crate) fn multiparts(
    view: &dyn View,
    request: v1::ListMultipartsRequest,
) -> Result<v1::ListMultipartsResponse, Failure> {
    let asked = request.page.unwrap_or_default();
    let start = match request.after_id {
        Some(id) => {
            [MultipartName { bucket: asked.bucket.clone(), key: asked.start_after.clone(), id }.row(), vec![0]].concat()
        }
        None => past_key(&asked),
    };
    let Listed { records, prefixes, truncated } = page(view, &MULTIPARTS, &asked, start)?;
    let uploads = records.into_iter().map(|(_, upload)| upload.describe()).collect();
    Ok(v1::ListMultipartsResponse { uploads, truncated, prefixes })
}

/// The row from which a listing continues. Keys hold no control character, so this row sorts after all rows of
/// `start_after` and before the rows of any later key.
pub(super) fn past_key(request: &v1::ListObjectsRequest) -> Vec<u8> {
    [object_row(&request.bucket, &request.start_after), vec![1]].concat()
}

/// Reads one page from `start` on. Each row of `table` must be an `object_row`, which a zero byte and more may follow.
fn page<T: Message + Default>(
    view: &dyn View,
    table: &Table<T>,
    request: &v1::ListObjectsRequest,
    start: Vec<u8>,
) -> Result<Listed<T>, Failure> {
    page_of(view, |within, from| table.scan_bytes(view, within, from), request, start)
}

/// Like `page`, where `scan` gives the rows that begin with its first argument, from its second on.
pub(super) fn page_of<T, Rows: Iterator<Item = Result<(Vec<u8>, T), KvError>>>(
    view: &dyn View,
    scan: impl Fn(&[u8], &[u8]) -> Rows,
    request: &v1::ListObjectsRequest,
    start: Vec<u8>,
) -> Result<Listed<T>, Failure> {
    let v1::ListObjectsRequest { bucket, prefix, start_after, limit, delimiter, .. } = request;
    require!(*limit <= MAX_LIST_OBJECTS, "a page of a listing has at most {MAX_LIST_OBJECTS} objects, not {limit}");
    let longest = prefix.len().max(start_after.len()).max(delimiter.len());
    require!(longest <= MAX_KEY_BYTES, "a key has at most {MAX_KEY_BYTES} bytes");
    capstan_proto::names::check_bucket(bucket)?;
    if !BUCKETS.has(view, bucket.as_str())? {
        return Err(no_such_bucket(bucket));
    }
    let limit = if *limit == 0 { MAX_LIST_OBJECTS } else { *limit } as usize;
    let (within, mut start) = (object_row(bucket, prefix), Some(start));
    let mut listed = Listed { records: Vec::new(), prefixes: Vec::new(), truncated: false };
    while let Some(from) = start.take() {
        for row in scan(&within, &from) {
            let (row, record) = row?;
            let key = key_in(&row)?;
            let Some(rest) = key.strip_prefix(prefix) else { break };
            let end = rest.find(delimiter).filter(|_| !delimiter.is_empty());
            let common = end.map(|end| &key[..prefix.len() + end + delimiter.len()]);
            let is_new = common.is_none_or(|common| common > start_after.as_str());
            if is_new && listed.records.len() + listed.prefixes.len() == limit {
                return Ok(Listed { truncated: true, ..listed });
            }
            if let Some(common) = common {
                listed.prefixes.extend(is_new.then(|| common.to_owned()));
                // Every further key under this prefix would give the same entry, so the scan restarts after all of
                // them.
                start = prefix_end(&object_row(bucket, common));
                break;
            }
            listed.records.push((key, record));
        }
    }
    Ok(listed)
}
