//! Lets the deadlines of a stream follow the title's own bytes against time.
//!
//! A clock that runs at the peak rate asks for a quiet scene long before it is needed, ahead of other viewers' reads
//! that are more urgent. A [`Schedule`] says how much later a byte may come. The `clock` takes the later of the two
//! times, so a stream never claims more than its peak.

use std::{sync::Arc, time::Duration};

use capstan_proto::timing::{PEAK_WINDOW, PREROLL};

use crate::map::TitleIndex;

/// How far ahead of the viewer the bytes are kept. Within `PEAK_WINDOW` a title may play faster than its peak, so the
/// stream needs that much in hand when a burst begins. A player also wants its `PREROLL`, and the index rounds its
/// times.
const LEAD: Duration = PEAK_WINDOW.saturating_add(PREROLL).saturating_add(Duration::from_secs(1));
/// With a larger error, the order of the file's bytes says too little about when they play.
const MAX_TIMING_ERROR: Duration = Duration::from_secs(10);

pub(super) struct Schedule {
    title: Arc<TitleIndex>,
    lead: Duration,
    /// The offset of the next byte to be handed over.
    position: u64,
    /// The playing time of the bytes that were handed over and cannot have been played yet.
    buffered: Duration,
}

impl Schedule {
    /// For normal play from `position`. Returns `None` if the index cannot be trusted with deadlines.
    pub(super) fn new(title: Arc<TitleIndex>, position: u64) -> Option<Self> {
        let error = title.timing_error.filter(|&error| error <= MAX_TIMING_ERROR)?;
        Some(Self { title, lead: LEAD + error, position, buffered: Duration::ZERO })
    }

    /// The time until the byte `distance` beyond the position is due, once the viewer has played for `played` more.
    pub(super) fn time_until(&self, distance: u64, played: Duration) -> Duration {
        (self.buffered.saturating_sub(played) + self.play_time(distance)).saturating_sub(self.lead)
    }

    pub(super) fn play(&mut self, played: Duration) {
        self.buffered = self.buffered.saturating_sub(played);
    }

    pub(super) fn hand_over(&mut self, bytes: u64) {
        self.buffered += self.play_time(bytes);
        self.position += bytes;
    }

    fn play_time(&self, bytes: u64) -> Duration {
        let index = &self.title.index;
        index.time_at(self.position + bytes).saturating_sub(index.time_at(self.position))
    }
}
