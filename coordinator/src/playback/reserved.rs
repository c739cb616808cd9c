//! The load that all the granted leases have reserved.
//!
//! Adding a stream's cost resource by resource is slow on a large cluster. So this also keeps one number that bounds
//! the load on every resource. While that bound shows room to spare, a new stream's cost is only queued, to be added
//! later.

use std::sync::Arc;

use super::load::{Bottleneck, FULL, Load};

/// A cost on no more resources than this is cheap to add, and is added at once.
const FEW_RESOURCES: usize = 64;

/// What one stream demands, with its largest share of any resource.
pub(super) struct StreamCost {
    pub(super) load: Load,
    peak: f64,
}

impl StreamCost {
    pub(super) fn new(load: Load) -> Arc<Self> {
        Arc::new(Self { peak: load.peak(), load })
    }
}

#[derive(Default)]
pub(super) struct Reserved {
    added: Load,
    unadded: Vec<Arc<StreamCost>>,
    /// An upper bound on the share of any resource, whichever node is lost. It includes the costs in `unadded`.
    ceiling: f64,
}

impl Reserved {
    pub(super) fn new(added: Load) -> Self {
        Self { ceiling: added.peak(), added, unadded: Vec::new() }
    }

    /// The load as of the last [`Self::add_up`].
    pub(super) fn added(&self) -> &Load {
        &self.added
    }

    /// Adds the queued costs, and returns the exact load.
    pub(super) fn add_up(&mut self) -> &Load {
        if !self.unadded.is_empty() {
            self.unadded.drain(..).for_each(|cost| self.added.add_times(&cost.load, 1.0));
            self.ceiling = self.added.peak();
        }
        &self.added
    }

    /// Returns a resource on which the stream does not fit, if there is one.
    pub(super) fn overflow(&mut self, cost: &StreamCost) -> Option<Bottleneck> {
        if self.ceiling + cost.peak <= 1.0 { None } else { self.add_up().overflow(&cost.load) }
    }

    /// Like [`Self::overflow`], supposing that both the load and the cost are really `times` what they seem.
    pub(super) fn overflow_times(&mut self, cost: &StreamCost, times: f64) -> Option<Bottleneck> {
        if (self.ceiling + cost.peak) * times <= 1.0 {
            return None;
        }
        let (mut taken, mut wanted) = (Load::default(), Load::default());
        taken.add_times(self.add_up(), times);
        wanted.add_times(&cost.load, times);
        taken.overflow(&wanted)
    }

    pub(super) fn add(&mut self, cost: &Arc<StreamCost>) {
        assert!(cost.peak <= FULL, "a stream that was granted fits an idle cluster");
        self.ceiling += cost.peak;
        if cost.load.resources() <= FEW_RESOURCES {
            self.added.add_times(&cost.load, 1.0);
        } else {
            self.unadded.push(cost.clone());
        }
    }

    /// Checks that `ceiling` does bound the load.
    #[cfg(test)]
    pub(super) fn check_invariants(&self) {
        let mut exact = self.added.clone();
        self.unadded.iter().for_each(|cost| exact.add_times(&cost.load, 1.0));
        assert!(exact.peak() <= self.ceiling + 1e-9, "the load is above its ceiling");
    }
}

#[cfg(test)]
mod tests {
    use super::{super::load::Resource, *};

    #[test]
    fn wide_streams_fill_their_own_disks_exactly() {
        let on = |devices: std::ops::Range<u64>| {
            let mut load = Load::default();
            devices.for_each(|device| load.add(Resource::Device(device), None, 0.1));
            StreamCost::new(load)
        };
        let mut reserved = Reserved::default();
        let mut fill = |cost: Arc<StreamCost>| {
            (0..99).take_while(|_| reserved.overflow(&cost).is_none().then(|| reserved.add(&cost)).is_some()).count()
        };
        assert_eq!([on(0..100), on(100..200), on(199..300)].map(&mut fill), [10, 10, 0]);
        let cost = on(400..500);
        (0..4).for_each(|_| reserved.add(&cost));
        assert_eq!([1.5, 3.0].map(|times| reserved.overflow_times(&cost, times).is_some()), [false, true]);
    }
}
