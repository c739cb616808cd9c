//! The library's metrics, for a program that has installed a recorder.

use metrics::{Unit, counter, describe_counter, describe_histogram};

pub(crate) const STARTUP: &str = "capstan_client_startup_seconds";
pub(crate) const STALLS: &str = "capstan_client_stalls_total";
pub(crate) const HEDGES: &str = "capstan_client_hedged_reads_total";
pub(crate) const FAILED_COPY_READS: &str = "capstan_client_failed_copy_reads_total";
pub(crate) const DECODED_BLOCKS: &str = "capstan_client_decoded_blocks_total";

pub(crate) fn describe() {
    describe_histogram!(STARTUP, Unit::Seconds, "From a start or seek to its first byte");
    describe_counter!(STALLS, Unit::Count, "Times that a viewer was ready for a byte which was overdue");
    describe_counter!(HEDGES, Unit::Count, "Reads that looked late, and were asked of another copy too");
    describe_counter!(FAILED_COPY_READS, Unit::Count, "Reads that one copy failed");
    describe_counter!(DECODED_BLOCKS, Unit::Count, "Blocks that were decoded from their parity groups");
    // An alert on an increase misses the first one of a counter that did not exist before it.
    for name in [STALLS, HEDGES, FAILED_COPY_READS, DECODED_BLOCKS] {
        counter!(name).increment(0);
    }
}
