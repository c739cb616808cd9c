//! Finds places on a disk that can be read to time it, and times the reads.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use capstan_proto::limits::MIB;
use rand::{Rng, RngCore};
use rustix::fs::{Advice, OFlags, fadvise, fcntl_getfl, fcntl_setfl};

use super::{Device, ThreadClock};

/// The alignment of direct I/O, and the least that is read.
pub(super) const PAGE_BYTES: u32 = 4096;
pub(super) const LEAST_SAMPLE_BYTES: u64 = MIB as u64;
/// File systems compress no more than this together.
const RECORD_BYTES: u32 = 128 << 10;
const MAX_FOLDER_ENTRIES: usize = 32_768;
const MAX_FILE_EXTENTS: usize = 4096;

/// Written bytes that are contiguous on the device, within which reads can be timed.
#[derive(Clone, Debug)]
pub(super) struct SampleExtent {
    pub(super) file: Arc<File>,
    pub(super) offset: u64,
    pub(super) bytes: u64,
    pub(super) position: f64,
    pub(super) device_bytes: f64,
}

/// One read that is to be timed.
#[derive(Clone, Debug)]
pub(crate) struct SampleRead {
    file: Arc<File>,
    offset: u64,
    pub(crate) bytes: u32,
    pub(crate) position: f64,
}

impl SampleExtent {
    /// Chooses a read of `bytes` at a random place, or of the whole extent if that is shorter.
    pub(super) fn random_read(&self, bytes: u32, random: &mut impl Rng) -> SampleRead {
        let (page, bytes) = (u64::from(PAGE_BYTES), u64::from(bytes).min(self.bytes));
        let skipped = random.random_range(0..=(self.bytes - bytes) / page) * page;
        let position = self.position + skipped as f64 / self.device_bytes;
        let (file, offset) = (self.file.clone(), self.offset + skipped);
        SampleRead { file, offset, bytes: (bytes / page * page) as u32, position }
    }

    /// Chooses a random place as two reads, of which the first is short and only brings the arm there.
    pub(super) fn run(&self, bytes: u32, random: &mut impl Rng) -> [SampleRead; 2] {
        let whole = self.random_read(bytes + PAGE_BYTES, random);
        let rest = SampleRead {
            offset: whole.offset + u64::from(PAGE_BYTES),
            bytes: whole.bytes - PAGE_BYTES,
            position: whole.position + f64::from(PAGE_BYTES) / self.device_bytes,
            ..whole.clone()
        };
        [SampleRead { bytes: PAGE_BYTES, ..whole }, rest]
    }

    /// Treats all of a file as one extent, for when its place on the device is not known.
    pub(super) fn whole(file: Arc<File>, device: &Device) -> Option<Self> {
        let bytes = file.metadata().ok().map(|about| about.len()).filter(|&bytes| bytes >= LEAST_SAMPLE_BYTES)?;
        Some(Self { file, offset: 0, bytes, position: 0.0, device_bytes: device.size_bytes as f64 })
    }

    /// Returns the parts of `file` that are worth timing.
    pub(super) fn all_in(file: &Arc<File>, device: &Device) -> Vec<Self> {
        let (length, device_bytes) = (file.metadata().map_or(0, |about| about.len()), device.size_bytes as f64);
        let written = device.extents(file, MAX_FILE_EXTENTS).into_iter().filter(|extent| extent.is_written);
        let samples = written.map(|extent| Self {
            file: file.clone(),
            offset: extent.offset,
            bytes: extent.bytes.min(length.saturating_sub(extent.offset)),
            position: extent.position,
            device_bytes,
        });
        samples
            .filter(|sample| sample.bytes >= LEAST_SAMPLE_BYTES && sample.offset.is_multiple_of(PAGE_BYTES.into()))
            .collect()
    }
}

/// Bypasses the page cache, where the file system allows that.
pub(super) fn uncached(file: File) -> Arc<File> {
    let _ = fcntl_getfl(&file).and_then(|flags| fcntl_setfl(&file, flags | OFlags::DIRECT));
    Arc::new(file)
}

/// Lists the files under `dir` that are large enough to hold a sample. Links are not followed.
pub(super) fn large_files(dir: &Path) -> Vec<PathBuf> {
    let (mut folders, mut files, mut room) = (vec![dir.to_owned()], Vec::new(), MAX_FOLDER_ENTRIES);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten().take(room) {
            room -= 1;
            match entry.metadata() {
                Ok(about) if about.is_dir() => folders.push(entry.path()),
                Ok(about) if about.is_file() && about.len() >= LEAST_SAMPLE_BYTES => files.push(entry.path()),
                _ => {}
            }
        }
    }
    files
}

/// Memory that is aligned for direct I/O.
pub(super) struct Pages(Vec<u8>);

impl Pages {
    /// Allocates memory and touches every page of it, so that no page fault is timed.
    pub(super) fn new(bytes: u32) -> Self {
        Self(vec![1; (bytes + PAGE_BYTES) as usize])
    }

    /// Allocates memory with content that a drive or a file system cannot compress.
    pub(super) fn random(bytes: u32) -> Self {
        let mut record = vec![0; RECORD_BYTES.min(bytes) as usize];
        rand::rng().fill_bytes(&mut record);
        Self(record.repeat((bytes + PAGE_BYTES).div_ceil(record.len() as u32) as usize))
    }

    pub(super) fn first(&mut self, bytes: u32) -> &mut [u8] {
        let start = self.0.as_ptr().align_offset(PAGE_BYTES as usize);
        &mut self.0[start..start + bytes as usize]
    }
}

/// Does the reads in order, and returns the seconds that each took.
pub(crate) fn time_reads(reads: &[SampleRead]) -> io::Result<Vec<f64>> {
    let mut pages = Pages::new(reads.iter().map(|read| read.bytes).max().unwrap_or(0));
    let clock = ThreadClock::for_this_thread();
    let time = |read: &SampleRead| {
        if !fcntl_getfl(&read.file)?.contains(OFlags::DIRECT) {
            fadvise(&read.file, 0, None, Advice::DontNeed)?;
        }
        let (before, began) = (clock.read(), Instant::now());
        read.file.read_exact_at(pages.first(read.bytes), read.offset)?;
        let seconds = began.elapsed().as_secs_f64();
        // A wait for a processor adds to a short read, but may overlap a long one.
        let lost = if read.bytes > PAGE_BYTES { 0.0 } else { clock.read().queued_seconds - before.queued_seconds };
        Ok((seconds - lost).max(1e-6))
    };
    reads.iter().map(time).collect()
}
