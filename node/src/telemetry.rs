//! The metrics of a node's stores and calls. The queues keep their own.

use capstan_proto::{
    failure::Failure,
    v1::{DiskReport, DiskState, DriveCondition},
};
use metrics::{Unit, counter, describe_counter, describe_gauge, gauge};

const SERVED: &str = "capstan_node_served_bytes_total";
const STORED: &str = "capstan_node_stored_bytes_total";
const SCRUBBED: &str = "capstan_node_scrubbed_bytes_total";
const COMPACTED: &str = "capstan_node_compacted_bytes_total";
const DAMAGED: &str = "capstan_node_disk_damaged_blocks";
const COMMITS: &str = "capstan_node_commits_total";
const FAILURES: &str = "capstan_node_failed_calls_total";
const USED: &str = "capstan_node_disk_used_bytes";
const CAPACITY: &str = "capstan_node_disk_capacity_bytes";
const BLOCKS: &str = "capstan_node_disk_blocks";
const UP: &str = "capstan_node_disk_up";
const DRIVE_HEALTH: &str = "capstan_node_disk_drive_health";

pub(crate) fn describe() {
    describe_counter!(SERVED, Unit::Bytes, "Bytes of the reads that were sent whole, by disk.");
    describe_counter!(STORED, Unit::Bytes, "Bytes of the blocks that were made durable, by disk.");
    describe_counter!(SCRUBBED, Unit::Bytes, "Bytes that the scrub has read back.");
    describe_counter!(COMPACTED, Unit::Bytes, "Bytes of the blocks that were moved within a disk to make room.");
    describe_gauge!(DAMAGED, Unit::Count, "Copies on a disk that are known to be damaged.");
    describe_counter!(COMMITS, Unit::Count, "Batches of writes and deletes that shared a sync.");
    describe_counter!(
        FAILURES,
        Unit::Count,
        "Calls that failed, by call and reason. CORRUPT reads are damaged copies."
    );
    describe_gauge!(USED, Unit::Bytes, "Space that a disk's blocks take.");
    describe_gauge!(CAPACITY, Unit::Bytes, "Space that a disk's blocks may take.");
    describe_gauge!(BLOCKS, Unit::Count, "Blocks on a disk.");
    describe_gauge!(UP, "1 for a disk that is neither slow nor failed, else 0.");
    describe_gauge!(DRIVE_HEALTH, "What the worst drive under a disk says: 0 unknown, 1 good, 2 worn, 3 failing.");
}

pub(crate) fn served(disk_id: u32, bytes: usize) {
    counter!(SERVED, "disk" => disk_id.to_string()).increment(bytes as u64);
}

pub(crate) fn stored(disk_id: u32, bytes: u32) {
    counter!(STORED, "disk" => disk_id.to_string()).increment(bytes.into());
}

pub(crate) fn scrubbed(bytes: u32) {
    counter!(SCRUBBED).increment(bytes.into());
}

pub(crate) fn compacted(bytes: u32) {
    counter!(COMPACTED).increment(bytes.into());
}

pub(crate) fn committed() {
    counter!(COMMITS).increment(1);
}

/// Returns a function for `map_err` that counts a failed call and passes the failure on.
pub(crate) fn failed(call: &'static str) -> impl FnOnce(Failure) -> Failure {
    move |failure| {
        tracing::debug!(call, %failure, "a call failed");
        let reason = failure.reason.as_str_name().trim_start_matches("REASON_");
        counter!(FAILURES, "call" => call, "reason" => reason).increment(1);
        failure
    }
}

pub(crate) fn reported(disk: &DiskReport) {
    let is_up = disk.state() == DiskState::Up;
    let drive_health = match disk.drives.iter().map(|drive| drive.condition()).max() {
        Some(DriveCondition::Good) => 1,
        Some(DriveCondition::Worn) => 2,
        Some(DriveCondition::Failing) => 3,
        _ => 0,
    };
    for (name, value) in [
        (USED, disk.used_bytes),
        (CAPACITY, disk.capacity_bytes),
        (BLOCKS, disk.blocks),
        (DAMAGED, disk.damaged_blocks),
        (UP, is_up.into()),
        (DRIVE_HEALTH, drive_health),
    ] {
        gauge!(name, "disk" => disk.disk_id.to_string()).set(value as f64);
    }
}
