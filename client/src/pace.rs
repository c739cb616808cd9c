//! Tells a reader who is watching from one who is copying, for the gateway and the mount.

use std::time::Duration;

/// A title is being watched if it is read at between these multiples of its mean and of its peak.
const SLOWEST_PACE: f64 = 0.5;
const FASTEST_PACE: f64 = 1.5;

/// Whether a reader who took `bytes` in `elapsed`, of which it `waited` for the disks, is playing a title. Its `mean` and `peak` are
/// in bytes a second.
pub fn is_playing_pace(bytes: u64, elapsed: Duration, waited: Duration, mean: f64, peak: f64) -> bool {
    let paces = mean * SLOWEST_PACE..=peak * FASTEST_PACE;
    // A copy that is slow only because the disks are busy spends its time waiting for them.
    paces.contains(&(bytes as f64 / elapsed.as_secs_f64())) && waited < elapsed / 2
}
