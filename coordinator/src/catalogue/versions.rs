//! Reads a key's old versions and delete markers, and checks the requests that concern them.
//!
//! They lie in `HISTORY`, apart from the current objects, so that they cost a listing or a look-up nothing. In that
//! table a key's versions are in order of their *position*, a number that rises through the cluster's life. A version's
//! *serial*, by which users name it, is its position too, except that the null version's is 0.
//!
//! If a key has no current object, its newest version in `HISTORY` is a delete marker.

use std::iter;

use capstan_proto::{
    failure::Failure,
    limits::{LAST_DATE_UNIX_MS, MAX_KEY_BYTES, MAX_RETENTION_YEARS},
    names,
    v1::{self, RetentionMode, VersioningState},
};

use super::{
    command::{Change, Condition, EmptyTrash, RestoreVersion, SetLock, SetVersioning, Target},
    errors::{check_id, require},
    listing::{self, Listed},
    queries,
    records::{Object, ObjectName, OldVersion},
    tables::{HISTORY, NULL_VERSIONS, OBJECTS, history_row, key_in, object_row},
};
use crate::consensus::kv::{KvError, View};

/// The serial of a version that was stored while versioning was not enabled.
pub(super) const NULL_SERIAL: u64 = 0;

impl Object {
    pub(crate) fn serial(&self) -> u64 {
        if self.has_own_serial { self.position } else { NULL_SERIAL }
    }
}

impl OldVersion {
    pub(super) fn of(object: Object, since_unix_ms: u64) -> Self {
        Self { position: object.position, has_own_serial: object.has_own_serial, object: Some(object), since_unix_ms }
    }

    pub(crate) fn serial(&self) -> u64 {
        if self.has_own_serial { self.position } else { NULL_SERIAL }
    }

    pub(crate) fn is_marker(&self) -> bool {
        self.object.is_none()
    }
}

/// Returns the old versions and delete markers under a prefix, each with its key, from the key `start` on. A key's
/// versions come newest first.
pub(crate) fn old<'a>(
    view: &'a dyn View,
    bucket: &str,
    prefix: &str,
    start: &str,
) -> impl Iterator<Item = Result<(String, OldVersion), KvError>> + use<'a> {
    let rows = HISTORY.scan_bytes(view, &object_row(bucket, prefix), &object_row(bucket, start));
    rows.map(|row| row.and_then(|(row, version)| Ok((key_in(&row)?, version))))
}

/// Returns one key's old versions and delete markers, newest first.
pub(super) fn history<'a>(
    view: &'a dyn View,
    bucket: &str,
    key: &str,
) -> impl Iterator<Item = Result<OldVersion, KvError>> + use<'a> {
    HISTORY.scan_bytes(view, &[object_row(bucket, key), vec![0]].concat(), &[]).map(|row| Ok(row?.1))
}

/// Finds an old version or a delete marker by its serial.
pub(super) fn find_old(view: &dyn View, bucket: &str, key: &str, serial: u64) -> Result<Option<OldVersion>, KvError> {
    let position =
        if serial == NULL_SERIAL { NULL_VERSIONS.get(view, &object_row(bucket, key))? } else { Some(serial) };
    let Some(position) = position else { return Ok(None) };
    Ok(HISTORY.get(view, &history_row(bucket, key, position))?.filter(|found| found.serial() == serial))
}

/// A version as a listing or a look-up finds it.
enum Found {
    Current(Object),
    Old(OldVersion),
}

