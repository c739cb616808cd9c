//! Measures the disk under one folder: when it is new, and again while it serves.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::{
        linux::net::SocketAddrExt,
        unix::{
            fs::FileExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use capstan_files::durable::FileError;
use capstan_proto::{
    limits::MIB,
    v1::{DiskProfile, KindEvidence},
};
use capstan_scheduler::DiskModel;
use parking_lot::Mutex;
use rand::seq::IndexedRandom;

use super::{
    Device, SampleRead, WritePace,
    estimate::{self, Timer},
    kind::{Hints, Kind, SOLID_STATE_MARKER},
    samples::{PAGE_BYTES, Pages, SampleExtent, large_files, uncached},
    saved, time_reads,
    writes::{SeekTestFile, durable_rate},
    zone_samples,
};
use crate::copy_on_write::prefer_in_place;

pub(super) const PROBE_FILE_NAME: &str = "probe";
const PROBE_FILE_BYTES: u32 = 2 * MIB;
/// A measurement reads from at most this many files.
const SAMPLED_FILES: usize = 64;
const LISTING_LIFE: Duration = Duration::from_secs(30);
/// A process that stops while it is measuring a device holds up others for no longer than this.
const LOCK_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Calibrator {
    dir: PathBuf,
    device: Device,
    hints: Hints,
    /// Whether writes have shown seeks that a cache hides from reads.
    pub(crate) writes_seek: AtomicBool,
    /// A file to read on an empty disk, and to write on one that has failed. A full disk may have none.
    probe: Option<SampleExtent>,
    listing: Mutex<Option<(Instant, Vec<PathBuf>)>>,
}

impl Calibrator {
    /// Returns a calibrator and the disk's profile. That is the saved profile, or else `known`, which is that of
    /// another folder on the device, or else a new measurement.
    pub(crate) fn open(
        dir: &Path,
        device: Device,
        known: Option<DiskProfile>,
    ) -> Result<(Self, DiskProfile), FileError> {
        let (saved, has_marker) = (saved::load(dir)?, dir.join(SOLID_STATE_MARKER).exists());
        let settled = saved.clone().filter(|saved| !has_marker && is_settled(saved, &device));
        let lock = (settled.is_none() && known.is_none()).then(|| lock_device(&device));
        let probe = match open_probe(&dir.join(PROBE_FILE_NAME), &device) {
            Ok(probe) => Some(probe),
            Err(error) if error.kind() == ErrorKind::StorageFull || saved.is_some() || known.is_some() => None,
            Err(error) => return Err(FileError::io("measure the disk of", dir)(error)),
        };
        let backing = &device.backing;
        let is_mapped = |probe: &SampleExtent| !device.extents(&probe.file, 1).is_empty();
        let hints = Hints {
            has_marker,
            states_rotation: backing.states_rotation(),
            states_solid_state: backing.states_solid_state,
            is_direct: backing.is_volatile() || probe.as_ref().map_or(!backing.hides_its_drives(), is_mapped),
            hides_its_drives: backing.hides_its_drives(),
        };
        let (listing, writes_seek) = Default::default();
        let calibrator = Self { dir: dir.to_owned(), device, hints, writes_seek, probe, listing };
        let profile = match (settled.or(known), &saved) {
            (Some(profile), _) => profile,
            (None, None) => calibrator.calibrate(None).map_err(FileError::io("measure the disk of", dir))?,
            // A disk that has been in service opens even if this fails, and its queue then judges its health.
            (None, Some(saved)) => calibrator.calibrate(Some(saved)).unwrap_or_else(|_| saved.clone()),
        };
        drop(lock);
        if saved.as_ref() != Some(&profile) {
            calibrator.save(&profile);
        }
        calibrator.writes_seek.store(profile.evidence() == KindEvidence::Writes && profile.is_rotational(), Relaxed);
        Ok((calibrator, profile))
    }

    pub(crate) fn save(&self, profile: &DiskProfile) {
        saved::save(&self.dir, profile);
    }

    /// Finds the disk's kind, and then its figures, unless `saved` has those for that kind.
    fn calibrate(&self, saved: Option<&DiskProfile>) -> io::Result<DiskProfile> {
        let (samples, timer) = (self.samples(SAMPLED_FILES), &mut |reads: Vec<SampleRead>| time_reads(&reads));
        // A saved solid-state profile needs no new test of reads, since they are timed in service anyway.
        let is_read = self.hints.is_direct && saved.is_some_and(|saved| !saved.is_rotational());
        let reads_seek =
            || Ok(!is_read && (samples.is_empty() || estimate::seems_to_spin(&samples, timer, &mut rand::rng())?));
        let time_writes = || self.create_seek_test_file().and_then(|file| WritePace::find(|| file.time_round())).ok();
        let Kind { spins, evidence } = self.hints.decide(reads_seek, time_writes)?;
        let profile = match saved.filter(|saved| saved.is_rotational() == spins) {
            // Through a cache, service times cannot correct a rate that was measured too low, so each start may.
            Some(saved) if spins && !self.hints.is_direct && saved.evidence() != KindEvidence::Unspecified => {
                let new = self.measure_profile(samples, spins)?;
                if new.read_bytes_per_second > saved.read_bytes_per_second { new } else { saved.clone() }
            }
            Some(saved) => saved.clone(),
            None if samples.is_empty() => estimate::typical_hard_disk(),
            None => self.measure_profile(samples, spins)?,
        };
        Ok(DiskProfile { evidence: evidence.into(), ..profile })
    }

    fn measure_profile(&self, mut samples: Vec<SampleExtent>, spins: bool) -> io::Result<DiskProfile> {
        let (timer, random) = (&mut |reads: Vec<SampleRead>| time_reads(&reads), &mut rand::rng());
        let mut profile;
        if spins && !self.hints.is_direct {
            profile = estimate::unmapped_hard_disk(durable_rate(&self.dir).ok());
        } else if spins {
            // Without room or `fallocate`, the samples at hand must do.
            let written = zone_samples::write_samples(&self.dir, &self.device).unwrap_or_default();
            samples.extend(written.iter().map(|(sample, _)| sample.clone()));
            profile = estimate::rotational(&samples, timer, random)?;
            let ratio = |(sample, seconds): &(SampleExtent, f64)| {
                let transfer = sample.bytes as f64 / profile.bytes_per_second_at(sample.position);
                (profile.positioning_seconds(1.0 / estimate::BANDS as f64) + transfer) / seconds
            };
            let ratios: Vec<_> = written.iter().map(ratio).collect();
            // A write that seems quicker than a read went to a cache.
            profile.write_bytes_per_second *=
                if ratios.is_empty() { 1.0 } else { estimate::quantile(ratios, 0.5).min(1.0) };
        } else {
            profile = estimate::solid_state(&samples, timer, random)?;
            if !self.hints.is_direct {
                // The timed reads may have come from memory. A solid-state drive reads at least as fast as it writes.
                let rate = durable_rate(&self.dir).unwrap_or(f64::INFINITY).min(profile.read_bytes_per_second);
                (profile.read_bytes_per_second, profile.write_bytes_per_second) = (rate, rate);
                profile.zones.iter_mut().for_each(|zone| zone.read_bytes_per_second = rate);
            } else if let Some(probe) = &self.probe {
                let (seconds, _) = time_write(&probe.file, PROBE_FILE_BYTES)?;
                profile.write_bytes_per_second = f64::from(PROBE_FILE_BYTES) / seconds;
            }
        }
        // Overwriting a page needs no commit of the journal, so it can only show that syncs are slower than assumed.
        profile.sync_seconds = self.write_probe()?.unwrap_or(0.0).max(profile.sync_seconds);
        Ok(profile)
    }

    /// Whether the disk behaves like a hard disk now.
    pub(crate) fn seems_to_spin(&self, timer: Timer<'_>) -> io::Result<bool> {
        self.spins(&self.samples(SAMPLED_FILES), timer)
    }

    /// Whether timed reads can be believed when they are quick.
    pub(crate) fn reads_are_direct(&self) -> bool {
        self.hints.is_direct
    }

    pub(crate) fn create_seek_test_file(&self) -> io::Result<SeekTestFile> {
        SeekTestFile::create(&self.dir)
    }

    /// Measures the disk by reading stored data, so that nothing is claimed or written while it serves.
    pub(crate) fn measure_again(&self, timer: Timer<'_>) -> io::Result<DiskProfile> {
        if !self.hints.is_direct {
            return Ok(estimate::unmapped_hard_disk(None));
        }
        *self.listing.lock() = None;
        let samples = self.samples(SAMPLED_FILES);
        let measure = if self.spins(&samples, timer)? { estimate::rotational } else { estimate::solid_state };
        measure(&samples, timer, &mut rand::rng())
    }

    /// Chooses a random read of the stored data, which a drive is unlikely to have in its cache.
    pub(crate) fn any_read(&self, bytes: u32) -> Option<SampleRead> {
        let random = &mut rand::rng();
        Some(self.samples(1).choose(random)?.random_read(bytes.max(PAGE_BYTES), random))
    }

    /// Writes a page durably, and gives the seconds that that took.
    pub(crate) fn write_probe(&self) -> io::Result<Option<f64>> {
        self.probe.as_ref().map(|probe| Ok(time_write(&probe.file, PAGE_BYTES)?.1)).transpose()
    }

    fn spins(&self, samples: &[SampleExtent], timer: Timer<'_>) -> io::Result<bool> {
        // A drive's cache can hold all that there is to read, so a drive that says that it spins is believed.
        Ok(self.hints.states_rotation || estimate::seems_to_spin(samples, timer, &mut rand::rng())?)
    }

    fn samples(&self, most_files: usize) -> Vec<SampleExtent> {
        let mut listing = self.listing.lock();
        listing.take_if(|(made, _)| made.elapsed() > LISTING_LIFE);
        let (_, paths) = listing.get_or_insert_with(|| (Instant::now(), large_files(&self.dir)));
        let files = paths.choose_multiple(&mut rand::rng(), most_files).filter_map(|path| File::open(path).ok());
        let samples_in = |file| match self.hints.is_direct {
            true => SampleExtent::all_in(&file, &self.device),
            false => SampleExtent::whole(file, &self.device).into_iter().collect(),
        };
        let samples: Vec<_> = files.map(uncached).flat_map(samples_in).collect();
        if samples.is_empty() { self.probe.iter().cloned().collect() } else { samples }
    }
}

/// Says whether a saved profile's kind can be trusted. A kind that rests on less than timed reads or the drive's own
/// statement is tested at each start. So is solid-state from release 0.1.0, whose reads a cache may have answered.
fn is_settled(saved: &DiskProfile, device: &Device) -> bool {
    match saved.evidence() {
        KindEvidence::Reads => saved.is_rotational() || !device.backing.states_rotation(),
        KindEvidence::Drive | KindEvidence::Unspecified => saved.is_rotational(),
        KindEvidence::Writes | KindEvidence::Operator | KindEvidence::Assumed => false,
    }
}

/// Returns the seconds that a write at the start of `file` takes, without and with its sync.
fn time_write(file: &File, bytes: u32) -> io::Result<(f64, f64)> {
    let (mut pages, began) = (Pages::random(bytes), Instant::now());
    file.write_all_at(pages.first(bytes), 0)?;
    let written = began.elapsed();
    file.sync_data()?;
    Ok((written.as_secs_f64(), began.elapsed().as_secs_f64()))
}

fn open_probe(path: &Path, device: &Device) -> io::Result<SampleExtent> {
    let file: Arc<File> = uncached(File::options().read(true).write(true).create(true).truncate(false).open(path)?);
    if file.metadata()?.len() != u64::from(PROBE_FILE_BYTES) {
        file.set_len(0)?;
        prefer_in_place(&file);
        time_write(&file, PROBE_FILE_BYTES).inspect_err(|_| drop(fs::remove_file(path)))?;
    }
    let position = device.extents(&file, 1).first().map_or(0.0, |extent| extent.position);
    let (bytes, device_bytes) = (PROBE_FILE_BYTES.into(), device.size_bytes as f64);
    Ok(SampleExtent { file, offset: 0, bytes, position, device_bytes })
}

/// Waits until no other node is measuring the device. The lock is a name in the kernel's abstract namespace: it needs
/// no folder that all users can write to, and ends with its process. Nothing is sent or received through it.
fn lock_device(device: &Device) -> Option<UnixDatagram> {
    let name = SocketAddr::from_abstract_name(format!("capstan-measuring-{:x}", device.id)).ok()?;
    let began = Instant::now();
    loop {
        match UnixDatagram::bind_addr(&name) {
            Err(error) if error.kind() == ErrorKind::AddrInUse && began.elapsed() < LOCK_TIMEOUT => {
                thread::sleep(Duration::from_millis(2));
            }
            bound => return bound.ok(),
        }
    }
}
