//! Notices when the store's files are removed, replaced or cut short while the disk is in use.
//!
//! The store would go on using a file that has lost its name, and all that the file holds would vanish at the next
//! start. So changes stop, the file is copied back from the handle that is still open, and the disk is opened again.
//! Opening runs the checks of a start, which deal with a file that was cut short.

use std::{
    collections::BTreeMap,
    fs,
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::Path,
    sync::Arc,
    time::Duration,
};

use capstan_files::durable::sync_dir;
use parking_lot::Mutex;
use rustix::fs::OFlags;
use tempfile::NamedTempFile;
use tokio::time::sleep;

use super::DiskIo;
use crate::{
    copy_on_write::prefer_in_place,
    label::{HexId, Label},
    store::{OpenFile, Store},
    threads::{blocking, detached},
};

const WATCH_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct FileWatch {
    /// Each file's length and claimed bytes at the last look, by name.
    seen: BTreeMap<String, (u64, Option<u64>)>,
    label_id: Option<HexId>,
}

#[derive(Clone, Copy, PartialEq)]
enum FileDamage {
    /// The file's name is gone, or now belongs to another file.
    Displaced,
    CutShort,
}

fn label_in(dir: &Path) -> Option<HexId> {
    Some(Label::load(dir).ok()??.label_id)
}

impl FileWatch {
    /// Notes the files' lengths, which blocks. A file that is short already is left to the checks of the start.
    pub(super) fn new(dir: &Path, store: &Store) -> Self {
        let seen = |open: OpenFile| (open.name, (open.file.length().unwrap_or(0), open.claimed_bytes));
        Self { seen: store.files().into_iter().map(seen).collect(), label_id: label_in(dir) }
    }

    /// Returns the damaged files, which blocks. Errors of the device are ignored, because the queue judges those.
    fn look(&mut self, dir: &Path, store: &Store) -> Vec<(OpenFile, FileDamage)> {
        let damage_to = |open: OpenFile| {
            let own = open.file.handle()?.metadata().ok()?;
            let has_lost_its_name = match fs::metadata(dir.join(&open.name)) {
                Ok(named) => (named.dev(), named.ino()) != (own.dev(), own.ino()),
                Err(error) => error.kind() == ErrorKind::NotFound,
            };
            // A folder that is moved or unmounted as a whole takes its files along, and the store can go on with them.
            if has_lost_its_name && (own.nlink() == 0 || label_in(dir) == self.label_id) {
                return Some((open, FileDamage::Displaced));
            }
            let seen = self.seen.insert(open.name.clone(), (own.len(), open.claimed_bytes));
            let least_bytes = match seen {
                Some((length, claim)) if claim == open.claimed_bytes => length.min(claim.unwrap_or(u64::MAX)),
                _ => open.claimed_bytes.unwrap_or(0),
            };
            (own.len() < least_bytes).then_some((open, FileDamage::CutShort))
        };
        store.files().into_iter().filter_map(damage_to).collect()
    }

    /// Gives the displaced files their names back, which blocks. If two files want one name, the loser is kept beside
    /// it.
    fn restore(&mut self, dir: &Path, store: &Store) -> io::Result<()> {
        if label_in(dir) != self.label_id {
            return Err(io::Error::other("the folder has lost its label too"));
        }
        for (open, _) in self.look(dir, store).into_iter().filter(|&(_, damage_to)| damage_to == FileDamage::Displaced)
        {
            let (mut copy, path) = (NamedTempFile::new_in(dir)?, dir.join(&open.name));
            prefer_in_place(copy.as_file());
            let mut source = open.file.handle().expect("only a real file is displaced");
            // Direct I/O is turned off, since this copy's reads are not aligned. The store's reads do not use the
            // cursor.
            rustix::fs::fcntl_setfl(source, OFlags::empty())?;
            io::copy(&mut source, copy.as_file_mut())?;
            copy.as_file().sync_all()?;
            let aside = path.with_added_extension("replaced");
            // Data files only grow, so a longer one is no older copy: the operator has brought back one that was lost.
            let own_bytes = open.file.length()?;
            if open.claimed_bytes.is_some() && fs::metadata(&path).is_ok_and(|other| other.len() > own_bytes) {
                copy.persist(aside)?;
            } else {
                fs::rename(&path, aside).ok();
                copy.persist(path)?;
            }
        }
        sync_dir(dir)
    }
}

/// Waits until the disk's files have been damaged, then stops changes and restores what it can. Returns why the disk
/// must be opened again, or `None` if a file could not be restored and so must stay open.
pub(super) async fn watch_files(watch: &Arc<Mutex<FileWatch>>, io: &DiskIo) -> Option<String> {
    let damaged = loop {
        sleep(WATCH_INTERVAL).await;
        let (watch, disk) = (watch.clone(), io.clone());
        let damaged = blocking(move || watch.lock().look(&disk.path, &disk.store)).await;
        if !damaged.is_empty() {
            break damaged.into_iter().map(|(open, _)| open.name).collect::<Vec<_>>().join(", ");
        }
    };
    let finding = format!("{damaged} had been removed, replaced or cut short while in use");
    tracing::error!(disk = ?io.path, "{finding}; the disk takes no changes until it has been opened anew");
    let (watch, disk, cause) = (watch.clone(), io.clone(), finding.clone());
    let restore = move || {
        disk.store.stop_changes(cause);
        watch.lock().restore(&disk.path, &disk.store)
    };
    let restored = detached(restore).await.inspect_err(|error| {
        let advice = "the disk can be read until the node stops, so fetch what is only there";
        tracing::error!(disk = ?io.path, "cannot put {damaged} back: {error}; {advice}");
    });
    restored.ok().map(|()| finding)
}
