//! Answers the kernel's requests. Those that are not here get fuser's defaults: `EPERM` for links, and `ENOSYS`, which
//! makes the kernel fall back on something else, for the rest.

use std::{
    ffi::OsStr,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use capstan_client::IfExists;
use capstan_proto::limits::SMALL_OBJECT_BYTES;
use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Forget, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    Mode, OpenAccMode, OpenFlags, Owner, RenameFlags, SecurityContext, SetAttr, WriteFlags,
    asynchronous::{
        AsyncFilesystem, AttrResponse, DirEntPlusList, DirEntPlusListBuilder, EntryResponse, OpenResponse,
        ReadResponse, RequestContext, StatfsResponse, WriteData,
    },
};
use rustix::fs::OFlags;

use crate::{errno::Result, file_system::FileSystem, listing::FolderEntry, names::MAX_NAME_BYTES};

/// How long the kernel may trust a name or its attributes, and so how soon a change made elsewhere shows.
const CACHE_LIFE: Duration = Duration::from_secs(1);
/// The kernel reads ahead for only this many requests at once. With its default, a few readers who wait for a busy disk
/// would hold up all the others.
const MAX_BACKGROUND_REQUESTS: u16 = 2048;
const MAX_REQUEST_BYTES: u32 = 1 << 20;
const SPACE_UNIT_BYTES: u32 = 4096;

pub(crate) struct Fuse {
    files: Arc<FileSystem>,
    /// Whether a file that bypasses the page cache can still be mapped, which came with Linux 6.6.
    can_map_direct_files: AtomicBool,
}

impl Fuse {
    pub(crate) fn new(files: Arc<FileSystem>) -> Self {
        Self { files, can_map_direct_files: AtomicBool::new(false) }
    }

    fn entry(&self, ino: INodeNo) -> Result<EntryResponse> {
        self.files.attr(ino).map(entry)
    }
}

fn entry(attr: FileAttr) -> EntryResponse {
    EntryResponse::new(CACHE_LIFE, CACHE_LIFE, attr, Generation(0))
}

impl AsyncFilesystem for Fuse {
    async fn init(&self, config: &mut KernelConfig) -> io::Result<()> {
        // With the first of these, a truncation at `open` is staged like any other change.
        let needed = InitFlags::FUSE_ATOMIC_O_TRUNC | InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_PARALLEL_DIROPS;
        config.add_capabilities(needed).map_err(|lacking| io::Error::other(format!("the kernel lacks {lacking:?}")))?;
        self.can_map_direct_files.store(config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_ok(), Relaxed);
        config.set_max_background(MAX_BACKGROUND_REQUESTS).expect("it is not 0");
        config.set_max_write(MAX_REQUEST_BYTES).expect("it is within fuser's limits");
        Ok(())
    }

    async fn lookup(&self, _: &RequestContext, parent: INodeNo, name: &OsStr) -> Result<EntryResponse> {
        self.entry(self.files.look_up(parent, name).await?)
    }

    async fn forget(&self, forgets: &[Forget]) {
        let mut inodes = self.files.inodes.lock();
        forgets.iter().for_each(|forget| inodes.forget(forget.ino(), forget.nlookup()));
    }

    async fn getattr(&self, _: &RequestContext, ino: INodeNo, _: Option<FileHandle>) -> Result<AttrResponse> {
        if ino == INodeNo::ROOT {
            self.files.refresh_root().await;
        }
        Ok(AttrResponse::new(CACHE_LIFE, self.files.attr(ino)?))
    }

    async fn setattr(
        &self,
        _: &RequestContext,
        ino: INodeNo,
        changes: SetAttr,
        handle: Option<FileHandle>,
        _: bool,
    ) -> Result<AttrResponse> {
        self.files.set_attributes(ino, changes, handle).await?;
        Ok(AttrResponse::new(CACHE_LIFE, self.files.attr(ino)?))
    }

