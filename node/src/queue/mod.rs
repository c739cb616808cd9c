//! The queue through which every read, write and sync of a disk goes.
//!
//! Disks on one device share a `DeviceQueue`, whose threads take operations in the order that the scheduler chooses.
//! The queue times each operation, to correct the disk's profile and to judge its `health`, and `probe`s an idle disk.

mod device;
mod health;
mod pending;
mod probe;
mod read_stats;
mod state;
mod telemetry;
#[cfg(test)]
mod tests;
mod work;

use std::{
    collections::HashMap,
    io,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    path::Path,
    sync::{Arc, OnceLock, Weak},
};

use capstan_files::durable::FileError;
use capstan_proto::v1::{Band, DiskProfile, PlatterScheme, QueueReport, Scheduler};
use capstan_scheduler::{
    live::{Spread, Stored},
    platter::{PlatterError, Tour, scheme_for},
};
use device::DeviceQueue;
pub(crate) use health::Health;
use parking_lot::Mutex;
pub(crate) use pending::Pending;
use state::{DiskFolder, State};
pub(crate) use work::{QueueError, Work};

use crate::measure::{Calibrator, Device, OpenDevices};

/// The queues of one node. Its disks on one device share a scheduler, a profile and their health.
#[derive(Clone)]
pub(crate) struct DiskQueues {
    pub(crate) scheduler: Scheduler,
    /// The queue of each device, by its id. The inner lock is held while a folder on that device is opened.
    by_device: Arc<Mutex<HashMap<u64, DeviceEntry>>>,
    devices: Arc<Mutex<OpenDevices>>,
}

type DeviceEntry = Arc<Mutex<Weak<DeviceQueue>>>;

impl DiskQueues {
    pub(crate) fn new(scheduler: Scheduler) -> Self {
        Self { scheduler, by_device: Arc::default(), devices: Arc::default() }
    }

    /// Starts the queue of the disk in the existing folder `dir`, and measures the disk if it is new. This blocks, for
    /// seconds on a new hard disk, but several disks may be opened at once. Call it after the folder is locked and
    /// labelled, and before the store claims space. It keeps the files `profile.toml` and `probe` there. An operator's
    /// `typed_bytes_per_second` replaces the measured transfer rate in `profile`.
    pub(crate) fn open(&self, dir: &Path, typed_bytes_per_second: Option<u64>) -> Result<DiskQueue, FileError> {
        self.join(dir, typed_bytes_per_second, false)
    }

    /// Opens a queue for a folder of start-up replicas. Such a guest never keeps another folder from having bands.
    pub(crate) fn open_as_guest(&self, dir: &Path) -> Result<DiskQueue, FileError> {
        self.join(dir, None, true)
    }

    fn join(&self, dir: &Path, typed_bytes_per_second: Option<u64>, is_guest: bool) -> Result<DiskQueue, FileError> {
        let device = Device::of(dir).map_err(FileError::io("examine", dir))?;
        let device = self.devices.lock().admit(device);
        let entry = self.by_device.lock().entry(device.id).or_default().clone();
        let mut entry = entry.lock();
        let shared = entry.upgrade();
        let known = shared.as_ref().map(|queue| queue.lock().live.measured().clone());
        let (calibrator, measured) = Calibrator::open(dir, device.clone(), known)?;
        let folder = DiskFolder {
            calibrator: Arc::new(calibrator),
            spread: Spread::default(),
            reads: Default::default(),
            scheme: PlatterScheme::Unspecified,
            bands: Vec::new(),
            is_guest,
        };
        let join = |state: &mut State| {
            let id = state.new_id();
            state.folders.insert(id, folder.clone());
            id
        };
        // A device queue whose last folder has gone is stopping, so it cannot be joined.
        let joined = shared.and_then(|queue| {
            let id = Some(&mut *queue.lock()).filter(|state| !state.folders.is_empty()).map(join)?;
            Some((queue, id))
        });
        let (queue, id) = match joined {
            Some(joined) => joined,
            None => {
                let mut state = State::new(self.scheduler, measured, device.size_bytes);
                let id = join(&mut state);
                let queue = DeviceQueue::start(dir.display().to_string(), state, probe::run);
                (queue.map_err(FileError::io("start threads for", dir))?, id)
            }
        };
        *entry = Arc::downgrade(&queue);
        Ok(DiskQueue(Arc::new(Attachment { queue, id, device, typed_bytes_per_second, on_panic: Arc::default() })))
    }
}

/// One folder's place in its device's queue, which it leaves when this is dropped.
struct Attachment {
    queue: Arc<DeviceQueue>,
    id: u64,
    device: Device,
    typed_bytes_per_second: Option<u64>,
    on_panic: Arc<OnceLock<Box<dyn Fn() + Send + Sync>>>,
}

impl Drop for Attachment {
    fn drop(&mut self) {
        self.queue.lock().folders.remove(&self.id);
    }
}

