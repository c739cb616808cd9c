//! Works out a folder's modification time.
//!
//! The cluster keeps none, but media servers skip a folder whose time has not moved. So the time is that at which the
//! folder's newest file was stored, unless somebody has set it since. A removal or a new subfolder leaves no time behind,
//! and counts from when the mount notices it.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use capstan_client::{ObjectInfo, internal::Page};

/// A folder too long for one page could change unseen, so its time moves on in steps of this length.
const LONG_FOLDER_STEP_SECONDS: u64 = 600;

/// The empty object whose key is a folder's path. It keeps the folder when that is empty, and holds its time and mode.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Marker {
    pub(crate) mode: Option<u32>,
    pub(crate) modified: SystemTime,
    pub(crate) stored: SystemTime,
}

impl Marker {
    pub(crate) fn new(info: &ObjectInfo) -> Self {
        Self { mode: info.file_mode, modified: info.file_modified.unwrap_or(info.modified), stored: info.modified }
    }
}

/// What the first page of a folder's listing says about the folder itself.
#[derive(Clone, Copy, Default)]
pub(crate) struct FolderSummary {
    pub(crate) marker: Option<Marker>,
    newest: Option<SystemTime>,
    names_hash: u64,
    is_long: bool,
}

impl FolderSummary {
    /// Returns `None` if there is no such folder.
    pub(crate) fn new(path: &str, page: &Page<ObjectInfo>) -> Option<Self> {
        let marker = page.items.first().filter(|first| first.key == path).map(Marker::new);
        let (files, mut hasher) = (&page.items[usize::from(marker.is_some())..], DefaultHasher::new());
        files.iter().map(|file| &file.key).chain(&page.prefixes).for_each(|key| key.hash(&mut hasher));
        let newest = files.iter().map(|file| file.modified).max();
        let summary = Self { marker, newest, names_hash: hasher.finish(), is_long: page.next.is_some() };
        (!page.items.is_empty() || !page.prefixes.is_empty()).then_some(summary)
    }
}

/// What the mount remembers of a folder from one look to the next.
#[derive(Default)]
pub(crate) struct FolderTime {
    pub(crate) marker: Option<Marker>,
    /// It is `None` after a change through this mount, which has been counted already.
    names_hash: Option<u64>,
    changed: Option<SystemTime>,
}

impl FolderTime {
    pub(crate) fn with_marker(marker: Marker) -> Self {
        Self { marker: Some(marker), ..Self::default() }
    }

    /// Notes that a name in the folder has been made or removed through this mount.
    pub(crate) fn note_change(&mut self, now: SystemTime) {
        (self.names_hash, self.changed) = (None, Some(now));
    }

    /// Takes in a new look at the folder, and returns its time if there is anything to go by.
    pub(crate) fn observe(&mut self, summary: FolderSummary, now: SystemTime) -> Option<SystemTime> {
        let have_names_changed = self.names_hash.replace(summary.names_hash).is_some_and(|it| it != summary.names_hash);
        if std::mem::replace(&mut self.marker, summary.marker) != summary.marker && summary.marker.is_some() {
            self.changed = None;
        } else if have_names_changed {
            self.changed = Some(now);
        }
        let seconds = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let step = UNIX_EPOCH + Duration::from_secs(seconds - seconds % LONG_FOLDER_STEP_SECONDS);
        let newest = summary.newest.max(summary.is_long.then_some(step));
        match self.marker {
            Some(marker) if self.changed.is_none() && newest <= Some(marker.stored) => Some(marker.modified),
            _ => newest.max(self.changed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(seconds)
    }

    #[test]
    fn a_time_that_was_set_holds_until_the_folder_changes() {
        let marker = Some(Marker { mode: None, modified: at(5), stored: at(100) });
        let summary = FolderSummary { marker, newest: Some(at(90)), names_hash: 1, is_long: false };
        let mut time = FolderTime::default();
        assert_eq!(time.observe(summary, at(200)), Some(at(5)));
        assert_eq!(time.observe(FolderSummary { newest: Some(at(210)), ..summary }, at(220)), Some(at(210)));
        let after_removal = FolderSummary { names_hash: 2, ..summary };
        assert_eq!(time.observe(after_removal, at(300)), Some(at(300)));
        assert_eq!(time.observe(after_removal, at(400)), Some(at(300)));
        assert_eq!(time.observe(FolderSummary { is_long: true, ..after_removal }, at(1300)), Some(at(1200)));
    }
}
