//! A local folder as the destination of a sync.
//!
//! An object is written to a hidden file that is named after its version, and takes its real name only once it is whole,
//! checked and synced. An interruption leaves that file, and the next run adds the rest to it.

use std::{
    fs::{File, Permissions},
    io::{self, ErrorKind, Seek},
    os::unix::fs::{FileExt, PermissionsExt},
    path::Path,
    sync::Arc,
};

use anyhow::{Result, anyhow};
use capstan_client::{Client, Error, Object, ObjectInfo};
use capstan_proto::checksum::{crc32c_append, crc32c_joined, crc32c_of};
use futures::StreamExt;
use md5::{Digest, Md5};
use tokio::task::spawn_blocking;

use super::{
    destination::{Destination, Skip},
    litter::partial_name,
    plan::Transfer,
    target::{self, Entry, Target},
    tree::{self, Kind},
};
use crate::{objects::sink::CHUNKS_FOR_A_WRITE, values::Place};

pub(super) struct Download<'a> {
    pub(super) client: &'a Client,
    pub(super) place: &'a Place,
    pub(super) folder: &'a Path,
    /// This is `None` in a dry run, if the folder has yet to be made.
    pub(super) target: Option<Arc<Target>>,
    /// The paths of the downloads that earlier runs left.
    pub(super) partial_files: Vec<String>,
}

/// A download's hidden file, and what is in it.
struct Partial {
    file: Arc<File>,
    length: u64,
    crc32c: u32,
}

