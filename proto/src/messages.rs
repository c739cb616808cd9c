//! Methods of the generated messages that need nothing but the message itself.

use crate::v1::{BackupLabel, Checkpoint, DiskKind, DiskProfile, DiskState, DiskStatus, Role, Rotation, RotationStage};

impl BackupLabel {
    /// Greater for a newer backup.
    pub fn rank(&self) -> (u64, u64, u64) {
        (self.generation, self.edition, self.unix_ms)
    }
}

impl Checkpoint {
    /// Greater for a later checkpoint.
    pub fn rank(&self) -> (u64, u64) {
        (self.generation, self.index)
    }
}

impl DiskProfile {
    /// Whether the disk is a hard disk, which has an arm to move.
    pub fn is_rotational(&self) -> bool {
        self.kind() == DiskKind::Rotational
    }
}

impl DiskStatus {
    /// The disk's id.
    pub fn id(&self) -> u32 {
        self.report.as_ref().map_or(0, |report| report.disk_id)
    }

    /// Whether the disk serves reads, even if slowly.
    pub fn works(&self) -> bool {
        self.report.as_ref().is_some_and(|report| matches!(report.state(), DiskState::Up | DiskState::Slow))
    }
}

impl Role {
    /// As the command line spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unspecified => "stranger",
            Self::Admin => "admin",
            Self::Machine => "machine",
            Self::Node => "node",
            Self::Gateway => "gateway",
            Self::Client => "client",
        }
    }
}

impl Rotation {
    /// Rises with every step of every rotation.
    pub fn position(&self) -> (u64, i32) {
        (self.epoch, self.stage)
    }

    /// Whether a rotation has begun and not finished.
    pub fn is_under_way(&self) -> bool {
        matches!(self.stage(), RotationStage::Announced | RotationStage::Switched)
    }
}
