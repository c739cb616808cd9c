//! `profile.toml`: a disk's last measurement.

use std::path::Path;

use capstan_files::{durable::FileError, state_file};
use capstan_proto::v1::{DiskKind, DiskProfile, KindEvidence, Zone};
use serde::{Deserialize, Serialize};

pub(super) const FILE_NAME: &str = "profile.toml";
const VERSION: u32 = 1;
const MAX_ZONES: usize = 256;

#[derive(Deserialize, Serialize)]
struct Saved {
    version: u32,
    rotational: bool,
    /// What the disk's kind was decided by. A file of release 0.1.0 lacks this.
    evidence: Option<String>,
    near_positioning_seconds: f64,
    far_positioning_seconds: f64,
    rotation_seconds: f64,
    read_bytes_per_second: f64,
    write_bytes_per_second: f64,
    sync_seconds: f64,
    measured_span: f64,
    /// The read rates of zones of equal width, from the start of the device.
    zone_bytes_per_second: Vec<f64>,
}

impl Saved {
    fn is_plausible(&self) -> bool {
        let stroke = self.far_positioning_seconds - self.near_positioning_seconds;
        let times = [self.near_positioning_seconds, stroke, self.rotation_seconds, self.sync_seconds];
        let rates = [self.read_bytes_per_second, self.write_bytes_per_second];
        times.iter().all(|seconds| (0.0..600.0).contains(seconds))
            && rates.iter().chain(&self.zone_bytes_per_second).all(|rate| (1e3..1e14).contains(rate))
            && (1..=MAX_ZONES).contains(&self.zone_bytes_per_second.len())
            && (0.0..=1.0).contains(&self.measured_span)
    }
}

/// Loads the profile, or returns `None` if it is missing or damaged. A file of a later release is an error.
pub(super) fn load(dir: &Path) -> Result<Option<DiskProfile>, FileError> {
    let path = dir.join(FILE_NAME);
    // Removing the file is how an operator asks for a measurement, so the spare does not bring it back.
    if !path.exists() {
        return Ok(None);
    }
    let saved = match state_file::read::<Saved>(&path, VERSION) {
        Ok(Some(saved)) if saved.is_plausible() => saved,
        Ok(Some(_)) | Err(FileError::Malformed { .. } | FileError::Damaged(_) | FileError::Io { .. }) => {
            tracing::warn!(?path, "the disk's profile is damaged; measuring the disk again");
            return Ok(None);
        }
        other => return other.map(|_| None),
    };
    let count = saved.zone_bytes_per_second.len() as f64;
    let zone = |(index, &read_bytes_per_second)| Zone { start: index as f64 / count, read_bytes_per_second };
    Ok(Some(DiskProfile {
        kind: if saved.rotational { DiskKind::Rotational } else { DiskKind::SolidState }.into(),
        near_positioning_seconds: saved.near_positioning_seconds,
        far_positioning_seconds: saved.far_positioning_seconds,
        rotation_seconds: saved.rotation_seconds,
        zones: saved.zone_bytes_per_second.iter().enumerate().map(zone).collect(),
        read_bytes_per_second: saved.read_bytes_per_second,
        write_bytes_per_second: saved.write_bytes_per_second,
        sync_seconds: saved.sync_seconds,
        span: saved.measured_span,
        evidence: saved.evidence.and_then(|name| KindEvidence::from_str_name(&name)).unwrap_or_default().into(),
        ..Default::default()
    }))
}

/// Saves the profile. A disk that is too full to take the file still serves, and is measured at the next start.
pub(super) fn save(dir: &Path, profile: &DiskProfile) {
    let saved = Saved {
        version: VERSION,
        rotational: profile.is_rotational(),
        evidence: Some(profile.evidence().as_str_name().to_owned()),
        near_positioning_seconds: profile.near_positioning_seconds,
        far_positioning_seconds: profile.far_positioning_seconds,
        rotation_seconds: profile.rotation_seconds,
        read_bytes_per_second: profile.read_bytes_per_second,
        write_bytes_per_second: profile.write_bytes_per_second,
        sync_seconds: profile.sync_seconds,
        measured_span: profile.span,
        zone_bytes_per_second: profile.zones.iter().map(|zone| zone.read_bytes_per_second).collect(),
    };
    if let Err(error) = state_file::write_toml(&dir.join(FILE_NAME), &saved) {
        tracing::warn!("the disk's profile is not saved: {error}");
    }
}