    async fn mknod(
        &self,
        _: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        kind: FileType,
        mode: Mode,
        _: Mode,
        _: u32,
        _: Owner,
        _: &[SecurityContext<'_>],
    ) -> Result<EntryResponse> {
        if kind != FileType::RegularFile {
            return Err(Errno::EPERM);
        }
        let (ino, handle) = self.files.create(parent, name, mode.bits().into(), 0).await?;
        let outcome = self.files.sync(handle).await;
        self.files.release(handle).await?;
        outcome.inspect_err(|_| self.files.inodes.lock().forget(ino, 1))?;
        self.entry(ino)
    }

    async fn mkdir(
        &self,
        _: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        _: Mode,
        _: Owner,
        _: &[SecurityContext<'_>],
    ) -> Result<EntryResponse> {
        self.entry(self.files.make_folder((parent, name), mode.bits().into()).await?)
    }

    async fn create(
        &self,
        context: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        mode: Mode,
        _: Mode,
        _: OpenFlags,
        _: bool,
        _: Owner,
        _: &[SecurityContext<'_>],
    ) -> Result<(EntryResponse, OpenResponse)> {
        let (ino, handle) = self.files.create(parent, name, mode.bits().into(), context.pid()).await?;
        Ok((self.entry(ino)?, OpenResponse::new(handle, FopenFlags::empty())))
    }

    async fn unlink(&self, _: &RequestContext, parent: INodeNo, name: &OsStr) -> Result<()> {
        self.files.unlink((parent, name)).await
    }

    async fn rmdir(&self, _: &RequestContext, parent: INodeNo, name: &OsStr) -> Result<()> {
        self.files.remove_folder((parent, name)).await
    }

    async fn rename(
        &self,
        _: &RequestContext,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
    ) -> Result<()> {
        let if_exists = match flags {
            RenameFlags::RENAME_NOREPLACE => IfExists::Refuse,
            _ if flags.is_empty() => IfExists::Replace,
            _ => return Err(Errno::EINVAL),
        };
        self.files.rename((parent, name), (new_parent, new_name), if_exists).await
    }

    async fn open(&self, context: &RequestContext, ino: INodeNo, flags: OpenFlags, _: bool) -> Result<OpenResponse> {
        let truncates = OFlags::from_bits_retain(flags.0.cast_unsigned()).contains(OFlags::TRUNC);
        let is_writable = truncates || flags.acc_mode() != OpenAccMode::O_RDONLY;
        let handle = self.files.open(ino, is_writable, context.pid()).await?;
        if truncates && let Err(error) = self.files.truncate(handle, 0).await {
            return self.files.release(handle).await.and(Err(error));
        }
        // A film gains nothing from the page cache, which costs a copy and hides the pace of a title's second viewer.
        let is_direct =
            !is_writable && self.files.attr(ino)?.size > SMALL_OBJECT_BYTES && self.can_map_direct_files.load(Relaxed);
        Ok(OpenResponse::new(handle, if is_direct { FopenFlags::FOPEN_DIRECT_IO } else { FopenFlags::empty() }))
    }

    async fn read(
        &self,
        _: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
    ) -> Result<ReadResponse> {
        self.files.read(handle, offset..offset.saturating_add(size.into())).await.map(ReadResponse::new)
    }

    async fn write(
        &self,
        context: &RequestContext,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: WriteData,
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
    ) -> Result<u32> {
        let length = data.len() as u32;
        self.files.write(handle, offset, Bytes::from_owner(data), context.pid()).await.map(|()| length)
    }

    async fn flush(&self, context: &RequestContext, _: INodeNo, handle: FileHandle, _: LockOwner) -> Result<()> {
        self.files.flush(handle, context.pid()).await
    }

    async fn fsync(&self, _: &RequestContext, _: INodeNo, handle: FileHandle, _: bool) -> Result<()> {
        self.files.sync(handle).await
    }

    async fn release(&self, _: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool) -> Result<()> {
        self.files.release(handle).await
    }

    async fn opendir(&self, _: &RequestContext, _: INodeNo, _: OpenFlags) -> Result<OpenResponse> {
        Ok(OpenResponse::new(self.files.folders.add(Default::default()), FopenFlags::empty()))
    }

    async fn readdirplus(
        &self,
        _: &RequestContext,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut list: DirEntPlusListBuilder,
    ) -> Result<DirEntPlusList> {
        let add = |next, name: &str, found| match found {
            FolderEntry::Described(attr) => list.add(next, name, &entry(attr)).is_ok(),
            FolderEntry::Named(ino, kind) => list.add_without_attr(next, name, ino, kind).is_ok(),
        };
        self.files.read_folder(ino, handle, offset, add).await?;
        Ok(list.build())
    }

    async fn releasedir(&self, _: INodeNo, handle: FileHandle, _: OpenFlags) -> Result<()> {
        self.files.folders.remove(handle).map(drop)
    }

    async fn statfs(&self, _: &RequestContext, _: INodeNo) -> Result<StatfsResponse> {
        let (space, mut answer) = (self.files.space().await?, StatfsResponse::default());
        (answer.bsize, answer.frsize, answer.namelen) = (SPACE_UNIT_BYTES, SPACE_UNIT_BYTES, MAX_NAME_BYTES as u32);
        answer.blocks = space.capacity_bytes / u64::from(SPACE_UNIT_BYTES);
        answer.bfree = space.free_bytes / u64::from(SPACE_UNIT_BYTES);
        answer.bavail = answer.bfree;
        Ok(answer)
    }
}
