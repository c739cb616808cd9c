//! Keeps the cluster's status and its recent history. However many pages are watching, the leader is asked about once a
//! second.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use capstan_proto::v1::{DiskReport, GetStatusResponse};
use capstan_rpc::leader::Coordinators;
use serde_json::{Value, json};
use tokio::{sync::Mutex, time::sleep};

use super::{cluster, health::Health, overview};

const FRESH: Duration = Duration::from_millis(900);
/// How often the leader is asked while no page is open.
const IDLE_INTERVAL: Duration = Duration::from_secs(5);
const HISTORY: Duration = Duration::from_secs(300);
/// Once nothing has been copied for this long, as while a node is awaited, the estimate of the time left is
/// meaningless.
const STANDSTILL: Duration = Duration::from_secs(10);

pub(super) struct Monitor {
    coordinators: Coordinators,
    /// The lock is held while the leader is asked, so that other callers wait for that same answer.
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    asked: Option<Instant>,
    /// The latest answer, which stays on show while there is no newer one.
    latest: Option<(Instant, GetStatusResponse)>,
    /// Why the last request to the leader failed, if it did.
    failure: Option<String>,
    /// When maintenance last copied something, or had nothing to copy.
    progressed: Option<Instant>,
    history: VecDeque<(Instant, Value)>,
}

impl Monitor {
    pub(super) fn new(coordinators: Coordinators) -> Self {
        Self { coordinators, state: Mutex::default() }
    }

    pub(super) async fn now(&self) -> Value {
        let mut state = self.state.lock().await;
        self.refresh(&mut state).await;
        let age = |at: &Instant| at.elapsed().as_millis() as u64;
        let health = match (&state.failure, &state.latest) {
            (None, Some((_, status))) => Health::of(status),
            (cause, _) => Health::without_leader(cause.as_deref().unwrap_or_default()),
        };
        json!({
            "health": health,
            "is_live": state.failure.is_none(),
            "is_copying_held_up": state.is_copying_held_up(),
            "age_ms": state.latest.as_ref().map(|(at, _)| age(at)),
            "cluster": state.latest.as_ref().map(|(_, status)| overview::describe(status)),
            "history": state.history.iter().map(|(at, point)| json!([age(at), point])).collect::<Value>(),
        })
    }

    pub(super) async fn forget(&self) {
        self.state.lock().await.asked = None;
    }

    /// Keeps recording, so that the charts have a history when a page opens. It never returns.
    pub(super) async fn keep_history(&self) {
        loop {
            sleep(IDLE_INTERVAL).await;
            self.refresh(&mut *self.state.lock().await).await;
        }
    }

    async fn refresh(&self, state: &mut State) {
        if state.asked.is_some_and(|asked| asked.elapsed() < FRESH) {
            return;
        }
        let (answer, now) = (cluster::status(&self.coordinators).await, Instant::now());
        (state.asked, state.failure) = (Some(now), answer.as_ref().err().map(ToString::to_string));
        if let Ok(status) = answer {
            state.record(status, now);
        }
    }
}

impl State {
    fn is_copying_held_up(&self) -> bool {
        self.latest.as_ref().zip(self.progressed).is_some_and(|((at, _), progressed)| *at - progressed >= STANDSTILL)
    }

    fn record(&mut self, status: GetStatusResponse, now: Instant) {
        if self.history.back().is_none_or(|(at, _)| now - *at >= FRESH) {
            let read_rate = self.latest.as_ref().map(|(then, earlier)| {
                (bytes_read_between(earlier, &status) as f64 / (now - *then).as_secs_f64().max(1e-3)) as u64
            });
            let point = json!({
                "viewers": status.streams.as_ref().map_or(0, |streams| streams.active),
                "read_bytes_per_second": read_rate,
                "queued_reads": reports(&status).filter_map(|disk| disk.queue).map(|queue| queue.reads).max(),
                "slack_ms": reports(&status).filter_map(overview::slack_ms).min(),
            });
            self.history.push_back((now, point));
        }
        let maintenance = status.maintenance.unwrap_or_default();
        let moved_before = self.latest.as_ref().and_then(|(_, earlier)| Some(earlier.maintenance?.moved_bytes));
        if maintenance.pending_bytes == 0 || moved_before != Some(maintenance.moved_bytes) {
            self.progressed = Some(now);
        }
        self.history.retain(|(at, _)| now - *at <= HISTORY);
        self.latest = Some((now, status));
    }
}

fn reports(status: &GetStatusResponse) -> impl Iterator<Item = &DiskReport> {
    status.disks.iter().filter_map(|disk| disk.report.as_ref())
}

/// The bytes read between two statuses. A disk is left out unless both have a count from the same opening of it: the
/// count restarts when the disk is opened, and a new leader has none until the disk reports.
fn bytes_read_between(earlier: &GetStatusResponse, later: &GetStatusResponse) -> u64 {
    let opening = |disk: &DiskReport| (disk.disk_id, disk.opening_id);
    let before: HashMap<_, _> = reports(earlier).map(|disk| (opening(disk), disk.read_bytes)).collect();
    reports(later).filter_map(|disk| disk.read_bytes.checked_sub(*before.get(&opening(disk))?)).sum()
}

#[cfg(test)]
mod tests {
    use capstan_proto::v1::{DiskStatus, MaintenanceStatus};

    use super::*;

    fn status(opening_id: u64, read_bytes: u64) -> GetStatusResponse {
        let report = Some(DiskReport { opening_id, read_bytes, ..Default::default() });
        GetStatusResponse { disks: vec![DiskStatus { report, ..Default::default() }], ..Default::default() }
    }

    #[test]
    fn the_read_rate_skips_a_restart_and_old_points_go() {
        let (mut state, start) = (State::default(), Instant::now());
        for (seconds, opening_id, read_bytes) in [(0, 1, 100), (2, 1, 700), (4, 2, 9000), (5, 2, 9050)] {
            state.record(status(opening_id, read_bytes), start + Duration::from_secs(seconds));
        }
        let rates: Vec<_> = state.history.iter().map(|(_, point)| point["read_bytes_per_second"].as_u64()).collect();
        assert_eq!(rates, [None, Some(300), Some(0), Some(50)]);
        state.record(status(2, 9050), start + HISTORY + Duration::from_secs(3));
        assert_eq!(state.history.len(), 3);
    }

    #[test]
    fn copying_is_held_up_when_bytes_are_pending_and_none_move() {
        let (mut state, start) = (State::default(), Instant::now());
        for (seconds, pending_bytes, moved_bytes, expected) in
            [(0, 0, 0, false), (20, 0, 0, false), (25, 9, 0, false), (30, 9, 0, true), (31, 5, 4, false)]
        {
            let maintenance = Some(MaintenanceStatus { pending_bytes, moved_bytes, ..Default::default() });
            state.record(GetStatusResponse { maintenance, ..Default::default() }, start + Duration::from_secs(seconds));
            assert_eq!(state.is_copying_held_up(), expected, "at {seconds} s");
        }
    }
}
