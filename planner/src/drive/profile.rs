//! Converts between a [`Drive`] and the `DiskProfile` that a cluster's schedulers and admission use.

use capstan_proto::v1::{self, DiskKind, DiskProfile};

use super::{Drive, Seek, Zone};
use crate::PlanError;

impl Drive {
    /// What a perfect measurement would find when the drive is full.
    pub fn profile(&self) -> DiskProfile {
        self.profile_filled(1.0)
    }

    /// What a perfect measurement would find when only this fraction of the drive, from its rim, holds data.
    pub fn profile_filled(&self, fraction: f64) -> DiskProfile {
        let capacity = self.capacity_bytes();
        let stored = (capacity * fraction.min(1.0)).max(1.0);
        let (mut zones, mut start, mut reading_seconds) = (Vec::new(), 0.0, 0.0);
        for zone in &self.zones {
            zones.push(v1::Zone { start: start / capacity, read_bytes_per_second: zone.bytes_per_second });
            reading_seconds += (stored - start).clamp(0.0, zone.bytes) / zone.bytes_per_second;
            start += zone.bytes;
        }
        let near = self.seek.shortest_seconds + self.rotation_seconds / 2.0;
        let far = self.seek.longest_seconds + self.rotation_seconds / 2.0;
        let (kind, sync_seconds) = match self.is_rotational() {
            // A sync commits the journal, which takes a seek there, a seek back and a rotation.
            true => (DiskKind::Rotational, near + far + self.rotation_seconds),
            false => (DiskKind::SolidState, near),
        };
        let mut profile = DiskProfile {
            near_positioning_seconds: near,
            far_positioning_seconds: far,
            rotation_seconds: self.rotation_seconds,
            zones,
            read_bytes_per_second: stored / reading_seconds,
            write_bytes_per_second: stored / reading_seconds * self.write_ratio,
            sync_seconds,
            span: stored / capacity,
            ..Default::default()
        };
        profile.set_kind(kind);
        profile
    }

    /// The drive that a node has measured, taken to hold `capacity_bytes`.
    pub fn from_profile(name: &str, profile: &DiskProfile, capacity_bytes: u64) -> Result<Self, PlanError> {
        let capacity = capacity_bytes as f64;
        let ends = profile.zones.iter().skip(1).map(|zone| zone.start).chain([1.0]);
        let zone = |(zone, end): (&v1::Zone, f64)| Zone {
            bytes: (end - zone.start) * capacity,
            bytes_per_second: zone.read_bytes_per_second,
        };
        let zones = match profile.zones.len() {
            0 | 1 => vec![Zone { bytes: capacity, bytes_per_second: profile.read_bytes_per_second }],
            _ => profile.zones.iter().zip(ends).map(zone).collect(),
        };
        let rotation_seconds = if profile.is_rotational() { profile.rotation_seconds } else { 0.0 };
        let seek = |positioning_seconds: f64| (positioning_seconds - rotation_seconds / 2.0).max(0.0);
        let drive = Self {
            name: name.to_owned(),
            source: "measured by its node".to_owned(),
            price: None,
            rotation_seconds,
            seek: Seek::between(seek(profile.near_positioning_seconds), seek(profile.far_positioning_seconds)),
            zones,
            write_ratio: profile.write_bytes_per_second / profile.read_bytes_per_second,
        };
        let figures = drive.zones.iter().flat_map(|zone| [zone.bytes, zone.bytes_per_second]);
        let mut figures = figures.chain([drive.worst_positioning_seconds(0.0), drive.write_ratio]);
        let is_measured = figures.all(|figure| figure > 0.0 && figure.is_finite());
        PlanError::ensure(is_measured, format!("{name} has not been measured yet"))?;
        Ok(drive)
    }
}
