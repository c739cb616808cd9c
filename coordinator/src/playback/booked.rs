//! The load that is reserved now. Far from any limit, a newcomer is let in without being added up.

use std::sync::Arc;

use super::load::{Bottleneck, Load};

/// A demand on no more resources than this is added at once.
const FEW_RESOURCES: usize = 64;

/// One stream's demand.
pub(super) struct Quote {
    pub(super) load: Load,
    peak: f64,
}

impl Quote {
    pub(super) fn new(load: Load) -> Arc<Self> {
        Arc::new(Self { peak: load.peak(), load })
    }
}

#[derive(Default)]
pub(super) struct Booked {
    added: Load,
    unadded: Vec<Arc<Quote>>,
    /// No resource's share is above this, whichever node is lost.
    ceiling: f64,
}

impl Booked {
    pub(super) fn new(added: Load) -> Self {
        Self { ceiling: added.peak(), added, unadded: Vec::new() }
    }

    /// As of the last [`Self::add_up`].
    pub(super) fn added(&self) -> &Load {
        &self.added
    }

    pub(super) fn add_up(&mut self) -> &Load {
        if !self.unadded.is_empty() {
            self.unadded.drain(..).for_each(|quote| self.added.add_times(&quote.load, 1.0));
            self.ceiling = self.added.peak();
        }
        &self.added
    }

    /// A resource on which the quoted stream does not fit.
    pub(super) fn overflow(&mut self, quote: &Quote) -> Option<Bottleneck> {
        if self.ceiling + quote.peak <= 1.0 { None } else { self.add_up().overflow(&quote.load) }
    }

    /// The same, if this load and the quote may both be so many times what they seem.
    pub(super) fn overflow_times(&mut self, quote: &Quote, times: f64) -> Option<Bottleneck> {
        if (self.ceiling + quote.peak) * times <= 1.0 {
            return None;
        }
        let (mut taken, mut wanted) = (Load::default(), Load::default());
        taken.add_times(self.add_up(), times);
        wanted.add_times(&quote.load, times);
        taken.overflow(&wanted)
    }

    pub(super) fn add(&mut self, quote: &Arc<Quote>) {
        self.ceiling += quote.peak;
        if quote.load.resources() <= FEW_RESOURCES {
            self.added.add_times(&quote.load, 1.0);
        } else {
            self.unadded.push(quote.clone());
        }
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
            Quote::new(load)
        };
        let mut booked = Booked::default();
        let mut fill = |quote: Arc<Quote>| {
            (0..99).take_while(|_| booked.overflow(&quote).is_none().then(|| booked.add(&quote)).is_some()).count()
        };
        assert_eq!([on(0..100), on(100..200), on(199..300)].map(&mut fill), [10, 10, 0]);
        let quote = on(400..500);
        (0..4).for_each(|_| booked.add(&quote));
        assert_eq!([1.5, 3.0].map(|times| booked.overflow_times(&quote, times).is_some()), [false, true]);
    }
}
