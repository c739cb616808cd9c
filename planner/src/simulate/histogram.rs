//! A histogram, which holds the distribution of many waits in little space.

/// Longer waits share the last bin.
const MAX_BINS: usize = 1 << 20;

/// Counts of values in bins of one width.
#[derive(Clone, Debug, PartialEq)]
pub struct Histogram {
    width: f64,
    bins: Vec<u64>,
    count: u64,
    sum: f64,
    most: f64,
}

/// The default bins suit times in seconds: each is a millisecond wide.
impl Default for Histogram {
    fn default() -> Self {
        Self::new(0.001)
    }
}

impl Histogram {
    pub(super) fn new(width: f64) -> Self {
        Self { width, bins: Vec::new(), count: 0, sum: 0.0, most: 0.0 }
    }

    pub(super) fn note(&mut self, value: f64) {
        self.add(((value / self.width) as usize).min(MAX_BINS - 1), 1);
        (self.sum, self.most) = (self.sum + value, self.most.max(value));
    }

    pub(super) fn merged(mut self, other: Self) -> Self {
        other.bins.iter().enumerate().for_each(|(bin, &count)| self.add(bin, count));
        Self { sum: self.sum + other.sum, most: self.most.max(other.most), ..self }
    }

    fn add(&mut self, bin: usize, count: u64) {
        if bin >= self.bins.len() {
            self.bins.resize(bin + 1, 0);
        }
        self.bins[bin] += count;
        self.count += count;
    }

    /// How many values there are.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The mean of the values, or 0 if there are none.
    pub fn mean(&self) -> f64 {
        self.sum / self.count.max(1) as f64
    }

    /// The greatest value.
    pub fn most(&self) -> f64 {
        self.most
    }

    /// The least value that no more than the fraction `chance` of the values exceed, to the width of a bin.
    pub fn bound(&self, chance: f64) -> f64 {
        let (allowed, mut above) = ((self.count as f64 * chance * (1.0 + 1e-9)) as u64, 0);
        let bin = self.bins.iter().rposition(|count| {
            above += count;
            above > allowed
        });
        bin.filter(|&bin| bin < MAX_BINS - 1).map_or(self.most, |bin| ((bin + 1) as f64 * self.width).min(self.most))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_leaves_out_just_its_fraction() {
        let (mut odd, mut even) = (Histogram::new(1.0), Histogram::new(1.0));
        (0..1000).for_each(|value| if value % 2 == 1 { &mut odd } else { &mut even }.note(f64::from(value) + 0.5));
        let all = even.merged(odd);
        assert_eq!([0.5, 0.01, 1e-3, 1e-6].map(|chance| all.bound(chance)), [500.0, 990.0, 999.0, 999.5]);
        assert_eq!((all.count(), all.mean(), Histogram::new(1.0).bound(0.5)), (1000, 500.0, 0.0));
    }
}
