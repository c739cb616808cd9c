//! The catalogue's metrics. Only the leader's gauges are above zero, so they can be summed over coordinators.

use std::time::Instant;

use capstan_proto::v1::{DiskState, MaintenanceStatus, Member};
use metrics::{describe_counter, describe_gauge, gauge};

use crate::{catalogue::records::Totals, fleet::Fleet};

pub(super) const FREED: &str = "capstan_coordinator_freed_versions_total";
pub(super) const FAILED_SWEEPS: &str = "capstan_coordinator_failed_sweeps_total";
pub(super) const OPERATIONS: &str = "capstan_coordinator_maintenance_orders_total";
const DISKS: &str = "capstan_coordinator_disks";
const UNREACHABLE: &str = "capstan_coordinator_unreachable_members";
const BACKUP_OVERDUE: &str = "capstan_coordinator_backup_overdue";

/// Sets the gauges, and zeroes them when dropped.
pub(super) struct Gauges(());

impl Gauges {
    pub(super) fn new() -> Self {
        describe_counter!(FREED, "Old versions and unfinished uploads taken out of the map.");
        describe_counter!(FAILED_SWEEPS, "Orders to free space that a disk did not carry out, and will get again.");
        describe_counter!(OPERATIONS, "Repairs, moves, drops, listings and commits, by kind and outcome.");
        describe_gauge!(DISKS, "Registered disks, by state.");
        describe_gauge!(UNREACHABLE, "Coordinators that the leader does not hear from.");
        describe_gauge!(BACKUP_OVERDUE, "1 while the nodes lack a backup of the catalogue that is due.");
        for (name, help, _) in readings(Totals::default(), MaintenanceStatus::default()) {
            describe_gauge!(name, help);
        }
        Self(())
    }

    pub(super) fn set(&self, totals: Totals, status: MaintenanceStatus, fleet: &Fleet, now: Instant) {
        for (name, _, value) in readings(totals, status) {
            gauge!(name).set(value as f64);
        }
        use DiskState::*;
        for (state, label) in [(Up, "up"), (Slow, "slow"), (Failed, "failed"), (Down, "down")] {
            gauge!(DISKS, "state" => label).set(fleet.disks().filter(|disk| disk.state(now) == state).count() as f64);
        }
    }

    pub(super) fn set_safeguards(&self, members: &[Member], is_backup_overdue: bool) {
        gauge!(UNREACHABLE).set(members.iter().filter(|member| !member.reachable && !member.leader).count() as f64);
        gauge!(BACKUP_OVERDUE).set(u8::from(is_backup_overdue));
    }
}

impl Drop for Gauges {
    fn drop(&mut self) {
        let now = Instant::now();
        self.set(Totals::default(), MaintenanceStatus::default(), &Fleet::new(now), now);
        self.set_safeguards(&[], false);
    }
}

fn readings(totals: Totals, status: MaintenanceStatus) -> [(&'static str, &'static str, u64); 13] {
    [
        ("capstan_coordinator_buckets", "Buckets.", totals.buckets),
        ("capstan_coordinator_objects", "Objects.", totals.objects),
        ("capstan_coordinator_object_bytes", "The objects' sizes, counting one copy.", totals.object_bytes),
        ("capstan_coordinator_old_versions", "Deleted and replaced versions that are kept.", totals.old_versions),
        ("capstan_coordinator_old_version_bytes", "Their sizes, counting one copy.", totals.old_bytes),
        (
            "capstan_coordinator_pending_deletes",
            "Deleted versions whose space is not free yet.",
            totals.pending_deletes(),
        ),
        ("capstan_coordinator_pending_blocks", "Blocks that maintenance has yet to deal with.", status.pending_blocks),
        ("capstan_coordinator_pending_bytes", "What maintenance has yet to copy.", status.pending_bytes),
        ("capstan_coordinator_moved_bytes", "What it has copied since the cluster was founded.", status.moved_bytes),
        ("capstan_coordinator_rebalance_paused", "1 while rebalancing is paused.", status.paused.into()),
        ("capstan_coordinator_endangered_blocks", "Blocks short of sound copies.", status.endangered_blocks),
        ("capstan_coordinator_unreadable_blocks", "Blocks with no copy on a working disk.", status.unreadable_blocks),
        ("capstan_coordinator_lost_blocks", "Blocks whose every copy is damaged or gone.", status.lost_blocks),
    ]
}
