//! The data files, which hold the blocks. Each has its own range of addresses, and grows by *claiming* space from the
//! file system as blocks arrive.
//!
//! The last file may be the *scratch file*, which holds one block for a moment while a compaction moves it. It does not
//! count towards the disk's size, and is empty the rest of the time. To the index it is a data file like any other.

use std::{
    io,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use capstan_proto::limits::MAX_BLOCK_BYTES;
use parking_lot::{Mutex, RwLock};

use super::{
    Geometry, OpenFile, StoreError,
    btrfs_space::SpaceCorrection,
    error::is_out_of_space,
    folder::{Access, Folder, StoreFile},
    geometry::PAGE_BYTES,
    stored_bytes,
};
use crate::measure::Run;

/// The low bits of an address are an offset in a data file, and the high bits are that file's number.
const OFFSET_BITS: u32 = 40;
const PREFIX: &str = "data.";
const MAX_FILES: usize = 1 << 16;
/// A file system that has refused a claim is taken to be full for this long, whatever it reports.
const REFUSAL_MEMORY: Duration = Duration::from_secs(10);

pub(super) fn file_number(address: u64) -> usize {
    (address >> OFFSET_BITS) as usize
}

pub(super) fn offset(address: u64) -> u64 {
    address & ((1 << OFFSET_BITS) - 1)
}

pub(super) fn base(number: usize) -> u64 {
    (number as u64) << OFFSET_BITS
}

pub(super) fn name(number: usize) -> String {
    format!("{PREFIX}{number:05}")
}

/// Returns one more than the number of the last data file in the folder.
pub(super) fn count_files(folder: &dyn Folder) -> io::Result<usize> {
    let number = |name: &String| name.strip_prefix(PREFIX)?.parse::<u16>().ok();
    Ok(folder.names()?.iter().filter_map(number).max().map_or(0, |last| usize::from(last) + 1))
}

struct DataFile {
    file: Arc<dyn StoreFile>,
    claimed_bytes: u64,
    /// Where the file's parts lie on the device. There is always at least one run.
    runs: Vec<Run>,
    /// For the scratch file, the bytes that it has borrowed. The scratch file claims no space.
    scratch_bytes: Option<u64>,
}

pub(super) struct DataFiles {
    folder: Box<dyn Folder>,
    geometry: Geometry,
    limit_bytes: u64,
    files: RwLock<Vec<DataFile>>,
    /// When a claim was last refused. A quota does not show in the free space, so only a refusal reveals it.
    refused_at: Mutex<Option<Instant>>,
    correction: Mutex<SpaceCorrection>,
}

impl DataFiles {
    /// Opens the files, and passes what lies between the sorted extents in `used` to `free`. A file that was cut
    /// short or removed keeps its addresses, and reads of them fail.
    pub(super) fn open(
        folder: Box<dyn Folder>,
        geometry: Geometry,
        limit_bytes: u64,
        used: &[Range<u64>],
        mut free: impl FnMut(Range<u64>),
    ) -> io::Result<Self> {
        let count = count_files(&*folder)?.max(used.last().map_or(0, |last| file_number(last.start) + 1));
        let (files, refused_at, correction) = Default::default();
        let data = Self { folder, geometry, limit_bytes, files, refused_at, correction };
        let last_start = used.last().map(|last| last.start);
        let mut used = used.iter().peekable();
        for number in 0..count {
            let (file, mut next) = (data.open_file(number)?, base(number));
            if number + 1 == count && last_start <= Some(base(number)) && data.could_be_scratch(file.length()?) {
                data.record_scratch(number, file.length()?, file);
                break;
            }
            while let Some(extent) = used.next_if(|extent| file_number(extent.start) == number) {
                free(next..extent.start);
                next = extent.end;
            }
            let claimed_bytes = offset(next).max(file.length()? / PAGE_BYTES * PAGE_BYTES);
            free(next..base(number) + claimed_bytes);
            data.record(number, file, claimed_bytes);
        }
        data.folder.sync()?;
        Ok(data)
    }

    /// Says whether the next file, which holds at most one block, is the scratch file. An ordinary file is begun only
    /// when the one before it is full, and while the disk's size leaves room.
    fn could_be_scratch(&self, length: u64) -> bool {
        let Some(before_bytes) = self.files.read().last().map(|before| before.claimed_bytes) else { return false };
        length <= stored_bytes(MAX_BLOCK_BYTES).into()
            && (before_bytes < self.geometry.file_bytes || self.unclaimed_bytes() < PAGE_BYTES)
    }

    fn open_file(&self, number: usize) -> io::Result<Arc<dyn StoreFile>> {
        self.folder.open(&name(number), Access::Direct)
    }

    fn record(&self, number: usize, file: Arc<dyn StoreFile>, claimed_bytes: u64) {
        let mut runs = file.runs();
        let mut files = self.files.write();
        if runs.is_empty() {
            let before_bytes: u64 = files[..number].iter().map(|file| file.claimed_bytes).sum();
            runs.push(Run {
                offset: 0,
                bytes: claimed_bytes,
                position: self.fraction(before_bytes),
                is_written: false,
            });
        }
        let recorded = DataFile { file, claimed_bytes, runs, scratch_bytes: None };
        match files.get_mut(number) {
            Some(old) => *old = recorded,
            None => files.push(recorded),
        }
    }

    fn record_scratch(&self, number: usize, bytes: u64, file: Arc<dyn StoreFile>) {
        self.record(number, file, 0);
        self.files.write()[number].scratch_bytes = Some(bytes);
    }

    pub(super) fn scratch_address(&self) -> Option<u64> {
        let files = self.files.read();
        files.last()?.scratch_bytes.map(|_| base(files.len() - 1))
    }

    pub(super) fn scratch_bytes(&self) -> u64 {
        self.files.read().last().and_then(|last| last.scratch_bytes).unwrap_or(0)
    }

    /// Lengthens the scratch file to `bytes`, using the room that claims leave free, or empties it if `bytes` is 0. The
    /// caller must run no claim meanwhile.
    pub(super) fn resize_scratch(&self, bytes: u64) -> Result<(), StoreError> {
        let count = self.files.read().len();
        let (number, file) = match self.scratch_address().map(file_number) {
            Some(_) if (1..=self.scratch_bytes()).contains(&bytes) => return Ok(()),
            Some(number) => (number, self.file(number)),
            None => (count, self.begin_file(count)?),
        };
        let allocated = if bytes > 0 { file.allocate(0, bytes) } else { Ok(()) };
        // A failed allocation may have taken part of the space, so the file is emptied then too.
        let kept_bytes = if allocated.is_ok() { bytes } else { 0 };
        if kept_bytes == 0 {
            file.clear()?;
        }
        self.record_scratch(number, kept_bytes, file);
        Ok(allocated?)
    }

    fn begin_file(&self, number: usize) -> Result<Arc<dyn StoreFile>, StoreError> {
        if number == MAX_FILES {
            return Err(StoreError::NoSpace);
        }
        let file = self.open_file(number)?;
        self.folder.sync().map_err(|cause| StoreError::Failed(cause.to_string()))?;
        Ok(file)
    }

    /// Returns the claimed addresses of each file.
    pub(super) fn extents(&self) -> Vec<Range<u64>> {
        let files = self.files.read();
        files.iter().enumerate().map(|(number, file)| base(number)..base(number) + file.claimed_bytes).collect()
    }

    pub(super) fn is_copy_on_write(&self) -> bool {
        self.files.read().iter().any(|data| data.file.is_copy_on_write())
    }

    fn fraction(&self, bytes: u64) -> f64 {
        bytes as f64 / self.folder.device_bytes() as f64
    }

    pub(super) fn file(&self, number: usize) -> Arc<dyn StoreFile> {
        self.files.read()[number].file.clone()
    }

    pub(super) fn read(&self, address: u64, pages: &mut [u8]) -> io::Result<()> {
        self.file(file_number(address)).read(offset(address), pages)
    }

    /// Writes a block's pages. A copy-on-write file must not use the room that claims leave free, as the index needs
    /// it.
    pub(super) fn write(&self, address: u64, pages: &[u8]) -> Result<(), StoreError> {
        let file = self.file(file_number(address));
        if file.is_copy_on_write() && self.spare_bytes()? < pages.len() as u64 {
            return Err(StoreError::NoSpace);
        }
        Ok(file.write(offset(address), pages)?)
    }

    pub(super) fn open_files(&self) -> Vec<OpenFile> {
        let open = |(number, data): (usize, &DataFile)| OpenFile {
            name: name(number),
            file: data.file.clone(),
            claimed_bytes: Some(data.claimed_bytes),
        };
        self.files.read().iter().enumerate().map(open).collect()
    }

    /// Returns the files in order of number.
    pub(super) fn all(&self) -> Vec<Arc<dyn StoreFile>> {
        self.files.read().iter().map(|data| data.file.clone()).collect()
    }

    /// Returns where an address lies, as a fraction of the device.
    pub(super) fn position(&self, address: u64) -> f64 {
        let (files, offset) = (self.files.read(), offset(address));
        let runs = &files[file_number(address)].runs;
        let run = runs[runs.partition_point(|run| run.offset <= offset).saturating_sub(1)];
        (run.position + self.fraction(offset.saturating_sub(run.offset))).min(1.0)
    }

    /// Returns the addresses and the position of every run.
    pub(super) fn runs(&self) -> Vec<(Range<u64>, f64)> {
        let mut runs = Vec::new();
        for (number, file) in self.files.read().iter().enumerate() {
            let address = |offset: u64| base(number) + offset.min(file.claimed_bytes);
            runs.extend(
                file.runs.iter().map(|run| (address(run.offset)..address(run.offset + run.bytes), run.position)),
            );
        }
        runs
    }

    /// Returns all claimed addresses in whole pages. Addresses of unknown position go with the run before them.
    pub(super) fn in_order_of_position(&self) -> Vec<Range<u64>> {
        let mut runs = Vec::new();
        for (number, file) in self.files.read().iter().enumerate() {
            let address = |offset: u64| base(number) + offset.min(file.claimed_bytes) / PAGE_BYTES * PAGE_BYTES;
            let (ends, mut start) = (file.runs.iter().skip(1).map(|run| run.offset).chain([u64::MAX]), base(number));
            for (run, end) in file.runs.iter().zip(ends) {
                runs.push((std::mem::replace(&mut start, address(end))..address(end), run.position));
            }
        }
        runs.sort_by(|a, b| a.1.total_cmp(&b.1));
        runs.into_iter().map(|(run, _)| run).filter(|run| !run.is_empty()).collect()
    }

    pub(super) fn claimed_bytes(&self) -> u64 {
        self.files.read().iter().map(|file| file.claimed_bytes).sum()
    }

    pub(super) fn unclaimed_bytes(&self) -> u64 {
        self.limit_bytes.saturating_sub(self.claimed_bytes())
    }

    /// Returns the bytes that the file system can still give.
    fn spare_bytes(&self) -> io::Result<u64> {
        let first = self.files.read().first().map(|data| data.file.clone());
        if first.is_some_and(|file| !file.is_counted_late()) {
            return self.folder.spare_bytes();
        }
        let mut correction = self.correction.lock();
        let taken_bytes = self.claimed_bytes().saturating_sub(self.sparse_bytes()?);
        Ok(correction.correct(taken_bytes, self.folder.spare_bytes()?, Instant::now()))
    }

    /// Returns the claimed space that the file system has not set aside, and so still counts as free. That is all the
    /// unwritten space where there is no `fallocate`, as on ext3, or where it guarantees nothing, as on ZFS.
    fn sparse_bytes(&self) -> io::Result<u64> {
        self.all().iter().map(|file| file.sparse_bytes()).sum()
    }

    /// Returns what the files could hold, if other disks on the file system may yet claim the bytes in `sharers`.
    pub(super) fn capacity_bytes(&self, sharers: &[u64]) -> io::Result<u64> {
        let is_refused = self.refused_at.lock().is_some_and(|at| at.elapsed() < REFUSAL_MEMORY);
        let spare_bytes = if is_refused { 0 } else { fair_share(self.spare_bytes()?, sharers) };
        Ok(self.limit_bytes.min((self.claimed_bytes() + spare_bytes).saturating_sub(self.sparse_bytes()?)))
    }

    /// Claims more space and returns its addresses. It claims at least `wanted_bytes`, unless less than that is left.
    /// The caller must run one claim at a time.
    pub(super) fn claim(&self, wanted_bytes: u64) -> Result<Range<u64>, StoreError> {
        let Geometry { least_claim_bytes, most_claim_bytes, file_bytes, .. } = self.geometry;
        let spare_bytes = self.spare_bytes()?.saturating_sub(self.sparse_bytes()?);
        // Steps shrink towards the end, because other disks on the file system may be claiming too.
        let step_bytes = (self.claimed_bytes() / 8).min(spare_bytes / 8).clamp(least_claim_bytes, most_claim_bytes);
        let allowed = |bytes: u64| bytes.min(spare_bytes).min(self.unclaimed_bytes()) / PAGE_BYTES * PAGE_BYTES;
        let mut bytes = allowed(step_bytes.max(wanted_bytes));
        let (count, last) = {
            let files = self.files.read();
            let count = files.iter().take_while(|file| file.scratch_bytes.is_none()).count();
            (count, files[..count].last().map(|last| (last.file.clone(), last.claimed_bytes)))
        };
        let (number, file, start) = match last {
            _ if bytes == 0 => return Err(StoreError::NoSpace),
            Some((file, start)) if start < file_bytes => (count - 1, file, start),
            // The scratch file has the next number. Once it is empty, it can become an ordinary file.
            _ if self.scratch_bytes() > 0 => return Err(StoreError::NoSpace),
            _ => (count, self.begin_file(count)?, 0),
        };
        let mut allocated = file.allocate(start, bytes);
        // A quota may refuse the whole step and still have room for the block that is waiting.
        if allocated.as_ref().is_err_and(is_out_of_space) && allowed(wanted_bytes) < bytes {
            bytes = allowed(wanted_bytes);
            allocated = file.allocate(start, bytes);
        }
        *self.refused_at.lock() = allocated.as_ref().is_err_and(is_out_of_space).then(Instant::now);
        allocated?;
        self.record(number, file, start + bytes);
        Ok(base(number) + start..base(number) + start + bytes)
    }
}

/// Returns one disk's share of `spare_bytes`, if each other disk takes an equal share, or less if it wants less.
fn fair_share(mut spare_bytes: u64, wanted_by_others: &[u64]) -> u64 {
    let mut wanted = wanted_by_others.to_vec();
    wanted.sort_unstable();
    for (served, wanted_bytes) in wanted.iter().enumerate() {
        let sharers = (wanted.len() - served + 1) as u64;
        spare_bytes -= (spare_bytes / sharers).min(*wanted_bytes);
    }
    spare_bytes
}
