//! The state of a simulated cluster. The other modules of this folder add the methods that change it: `disks` is the
//! lowest layer, then `reads`, then `viewers` and `maintenance`, and the event loop in `mod.rs` calls them all.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use capstan_coordinator::model::{Machine, Model, Title};
use capstan_scheduler::{Class, Request, Scheduler};
use rand::rngs::StdRng;

use super::{Outcome, Scenario, events::EventQueue, play::Play, titles::Titles};
use crate::simulate::mechanism::Mechanism;

/// A read's id ends in its viewer's viewer_id.
pub(super) const VIEWER_BITS: u32 = 20;
const _: () = assert!(crate::MAX_STREAMS <= 1 << VIEWER_BITS);

/// Disks are counted from 0 here, and from 1 by the leader.
pub(super) struct World<'a> {
    pub(super) scenario: &'a Scenario,
    pub(super) now: f64,
    pub(super) events: EventQueue,
    pub(super) leader: Model,
    pub(super) machine: Machine,
    pub(super) mechanism: Mechanism<'a>,
    pub(super) is_node_up: Vec<bool>,
    pub(super) disks: Vec<Disk>,
    /// Of all disks, since the last sample.
    pub(super) busy_seconds: f64,
    pub(super) titles: Titles,
    pub(super) viewers: Vec<Option<Viewer>>,
    pub(super) has_come: Vec<bool>,
    pub(super) watching: u32,
    /// The viewers whose viewers wait to make up a batch.
    pub(super) away: Vec<u32>,
    /// The reads that wait to be matched.
    pub(super) gathered: Vec<u64>,
    pub(super) maintenance: Maintenance,
    pub(super) last_id: u64,
    /// The viewers' choices are kept apart from other chances, so that one crowd can be tried on different clusters.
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
    /// With the time that it takes.
    pub(super) serving: Option<(Request, f64)>,
    /// The soonest look on the events.
    pub(super) polls_at: f64,
}

impl Disk {
    pub(super) fn works(&self) -> bool {
        self.lost_at.is_none()
    }
}

/// Someone who has been let in.
pub(super) struct Viewer {
    pub(super) rank: usize,
    pub(super) play: Play,
    pub(super) seeks_at: f64,
    pub(super) leaves_at: f64,
    /// The soonest wake on the events.
    pub(super) wakes_at: f64,
    pub(super) has_stalled: bool,
}

#[derive(Default)]
pub(super) struct Maintenance {
    /// The titles that have not been looked at since the cluster last changed.
    pub(super) unchecked: std::ops::Range<usize>,
    /// By rank: where a title is going, and the copies that it lacks there.
    pub(super) moving: BTreeMap<usize, (Title, usize)>,
    /// The titles whose titles cannot be made whole.
    pub(super) damaged: BTreeSet<usize>,
    pub(super) waiting: VecDeque<Job>,
    /// By the id of the operation, with the disk that has it.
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
