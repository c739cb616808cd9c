//! Reads and writes a drive as a TOML file. `docs/reference/planning.md` lists the keys.

use std::{fmt::Write as _, io, ops::RangeInclusive, path::Path};

use capstan_files::durable::{self, FileError};
use capstan_proto::{
    names::excerpt,
    units::{self, parse_bytes, parse_duration},
};
use serde::Deserialize;

use super::{Drive, Knee, MAX_ZONES, Seek, Zone, taper};
use crate::PlanError;

const VERSION: u32 = 1;
const RPM: RangeInclusive<f64> = 60.0..=100_000.0;
const SECONDS: RangeInclusive<f64> = 0.0..=10.0;
const BYTES: RangeInclusive<f64> = 1e3..=1e18;
const BYTES_PER_SECOND: RangeInclusive<f64> = 1e3..=1e12;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    #[serde(rename = "version")]
    _version: u32,
    name: Option<String>,
    source: Option<String>,
    price: Option<f64>,
    rpm: Option<f64>,
    shortest_seek: Option<String>,
    longest_seek: Option<String>,
    knee: Option<StoredKnee>,
    latency: Option<String>,
    capacity: Option<String>,
    rate: Option<String>,
    inner_rate: Option<String>,
    zones: Option<Vec<StoredZone>>,
    write_ratio: Option<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredKnee {
    distance: f64,
    before: String,
    after: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct StoredZone {
    size: String,
    rate: String,
}

impl Drive {
    /// Reads and checks a drive file, in whatever encoding an editor saved it.
    pub fn load(path: &Path) -> Result<Self, PlanError> {
        let absent = || io::Error::new(io::ErrorKind::NotFound, "no such file");
        let stored: Option<Stored> = durable::read_versioned_toml(path, VERSION)?;
        let stored = stored.ok_or_else(|| FileError::io("read the drive file", path)(absent()))?;
        let malformed = |error: PlanError| FileError::Malformed { path: path.to_owned(), problem: error.to_string() };
        Ok(stored.into_drive(&path.file_stem().unwrap_or_default().to_string_lossy()).map_err(malformed)?)
    }

    /// The text of a file that describes this drive.
    pub fn to_toml(&self) -> String {
        let quoted = |text: &str| toml::Value::from(text).to_string();
        let time = |seconds: f64| format!("\"{}ms\"", (seconds * 1e9).round() / 1e6);
        let megabytes = |bytes: f64| bytes.round() / 1e6;
        let mut text = format!("version = {VERSION}\nname = {}\n", quoted(&self.name));
        let mut set = |key: &str, value: String| _ = writeln!(text, "{key} = {value}");
        set("source", quoted(&self.source));
        if let Some(price) = self.price {
            set("price", price.to_string());
        }
        if self.is_rotational() {
            set("rpm", ((60e3 / self.rotation_seconds).round() / 1e3).to_string());
            set("shortest_seek", time(self.seek.shortest_seconds));
            set("longest_seek", time(self.seek.longest_seconds));
        } else {
            set("latency", time(self.seek.longest_seconds));
        }
        if let Some(Knee { distance, before_seconds, after_seconds }) = self.seek.knee {
            let (before, after) = (time(before_seconds), time(after_seconds));
            set("knee", format!("{{ distance = {distance}, before = {before}, after = {after} }}"));
        }
        set("write_ratio", self.write_ratio.to_string());
        let zone = |zone: &Zone| {
            let (size, rate) = (megabytes(zone.bytes), megabytes(zone.bytes_per_second));
            format!("  {{ size = \"{size}MB\", rate = \"{rate}MB/s\" }},\n")
        };
        set("zones", format!("[\n{}]", self.zones.iter().map(zone).collect::<String>()));
        text
    }
}

impl Stored {
    fn into_drive(self, file_name: &str) -> Result<Drive, PlanError> {
        let ((rotation_seconds, seek), zones) = (self.mechanics()?, self.zones()?);
        self.price.map(|price| PlanError::check_price("price", price)).transpose()?;
        let write_ratio = self.write_ratio.unwrap_or(1.0);
        PlanError::ensure((0.001..=1000.0).contains(&write_ratio), "write_ratio must be from 0.001 to 1000")?;
        for text in self.name.iter().chain(&self.source) {
            let complaint = format!("{} is in another encoding; save the file as UTF-8", excerpt(text));
            PlanError::ensure(!text.contains(char::REPLACEMENT_CHARACTER), complaint)?;
        }
        Ok(Drive {
            name: self.name.filter(|name| !name.is_empty()).unwrap_or_else(|| file_name.to_owned()),
            source: self.source.unwrap_or_else(|| "a drive file".to_owned()),
            price: self.price,
            rotation_seconds,
            seek,
            zones,
            write_ratio,
        })
    }

    /// The time of one rotation, and the seek times.
    fn mechanics(&self) -> Result<(f64, Seek), PlanError> {
        match (self.rpm, &self.shortest_seek, &self.longest_seek, &self.latency) {
            (Some(rpm), Some(shortest), Some(longest), None) => {
                PlanError::ensure(RPM.contains(&rpm), "rpm must be from 60 to 100000")?;
                let mut seek = Seek::between(time("shortest_seek", shortest)?, time("longest_seek", longest)?);
                let times = seek.shortest_seconds..=seek.longest_seconds;
                PlanError::ensure(!times.is_empty(), "longest_seek is less than shortest_seek")?;
                seek.knee = self.knee.as_ref().map(|knee| knee.check(&times)).transpose()?;
                Ok((60.0 / rpm, seek))
            }
            (None, None, None, Some(latency)) if self.knee.is_none() => {
                let latency = time("latency", latency)?;
                PlanError::check_positive("latency", latency)?;
                Ok((0.0, Seek::between(latency, latency)))
            }
            _ => Err(invalid("give rpm, shortest_seek and longest_seek, or for a solid-state drive only latency")),
        }
    }

    fn zones(&self) -> Result<Vec<Zone>, PlanError> {
        match (&self.zones, &self.capacity, &self.rate, &self.inner_rate) {
            (Some(zones), None, None, None) => {
                let complaint = format!("a drive has from 1 to {MAX_ZONES} zones");
                PlanError::ensure((1..=MAX_ZONES).contains(&zones.len()), complaint)?;
                let zone = |zone: &StoredZone| {
                    Ok(Zone { bytes: size("size", &zone.size)?, bytes_per_second: speed("rate", &zone.rate)? })
                };
                zones.iter().map(zone).collect()
            }
            (None, Some(capacity), Some(rate), inner) => {
                let (outer, inner) = (speed("rate", rate)?, speed("inner_rate", inner.as_ref().unwrap_or(rate))?);
                PlanError::ensure(inner <= outer, "inner_rate is more than rate")?;
                Ok(taper(size("capacity", capacity)?, outer, inner))
            }
            _ => Err(invalid("give either capacity and rate, with inner_rate if it differs, or zones")),
        }
    }
}

impl StoredKnee {
    fn check(&self, seeks: &RangeInclusive<f64>) -> Result<Knee, PlanError> {
        let (before_seconds, after_seconds) = (time("before", &self.before)?, time("after", &self.after)?);
        PlanError::ensure(self.distance > 0.0 && self.distance < 1.0, "the knee's distance must be between 0 and 1")?;
        let in_order = seeks.contains(&before_seconds) && seeks.contains(&after_seconds);
        PlanError::ensure(in_order, "the knee's times must lie between shortest_seek and longest_seek")?;
        Ok(Knee { distance: self.distance, before_seconds, after_seconds })
    }
}

/// Parses `150MB/s` or a bit rate into bytes a second.
pub fn parse_speed(text: &str) -> Result<f64, PlanError> {
    let speed = units::parse_speed(text).ok().filter(|speed| BYTES_PER_SECOND.contains(speed));
    speed.ok_or_else(|| invalid(format!("{} is not a speed from 1kB/s to 1TB/s, such as 150MB/s", excerpt(text))))
}

fn speed(key: &str, text: &str) -> Result<f64, PlanError> {
    parse_speed(text).map_err(|error| invalid(format!("{key}: {error}")))
}

fn size(key: &str, text: &str) -> Result<f64, PlanError> {
    let bytes = parse_bytes(text).ok().map(|bytes| bytes as f64).filter(|bytes| BYTES.contains(bytes));
    bytes.ok_or_else(|| invalid(format!("{key}: {} is not a size from 1kB to 1EB, such as 4TB", excerpt(text))))
}

fn time(key: &str, text: &str) -> Result<f64, PlanError> {
    let seconds = parse_duration(text).ok().map(|time| time.as_secs_f64()).filter(|time| SECONDS.contains(time));
    seconds.ok_or_else(|| invalid(format!("{key}: {} is not a time of up to 10s, such as 8.5ms", excerpt(text))))
}

fn invalid(complaint: impl Into<String>) -> PlanError {
    PlanError::Invalid(complaint.into())
}
