//! Titles beyond the working set, which come from slower storage unless the disk has room to spare.

use crate::PlanError;

/// All the titles, of which the working set is a part.
#[derive(Clone, Copy, Debug)]
pub struct Library {
    /// The size of all titles, including the working set.
    pub bytes: f64,
    /// The mean size of a title.
    pub title_bytes: f64,
    /// The fraction of requests that are for the working set. The rest are spread evenly over the other titles.
    pub working_set_share: f64,
    /// How fast a title is fetched from tertiary storage.
    pub bytes_per_second: f64,
}

impl Library {
    pub(super) fn check(&self, working_set_bytes: f64) -> Result<(), PlanError> {
        PlanError::check_positive("the size of a title", self.title_bytes)?;
        PlanError::check_positive("the tertiary rate", self.bytes_per_second)?;
        PlanError::ensure(self.bytes >= working_set_bytes, "the library is smaller than its working set")?;
        PlanError::ensure(self.bytes >= self.title_bytes, "the library is smaller than one title")?;
        PlanError::ensure((0.0..=1.0).contains(&self.working_set_share), "the working set's share must be from 0 to 1")
    }

    /// The wait for tertiary storage, averaged over all requests.
    pub(super) fn mean_wait_seconds(&self, working_set_bytes: f64, usable_bytes: f64) -> f64 {
        let titles = |bytes: f64| (bytes / self.title_bytes).floor();
        let others = titles(self.bytes) - titles(working_set_bytes);
        let absent = (titles(self.bytes) - titles(usable_bytes)).clamp(0.0, others);
        (1.0 - self.working_set_share) * absent / others.max(1.0) * self.title_bytes / self.bytes_per_second
    }
}
