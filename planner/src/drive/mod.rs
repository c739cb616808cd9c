//! Describes a model of drive: its size, its seek times and the rates of its zones. Every planner starts from one.

mod file;
#[cfg(test)]
mod fuzz;
mod presets;
mod profile;
#[cfg(test)]
mod tests;

pub use self::file::parse_speed;

/// The most zones that a drive may have.
pub const MAX_ZONES: usize = 256;
/// The number of zones that stand for a rate which falls steadily from the rim to the spindle.
const TAPER_ZONES: u32 = 16;

/// A model of drive, from a preset, a file or a node's measurement.
#[derive(Clone, Debug, PartialEq)]
pub struct Drive {
    /// The name that reports use.
    pub name: String,
    /// Where its figures come from.
    pub source: String,
    /// The price of one drive, if it is known.
    pub price: Option<f64>,
    /// The time of one rotation, or zero for a solid-state drive.
    pub rotation_seconds: f64,
    /// The time to move the arm. For a solid-state drive it is the latency of a read.
    pub seek: Seek,
    /// The zones, from the rim inwards. There is at least one.
    pub zones: Vec<Zone>,
    /// The rate of writing divided by the rate of reading.
    pub write_ratio: f64,
}

/// A part of a drive that has one transfer rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Zone {
    /// The zone's capacity.
    pub bytes: f64,
    /// The zone's read rate.
    pub bytes_per_second: f64,
}

/// Seek time, without rotational delay. It grows with the square root of the distance, up to the knee if there is one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seek {
    /// The time of a seek to the next track.
    pub shortest_seconds: f64,
    /// The time of a seek across the whole drive.
    pub longest_seconds: f64,
    /// Where the arm reaches its top speed.
    pub knee: Option<Knee>,
}

/// The distance from which seek time grows in a straight line. Published curves do not quite meet there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Knee {
    /// The distance, as a fraction of the drive.
    pub distance: f64,
    /// Where the curve of short seeks ends.
    pub before_seconds: f64,
    /// Where the line of long seeks begins.
    pub after_seconds: f64,
}

impl Seek {
    fn between(shortest_seconds: f64, longest_seconds: f64) -> Self {
        Self { shortest_seconds, longest_seconds, knee: None }
    }

    fn seconds(&self, distance: f64) -> f64 {
        let blend = |from: f64, to: f64, part: f64| from + (to - from) * part;
        match self.knee {
            None => blend(self.shortest_seconds, self.longest_seconds, distance.sqrt()),
            Some(knee) if distance < knee.distance => {
                blend(self.shortest_seconds, knee.before_seconds, (distance / knee.distance).sqrt())
            }
            Some(knee) => {
                blend(knee.after_seconds, self.longest_seconds, (distance - knee.distance) / (1.0 - knee.distance))
            }
        }
    }
}

impl Drive {
    /// Whether the drive is a hard disk.
    pub fn is_rotational(&self) -> bool {
        self.rotation_seconds > 0.0
    }

    /// The capacity of all the zones together.
    pub fn capacity_bytes(&self) -> f64 {
        self.zones.iter().map(|zone| zone.bytes).sum()
    }

    /// The rate of the slowest zone.
    pub fn slowest_bytes_per_second(&self) -> f64 {
        self.zones.iter().map(|zone| zone.bytes_per_second).fold(f64::INFINITY, f64::min)
    }

    /// The rate of the fastest zone.
    pub fn fastest_bytes_per_second(&self) -> f64 {
        self.zones.iter().map(|zone| zone.bytes_per_second).fold(0.0, f64::max)
    }

    /// The time of a seek across `distance`, which is a fraction of the drive, and then a whole rotation.
    pub fn worst_positioning_seconds(&self, distance: f64) -> f64 {
        self.seek.seconds(distance.clamp(0.0, 1.0)) + self.rotation_seconds
    }
}

/// Zones of equal size whose rates fall steadily, each at the rate of its middle.
fn taper(capacity_bytes: f64, outer_bytes_per_second: f64, inner_bytes_per_second: f64) -> Vec<Zone> {
    let count = if outer_bytes_per_second == inner_bytes_per_second { 1 } else { TAPER_ZONES };
    let step = (outer_bytes_per_second - inner_bytes_per_second) / f64::from(count);
    let zone = |index: u32| Zone {
        bytes: capacity_bytes / f64::from(count),
        bytes_per_second: outer_bytes_per_second - step * (f64::from(index) + 0.5),
    };
    (0..count).map(zone).collect()
}
