//! Charts of the plans for other numbers of viewers and of nodes.

use super::{Hardware, MAX_NODES, Planner};
use crate::{
    MAX_STREAMS, PlanError,
    plot::{Axis, Chart},
    search::around,
};

impl Planner {
    /// The least cost with each drive, for up to twice `viewers`. `progress` is told each further fraction that is
    /// done.
    pub fn cost_chart(&self, viewers: u32, mut progress: impl FnMut(f64)) -> Result<Chart, PlanError> {
        self.check_demand(viewers)?;
        let (counts, drives) = (around(viewers, MAX_STREAMS), &self.question.drives);
        let mut lines = vec![Vec::new(); drives.len()];
        for &viewers in &counts {
            let series = self.series(viewers, self.question.startup_seconds);
            for (drive, line) in lines.iter_mut().enumerate() {
                let offer = self.cheapest(&series, viewers, |design| design.drive == drive)?;
                line.extend(offer.map(|offer| (f64::from(viewers), offer.cost)));
            }
            progress(1.0 / counts.len() as f64);
        }
        let title = format!("The cheapest cluster at {}", self.question.rate);
        let chart = Chart::new(title, Axis::linear("viewers"), Axis::linear("cost"));
        Ok(drives.iter().zip(lines).fold(chart, |chart, (drive, line)| chart.line(&drive.name, line)))
    }

    /// Charts the viewers for up to twice the nodes, with half, the same and twice the disks in each.
    pub fn viewers_chart(&self, hardware: Hardware) -> Chart {
        let title = format!("Viewers at {}", self.question.rate);
        let mut chart = Chart::new(title, Axis::linear("nodes"), Axis::linear("viewers"));
        let mut fittings = vec![hardware.node_disks.div_ceil(2), hardware.node_disks, hardware.node_disks * 2];
        fittings.dedup();
        for node_disks in fittings.into_iter().filter(|&disks| disks <= self.question.workstation.bays) {
            let point = |nodes: u32| {
                let plan = self.forecast(Hardware { nodes, node_disks, ..hardware }).ok()?;
                Some((f64::from(nodes), f64::from(plan.viewers)))
            };
            let points = around(hardware.nodes, MAX_NODES).into_iter().filter_map(point);
            chart = chart.line(format!("{node_disks} to a node"), points);
        }
        chart
    }
}
