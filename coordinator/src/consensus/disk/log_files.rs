//! The file system that `raft-engine` is given in place of its default.
//!
//! With the default, the engine truncates a log at the first record that it cannot read, whatever follows, and panics
//! when a sync fails. This file system lets a log be opened without being changed, and turns a failed sync into an
//! error.

use std::{
    collections::BTreeMap,
    fs::{self, File, OpenOptions},
    io::{self, Read, Seek, SeekFrom, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use capstan_files::durable;
use parking_lot::Mutex;
use raft_engine::env::{FileSystem, Handle, Permission, WriteExt};
use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

/// The extension of the files that take new records. The engine's other files hold records that it has copied.
const APPEND_EXTENSION: &str = "raftlog";

/// The files of one log. Clones share their state.
#[derive(Clone)]
pub(super) struct LogFiles(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// In a dry run nothing is written, and truncations are only noted.
    is_dry_run: bool,
    truncations: Mutex<BTreeMap<PathBuf, usize>>,
    /// The first sync that failed. The kernel reports a failure only once and may then drop the data, so nothing more
    /// is written after it.
    failure: OnceLock<String>,
    newest_number: Mutex<u64>,
}

/// Returns the path of the file with this number among the files that take new records.
pub(super) fn append_path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:016}.{APPEND_EXTENSION}"))
}

impl LogFiles {
    pub(super) fn new(is_dry_run: bool) -> Self {
        Self(Arc::new(Shared { is_dry_run, ..Shared::default() }))
    }

    /// The files that the engine wanted to truncate in a dry run, and to what lengths.
    pub(super) fn truncations(&self) -> BTreeMap<PathBuf, usize> {
        self.0.truncations.lock().clone()
    }

    /// The number of the file that takes new records.
    pub(super) fn newest_number(&self) -> u64 {
        *self.0.newest_number.lock()
    }

    /// Fails if any sync has failed.
    pub(super) fn check(&self) -> io::Result<()> {
        self.0.failure.get().map_or(Ok(()), |failure| Err(io::Error::other(failure.clone())))
    }

    /// Makes a change, unless this is a dry run or a sync has failed.
    fn change(&self, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        if self.0.is_dry_run { Ok(()) } else { self.check().and_then(|()| change()) }
    }

    fn handle(&self, path: &Path, file: Option<File>) -> LogFile {
        let stem = path.file_stem().filter(|_| path.extension().is_some_and(|it| it == APPEND_EXTENSION));
        if let Some(number) = stem.and_then(|stem| stem.to_str()?.parse().ok()) {
            let mut newest = self.0.newest_number.lock();
            *newest = u64::max(*newest, number);
        }
        LogFile { files: self.clone(), path: path.to_owned(), file }
    }
}

impl FileSystem for LogFiles {
    type Handle = LogFile;
    type Reader = Cursor;
    type Writer = Cursor;

    fn create<P: AsRef<Path>>(&self, path: P) -> io::Result<LogFile> {
        let (path, mut file) = (path.as_ref(), None);
        self.change(|| {
            file = Some(OpenOptions::new().read(true).write(true).create(true).truncate(false).open(path)?);
            // The engine syncs the folder next, and would panic if that failed.
            path.parent().map_or(Ok(()), durable::sync_dir)
        })?;
        Ok(self.handle(path, file))
    }

    fn open<P: AsRef<Path>>(&self, path: P, permission: Permission) -> io::Result<LogFile> {
        let writes = permission == Permission::ReadWrite && !self.0.is_dry_run;
        let file = self.handle(path.as_ref(), Some(OpenOptions::new().read(true).write(writes).open(&path)?));
        if writes {
            // A process that was killed may have left records that can be read but are not yet durable.
            file.sync()?;
        }
        Ok(file)
    }

    fn delete<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        self.change(|| fs::remove_file(path))
    }

    fn rename<P: AsRef<Path>>(&self, from: P, to: P) -> io::Result<()> {
        self.change(|| fs::rename(from, to))
    }

    fn new_reader(&self, file: Arc<LogFile>) -> io::Result<Cursor> {
        Ok(Cursor { file, offset: 0 })
    }

    fn new_writer(&self, file: Arc<LogFile>) -> io::Result<Cursor> {
        self.new_reader(file)
    }
}

pub(super) struct LogFile {
    files: LogFiles,
    path: PathBuf,
    /// This is `None` for a file that a dry run only pretends to create.
    file: Option<File>,
}

impl LogFile {
    fn change(&self, change: impl FnOnce(&File) -> io::Result<()>) -> io::Result<()> {
        self.files.change(|| self.file.as_ref().map_or(Ok(()), change))
    }

    /// Returns the length that the file would have if the dry run's truncations had happened. The files after a
    /// truncated file seem empty, since their records would follow a gap.
    fn pretended_length(&self) -> Option<usize> {
        let truncations = self.files.0.truncations.lock();
        let (path, length) = truncations.iter().find(|(path, _)| path.extension() == self.path.extension())?;
        (*path <= self.path).then_some(if *path == self.path { *length } else { 0 })
    }
}

impl Handle for LogFile {
    fn truncate(&self, length: usize) -> io::Result<()> {
        if self.files.0.is_dry_run && self.file.is_some() {
            self.files.0.truncations.lock().entry(self.path.clone()).or_insert(length);
        }
        self.change(|file| file.set_len(length as u64))
    }

    fn file_size(&self) -> io::Result<usize> {
        let real = self.file.as_ref().map_or(Ok(0), |file| file.metadata().map(|found| found.len() as usize))?;
        Ok(self.pretended_length().unwrap_or(real))
    }

    /// Always succeeds, because the engine would panic at an error. The caller must call `LogFiles::check` afterwards.
    fn sync(&self) -> io::Result<()> {
        if let Err(cause) = self.change(File::sync_data) {
            self.files.0.failure.get_or_init(|| format!("cannot sync {:?}: {cause}", self.path));
            // The page cache now treats the unwritten pages as written. Drop them, so that the next start reads what
            // the disk has.
            let _ = self.file.as_ref().map(|file| fadvise(file, 0, None, Advice::DontNeed));
        }
        Ok(())
    }
}

pub(super) struct Cursor {
    file: Arc<LogFile>,
    offset: u64,
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.file.pretended_length().map_or(usize::MAX, |end| end.saturating_sub(self.offset as usize));
        let wanted = buffer.len().min(left);
        let read = self.file.file.as_ref().map_or(Ok(0), |file| file.read_at(&mut buffer[..wanted], self.offset))?;
        self.offset += read as u64;
        Ok(read)
    }
}

impl Write for Cursor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.change(|file| file.write_all_at(bytes, self.offset))?;
        self.offset += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Cursor {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.offset = match position {
            SeekFrom::Start(offset) => offset,
            SeekFrom::Current(step) => self.offset.saturating_add_signed(step),
            SeekFrom::End(step) => (self.file.file_size()? as u64).saturating_add_signed(step),
        };
        Ok(self.offset)
    }
}

impl WriteExt for Cursor {
    fn truncate(&mut self, length: usize) -> io::Result<()> {
        self.offset = length as u64;
        // The engine truncates here only to give back space as it closes the file. A failed sync has been reported
        // already.
        if self.file.files.check().is_err() {
            return Ok(());
        }
        self.file.change(|file| file.set_len(length as u64))
    }

    fn allocate(&mut self, offset: usize, length: usize) -> io::Result<()> {
        self.file.change(|file| Ok(fallocate(file, FallocateFlags::empty(), offset as u64, length as u64)?))
    }
}
