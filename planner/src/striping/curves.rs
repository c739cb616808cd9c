//! Charts of how the cost changes with the latency and with the number of streams.

use super::{Demand, Plan, Server};
use crate::{
    MAX_STREAMS,
    plot::{Axis, Chart},
    search::spread,
};

impl Demand<'_> {
    /// Cost against latency and against streams, around this demand. Call [`Self::plan`] first, to check it.
    pub fn charts(&self) -> Vec<Chart> {
        let least_latency = f64::from(self.streams) * self.seek_seconds();
        let step = (2.0 * self.latency_seconds - least_latency) / 80.0;
        let latencies = (1..=80).map(|index| least_latency + step * f64::from(index));
        let by_latency = latencies.map(|latency_seconds| (latency_seconds, Self { latency_seconds, ..*self }));
        let counts = spread((2 * self.streams).min(MAX_STREAMS));
        let by_streams = counts.map(|streams| (f64::from(streams), Self { streams, ..*self }));
        vec![
            chart(format!("{} streams of {}", self.streams, self.rate), "Longest wait for a start (s)", by_latency),
            chart(format!("Starts within {} s", self.latency_seconds), "Streams", by_streams),
        ]
    }
}

fn chart<'a>(title: String, label: &str, demands: impl Iterator<Item = (f64, Demand<'a>)>) -> Chart {
    let plans: Vec<_> = demands.filter_map(|(x, demand)| Some((x, demand.search()?))).collect();
    let costs = |of: fn(&Plan) -> Option<Server>| plans.iter().filter_map(move |(x, plan)| Some((*x, of(plan)?.cost)));
    Chart::new(title, Axis::linear(label), Axis::logarithmic("Cost"))
        .line("cheapest", costs(|plan| Some(plan.best)))
        .line("narrowest clusters", costs(|plan| plan.narrowest))
        .line("one cluster", costs(|plan| plan.widest))
}
