//! The metrics of admission and routing.

use capstan_proto::v1;
use metrics::{describe_counter, describe_gauge, gauge};

const ACTIVE: &str = "capstan_coordinator_active_streams";
const HELD: &str = "capstan_coordinator_held_streams";
const WAITING: &str = "capstan_coordinator_waiting_streams";
pub(super) const ROUTED: &str = "capstan_coordinator_routed_reads_total";
pub(super) const MATCHED: &str = "capstan_coordinator_matched_reads_total";
pub(super) const MATCHINGS: &str = "capstan_coordinator_matchings_total";
pub(super) const SLOT_WAITS: &str = "capstan_coordinator_slot_waits_total";
pub(super) const ADMISSIONS: &str = "capstan_coordinator_admissions_total";
pub(super) const REFUSALS: &str = "capstan_coordinator_refusals_total";

/// Sets the gauges, and zeroes them when dropped, so that they can be summed over coordinators.
pub(super) struct Gauges(());

impl Gauges {
    pub(super) fn new() -> Self {
        describe_gauge!(ACTIVE, "Streams that are using a lease.");
        describe_gauge!(HELD, "Leases that are held for viewers who may come back.");
        describe_gauge!(WAITING, "Streams that wait in line.");
        describe_counter!(ROUTED, "Replicated reads sent to the shortest queue.");
        describe_counter!(MATCHED, "Reads of chunked titles that were matched to disks.");
        describe_counter!(MATCHINGS, "The batches in which they were matched.");
        describe_counter!(SLOT_WAITS, "Starts and seeks of striped titles that had to wait for a time slot.");
        describe_counter!(ADMISSIONS, "Streams let in.");
        describe_counter!(REFUSALS, "Streams that did not fit when they first asked.");
        for name in [ROUTED, MATCHED, MATCHINGS, SLOT_WAITS, ADMISSIONS, REFUSALS] {
            metrics::counter!(name).increment(0);
        }
        Self(())
    }

    pub(super) fn set(&self, streams: &v1::StreamStatus) {
        gauge!(ACTIVE).set(streams.active);
        gauge!(HELD).set(streams.held);
        gauge!(WAITING).set(streams.waiting);
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        self.set(&v1::StreamStatus::default());
    }
}
