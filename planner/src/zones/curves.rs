//! Charts of what more streams, or less wasted space, would cost.

use super::{Blocks, Demand, Group, Plan, arrange, scan::Scan};
use crate::{
    MEGABYTE,
    plot::{Axis, Chart},
    search::spread,
};

const KINDS: [Blocks; 2] = [Blocks::Fixed, Blocks::Variable];

impl Demand<'_> {
    /// Charts `chosen` beside the plain arrangements as streams are added, the drive's zones, and the space that
    /// splitting them saves.
    pub fn charts(&self, chosen: &Plan) -> Vec<Chart> {
        let (whole, own) = (arrange::whole(self.drive), arrange::own(self.drive));
        let scans = [
            ("planned", Scan::new(self, chosen.blocks, &chosen.groups)),
            ("slowest zone", Scan::new(self, Blocks::Fixed, &whole)),
            ("fixb, own zones", Scan::new(self, Blocks::Fixed, &own)),
            ("varb, own zones", Scan::new(self, Blocks::Variable, &own)),
        ];
        let by_streams = |title: &str, unit: &str, value: fn(&Plan) -> f64| {
            let chart = Chart::new(title, Axis::linear("Streams"), Axis::logarithmic(unit));
            scans.iter().fold(chart, |chart, (name, scan)| {
                let counts = spread(scan.most_streams(None));
                chart.line(*name, counts.map(|streams| (f64::from(streams), value(&scan.plan(streams)))))
            })
        };
        let rates = Chart::new("Zones", Axis::linear("From the rim (%)"), Axis::linear("MB/s"));
        let splitting = Chart::new("Splitting by MinW", Axis::linear("Zones"), Axis::linear("Space wasted (%)"));
        let waste = |blocks: Blocks| {
            let percent =
                move |groups: &[Group]| 100.0 - 100.0 * blocks.usable_bytes(groups) / self.drive.capacity_bytes();
            arrange::min_w(&own, blocks).into_iter().map(move |groups| (groups.len() as f64, percent(&groups).max(0.0)))
        };
        vec![
            by_streams("Longest wait for a start", "Seconds", Plan::latency_seconds),
            by_streams("Memory", "MB", |plan| plan.memory_bytes / MEGABYTE),
            rates.line("planned", steps(&chosen.groups)).line("own", steps(&own)),
            KINDS.into_iter().fold(splitting, |chart, blocks| chart.line(blocks.name(), waste(blocks))),
        ]
    }
}

fn steps(groups: &[Group]) -> impl Iterator<Item = (f64, f64)> {
    groups.iter().flat_map(|group| [group.start, group.end].map(|at| (at * 100.0, group.bytes_per_second / MEGABYTE)))
}