impl Found {
    fn describe(self, view: &dyn View, bucket: &str, key: String) -> Result<v1::ObjectVersion, KvError> {
        let old = match self {
            Self::Current(object) => {
                let object = Some(object.describe(bucket.to_owned(), key));
                return Ok(v1::ObjectVersion { object, latest: true, ..Default::default() });
            }
            Self::Old(old) => old,
        };
        let (serial, key_deleted) = (old.serial(), !OBJECTS.has(view, &object_row(bucket, &key))?);
        let described = v1::ObjectVersion { key_deleted, ..Default::default() };
        if let Some(object) = old.object {
            let object = Some(object.describe(bucket.to_owned(), key));
            return Ok(v1::ObjectVersion { object, old_since_unix_ms: old.since_unix_ms, ..described });
        }
        let latest = key_deleted && history(view, bucket, &key).next().transpose()?.as_ref() == Some(&old);
        let (bucket, modified_unix_ms) = (bucket.to_owned(), old.since_unix_ms);
        let object = Some(v1::Object { bucket, key, serial, modified_unix_ms, ..Default::default() });
        Ok(v1::ObjectVersion { object, delete_marker: true, latest, ..described })
    }
}

pub(crate) fn stat(
    view: &dyn View,
    request: v1::StatObjectVersionRequest,
) -> Result<Option<v1::ObjectVersion>, Failure> {
    let v1::StatObjectVersionRequest { bucket, key, serial } = request;
    names::check_key(&key)?;
    queries::bucket(view, &bucket)?;
    let found = match (OBJECTS.get(view, &object_row(&bucket, &key))?, serial) {
        (Some(object), _) if serial.is_none_or(|serial| serial == object.serial()) => Some(Found::Current(object)),
        (_, Some(serial)) => find_old(view, &bucket, &key, serial)?.map(Found::Old),
        (_, None) => history(view, &bucket, &key).next().transpose()?.map(Found::Old),
    };
    let Some(found) = found else { return Ok(None) };
    let mut version = found.describe(view, &bucket, key)?;
    if let Some(object) = version.object.as_mut().filter(|_| !version.delete_marker) {
        queries::add_details(view, object)?;
    }
    Ok(Some(version))
}

pub(crate) fn list(
    view: &dyn View,
    request: v1::ListObjectVersionsRequest,
) -> Result<v1::ListObjectVersionsResponse, Failure> {
    let asked = request.page.unwrap_or_default();
    let start = match request.after_serial {
        Some(serial) => row_after(view, &asked.bucket, &asked.start_after, serial)?,
        None => listing::past_key(&asked),
    };
    let rows = |within: &[u8], from: &[u8]| merged(view, within, from.to_vec(), request.old_only);
    let Listed { records, prefixes, truncated } = listing::page_of(view, rows, &asked, start)?;
    let mut versions = Vec::new();
    for (key, found) in records {
        let mut version = found.describe(view, &asked.bucket, key)?;
        version.object.iter_mut().for_each(|object| object.checksums.clear());
        versions.push(version);
    }
    Ok(v1::ListObjectVersionsResponse { versions, truncated, prefixes })
}

/// The row from which a listing continues after a version. Programs delete each page before they ask for the next, so
/// the version may be gone. If it was the null version its place is then unknown, and the key is listed again whole.
fn row_after(view: &dyn View, bucket: &str, key: &str, serial: u64) -> Result<Vec<u8>, KvError> {
    let row = object_row(bucket, key);
    let position = match serial {
        NULL_SERIAL => match OBJECTS.get(view, &row)?.filter(|object| !object.has_own_serial) {
            Some(object) => Some(object.position),
            None => NULL_VERSIONS.get(view, &row)?,
        },
        _ => Some(serial),
    };
    Ok(position.map_or(row, |position| [history_row(bucket, key, position), vec![0]].concat()))
}

