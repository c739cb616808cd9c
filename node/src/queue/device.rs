//! The threads that serve one device: workers that do the operations, and a watcher that notices when they hang.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use capstan_proto::v1::DiskState;
use capstan_scheduler::{Class, Request};
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::watch;

use super::{
    Health, QueueError, Work,
    state::{Ended, Fault, Job, Operation, State},
    telemetry::QueueMetrics,
};
use crate::measure::ThreadClock;

const REVIEW_INTERVAL: Duration = Duration::from_millis(40);
/// A review that comes this late means that the whole process was paused, which is not the disk's fault.
const PAUSE_SECONDS: f64 = 0.25;
const REPLAN_SECONDS: f64 = 0.25;

/// One device's queue, shared by the disk folders on it and by its threads. The threads end when no folder is left.
pub(super) struct DeviceQueue {
    state: Mutex<State>,
    has_work: Condvar,
    pub(super) health: watch::Sender<Health>,
    /// The path of the first folder, which names the device in logs and metrics.
    pub(super) name: String,
    epoch: Instant,
}

impl DeviceQueue {
    /// Starts a worker, the watcher and a thread that runs `probe`. `state` must have a folder, or they would end at
    /// once.
    pub(super) fn start(name: String, state: State, probe: fn(&Arc<Self>)) -> io::Result<Arc<Self>> {
        let (state, health) = (Mutex::new(state), watch::Sender::new(Health::default()));
        let queue = Arc::new(Self { state, has_work: Condvar::new(), health, name, epoch: Instant::now() });
        let tasks = [("disk", Self::work as fn(&Arc<Self>)), ("disk-watch", Self::watch), ("disk-probe", probe)];
        for (name, task) in tasks {
            queue.spawn(name, task).inspect_err(|_| queue.lock().folders.clear())?;
        }
        Ok(queue)
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Returns the time in seconds. Read it under the lock, so that `state` never sees it run backwards.
    pub(super) fn now(&self) -> f64 {
        self.epoch.elapsed().as_secs_f64()
    }

    /// Queues an operation, and returns its id.
    pub(super) fn push(
        self: &Arc<Self>,
        folder: Option<u64>,
        work: Work,
        operation: Operation,
    ) -> Result<u64, QueueError> {
        let deadline = work.deadline.saturating_duration_since(self.epoch).as_secs_f64();
        let position = if work.position.is_nan() { 0.0 } else { work.position.clamp(0.0, 1.0) };

        let mut state = self.lock();
        if state.folders.is_empty() {
            drop(state);
            return Err(QueueError::Dropped);
        }
        let request = Request::new(state.new_id(), work.class, deadline, position, work.bytes);
        let request = Request { lease_id: work.lease_id, rate: work.rate, ..request };
        let class = match (work.writes, work.bytes) {
            (true, 0) => Class::Sync,
            (true, _) => Class::Write,
            (false, _) => work.class,
        };
        let pushed = state.push(request, Job { class, folder, operation }, self.now());
        let wanted = (state.in_flight() + state.waiting()).min(state.depth());
        // If no further thread can be had, the present ones do the work.
        if state.workers < wanted && self.spawn("disk", Self::work).is_ok() {
            state.workers += 1;
        }

        drop(state);
        pushed.map_err(|_| QueueError::Full)?;
        self.has_work.notify_one();
        Ok(request.id)
    }

    fn spawn(self: &Arc<Self>, name: &str, task: fn(&Arc<Self>)) -> io::Result<()> {
        let queue = self.clone();
        thread::Builder::new().name(name.to_owned()).spawn(move || task(&queue)).map(drop)
    }

    /// Runs a worker. The thread that ends an operation begins the next, so the arm never waits for a thread to wake.
    fn work(self: &Arc<Self>) {
        let (clock, meters) = (Arc::new(ThreadClock::for_this_thread()), QueueMetrics::new(&self.name));
        let mut state = self.lock();
        while !state.is_closed() {
            let (id, operation) = match state.begin(&clock, self.now()) {
                Ok(begun) => begun,
                Err(Some(time)) => {
                    self.has_work.wait_until(&mut state, self.epoch + Duration::from_secs_f64(time));
                    continue;
                }
                Err(None) => {
                    self.has_work.wait(&mut state);
                    continue;
                }
            };
            if state.waiting() > 0 && state.in_flight() < state.depth() {
                self.has_work.notify_one();
            }
            drop(state);
            let ended = catch_unwind(AssertUnwindSafe(operation));
            let Ended { error, deliver } =
                ended.unwrap_or(Ended { error: Some(Fault::Other), deliver: Box::new(|| ()) });
            let thread_time = clock.read();

            state = self.lock();
            let now = self.now();
            let (request, seconds) = state.end(id, error.as_ref(), thread_time, now);
            self.publish_health(&state);
            // The result is delivered only now, so that its receiver sees the health that this operation led to.
            MutexGuard::unlocked(&mut state, || {
                meters.note_served(&request, seconds, now);
                deliver();
            });
        }
    }

    fn watch(self: &Arc<Self>) {
        let (meters, mut reviewed, mut replanned) = (QueueMetrics::new(&self.name), 0.0, 0.0);
        loop {
            thread::sleep(REVIEW_INTERVAL);
            let mut state = self.lock();
            if state.is_closed() {
                self.has_work.notify_all();
                return;
            }
            let now = self.now();
            state.review(now - std::mem::replace(&mut reviewed, now) > PAUSE_SECONDS, now);
            self.publish_health(&state);
            if now - replanned > REPLAN_SECONDS {
                replanned = now;
                state.replan();
                meters.note_length(state.waiting());
            }
        }
    }

    fn publish_health(&self, state: &State) {
        let health = state.monitor.health();
        if self.health.borrow().state != health.state {
            match health.state {
                DiskState::Up => tracing::info!(disk = ?self.name, "the disk has recovered"),
                _ => tracing::warn!(disk = ?self.name, "the disk is avoided: {}", health.trouble),
            }
            self.health.send_replace(health.clone());
        }
    }
}