/// One disk's queue. Its threads end when the last clone is dropped and nothing waits.
#[derive(Clone)]
pub(crate) struct DiskQueue(Arc<Attachment>);

impl DiskQueue {
    /// Queues `operation` without blocking. It runs on one of the queue's threads, and should do little but its I/O.
    /// Errors of the device count towards failing the disk, so return them as the system gave them. A slow or failed
    /// disk still takes work: the caller decides from `health` whether to send any.
    pub(crate) fn submit<T: Send + 'static>(
        &self,
        work: Work,
        operation: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<Pending<T>, QueueError> {
        let on_panic = self.0.on_panic.clone();
        Pending::submit(&self.0.queue, Some(self.0.id), work, move || {
            catch_unwind(AssertUnwindSafe(operation)).unwrap_or_else(|panic| {
                on_panic.get().inspect(|handle| handle());
                resume_unwind(panic)
            })
        })
    }

    /// Sets what to do when one of this disk's operations panics. It is done before that thread begins another.
    pub(crate) fn on_panic(&self, handle: impl Fn() + Send + Sync + 'static) {
        assert!(self.0.on_panic.set(Box::new(handle)).is_ok(), "a queue has one handler of panics");
    }

    /// Returns the device under the disk.
    pub(crate) fn device(&self) -> &Device {
        &self.0.device
    }

    /// Describes the work that is waiting for the whole device.
    pub(crate) fn report(&self) -> QueueReport {
        self.0.queue.lock().scheduler.report(self.0.queue.now())
    }

    /// Returns the disk's profile, as corrected by the service times seen so far.
    pub(crate) fn profile(&self) -> DiskProfile {
        let state = self.0.queue.lock();
        let mut profile = state.scheduler.profile().clone();
        state.folders[&self.0.id].describe(&mut profile);
        drop(state);
        if let Some(typed) = self.0.typed_bytes_per_second {
            let ratio = typed.max(1) as f64 / profile.read_bytes_per_second;
            profile.zones.iter_mut().for_each(|zone| zone.read_bytes_per_second *= ratio);
            profile.read_bytes_per_second = typed.max(1) as f64;
        }
        profile
    }

    /// Serves and prices the disk by a scheme from now on. An arm can follow only one tour, so a folder with bands
    /// cannot share a hard disk.
    pub(crate) fn set_scheme(&self, scheme: PlatterScheme, bands: Vec<Band>) -> Result<(), PlatterError> {
        let state = &mut *self.0.queue.lock();
        let others = state.folders.iter().filter(|(id, folder)| **id != self.0.id && !folder.is_guest);
        let mut banded = others.flat_map(|(_, other)| [scheme, other.scheme]).filter(|&it| scheme_for(it).has_bands());
        if state.monitor.is_rotational
            && let Some(banded) = banded.next()
        {
            let problem = format!("another folder is on the same hard disk, and {banded} cannot share a disk");
            return Err(PlatterError(problem));
        }
        state.folders.entry(self.0.id).and_modify(|folder| (folder.scheme, folder.bands) = (scheme, bands));
        state.replan();
        Ok(())
    }

    /// Whether some folder's bands decide where the device's arm goes.
    pub(crate) fn is_toured(&self) -> bool {
        Tour::of(self.0.queue.lock().scheduler.profile()).is_some()
    }

    /// Returns the index of the position that the arm will reach first.
    pub(crate) fn soonest(&self, positions: &[f64]) -> usize {
        self.0.queue.lock().scheduler.soonest(positions)
    }

    pub(crate) fn health(&self) -> Health {
        self.0.queue.health.borrow().clone()
    }

    /// Counts the streams' reads that were served late.
    pub(crate) fn missed_deadlines(&self) -> u64 {
        self.0.queue.lock().folders[&self.0.id].reads.missed_deadlines
    }

    /// Returns the least time that any stream's read had to spare in the last few seconds.
    pub(crate) fn least_slack_ms(&self) -> Option<i32> {
        self.0.queue.lock().folders[&self.0.id].reads.least_slack_ms(self.0.queue.now())
    }

    /// Returns how long the whole device has spent on the reads of streams.
    pub(crate) fn stream_seconds(&self) -> f64 {
        self.0.queue.lock().folders.values().map(|folder| folder.reads.stream_seconds).sum()
    }

    pub(crate) fn read_bytes(&self) -> u64 {
        self.0.queue.lock().folders[&self.0.id].reads.read_bytes
    }

    /// Tells the queue where the disk's data lies, with an entry for each file or extent. Call it at the start, and
    /// then about once a second while the data changes.
    pub(crate) fn set_stored(&self, stored: &[Stored]) {
        let spread = Spread::of(stored, self.0.device.size_bytes);
        let state = &mut *self.0.queue.lock();
        state.folders.entry(self.0.id).and_modify(|folder| folder.spread = spread);
        state.replan();
    }
}
