//! A model of drive: its size, its arm and the rates of its zones.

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
/// The zones into which a rate that falls steadily from rim to spindle is cut.
const TAPER_ZONES: u32 = 16;

/// A model of drive, from a preset, a file or a node's measurement.
#[derive(Clone, Debug, PartialEq)]
pub struct Drive {
    /// What reports call it.
    pub name: String,
    /// Where its figures come from.
    pub source: String,
    /// The price of one, if known.
    pub price: Option<f64>,
    /// One turn of the platter. Zero for a solid-state drive.
    pub rotation_seconds: f64,
    /// Moving the arm; or, with no arm, the latency of a read.
    pub seek: Seek,
    /// From the rim inwards. Never empty.
    pub zones: Vec<Zone>,
    /// The rate of writing over that of reading.
    pub write_ratio: f64,
}

/// A band of a drive with one transfer rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Zone {
    /// What it holds.
    pub bytes: f64,
    /// How fast it is read.
    pub bytes_per_second: f64,
}

/// Seek time, without the wait for the platter. It grows with the root of the distance, up to the knee if there is one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Seek {
    /// Across next to no distance.
    pub shortest_seconds: f64,
    /// Across the whole drive.
    pub longest_seconds: f64,
    /// Where the arm reaches its top speed.
    pub knee: Option<Knee>,
}

/// The distance from which seek time grows in a straight line. Published curves do not quite meet there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Knee {
    /// As a fraction of the drive.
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
    /// Whether it has an arm.
    pub fn is_rotational(&self) -> bool {
        self.rotation_seconds > 0.0
    }

    /// What it holds.
    pub fn capacity_bytes(&self) -> f64 {
        self.zones.iter().map(|zone| zone.bytes).sum()
    }

    /// The rate that every part of it reaches.
    pub fn slowest_bytes_per_second(&self) -> f64 {
        self.zones.iter().map(|zone| zone.bytes_per_second).fold(f64::INFINITY, f64::min)
    }

    /// The rate of its best zone.
    pub fn fastest_bytes_per_second(&self) -> f64 {
        self.zones.iter().map(|zone| zone.bytes_per_second).fold(0.0, f64::max)
    }

    /// A seek across `distance`, a fraction of the drive, and then a whole turn.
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
