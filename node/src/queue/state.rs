//! The state of one device's queue: what waits, what is in flight, and the device's profile and health, under one lock.

use std::{collections::HashMap, io, sync::Arc};

use capstan_proto::v1::{self, Band, DiskProfile, PlatterScheme};
use capstan_scheduler::{
    Class, Next, Request, Scheduler,
    live::{Expected, LiveProfile, Spread},
};

use super::{
    health::{HealthMonitor, Timing},
    read_stats::ReadStats,
};
use crate::measure::{Calibrator, ThreadClock, ThreadTime};

/// A solid-state disk has this many operations in flight. Half are kept for streams, so syncs cannot block those.
pub(super) const SOLID_STATE_DEPTH: usize = 32;
/// A hard disk is given its next operation this long before a stream's read should end, so that its arm does not idle
/// between the two. Giving it any earlier would only hold up viewers' starts.
const LEAD_SECONDS: f64 = 0.008;
/// At most this many streams' reads may wait, and this many operations of each other class.
const MAX_STREAM_READS: usize = 8192;
pub(super) const MAX_CLASS_OPERATIONS: usize = 2048;

/// An operation does its I/O, and returns a way to deliver the result once the queue's accounts are up to date.
pub(super) type Operation = Box<dyn FnOnce() -> Ended + Send>;

pub(super) struct Ended {
    pub(super) error: Option<Fault>,
    pub(super) deliver: Box<dyn FnOnce()>,
}

pub(super) enum Fault {
    Device(String),
    /// An error that says nothing about the disk's health.
    Other,
}

impl From<&io::Error> for Fault {
    fn from(error: &io::Error) -> Self {
        if super::health::is_device_error(error) { Self::Device(error.to_string()) } else { Self::Other }
    }
}

pub(super) struct Job {
    /// The class under which the job is counted and judged. A copy's write is scheduled in another class.
    pub(super) class: Class,
    /// The folder that the job is for. A measurement's reads have none, so the live profile does not learn from them.
    pub(super) folder: Option<u64>,
    pub(super) operation: Operation,
}

struct Running {
    request: Request,
    folder: Option<u64>,
    expected: Expected,
    began: f64,
    /// The clock of the worker's thread, and its reading when the operation began.
    clock: (Arc<ThreadClock>, ThreadTime),
}

impl Running {
    fn timing(&self, now: f64, processor_seconds: f64) -> Timing {
        let disk_seconds = (now - self.began - processor_seconds).max(0.0);
        Timing { request: self.request, expected_seconds: self.expected.seconds, disk_seconds, processor_seconds }
    }
}

/// One disk folder on the device.
#[derive(Clone)]
pub(super) struct DiskFolder {
    pub(super) calibrator: Arc<Calibrator>,
    pub(super) spread: Spread,
    pub(super) reads: ReadStats,
    pub(super) scheme: PlatterScheme,
    pub(super) bands: Vec<Band>,
    /// Whether the folder holds only another disk's start-up replicas.
    pub(super) is_guest: bool,
}

impl DiskFolder {
    pub(super) fn describe(&self, profile: &mut DiskProfile) {
        (profile.scheme, profile.bands) = (self.scheme.into(), self.bands.clone());
    }
}

pub(super) struct State {
    pub(super) scheduler: Scheduler,
    pub(super) live: LiveProfile,
    pub(super) monitor: HealthMonitor,
    pub(super) folders: HashMap<u64, DiskFolder>,
    /// When a read last ended, so that a disk in use is not probed.
    pub(super) last_read: f64,
    /// The number of worker threads. A queue starts with one.
    pub(super) workers: usize,
    device_bytes: u64,
    jobs: HashMap<u64, Job>,
    waiting: HashMap<Class, usize>,
    running: Vec<Running>,
    last_id: u64,
    charged_until: f64,
    last_ended: f64,
}

