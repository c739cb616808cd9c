//! The metrics of recordings.

use std::time::Duration;

use capstan_proto::{recording::IDLE_WRITER, units::BitRate};
use metrics::{counter, describe_counter, describe_gauge, gauge};

const ACTIVE: &str = "capstan_coordinator_recordings";
const SILENT: &str = "capstan_coordinator_silent_recordings";
const RATE: &str = "capstan_coordinator_recording_bits_per_second";
pub(super) const GAPS: &str = "capstan_coordinator_recording_gaps_total";
pub(super) const REFUSED: &str = "capstan_coordinator_recordings_refused_total";
pub(super) const RECOVERED: &str = "capstan_coordinator_recordings_recovered_total";

/// Sets the gauges, and zeroes them when dropped, so that they can be summed over coordinators.
pub(super) struct Gauges(());

impl Gauges {
    pub(super) fn new() -> Self {
        describe_gauge!(ACTIVE, "Recordings that are growing.");
        describe_gauge!(RATE, "The bit rates that are reserved for them.");
        describe_gauge!(SILENT, "Those for which nothing has come in 10 s.");
        describe_counter!(GAPS, "Gaps in recordings, where a writer came back or its source was away.");
        describe_counter!(REFUSED, "Recordings for which there was no room.");
        describe_counter!(RECOVERED, "Recordings that the leader finished in place of their writers.");
        [GAPS, REFUSED, RECOVERED].into_iter().for_each(|name| counter!(name).increment(0));
        Self(())
    }

    pub(super) fn set(&self, rates: impl Iterator<Item = BitRate>) {
        let (count, total) =
            rates.fold((0.0, 0.0), |(count, total), rate| (count + 1.0, total + rate.bits_per_second() as f64));
        gauge!(ACTIVE).set(count);
        gauge!(RATE).set(total);
    }

    pub(super) fn set_silent(&self, idle_times: impl Iterator<Item = Duration>) {
        gauge!(SILENT).set(idle_times.filter(|&idle| idle >= IDLE_WRITER).count() as f64);
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        self.set(std::iter::empty());
        self.set_silent(std::iter::empty());
    }
}
