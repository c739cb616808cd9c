//! Lists folders. Each file goes to the kernel with its attributes, so that `ls -l` needs no further call for it.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use capstan_client::Entry;
use fuser::{Errno, FileAttr, FileHandle, FileType, INodeNo};
use futures::TryStreamExt;

use crate::{
    errno::{Result, errno},
    file_system::{FileSystem, FolderListing, Listed},
    inodes::FileSummary,
    names::name_in,
};

/// A listing is held in memory while its folder is open.
const MAX_FOLDER_ENTRIES: usize = 1_000_000;
/// The attributes in an older listing are not passed on, and the kernel looks each name up instead.
const ATTRIBUTES_LIFE: Duration = Duration::from_secs(3);

/// One entry, as the kernel is told of it.
pub(crate) enum FolderEntry {
    /// This counts as a look-up.
    Described(FileAttr),
    Named(INodeNo, FileType),
}

impl FileSystem {
    /// Gives `add` the entries of an open folder from `offset` on, each with the offset of the next, until it returns false.
    pub(crate) async fn read_folder(
        &self,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut add: impl FnMut(u64, &str, FolderEntry) -> bool,
    ) -> Result<()> {
        let _paths = self.paths.read().await;
        let (path, open) = (self.path(ino)?, self.folders.get(handle)?);
        let mut kept = open.lock().await;
        let listing = match &mut *kept {
            Some(listing) if offset > 0 => listing,
            kept => kept.insert(self.list(&path).await?),
        };
        let is_fresh =
            listing.answered.elapsed() < ATTRIBUTES_LIFE && self.inodes.lock().get(ino)?.edited <= listing.asked;
        for (index, (name, listed)) in listing.entries.iter().enumerate().skip(offset as usize) {
            let named =
                |path: String, version, kind| FolderEntry::Named(self.inodes.lock().number_for(&path, version), kind);
            let (entry, counted) = match *listed {
                Listed::File(file) if is_fresh => {
                    let ino = self.inodes.lock().observe_file(format!("{path}{name}"), file, listing.asked);
                    (FolderEntry::Described(self.attr(ino)?), Some(ino))
                }
                Listed::File(file) => (named(format!("{path}{name}"), Some(file.version), FileType::RegularFile), None),
                Listed::NewFile => (named(format!("{path}{name}"), None, FileType::RegularFile), None),
                Listed::Folder => (named(folder_path(&path, name), None, FileType::Directory), None),
            };
            if !add(index as u64 + 1, name, entry) {
                counted.inspect(|&ino| self.inodes.lock().forget(ino, 1));
                break;
            }
        }
        Ok(())
    }

    async fn list(&self, path: &str) -> Result<FolderListing> {
        // The new files are taken first, because one that is closed during the listing might be in neither otherwise.
        let (asked, mut entries) = {
            let inodes = self.inodes.lock();
            let new_files = inodes.being_written_under(path).filter_map(|file| name_in(path, file));
            (inodes.epoch(), new_files.map(|name| (name.into(), Listed::NewFile)).collect::<BTreeMap<Box<str>, _>>())
        };
        let mut stored = self.client.list_folder(&self.config.bucket, path);
        while let Some(entry) = stored.try_next().await.map_err(errno)? {
            let listed =
                if let Entry::Object(info) = &entry { Listed::File(FileSummary::new(info)) } else { Listed::Folder };
            // A folder comes after an object of the same name, and so takes its place.
            entries.extend(name_in(path, entry.key()).map(|name| (name.into(), listed)));
            if entries.len() > MAX_FOLDER_ENTRIES {
                tracing::warn!(folder = ?path, "cannot list a folder of more than {MAX_FOLDER_ENTRIES} entries");
                return Err(Errno::EOVERFLOW);
            }
        }
        let entries = [".", ".."].map(|name| (name.into(), Listed::Folder)).into_iter().chain(entries).collect();
        Ok(FolderListing { entries, asked, answered: Instant::now() })
    }
}

fn folder_path(parent: &str, name: &str) -> String {
    match name {
        "." => parent.to_owned(),
        ".." => parent[..parent.trim_end_matches('/').rfind('/').map_or(0, |slash| slash + 1)].to_owned(),
        _ => format!("{parent}{name}/"),
    }
}