impl State {
    pub(super) fn new(method: v1::Scheduler, measured: DiskProfile, device_bytes: u64) -> Self {
        let mut state = Self {
            scheduler: Scheduler::new(method, measured.clone(), device_bytes),
            live: LiveProfile::new(measured, device_bytes, Spread::default()),
            monitor: HealthMonitor::default(),
            folders: HashMap::new(),
            last_read: 0.0,
            workers: 1,
            device_bytes,
            jobs: HashMap::new(),
            waiting: HashMap::new(),
            running: Vec::new(),
            last_id: 0,
            charged_until: 0.0,
            last_ended: 0.0,
        };
        state.replan();
        state
    }

    pub(super) fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    pub(super) fn set_measured(&mut self, measured: DiskProfile) {
        self.live = LiveProfile::new(measured, self.device_bytes, Spread::default());
        self.replan();
    }

    /// Brings the scheduler's profile up to date.
    pub(super) fn replan(&mut self) {
        self.live.set_spread(self.folders.values().fold(Spread::default(), |all, folder| all.join(&folder.spread)));
        self.monitor.is_rotational = self.live.measured().is_rotational();
        let mut profile = self.live.corrected();
        // On a hard disk only one folder can have bands.
        if let Some(folder) =
            self.folders.values().find(|folder| self.monitor.is_rotational && !folder.bands.is_empty())
        {
            folder.describe(&mut profile);
        }
        self.scheduler.set_profile(profile);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.folders.is_empty() && self.jobs.is_empty()
    }

    pub(super) fn depth(&self) -> usize {
        if self.monitor.is_rotational { 2 } else { SOLID_STATE_DEPTH }
    }

    pub(super) fn waiting(&self) -> usize {
        self.jobs.len()
    }

    pub(super) fn in_flight(&self) -> usize {
        self.running.len()
    }

    /// Queues a job, or gives it back if too many of its class are waiting.
    pub(super) fn push(&mut self, request: Request, job: Job, now: f64) -> Result<(), Job> {
        let waiting = self.waiting.entry(job.class).or_default();
        if *waiting >= if request.class == Class::Stream { MAX_STREAM_READS } else { MAX_CLASS_OPERATIONS } {
            return Err(job);
        }
        *waiting += 1;
        assert!(self.jobs.insert(request.id, job).is_none(), "two operations have one id");
        assert_eq!(self.waiting.values().sum::<usize>(), self.jobs.len(), "every waiting job is counted in one class");
        self.scheduler.push(request, now);
        Ok(())
    }

    /// Removes a waiting job. The caller must drop it after unlocking, since it may own other pending operations.
    pub(super) fn cancel(&mut self, id: u64) -> Option<Job> {
        let job = self.take(id)?;
        self.scheduler.cancel(id);
        Some(job)
    }

    /// Returns the operation that the calling thread must do now, with its id, or else when to ask again.
    pub(super) fn begin(&mut self, clock: &Arc<ThreadClock>, now: f64) -> Result<(u64, Operation), Option<f64>> {
        let request = match self.next(now) {
            Next::Serve(request) => request,
            Next::WaitUntil(time) => return Err(Some(time)),
            Next::Idle => return Err(None),
        };
        let Job { class, folder, operation } = self.take(request.id).expect("every request has a job");
        let request = Request { class, ..request };
        self.charge(now);
        let (expected, clock) = (self.live.begin(&request), (clock.clone(), clock.read()));
        self.running.push(Running { request, folder, expected, began: now, clock });
        assert!(self.running.len() <= self.depth(), "the device was given more operations than its depth");
        Ok((request.id, operation))
    }

