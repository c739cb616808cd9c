//! The state of a simulated cluster. The other modules of this folder add the methods that change it: `disks` is the
//! lowest layer, then `reads`, then `viewers` and `maintenance`, and the event loop in `mod.rs` calls them all.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use capstan_coordinator::model::{Machine, Model, Title};
use capstan_scheduler::{Class, Request, Scheduler};
use rand::rngs::StdRng;

use super::{Outcome, Scenario, events::EventQueue, play::Play, titles::Titles};
use crate::simulate::mechanism::Mechanism;

/// The low bits of a read's id are its viewer's id.
pub(super) const VIEWER_BITS: u32 = 20;
const _: () = assert!(crate::MAX_STREAMS <= 1 << VIEWER_BITS);

/// A simulated cluster and its audience. Disks are numbered from 0 here, and from 1 by the leader.
pub(super) struct World<'a> {
    pub(super) scenario: &'a Scenario,
    pub(super) now: f64,
    pub(super) events: EventQueue,
    pub(super) leader: Model,
    pub(super) machine: Machine,
    pub(super) mechanism: Mechanism<'a>,
    pub(super) is_node_up: Vec<bool>,
    pub(super) disks: Vec<Disk>,
    /// The time for which the disks have been busy since the last sample, in total.
    pub(super) busy_seconds: f64,
    pub(super) titles: Titles,
    /// The members of the audience by id. One who is not watching is `None`.
    pub(super) viewers: Vec<Option<Viewer>>,
    pub(super) has_come: Vec<bool>,
    pub(super) watching: u32,
    /// The ids of the viewers who are waiting to come back as a batch.
    pub(super) away: Vec<u32>,
    /// The reads that wait to be matched.
    pub(super) gathered: Vec<u64>,
    pub(super) maintenance: Maintenance,
    pub(super) last_id: u64,
    /// The viewers' choices have a generator of their own, so that one audience can be tried on different clusters.
    pub(super) viewer_rng: StdRng,
    pub(super) rng: StdRng,
    pub(super) outcome: Outcome,
}

impl World<'_> {
    pub(super) fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

pub(super) fn viewer_of(read_id: u64) -> u32 {
    (read_id % (1 << VIEWER_BITS)) as u32
}

pub(super) struct Disk {
    pub(super) scheduler: Scheduler,
    pub(super) busy_seconds: f64,
    pub(super) lost_at: Option<f64>,
    pub(super) head: f64,
    /// The operation in progress, and the time that it takes.
    pub(super) serving: Option<(Request, f64)>,
    /// The time of the earliest `Poll` event that is queued for this disk.
    pub(super) polls_at: f64,
}

impl Disk {
    pub(super) fn works(&self) -> bool {
        self.lost_at.is_none()
    }
}

/// A viewer who has been admitted.
pub(super) struct Viewer {
    pub(super) rank: usize,
    pub(super) play: Play,
    pub(super) seeks_at: f64,
    pub(super) leaves_at: f64,
    /// The time of the earliest `Wake` event that is queued for this viewer.
    pub(super) wakes_at: f64,
    pub(super) has_stalled: bool,
}

#[derive(Default)]
pub(super) struct Maintenance {
    /// The ranks of the titles that have not been checked since the cluster last changed.
    pub(super) unchecked: std::ops::Range<usize>,
    /// For each title that is moving, by rank: its new placement, and the number of copies still to be made.
    pub(super) moving: BTreeMap<usize, (Title, usize)>,
    /// The ranks of the titles that cannot be fully repaired.
    pub(super) damaged: BTreeSet<usize>,
    pub(super) waiting: VecDeque<Job>,
    /// The copies in progress, by the id of their disk operation, each with the disk that has that operation.
    pub(super) running: BTreeMap<u64, (u32, Job)>,
}

/// One new copy of a block.
#[derive(Clone, Copy)]
pub(super) struct Job {
    pub(super) rank: usize,
    pub(super) block: usize,
    pub(super) target: u32,
    pub(super) class: Class,
}
