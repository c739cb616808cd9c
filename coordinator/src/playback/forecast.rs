//! Forecasts how many more viewers would fit, for `capstan status` and the planner.

use capstan_proto::{units::BitRate, v1::StreamStatus};

use super::{
    admission::Admission,
    demand::{Supply, outlet_load},
    footprint::Footprint,
    lease_params::LeaseParams,
    limit::Limit,
    load::Load,
};

impl Admission {
    /// Reports the present streams, and the room for more at `rate` on titles like those in `sample`.
    pub(crate) fn status(&mut self, sample: &[Footprint], rate: BitRate, supply: Supply) -> StreamStatus {
        self.refresh(supply);
        self.reserved.add_up();
        let sample_bytes: f64 = sample.iter().map(|title| title.bytes as f64).sum();
        let (mut typical, mut obstacle, mut largest) = (Load::default(), None, None::<LeaseParams>);
        // A typical stream's cost is the mean of the sample's costs, weighted by the titles' sizes.
        for title in sample {
            let params = supply.offer(title, rate);
            typical.add_times(&supply.demand(title, params), title.bytes as f64 / sample_bytes);
            obstacle = obstacle.or_else(|| supply.obstacle_to(title, params));
            largest = largest.filter(|it| it.buffer_bytes() > params.buffer_bytes()).or(Some(params));
        }
        let storage = self.load().bottleneck(&typical).map(|bottleneck| match obstacle {
            Some(obstacle) if bottleneck.room > 0 => (0, Limit::Disk(obstacle)),
            _ => (bottleneck.room, Limit::Full(bottleneck)),
        });
        let limit = storage.or(obstacle.map(|obstacle| (0, Limit::Disk(obstacle))));
        let gateways = largest.and_then(|params| self.gateways_limit(params));
        let limit = limit.map(|limit| gateways.filter(|it| it.0 < limit.0).unwrap_or(limit));
        let describe = |(_, limit): (u32, Limit)| limit.describe(supply.fleet, &self.sessions);
        StreamStatus {
            room: limit.map_or(0, |(room, _)| room),
            room_bits_per_second: rate.bits_per_second(),
            limited_by: limit.map_or_else(|| "having no disk that is up".to_owned(), describe),
            headroom: typical.has_headroom(),
            ..self.counts()
        }
    }

    /// Adds up the room in all gateways. Returns `None` if there are no gateways, or if one of them has no limit.
    fn gateways_limit(&self, params: LeaseParams) -> Option<(u32, Limit)> {
        let gateways = self.sessions.gateways().into_iter();
        let each = gateways.map(|(id, outlet)| self.load().bottleneck(&outlet_load(id, outlet, params)));
        let bottlenecks: Vec<_> = each.collect::<Option<_>>()?;
        let room = bottlenecks.iter().map(|bottleneck| bottleneck.room).fold(0, u32::saturating_add);
        Some((room, Limit::Full(*bottlenecks.first()?)))
    }
}
