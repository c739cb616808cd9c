//! Goes through everything in a bucket that can expire, a page at a time, so that writes can go in between.

use std::collections::BTreeMap;

use super::{
    apply::is_locked,
    lifecycle::{Action, Expiry},
    queries, recordings,
    records::{Object, OldVersion},
    tables::{BUCKETS, HISTORY, METADATA, MULTIPARTS, OBJECTS, VERSIONS, key_in, object_row},
    versions,
};
use crate::{
    consensus::kv::{KvError, View},
    layout::Shape,
};

const PAGE_ROWS: usize = 512;

/// The tables that a survey can go through.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Table {
    Objects,
    History,
    Uploads,
}

/// An object, an old version, a delete marker, a multipart upload or a blob of a recording.
pub(crate) struct Item {
    /// How it would expire by age.
    pub(crate) expiry: Expiry,
    /// The size of an object or an old version, and when it was stored.
    pub(crate) size: Option<u64>,
    pub(crate) stored_unix_ms: u64,
    pub(crate) is_locked: bool,
    /// For an old version, how many of its key's old versions are newer.
    pub(crate) newer_versions: u32,
    pub(crate) tags: BTreeMap<String, String>,
}

/// What to look at, and how far that has got.
#[derive(Clone)]
pub(crate) struct Survey {
    bucket: String,
    within: Vec<u8>,
    /// The tables that are left. The last is being read.
    tables: Vec<Table>,
    reads_tags: bool,
    cold_copies: Option<f64>,
    start: Vec<u8>,
    /// The key of the last row of `HISTORY`, and the number of its old versions so far.
    counted: (String, u32),
}

impl Survey {
    pub(crate) fn new(bucket: &str, prefix: &str, tables: Vec<Table>, reads_tags: bool) -> Self {
        let (bucket, within) = (bucket.to_owned(), object_row(bucket, prefix));
        Self { bucket, within, tables, reads_tags, cold_copies: None, start: Vec::new(), counted: Default::default() }
    }

    /// Also lists the objects that could be turned to a parity which protects as so many copies do.
    pub(crate) fn with_cold_copies(self, cold_copies: Option<f64>) -> Self {
        Self { cold_copies, ..self }
    }

    /// A striped or chunked layout was chosen for speed, and more copies for safety, so such objects stay as they are.
    fn cooling(&self, view: &dyn View, key: &str, object: &Object) -> Result<Option<Item>, KvError> {
        let is_fit = |copies| object.layout.shape() == Shape::RANDOM && object.layout.copies <= copies;
        if object.block_count < 2 || !self.cold_copies.is_some_and(is_fit) {
            return Ok(None);
        }
        Ok(VERSIONS.get(view, object.version_id)?.map(|version| {
            let since_unix_ms = version.used_unix_ms.max(object.modified_unix_ms);
            Item::new(Action::TurnToParity, key.to_owned(), object.version_id, object.position, since_unix_ms)
        }))
    }

    /// A survey of all a bucket's objects and old versions.
    pub(crate) fn of_versions(bucket: &str) -> Self {
        Self::new(bucket, "", vec![Table::History, Table::Objects], false)
    }

    pub(crate) fn is_done(&self) -> bool {
        self.tables.is_empty()
    }

    /// Returns the next items. Locks are judged as of `unix_ms`.
    pub(crate) fn next_page(&mut self, view: &dyn View, unix_ms: u64) -> Result<Vec<Item>, KvError> {
        let (totals, reads_tags) = (queries::totals(view)?, self.reads_tags);
        let of_version = |action, key, object: &Object, since_unix_ms| -> Result<Item, KvError> {
            let metadata = if reads_tags { METADATA.get(view, object.version_id)? } else { None };
            Ok(Item {
                size: Some(object.size),
                stored_unix_ms: object.modified_unix_ms,
                is_locked: is_locked(object, totals, unix_ms),
                tags: metadata.unwrap_or_default().tags,
                ..Item::new(action, key, object.version_id, object.position, since_unix_ms)
            })
        };
        let (within, start, mut items) = (self.within.clone(), std::mem::take(&mut self.start), Vec::new());
        match self.tables.last() {
            Some(Table::Objects) => {
                let limits = BUCKETS.get(view, self.bucket.as_str())?.unwrap_or_default().limits();
                for (key, object) in self.take_page(OBJECTS.scan(view, &within, &start))? {
                    let parts = recordings::trimmable_parts(view, &object, limits.keep_bytes, limits.keep_for_ms)?;
                    // A recording that grows is never old as a whole.
                    if !object.is_recording {
                        let cooling = self.cooling(view, &key, &object)?;
                        items.push(of_version(Action::Delete, key.clone(), &object, object.modified_unix_ms)?);
                        items.extend(cooling);
                    }
                    for part in parts {
                        let mut item = of_version(Action::Trim, key.clone(), &object, part.ended_unix_ms)?;
                        (item.expiry.id, item.size, item.stored_unix_ms) =
                            (part.blob_id, Some(part.size), part.ended_unix_ms);
                        items.push(item);
                    }
                }
            }
            Some(Table::History) => {
                for (key, old) in self.take_page(HISTORY.scan(view, &within, &start))? {
                    let OldVersion { position, since_unix_ms, .. } = old;
                    let is_newest = key != self.counted.0;
                    if is_newest {
                        self.counted = (key.clone(), 0);
                    }
                    if is_newest && old.is_marker() && !OBJECTS.has(view, &object_row(&self.bucket, &key))? {
                        // This marker is the key's current version, and stays while it hides anything.
                        if versions::history(view, &self.bucket, &key).nth(1).transpose()?.is_none() {
                            items.push(Item::new(Action::RemoveLoneMarker, key, 0, position, since_unix_ms));
                        }
                        continue;
                    }
                    let item = match &old.object {
                        Some(object) => of_version(Action::RemoveOldVersion, key, object, since_unix_ms)?,
                        None => Item::new(Action::RemoveOldVersion, key, 0, position, since_unix_ms),
                    };
                    items.push(Item { newer_versions: self.counted.1, ..item });
                    self.counted.1 = self.counted.1.saturating_add((!old.is_marker()).into());
                }
            }
            Some(Table::Uploads) => {
                for (key, upload) in self.take_page(MULTIPARTS.scan(view, &within, &start))? {
                    items.push(Item::new(Action::AbortUpload, key, upload.name.id, 0, upload.created_unix_ms));
                }
            }
            None => {}
        }
        Ok(items)
    }

    /// Returns a page of rows with their keys, and moves on to the next page or the next table.
    fn take_page<T>(
        &mut self,
        mut rows: impl Iterator<Item = Result<(Vec<u8>, T), KvError>>,
    ) -> Result<Vec<(String, T)>, KvError> {
        let page = rows.by_ref().take(PAGE_ROWS).map(|row| row.and_then(|(row, record)| Ok((key_in(&row)?, record))));
        let page = page.collect();
        match rows.next().transpose()? {
            Some((row, _)) => self.start = row,
            None => drop(self.tables.pop()),
        }
        page
    }
}

impl Item {
    fn new(action: Action, key: String, id: u64, position: u64, since_unix_ms: u64) -> Self {
        let expiry = Expiry { action: action.into(), key, id, position, since_unix_ms };
        Self { expiry, size: None, stored_unix_ms: 0, is_locked: false, newer_versions: 0, tags: BTreeMap::new() }
    }
}
