//! Reads stored versions for the programs that have them open.
//!
//! Each open file has a [`Reading`]. Its `cursor`s turn the kernel's small reads into long ones, and its `pace` tells
//! whether somebody is watching, and so whether it should have a lease.

mod cursor;
mod pace;
mod reading;

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use self::reading::Contention;
pub(crate) use self::{cursor::join, reading::Reading};

/// A media server opens the file anew for each range that its viewer asks for. So a reading outlives its file by this long,
/// for the next open file of the same version to go on with.
const LINGER: Duration = Duration::from_secs(3);
/// The most readings without a lease that linger.
const MAX_LINGERING: usize = 64;

/// What a mount's readings share.
pub(crate) struct Readings {
    contention: Arc<Contention>,
    linger: Duration,
    /// The readings of files that have been closed, oldest first, each with when that was.
    lingering: Mutex<VecDeque<(Instant, Reading)>>,
}

impl Readings {
    pub(crate) fn new(hold: Duration) -> Self {
        Self { contention: Arc::default(), linger: LINGER.min(hold), lingering: Mutex::default() }
    }

    /// Returns the reading for a file whose first read is at `offset`.
    pub(crate) fn begin(&self, version: Option<u64>, offset: u64) -> Reading {
        let mut lingering = self.lingering.lock();
        let of_version = || lingering.iter().map(|(_, it)| it).enumerate().filter(|(_, it)| it.version() == version);
        let continued = of_version().find(|(_, it)| it.reaches(offset));
        let index = continued.or_else(|| of_version().find(|(_, it)| it.has_lease())).map(|(index, _)| index);
        let found = index.and_then(|index| lingering.remove(index));
        found.map_or_else(|| Reading::new(Some(self.contention.clone())), |(_, reading)| reading)
    }

    /// Takes the reading of a file that has been closed.
    pub(crate) fn end(&self, mut reading: Reading) {
        let now = Instant::now();
        if reading.close(now) {
            let mut lingering = self.lingering.lock();
            if reading.has_lease() || lingering.len() < MAX_LINGERING {
                lingering.push_back((now, reading));
            }
        }
    }

    pub(crate) fn expire(&self, now: Instant) {
        self.lingering.lock().retain(|(closed, _)| now < *closed + self.linger);
    }
}
