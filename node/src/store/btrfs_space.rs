//! Corrects the free space that btrfs reports, which leaves out what was allocated since its last commit.
//!
//! Half a minute of uploads is more than the room that claims leave free. Going by the reported figure, a disk would
//! overstate its capacity, and fill its file system to the last byte.

use std::time::{Duration, Instant};

/// btrfs commits every 30 s by default. Growth that has not shown after this long was hidden by others' deletes.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct SpaceCorrection {
    bytes: u64,
    /// What the data files took, and what the file system had to spare, at the last look.
    last: Option<(u64, u64)>,
    grown_at: Option<Instant>,
}

impl SpaceCorrection {
    /// Returns `spare_bytes`, less the growth of the data files that the file system has not yet subtracted from it.
    pub(super) fn correct(&mut self, taken_bytes: u64, spare_bytes: u64, now: Instant) -> u64 {
        let (taken_before, spare_before) = self.last.replace((taken_bytes, spare_bytes)).unwrap_or((taken_bytes, 0));
        if taken_bytes > taken_before {
            self.grown_at = Some(now);
        } else if self.grown_at.is_some_and(|at| now - at > COMMIT_TIMEOUT) {
            self.bytes = 0;
        }
        self.bytes = (self.bytes + taken_bytes).saturating_sub(taken_before + spare_before.saturating_sub(spare_bytes));
        spare_bytes.saturating_sub(self.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growth_counts_once_whenever_the_file_system_shows_it() {
        let (mut correction, start) = (SpaceCorrection::default(), Instant::now());
        let looks = [(10, 100, 0), (40, 100, 1), (50, 70, 2), (50, 60, 3), (70, 60, 4), (70, 60, 100)];
        let corrected =
            looks.map(|(taken, spare, seconds)| correction.correct(taken, spare, start + Duration::from_secs(seconds)));
        assert_eq!(corrected, [100, 70, 60, 60, 40, 60]);
    }
}