impl Download<'_> {
    /// Does file I/O for one path on another thread.
    async fn io<T: Send + 'static>(
        &self,
        path: &str,
        work: impl FnOnce(&Target, &str) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (target, owned) = (self.target.clone().expect("only a folder that exists has files"), path.to_owned());
        spawn_blocking(move || work(&target, &owned)).await?.map_err(|error| {
            let message = format!("cannot change {:?}: {error}", self.folder.join(path));
            match error.kind() {
                // Every other file would fail too.
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::ReadOnlyFilesystem => anyhow!(message),
                _ => Skip(message).into(),
            }
        })
    }

    async fn open(&self, path: &str) -> Result<Object> {
        let wanted = self.place.with_key(format!("{}{path}", self.place.key));
        match self.client.open(&wanted.bucket, &wanted.key).await {
            Ok(object) if object.info().key == wanted.key => Ok(object),
            Ok(_) | Err(Error::NoSuchObject(_)) => {
                Err(Skip(format!("{} was deleted or renamed during the sync", wanted.quoted())).into())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Adds the rest of the object to the hidden file.
    async fn fetch(&self, object: &Object, path: &str, partial: &mut Partial, progress: &impl Fn(u64)) -> Result<()> {
        progress(partial.length);
        let mut batches = object.read_bulk(partial.length..).await?.ready_chunks(CHUNKS_FOR_A_WRITE);
        while let Some(batch) = batches.next().await {
            let chunks = batch.into_iter().collect::<Result<Vec<_>, _>>()?;
            let (file, start) = (partial.file.clone(), partial.length);
            let write = move |_: &Target, _: &str| {
                let write_at = |at, chunk: &[u8]| file.write_all_at(chunk, at).map(|()| at + chunk.len() as u64);
                Ok((chunks.iter().try_fold(start, |at, chunk| write_at(at, chunk))?, crc32c_joined(&chunks)))
            };
            let (end, added) = self.io(path, write).await?;
            (partial.length, partial.crc32c) = (end, crc32c_append(partial.crc32c, added, end - start));
            progress(end);
        }
        Ok(())
    }
}

impl Destination for Download<'_> {
    const CAN_SHARE_NAMES: bool = false;

    fn check(&self, path: &str) -> Result<(), String> {
        target::check_path(path)
    }

    async fn is_same(&self, transfer: &Transfer, is_dry_run: bool) -> Result<bool> {
        let object = self.open(&transfer.from).await?;
        let wanted = tree::File::object(object.info());
        // Files of some formats end in their own CRC and so all have the same, which makes that no proof.
        let Some(md5) = object.info().md5() else { return Ok(false) };
        let compare = move |target: &Target, path: &str| {
            let (file, mut found) = (target.entry(path, false)?.open_file()?, Md5::new());
            let found_crc32c = crc32c_of(&file, |piece| found.update(piece))?;
            let is_same = matches!(wanted.kind, Kind::Object { crc32c, .. } if crc32c == found_crc32c)
                && <[u8; 16]>::from(found.finalize()) == md5;
            if is_same && !is_dry_run {
                file.set_modified(wanted.modified)?;
            }
            Ok(is_same)
        };
        // A file that cannot be read, or belongs to somebody else, may still be replaced.
        Ok(self.io(&transfer.to, compare).await.unwrap_or(false))
    }

    async fn copy(&self, transfer: &Transfer, progress: impl Fn(u64) + Send + Sync + 'static) -> Result<()> {
        let (object, path, may_replace) = (self.open(&transfer.from).await?, &transfer.to, transfer.old.is_some());
        let info = object.info().clone();
        let (entry, mut partial) = self.io(path, move |target, path| begin(target, path, &info, may_replace)).await?;
        self.fetch(&object, path, &mut partial, &progress).await?;
        if partial.crc32c != object.info().crc32c {
            // What an earlier run left was not the start of the object, as can happen after a power cut.
            let file = partial.file.clone();
            self.io(path, move |_, _| file.set_len(0)).await?;
            (partial.length, partial.crc32c) = (0, 0);
            self.fetch(&object, path, &mut partial, &progress).await?;
        }
        let info = object.info().clone();
        self.io(path, move |_, _| finish(&entry, &partial, &info, may_replace)).await
    }

    async fn make_folder(&self, path: &str) -> Result<()> {
        self.io(path, |target, path| target.entry(path, true)?.open_folder(true).map(drop)).await
    }

    async fn delete(&self, path: &str) -> Result<()> {
        let remove = |target: &Target, path: &str| match target
            .entry(path, false)
            .and_then(|entry| entry.remove(path.ends_with('/')))
        {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        };
        self.io(path, remove).await
    }

    /// Removes the hidden files that no download has taken up, because their objects have been replaced or deleted.
    async fn tidy(&self) {
        let remove = |target: &Target, path: &str| {
            let entry = target.entry(path, false)?;
            target::lock(&entry.open_file()?).and_then(|()| entry.remove(false))
        };
        for path in &self.partial_files {
            // Most of them are gone, having been finished.
            let _ = self.io(path, remove).await;
        }
    }
}

/// Opens the hidden file, and reads what an earlier run has left in it.
fn begin(target: &Target, path: &str, object: &ObjectInfo, may_replace: bool) -> io::Result<(Entry, Partial)> {
    let entry = target.entry(path, true)?;
    // The owner can always write, or a download could not be resumed. The umask applies, and no bit such as set-user-ID.
    let mode = old_mode(&entry, may_replace)?.or(object.file_mode).unwrap_or(0o666) & 0o777 | 0o600;
    let mut file = entry.open_partial(&partial_name(entry.name(), object.version), mode)?;
    if file.metadata()?.len() > object.size {
        file.set_len(0)?;
    }
    let crc32c = crc32c_of(&file, |_| {})?;
    Ok((entry, Partial { length: file.stream_position()?, crc32c, file: Arc::new(file) }))
}

fn finish(entry: &Entry, partial: &Partial, object: &ObjectInfo, may_replace: bool) -> io::Result<()> {
    if (partial.length, partial.crc32c) != (object.size, object.crc32c) {
        return Err(io::Error::other("what arrived does not have the object's checksum"));
    }
    if let Some(mode) = old_mode(entry, may_replace)? {
        // Some file systems have no permissions to keep.
        let _ = partial.file.set_permissions(Permissions::from_mode(mode));
    }
    partial.file.set_modified(tree::File::object(object).modified)?;
    // Without this sync, a power cut could leave the real name on a file that lacks its end.
    partial.file.sync_all()?;
    entry.replace_with(&partial_name(entry.name(), object.version))
}

/// The permissions of the file that is being replaced. One that the walk did not see under this name must stay: it is
/// new, or it is another file on a file system that ignores case.
fn old_mode(entry: &Entry, may_replace: bool) -> io::Result<Option<u32>> {
    match entry.mode()? {
        Some(_) if !may_replace => Err(io::Error::other("another file has taken that name, perhaps in another case")),
        mode => Ok(mode),
    }
}