/// Merges the current objects into the rows of `HISTORY`, each under the row that it would have there.
fn merged<'a>(
    view: &'a dyn View,
    within: &[u8],
    from: Vec<u8>,
    old_only: bool,
) -> impl Iterator<Item = Result<(Vec<u8>, Found), KvError>> + use<'a> {
    let old = HISTORY.scan_bytes(view, within, &from);
    let mut old = old.map(|row| row.map(|(row, version)| (row, Found::Old(version)))).peekable();
    // The key that `from` lies in may have a current object that comes after it, if newer versions have been removed.
    let key_end = from.iter().enumerate().filter(|&(_, &byte)| byte == 0).nth(1).map_or(from.len(), |(at, _)| at);
    let current = OBJECTS.scan_bytes(view, within, &from[..key_end]).take(if old_only { 0 } else { usize::MAX });
    let as_history = |(row, object): (Vec<u8>, Object)| {
        ([&row[..], &[0], &(!object.position).to_be_bytes()].concat(), Found::Current(object))
    };
    let current = current.map(move |row| row.map(as_history));
    let mut current = current.filter(move |row| !row.as_ref().is_ok_and(|(row, _)| *row < from)).peekable();
    iter::from_fn(move || match (current.peek(), old.peek()) {
        (Some(Ok((first, _))), Some(Ok((second, _)))) if first < second => current.next(),
        (Some(Err(_)), _) | (_, None) => current.next(),
        _ => old.next(),
    })
}

pub(crate) fn set_versioning(request: v1::SetVersioningRequest) -> Result<Change, Failure> {
    let v1::SetVersioningRequest { request_id, bucket, state, trash_ms, default_retention } = request;
    check_id("request", request_id)?;
    names::check_bucket(&bucket)?;
    let states = [VersioningState::Enabled, VersioningState::Suspended].map(i32::from);
    require!(state.is_none_or(|state| states.contains(&state)), "versioning can only be enabled or suspended");
    if let Some(rule) = default_retention.filter(|rule| *rule != Default::default()) {
        require!(rule.mode() != RetentionMode::Unspecified, "a default retention needs a mode");
        require!(
            (rule.days == 0) != (rule.years == 0)
                && rule.years <= MAX_RETENTION_YEARS
                && rule.days <= MAX_RETENTION_YEARS * 365,
            "a default retention has either days or years, from 1 day to {MAX_RETENTION_YEARS} years"
        );
    }
    Ok(Change::SetVersioning(SetVersioning { request_id, bucket, state, trash_ms, default_retention }))
}

pub(crate) fn restore(request: v1::RestoreVersionRequest) -> Result<Change, Failure> {
    let v1::RestoreVersionRequest { request_id, name, serial, condition } = request;
    check_id("request", request_id)?;
    let ObjectName { bucket, key } = ObjectName::of_object(name)?;
    let target = Target { key, condition: Condition::checked(condition)?, serial };
    Ok(Change::RestoreVersion(RestoreVersion { request_id, bucket, target }))
}

pub(crate) fn empty_trash(request: v1::EmptyTrashRequest) -> Result<Change, Failure> {
    let v1::EmptyTrashRequest { request_id, bucket, prefix, exact, start } = request;
    check_id("request", request_id)?;
    names::check_bucket(&bucket)?;
    require!(
        prefix.len() <= MAX_KEY_BYTES && start.len() <= 2 * MAX_KEY_BYTES,
        "a key has at most {MAX_KEY_BYTES} bytes"
    );
    require!(!prefix.contains('\0'), "a key has no control characters");
    Ok(Change::EmptyTrash(EmptyTrash { request_id, bucket, prefix, exact, start: start.into() }))
}

pub(crate) fn set_lock(request: v1::SetLockRequest) -> Result<Change, Failure> {
    let v1::SetLockRequest { request_id, name, serial, lock, bypass_governance } = request;
    check_id("request", request_id)?;
    let name = ObjectName::of_object(name)?;
    let lock = check_lock(lock)?.ok_or_else(|| Failure::invalid("the request changes nothing"))?;
    Ok(Change::SetLock(SetLock { request_id, name, serial, lock, bypass_governance }))
}

pub(super) fn check_lock(lock: Option<v1::ObjectLock>) -> Result<Option<v1::ObjectLock>, Failure> {
    if let Some(retention) = lock.and_then(|lock| lock.retention).filter(|it| *it != Default::default()) {
        require!(
            retention.mode() != RetentionMode::Unspecified
                && (1..=LAST_DATE_UNIX_MS).contains(&retention.until_unix_ms),
            "a retention needs a mode, and a date before the year 10000"
        );
    }
    Ok(lock.filter(|lock| *lock != Default::default()))
}