    fn next(&mut self, now: f64) -> Next {
        let is_leased = |run: &Running| matches!(run.request.class, Class::Stream | Class::Start);
        if self.running.len() >= self.depth() {
            return Next::Idle;
        }
        // A hard disk gets a second operation only as a stream's read is about to end, and none if that read is
        // overdue.
        if let ([run], true) = (&self.running[..], self.monitor.is_rotational) {
            let due = run.began.max(self.last_ended) + run.expected.seconds - LEAD_SECONDS;
            if self.jobs.is_empty() || !is_leased(run) || !self.monitor.is_up() || now > due + 2.0 * LEAD_SECONDS {
                return Next::Idle;
            } else if now < due {
                return Next::WaitUntil(due);
            }
        }
        let others = self.running.iter().filter(|run| !is_leased(run)).count();
        if others >= SOLID_STATE_DEPTH / 2 { self.scheduler.next_leased(now) } else { self.scheduler.next(now) }
    }

    /// Accounts for an operation that has ended, and returns its request and the seconds that it took.
    pub(super) fn end(&mut self, id: u64, error: Option<&Fault>, thread: ThreadTime, now: f64) -> (Request, f64) {
        self.charge(now);
        let index = self.running.iter().position(|run| run.request.id == id).expect("it has begun");
        let run = self.running.swap_remove(index);
        let (request, seconds, timing) =
            (run.request, now - run.began, run.timing(now, thread.seconds_since(run.clock.1)));
        let others: Vec<_> = self.running.iter().map(|other| other.timing(now, 0.0)).collect();
        match error {
            Some(Fault::Other) => self.monitor.pay(&timing),
            Some(Fault::Device(error)) => self.monitor.record_outcome(&timing, Some(error), &others),
            None => self.monitor.record_outcome(&timing, None, &others),
        }
        if error.is_none() && run.folder.is_some() && self.monitor.is_up() {
            // Processor time counts for a hard disk, whose arm idles meanwhile. Time that operations shared counts
            // once.
            let own = if self.monitor.is_rotational { seconds } else { timing.disk_seconds };
            self.live.observe(&request, run.expected, own.min(now - self.last_ended), now);
        }
        let own_seconds = seconds.min(now - self.last_ended);
        self.last_ended = now;
        if request.class.is_read() && (self.monitor.is_up() || request.bytes >= super::health::SIGNIFICANT_READ_BYTES) {
            self.last_read = now;
        }
        if let Some(folder) = run.folder.and_then(|folder| self.folders.get_mut(&folder)) {
            folder.reads.note(&request, now);
            if matches!(request.class, Class::Stream | Class::Start) {
                folder.reads.stream_seconds += own_seconds;
            }
        }
        (request, seconds)
    }

    /// Judges the operations in flight. After a pause of the whole process, their timing starts afresh.
    pub(super) fn review(&mut self, was_paused: bool, now: f64) {
        self.charge(now);
        self.live.age(now);
        if was_paused {
            self.monitor.clear_debt();
            self.running.iter_mut().for_each(|run| run.began = now);
        }
        let timing = |run: &Running| run.timing(now, run.clock.0.read().seconds_since(run.clock.1));
        self.monitor.review(&self.running.iter().map(timing).collect::<Vec<_>>());
        if !self.monitor.is_up() {
            self.live.forget_recent();
        }
    }

    /// Says whether the operation is a stream's read that is in flight and past its deadline.
    pub(super) fn is_running_late(&self, id: u64, now: f64) -> bool {
        let request = self.running.iter().map(|run| run.request).find(|request| request.id == id);
        request.is_some_and(|request| request.class == Class::Stream && now > request.deadline)
    }

    fn take(&mut self, id: u64) -> Option<Job> {
        let job = self.jobs.remove(&id)?;
        let waiting = self.waiting.entry(job.class).or_default();
        *waiting = waiting.checked_sub(1).expect("every waiting job is counted in its class");
        Some(job)
    }

    /// Adds the time since the last call to the disk's debt, if it was doing work that is timed.
    fn charge(&mut self, now: f64) {
        assert!(now >= self.charged_until, "the queue's clock ran backwards");
        if self.running.iter().any(|run| self.monitor.is_timed(run.request.class)) {
            self.monitor.charge(now - self.charged_until);
        }
        self.charged_until = now;
    }
}
