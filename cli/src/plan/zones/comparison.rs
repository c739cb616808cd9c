//! The report that compares the planned arrangement of zones with the plain ones, as text and as JSON.

use capstan_planner::{
    MEGABYTE, Prices,
    zones::{Blocks, Demand, Found, Group, Plan, expected_bytes_per_second},
};
use serde_json::{Value, json};

use crate::{
    output::{counted, headed_table, or_absent},
    plan::report::{figure, percent, size, speed, time},
};

pub(super) struct Comparison<'a> {
    demand: &'a Demand<'a>,
    prices: Option<Prices>,
    arrangements: u64,
    best: Plan,
    /// The plans to compare with the best, each with a label that says how it was arranged.
    others: Vec<(&'static str, Plan)>,
}

impl<'a> Comparison<'a> {
    pub(super) fn new(demand: &'a Demand<'a>, kinds: &[Blocks], mut found: Found, prices: Option<Prices>) -> Self {
        let best = found.plans.remove(0);
        let mut others: Vec<_> = found.plans.into_iter().map(|plan| ("runner-up", plan)).collect();
        others.extend(kinds.iter().filter_map(|&blocks| Some(("own zones", demand.on_own_zones(blocks)?))));
        others.extend(demand.at_slowest_zone().map(|plan| ("slowest zone", plan)));
        Self { demand, prices, arrangements: found.arrangements, best, others }
    }

    pub(super) fn to_text(&self) -> Vec<String> {
        let Self { demand, best, .. } = self;
        let heading = format!(
            "{} of {} on one {} that holds at least {}; the best of {}",
            counted(best.streams.into(), "stream"),
            demand.rate,
            demand.drive.name,
            size(demand.working_set_bytes),
            counted(self.arrangements, "arrangement"),
        );
        let headings =
            ["", "BLOCKS", "ZONES", "STREAMS", "MEMORY", "LATENCY", "SPACE LOST", "SEEKING", "COST", "ENOUGH"];
        let rows = self.others.iter().map(|(name, plan)| self.row(name, plan));
        let plans = headed_table(headings, [self.row("best", best)].into_iter().chain(rows));
        let zones = best.groups.iter().zip(&best.block_bytes).map(|(group, &block_bytes)| {
            [
                percent(group.start),
                percent(group.end),
                size(group.bytes),
                speed(group.bytes_per_second),
                size(block_bytes),
            ]
        });
        let mut sections = vec![vec![heading], plans, headed_table(["FROM", "TO", "SIZE", "RATE", "BLOCK"], zones)];
        let tertiary = format!("{} of the latency is the mean wait for slower storage", time(best.tertiary_seconds));
        sections.extend(demand.library.map(|_| vec![tertiary]));
        sections.extend(self.node_flags().map(|flags| vec![format!("for `capstan node`: {flags}")]));
        sections.join(&String::new())
    }

    fn row(&self, name: &str, plan: &Plan) -> [String; 10] {
        [
            name.to_owned(),
            plan.blocks.name().to_owned(),
            plan.groups.len().to_string(),
            plan.streams.to_string(),
            size(plan.memory_bytes),
            time(plan.latency_seconds()),
            percent(plan.wasted_space),
            percent(plan.wasted_bandwidth),
            or_absent(self.cost(plan).map(figure)),
            if plan.meets_demand { "yes" } else { "no" }.to_owned(),
        ]
    }

    pub(super) fn to_json(&self) -> Value {
        let mut json = self.plan_json("best", &self.best);
        json["arrangements"] = json!(self.arrangements);
        json["node_flags"] = json!(self.node_flags());
        json["others"] = self.others.iter().map(|(name, plan)| self.plan_json(name, plan)).collect();
        json
    }

    fn plan_json(&self, name: &str, plan: &Plan) -> Value {
        let zone = |(group, block_bytes): (&Group, &f64)| {
            json!({
                "start": group.start,
                "end": group.end,
                "bytes": group.bytes.round() as u64,
                "bytes_per_second": group.bytes_per_second,
                "block_bytes": block_bytes.ceil() as u64,
            })
        };
        json!({
            "arrangement": name,
            "scheme": plan.blocks.name(),
            "meets_demand": plan.meets_demand,
            "streams": plan.streams,
            "max_streams": plan.ceiling_streams,
            "memory_mb": plan.memory_bytes / MEGABYTE,
            "latency_s": plan.latency_seconds(),
            "tertiary_latency_s": plan.tertiary_seconds,
            "zone_seek_s": plan.zone_seek_seconds,
            "return_seek_s": plan.return_seconds,
            "usable_bytes": plan.usable_bytes.round() as u64,
            "wasted_space_percent": plan.wasted_space * 100.0,
            "wasted_bandwidth_percent": plan.wasted_bandwidth * 100.0,
            "expected_bytes_per_second": expected_bytes_per_second(&plan.groups),
            "cost": self.cost(plan),
            "zones": plan.groups.iter().zip(&plan.block_bytes).map(zone).collect::<Vec<_>>(),
        })
    }

    fn cost(&self, plan: &Plan) -> Option<f64> {
        self.prices.map(|prices| prices.of(1, plan.memory_bytes))
    }

    fn node_flags(&self) -> Option<String> {
        let arrangement =
            self.best.node_arrangement(self.demand.drive).filter(|_| self.demand.drive.is_rotational())?;
        Some(format!("--platter {} --zones {arrangement}", self.best.blocks.name()))
    }
}
