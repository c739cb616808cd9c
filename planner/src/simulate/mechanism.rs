//! Draws the actual time of a simulated disk operation, of which a scheduler knows only the mean.

use capstan_proto::v1::DiskProfile;
use capstan_scheduler::DiskModel;
use rand::Rng;

use crate::Drive;

/// The physical behaviour that all drives of one model share.
pub(super) struct Mechanism<'a> {
    drive: &'a Drive,
    profile: DiskProfile,
    capacity_bytes: f64,
}

impl<'a> Mechanism<'a> {
    pub(super) fn new(drive: &'a Drive) -> Self {
        Self { drive, profile: drive.profile(), capacity_bytes: drive.capacity_bytes() }
    }

    /// Moves `head` to `position` and past `bytes`, and returns the seconds taken. Positions are fractions of the
    /// drive.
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
