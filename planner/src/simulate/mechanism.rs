//! The time that a drive really takes, which a scheduler knows only on average.

use capstan_proto::v1::DiskProfile;
use capstan_scheduler::DiskModel;
use rand::Rng;

use crate::Drive;

/// What all drives of one model share.
pub(super) struct Mechanism<'a> {
    drive: &'a Drive,
    profile: DiskProfile,
    capacity_bytes: f64,
}

impl<'a> Mechanism<'a> {
    pub(super) fn new(drive: &'a Drive) -> Self {
        Self { drive, profile: drive.profile(), capacity_bytes: drive.capacity_bytes() }
    }

    /// Moves `head` to `position` and over `bytes`, and returns the seconds taken. Both are fractions of the drive.
    pub(super) fn transfer(&self, head: &mut f64, position: f64, bytes: f64, rng: &mut impl Rng) -> f64 {
        let distance = (position - *head).abs();
        *head = position + bytes / self.capacity_bytes;
        let reading = bytes / self.profile.bytes_per_second_at(position);
        if self.drive.is_rotational() && distance * self.capacity_bytes < 1.0 {
            return reading;
        }
        reading + self.drive.worst_positioning_seconds(distance) - self.drive.rotation_seconds * rng.random::<f64>()
    }
}
