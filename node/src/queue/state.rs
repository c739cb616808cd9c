//! What waits for one device, what it is doing, and what is known of it. All of it is under one lock.

use std::{collections::HashMap, io, sync::Arc};

use capstan_proto::v1::{self, Band, DiskProfile, PlatterScheme};
use capstan_scheduler::{Class, Next, Request, Scheduler};

use super::{
    health::{Judge, Trial},
    service::Service,
};
use crate::measure::{Expected, Gauge, LiveProfile, Spread, Stopwatch, ThreadTime};

/// Operations in flight on a disk with no arm. Half of them are kept for streams, so that syncs cannot block those.
pub(super) const SOLID_STATE_DEPTH: usize = 32;
/// A hard disk is given its next operation this long before a stream's read should end, so that its arm does not idle
/// while the one is handed up and the other down. Any earlier would only hold up starts.
const LEAD_SECONDS: f64 = 0.008;
/// Operations that may wait: streams' reads, and each other class.
const MAX_STREAM_READS: usize = 8192;
pub(super) const MAX_CLASS_OPERATIONS: usize = 2048;

/// Does the I/O, and gives the means to hand over its result once the queue's accounts are up to date.
pub(super) type Operation = Box<dyn FnOnce() -> Ended + Send>;

pub(super) struct Ended {
    pub(super) error: Option<Fault>,
    pub(super) deliver: Box<dyn FnOnce()>,
}

pub(super) enum Fault {
    Device(String),
    /// Says nothing about the disk.
    Other,
}

impl From<&io::Error> for Fault {
    fn from(error: &io::Error) -> Self {
        if super::health::is_device_error(error) { Self::Device(error.to_string()) } else { Self::Other }
    }
}

pub(super) struct Job {
    /// As it is counted and judged. A copy's write waits in another class.
    pub(super) class: Class,
    /// The folder that it is for. A measurement's reads have none, and teach the live profile nothing.
    pub(super) member: Option<u64>,
    pub(super) operation: Operation,
}

struct Running {
    request: Request,
    member: Option<u64>,
    expected: Expected,
    began: f64,
    /// The thread's account, and what it read at the beginning.
    stopwatch: (Arc<Stopwatch>, ThreadTime),
}

impl Running {
    fn trial(&self, now: f64, processor_seconds: f64) -> Trial {
        let disk_seconds = (now - self.began - processor_seconds).max(0.0);
        Trial { request: self.request, expected_seconds: self.expected.seconds, disk_seconds, processor_seconds }
    }
}

/// One disk folder on the device.
#[derive(Clone)]
pub(super) struct Member {
    pub(super) gauge: Arc<Gauge>,
    pub(super) spread: Spread,
    pub(super) missed_deadlines: u64,
    pub(super) service: Service,
    pub(super) scheme: PlatterScheme,
    pub(super) bands: Vec<Band>,
    /// It holds only another disk's start-up replicas.
    pub(super) is_guest: bool,
}

impl Member {
    pub(super) fn describe(&self, profile: &mut DiskProfile) {
        (profile.scheme, profile.bands) = (self.scheme.into(), self.bands.clone());
    }
}

