//! The data files: one range of addresses each, claimed from the file system as blocks arrive.

use std::{io, ops::Range, sync::Arc};

use parking_lot::RwLock;

use super::{
    Geometry, PAGE_BYTES, StoreError,
    folder::{Access, Folder, Run, StoreFile},
};

/// An address is a file's number above this many bits of offset.
const OFFSET_BITS: u32 = 40;
const PREFIX: &str = "data.";
const MAX_FILES: usize = 1 << 16;

pub(super) fn file_number(address: u64) -> usize {
    (address >> OFFSET_BITS) as usize
}

pub(super) fn offset(address: u64) -> u64 {
    address & ((1 << OFFSET_BITS) - 1)
}

pub(super) fn base(number: usize) -> u64 {
    (number as u64) << OFFSET_BITS
}

/// One more than the number of the last data file in the folder.
pub(super) fn count_files(folder: &dyn Folder) -> io::Result<usize> {
    let number = |name: &String| name.strip_prefix(PREFIX)?.parse::<u16>().ok();
    Ok(folder.names()?.iter().filter_map(number).max().map_or(0, |last| usize::from(last) + 1))
}

struct DataFile {
    file: Arc<dyn StoreFile>,
    claimed_bytes: u64,
    /// Never empty.
    runs: Vec<Run>,
}

pub(super) struct DataFiles {
    folder: Box<dyn Folder>,
    geometry: Geometry,
    limit_bytes: u64,
    files: RwLock<Vec<DataFile>>,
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
        let data = Self { folder, geometry, limit_bytes, files: RwLock::default() };
        let mut used = used.iter().peekable();
        for number in 0..count {
            let (file, mut next) = (data.open_file(number)?, base(number));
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

    fn open_file(&self, number: usize) -> io::Result<Arc<dyn StoreFile>> {
        self.folder.open(&format!("{PREFIX}{number:05}"), Access::Direct)
    }

    fn record(&self, number: usize, file: Arc<dyn StoreFile>, claimed_bytes: u64) {
        let mut runs = file.runs();
        let mut files = self.files.write();
        files.truncate(number);
        if runs.is_empty() {
            let before_bytes: u64 = files.iter().map(|file| file.claimed_bytes).sum();
            runs.push(Run { offset: 0, bytes: claimed_bytes, position: self.fraction(before_bytes) });
        }
        files.push(DataFile { file, claimed_bytes, runs });
    }

    fn fraction(&self, bytes: u64) -> f64 {
        bytes as f64 / self.folder.device_bytes() as f64
    }

    pub(super) fn file(&self, number: usize) -> Arc<dyn StoreFile> {
        self.files.read()[number].file.clone()
    }

    /// Where an address lies, as a fraction of the device.
    pub(super) fn position(&self, address: u64) -> f64 {
        let (files, offset) = (self.files.read(), offset(address));
        let runs = &files[file_number(address)].runs;
        let run = runs[runs.partition_point(|run| run.offset <= offset).saturating_sub(1)];
        (run.position + self.fraction(offset.saturating_sub(run.offset))).min(1.0)
    }

    /// The addresses and position of every run.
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

    /// All the claimed addresses, in whole pages. Those that the file system says nothing of follow the run before.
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

    /// What the files could grow to, if `sharers` disks divide the file system's spare room.
    pub(super) fn capacity_bytes(&self, sharers: u64) -> io::Result<u64> {
        Ok(self.limit_bytes.min(self.claimed_bytes() + self.folder.spare_bytes()? / sharers))
    }

    /// Claims a step of more space, of `wanted_bytes` at least unless that is more than is left, and returns its
    /// addresses. The caller runs one claim at a time.
    pub(super) fn claim(&self, wanted_bytes: u64) -> Result<Range<u64>, StoreError> {
        let Geometry { least_claim_bytes, most_claim_bytes, file_bytes, .. } = self.geometry;
        let (claimed_bytes, spare_bytes) = (self.claimed_bytes(), self.folder.spare_bytes()?);
        // Steps shrink towards the end, because other disks on the file system may be claiming too.
        let step_bytes = (claimed_bytes / 8).min(spare_bytes / 8).clamp(least_claim_bytes, most_claim_bytes);
        let allowed_bytes = spare_bytes.min(self.limit_bytes.saturating_sub(claimed_bytes));
        let bytes = step_bytes.max(wanted_bytes).min(allowed_bytes) / PAGE_BYTES * PAGE_BYTES;
        let (count, last) = {
            let files = self.files.read();
            (files.len(), files.last().map(|last| (last.file.clone(), last.claimed_bytes)))
        };
        let (number, file, start) = match last {
            _ if bytes == 0 => return Err(StoreError::NoSpace),
            Some((file, start)) if start < file_bytes => (count - 1, file, start),
            _ if count == MAX_FILES => return Err(StoreError::NoSpace),
            _ => {
                let file = self.open_file(count)?;
                self.folder.sync().map_err(|cause| StoreError::Failed(cause.to_string()))?;
                (count, file, 0)
            }
        };
        file.allocate(start, bytes)?;
        self.record(number, file, start + bytes);
        Ok(base(number) + start..base(number) + start + bytes)
    }
}
