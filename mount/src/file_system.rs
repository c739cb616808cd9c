//! The state that all of a mount's requests share. The modules beside this one add the operations.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use capstan_client::{
    Client, ObjectInfo,
    internal::{Listing, Page, list_page},
};
use capstan_proto::ids::random_id;
use fuser::{Errno, FileAttr, FileHandle, FileType, INodeNo};
use parking_lot::Mutex;
use tokio_util::task::TaskTracker;

use crate::{
    MountConfig,
    errno::{Result, errno},
    inodes::{Attributes, Epoch, FileSummary, Inodes, Name},
    read::{Reading, Readings},
    write::{Content, Staging},
};

/// Programs such as `cp` take this for the best size of a read or a write.
const IO_BYTES: u32 = 1 << 20;

pub(crate) struct FileSystem {
    pub(crate) client: Client,
    pub(crate) config: MountConfig,
    pub(crate) started: SystemTime,
    pub(crate) inodes: Mutex<Inodes>,
    pub(crate) files: Handles<OpenFile>,
    pub(crate) folders: Handles<tokio::sync::Mutex<Option<FolderListing>>>,
    pub(crate) readings: Readings,
    pub(crate) staging: Arc<Staging>,
    /// The rename of a folder locks this for writing, and any other use of a path for reading, so that nothing is
    /// changed or sought at a path that has just moved. A file's writer is always locked first.
    pub(crate) paths: tokio::sync::RwLock<()>,
    /// The files that were lately renamed away, oldest first.
    pub(crate) vacated: Mutex<VecDeque<Vacated>>,
    /// The closes that are under way, which a stopping mount waits for.
    pub(crate) closes: TaskTracker,
}

/// One `open` of a file.
pub(crate) struct OpenFile {
    pub(crate) ino: INodeNo,
    pub(crate) content: Arc<Content>,
    pub(crate) is_writable: bool,
    pub(crate) opener_pid: u32,
    /// The thread that last wrote through this handle.
    pub(crate) writer_pid: Mutex<Option<u32>>,
    /// It is `None` until the first read.
    pub(crate) reading: tokio::sync::Mutex<Option<Reading>>,
}

/// A folder's entries as they were when a program began to read it.
pub(crate) struct FolderListing {
    pub(crate) entries: Vec<(Box<str>, Listed)>,
    pub(crate) asked: Epoch,
    pub(crate) answered: Instant,
}

#[derive(Clone, Copy)]
pub(crate) enum Listed {
    Folder,
    File(FileSummary),
    /// A file that is open for writing, and that the cluster does not have yet.
    NewFile,
}

/// The file that had a path until a moment ago. Editors save by renaming the old file away and making a
/// new one, which should be as well protected.
pub(crate) struct Vacated {
    pub(crate) path: String,
    pub(crate) object: ObjectInfo,
    pub(crate) at: Instant,
}

impl Vacated {
    pub(crate) const LIFE: Duration = Duration::from_secs(10);
    pub(crate) const MOST: usize = 64;
}

/// What is open, by the handles that the kernel has for it.
pub(crate) struct Handles<T>(Mutex<HashMap<u64, Arc<T>>>);

impl<T> Handles<T> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    pub(crate) fn add(&self, item: T) -> FileHandle {
        let id = random_id();
        self.0.lock().insert(id, Arc::new(item));
        FileHandle(id)
    }

    pub(crate) fn get(&self, handle: FileHandle) -> Result<Arc<T>> {
        self.0.lock().get(&handle.0).cloned().ok_or(Errno::EBADF)
    }

    pub(crate) fn remove(&self, handle: FileHandle) -> Result<Arc<T>> {
        self.0.lock().remove(&handle.0).ok_or(Errno::EBADF)
    }

    pub(crate) fn all(&self) -> Vec<Arc<T>> {
        self.0.lock().values().cloned().collect()
    }
}

impl FileSystem {
    pub(crate) fn new(client: Client, config: MountConfig, staging: Staging) -> Self {
        let started = SystemTime::now();
        Self {
            client,
            started,
            inodes: Mutex::new(Inodes::new(config.root(), started)),
            files: Handles::new(),
            folders: Handles::new(),
            readings: Readings::new(config.hold),
            staging: Arc::new(staging),
            paths: Default::default(),
            vacated: Default::default(),
            closes: TaskTracker::new(),
            config,
        }
    }

    pub(crate) fn path(&self, ino: INodeNo) -> Result<String> {
        self.inodes.lock().path(ino)
    }

    /// Describes an inode as it was last seen. This needs no leader, so an open file plays on without one.
    pub(crate) fn attr(&self, ino: INodeNo) -> Result<FileAttr> {
        let mut inodes = self.inodes.lock();
        let inode = inodes.get(ino)?;
        let Attributes { size, mode, modified, changed } = inode.attributes;
        let (kind, all_bits) =
            if inode.folder.is_some() { (FileType::Directory, 0o777) } else { (FileType::RegularFile, 0o666) };
        Ok(FileAttr {
            ino,
            size,
            blocks: size.div_ceil(512),
            atime: inode.accessed.unwrap_or(modified),
            mtime: modified,
            ctime: changed,
            crtime: modified,
            kind,
            perm: mode.unwrap_or(all_bits & !self.config.umask) as u16,
            // For a folder, 1 tells programs such as `find` that its subfolders are not counted.
            nlink: u32::from(!matches!(inode.name, Name::Unlinked)),
            uid: self.config.uid,
            gid: self.config.gid,
            rdev: 0,
            blksize: IO_BYTES,
            flags: 0,
        })
    }

    /// The first entries of a folder, among which its marker counts.
    pub(crate) async fn first_entries(&self, path: &str, limit: u32) -> Result<Page<ObjectInfo>> {
        let listing = Listing { prefix: path.to_owned(), delimiter: "/".to_owned(), limit, ..Listing::default() };
        list_page(&self.client, &self.config.bucket, &listing).await.map_err(errno)
    }
}