pub(super) struct State {
    pub(super) scheduler: Scheduler,
    pub(super) live: LiveProfile,
    pub(super) judge: Judge,
    pub(super) members: HashMap<u64, Member>,
    /// When a read last ended, so that a disk in use is not probed.
    pub(super) last_read: f64,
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
            judge: Judge::default(),
            members: HashMap::new(),
            last_read: 0.0,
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
        self.live.set_spread(self.members.values().fold(Spread::default(), |all, member| all.join(&member.spread)));
        self.judge.is_rotational = self.live.measured().is_rotational();
        let mut profile = self.live.corrected();
        // On a hard disk only one folder can have bands.
        if let Some(member) = self.members.values().find(|member| self.judge.is_rotational && !member.bands.is_empty())
        {
            member.describe(&mut profile);
        }
        self.scheduler.set_profile(profile);
    }

    pub(super) fn depth(&self) -> usize {
        if self.judge.is_rotational { 2 } else { SOLID_STATE_DEPTH }
    }

    pub(super) fn waiting(&self) -> usize {
        self.jobs.len()
    }

    pub(super) fn in_flight(&self) -> usize {
        self.running.len()
    }

    /// Gives the job back if too many of its class wait.
    pub(super) fn push(&mut self, request: Request, job: Job, now: f64) -> Result<(), Job> {
        let waiting = self.waiting.entry(job.class).or_default();
        if *waiting >= if request.class == Class::Stream { MAX_STREAM_READS } else { MAX_CLASS_OPERATIONS } {
            return Err(job);
        }
        *waiting += 1;
        self.jobs.insert(request.id, job);
        self.scheduler.push(request, now);
        Ok(())
    }

    /// The caller drops the job after the lock, since it may own tickets.
    pub(super) fn cancel(&mut self, id: u64) -> Option<Job> {
        let job = self.take(id)?;
        self.scheduler.cancel(id);
        Some(job)
    }

    /// The operation that the calling thread must do now, with its id; or else when to ask again.
    pub(super) fn begin(&mut self, stopwatch: &Arc<Stopwatch>, now: f64) -> Result<(u64, Operation), Option<f64>> {
        let request = match self.next(now) {
            Next::Serve(request) => request,
            Next::WaitUntil(time) => return Err(Some(time)),
            Next::Idle => return Err(None),
        };
        let Job { class, member, operation } = self.take(request.id).expect("every request has a job");
        let request = Request { class, ..request };
        self.charge(now);
        let (expected, stopwatch) = (self.live.begin(&request), (stopwatch.clone(), stopwatch.read()));
        self.running.push(Running { request, member, expected, began: now, stopwatch });
        Ok((request.id, operation))
    }

    fn next(&mut self, now: f64) -> Next {
        let is_leased = |run: &Running| matches!(run.request.class, Class::Stream | Class::Start);
        if self.running.len() >= self.depth() {
            return Next::Idle;
        }
        if let ([run], true) = (&self.running[..], self.judge.is_rotational) {
            let due = run.began.max(self.last_ended) + run.expected.seconds - LEAD_SECONDS;
            if self.jobs.is_empty() || !is_leased(run) || !self.judge.is_up() || now > due + 2.0 * LEAD_SECONDS {
                return Next::Idle;
            } else if now < due {
                return Next::WaitUntil(due);
            }
        }
        let others = self.running.iter().filter(|run| !is_leased(run)).count();
        if others >= SOLID_STATE_DEPTH / 2 { self.scheduler.next_leased(now) } else { self.scheduler.next(now) }
    }

    /// Accounts for an operation that has ended, and gives it with the seconds that it took.
    pub(super) fn end(&mut self, id: u64, error: Option<&Fault>, thread: ThreadTime, now: f64) -> (Request, f64) {
        self.charge(now);
        let index = self.running.iter().position(|run| run.request.id == id).expect("it has begun");
        let run = self.running.swap_remove(index);
        let (request, seconds, trial) =
            (run.request, now - run.began, run.trial(now, thread.seconds_since(run.stopwatch.1)));
        let others: Vec<_> = self.running.iter().map(|other| other.trial(now, 0.0)).collect();
        match error {
            Some(Fault::Other) => self.judge.pay(&trial),
            Some(Fault::Device(error)) => self.judge.conclude(&trial, Some(error), &others),
            None => self.judge.conclude(&trial, None, &others),
        }
        if error.is_none() && run.member.is_some() && self.judge.is_up() {
            // An arm is idle while its thread computes. Time that operations shared is counted once.
            let own = if self.judge.is_rotational { seconds } else { trial.disk_seconds };
            self.live.observe(&request, run.expected, own.min(now - self.last_ended), now);
        }
        self.last_ended = now;
        if request.class.is_read() && (self.judge.is_up() || request.bytes >= super::health::TELLING_BYTES) {
            self.last_read = now;
        }
        if let Some(member) = run.member.and_then(|member| self.members.get_mut(&member)) {
            member.missed_deadlines += u64::from(request.class == Class::Stream && now > request.deadline);
            member.service.note(&request, now);
        }
        (request, seconds)
    }

    /// Judges the operations in flight. After a pause of the whole process, they begin afresh.
    pub(super) fn review(&mut self, was_paused: bool, now: f64) {
        self.charge(now);
        self.live.age(now);
        if was_paused {
            self.judge.forgive();
            self.running.iter_mut().for_each(|run| run.began = now);
        }
        let trial = |run: &Running| run.trial(now, run.stopwatch.0.read().seconds_since(run.stopwatch.1));
        self.judge.review(&self.running.iter().map(trial).collect::<Vec<_>>());
        if !self.judge.is_up() {
            self.live.forget_recent();
        }
    }

    /// Whether the operation is in flight, and a stream's read that is about to be late.
    pub(super) fn is_running_late(&self, id: u64, now: f64) -> bool {
        let request = self.running.iter().map(|run| run.request).find(|request| request.id == id);
        request.is_some_and(|request| request.class == Class::Stream && now > request.deadline)
    }

    fn take(&mut self, id: u64) -> Option<Job> {
        let job = self.jobs.remove(&id)?;
        self.waiting.entry(job.class).and_modify(|waiting| *waiting -= 1);
        Some(job)
    }

    fn charge(&mut self, now: f64) {
        if self.running.iter().any(|run| self.judge.is_timed(run.request.class)) {
            self.judge.charge(now - self.charged_until);
        }
        self.charged_until = now;
    }
}
