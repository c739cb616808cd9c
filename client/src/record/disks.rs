//! Chooses the disks for a recording's blocks, from placements that the leader gave ahead of time. They are used over and over,
//! and a disk that fails is replaced by another of them, so no write ever waits for the leader.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use capstan_proto::{ids::DiskId, v1};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::connection::Connection;

const AVOID_TIME: Duration = Duration::from_secs(10);
/// Placements are replaced at this age, so that a recording notices disks that come, go or fill.
const PLACEMENT_AGE: Duration = Duration::from_secs(10);
/// What a disk said of its backlog counts for this long.
const BACKLOG_MEMORY: Duration = Duration::from_secs(2);

pub(super) struct Disks {
    connection: Arc<Connection>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    placements: VecDeque<Vec<u32>>,
    /// How many drains had been ordered when they were chosen.
    drains: u64,
    /// When they should be replaced, unless `uses_left` runs out first.
    fresh_until: Option<Instant>,
    uses_left: usize,
    failed_at: HashMap<u32, Instant>,
    backlogs: HashMap<u32, (Duration, Instant)>,
}

impl Disks {
    pub(super) fn new(connection: Arc<Connection>) -> Self {
        Self { connection, state: Mutex::default() }
    }

    pub(super) fn replace(&self, v1::Placements { placements, disks, drains }: v1::Placements) {
        self.connection.nodes.learn(&disks);
        let placements: VecDeque<_> =
            placements.into_iter().map(|it| it.disk_ids).filter(|it| !it.is_empty()).collect();
        if !placements.is_empty() {
            let state = &mut *self.state.lock();
            (state.uses_left, state.placements, state.drains) = (placements.len() / 2, placements, drains);
            state.fresh_until = Some(Instant::now() + PLACEMENT_AGE);
        }
    }

    pub(super) fn are_stale(&self) -> bool {
        let state = self.state.lock();
        state.uses_left == 0 || state.fresh_until.is_none_or(|until| Instant::now() >= until)
    }

    pub(super) fn drains(&self) -> u64 {
        self.state.lock().drains
    }

    /// Returns the disks for the next block. One that has failed lately is kept only if there is no other.
    pub(super) fn next(&self) -> Vec<u32> {
        let mut disks = {
            let mut state = self.state.lock();
            state.uses_left = state.uses_left.saturating_sub(1);
            let first = state.placements.pop_front();
            state.placements.extend(first.clone());
            first.unwrap_or_default()
        };
        for at in 0..disks.len() {
            if self.has_failed(disks[at]) {
                disks[at] = self.substitute(disks[at], &disks).unwrap_or(disks[at]);
            }
        }
        disks
    }

    fn has_failed(&self, disk: u32) -> bool {
        self.state.lock().failed_at.get(&disk).is_some_and(|at| at.elapsed() < AVOID_TIME)
    }

    /// Leaves out the holders that may lack a block's bytes because they have failed lately, unless all have.
    pub(super) fn working(&self, holders: Vec<u32>) -> Vec<u32> {
        let working: Vec<_> = holders.iter().copied().filter(|&disk| !self.has_failed(disk)).collect();
        if working.is_empty() { holders } else { working }
    }

    /// Finds a disk to take the place of `failed` among `holders`, if possible on a node that has none of them.
    pub(super) fn substitute(&self, failed: u32, holders: &[u32]) -> Option<u32> {
        let node_of = |disk: u32| self.connection.nodes.place_of(DiskId(disk)).map(|place| place.node_id);
        let mut state = self.state.lock();
        state.failed_at.retain(|_, at| at.elapsed() < AVOID_TIME);
        let others = state
            .placements
            .iter()
            .flatten()
            .filter(|disk| !holders.contains(disk) && !state.failed_at.contains_key(disk));
        // Sharing a node with a copy that stays is worse than sharing one with the disk that failed.
        let crowding = |&disk: &u32| {
            let neighbours = holders.iter().filter(|&&holder| node_of(holder) == node_of(disk));
            neighbours.map(|&holder| if holder == failed { 1 } else { 2 }).sum::<u32>()
        };
        others.copied().min_by_key(crowding)
    }

    /// Whether `substitute` would find a disk.
    pub(super) fn has_substitute(&self, holders: &[u32]) -> bool {
        let state = self.state.lock();
        let is_usable =
            |disk| !holders.contains(disk) && state.failed_at.get(disk).is_none_or(|at| at.elapsed() >= AVOID_TIME);
        state.placements.iter().flatten().any(is_usable)
    }

    pub(super) fn note_failure(&self, disk: u32) {
        let mut state = self.state.lock();
        if state.failed_at.insert(disk, Instant::now()).is_none() {
            state.fresh_until = None;
        }
    }

    pub(super) fn note_backlog(&self, disk: u32, backlog: Duration) {
        self.state.lock().backlogs.insert(disk, (backlog, Instant::now()));
    }

    /// The longest backlog that a disk has told of lately.
    pub(super) fn backlog(&self) -> Duration {
        let backlogs = &mut self.state.lock().backlogs;
        backlogs.retain(|_, (_, at)| at.elapsed() < BACKLOG_MEMORY);
        backlogs.values().map(|&(backlog, _)| backlog).max().unwrap_or_default()
    }
}
