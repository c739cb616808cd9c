//! Weighs parity against copies: the room that each takes, what it survives, and the cluster that it needs.

use capstan_proto::limits::DEFAULT_BLOCK_BYTES;
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::{Choices, Hardware, Plan, Planner, Question, Shape, design::Design};
use crate::PlanError;

/// The ways to protect a library that are compared, each a layout with the copies that it stands for.
const PROTECTIONS: [(Shape, u32); 5] = [
    (Shape::RANDOM, 2),
    (Shape::RANDOM, 3),
    (Shape::parity(4, 1), 2),
    (Shape::parity(4, 2), 3),
    (Shape::parity(8, 2), 3),
];
/// A library's groups are modelled by going round the nodes in this many different orders.
const NODE_ORDERS: usize = 6;

impl Planner {
    /// The plans with `plan`'s drive for each usual protection that survives the failures. Each is the cheapest for
    /// `viewers`, or without those, what `plan`'s hardware carries. A protection for which there is no plan is left out.
    pub fn protections(&self, plan: &Plan, viewers: Option<u32>) -> Vec<Plan> {
        let block_bytes = if plan.shape.stripe_width().is_some() { DEFAULT_BLOCK_BYTES } else { plan.block_bytes };
        let plan_with = |(shape, copies)| {
            let choices = Choices { shapes: vec![shape], block_sizes: vec![block_bytes], copies: Some(copies) };
            let planner =
                Self::new(Question { drives: vec![plan.drive.clone()], choices, ..self.question.clone() }).ok()?;
            let Some(viewers) = viewers else { return planner.forecast(plan.hardware).ok() };
            let series = planner.series(viewers, planner.question.startup_seconds);
            let offer = planner.cheapest(&series, viewers, |_| true).ok()??;
            planner.plan(&planner.designs[offer.design], offer.hardware, viewers).ok()
        };
        PROTECTIONS.into_iter().filter_map(plan_with).collect()
    }
}

impl Plan {
    /// The disk space that a title takes, as a multiple of its size.
    pub fn room(&self) -> f64 {
        self.shape.room(self.copies.into())
    }

    /// How many disks, or else how many nodes, can be lost at once with no data.
    pub fn tolerance(&self) -> (u32, u32) {
        (self.copies - 1, nodes_survived(self.shape, self.copies, self.hardware.nodes))
    }
}

/// The blocks of a group lie as evenly over the nodes as they can, and the worst losses are of the nodes with most.
fn nodes_survived(shape: Shape, copies: u32, nodes: u32) -> u32 {
    let width = shape.group().map_or(copies, |group| group.width() as u32);
    let blocks_on = |lost: u32| lost * (width / nodes) + lost.min(width % nodes);
    (1..nodes).take_while(|&lost| blocks_on(lost) < copies).count() as u32
}

impl Design {
    /// Refuses hardware that could not hold the design's copies or groups so that they survive the failures.
    pub(super) fn check_spread(&self, hardware: Hardware, failures: u32) -> Result<(), PlanError> {
        if self.is_spread_by(hardware, failures) {
            return Ok(());
        }
        let copies = self.copies;
        Err(PlanError::Invalid(match self.shape.group() {
            None => format!("{copies} copies need {copies} nodes; add nodes, or ask for fewer failures or copies"),
            Some(group) if hardware.disks() < group.width() as u32 => {
                format!("parity {group} needs {} disks; add disks, or ask for a smaller group", group.width())
            }
            Some(group) => format!(
                "parity {group} on {} nodes survives the loss of {}, not {failures}; add nodes, or ask for more parity",
                hardware.nodes,
                nodes_survived(self.shape, copies, hardware.nodes)
            ),
        }))
    }

    pub(super) fn is_spread_by(&self, hardware: Hardware, failures: u32) -> bool {
        self.shape.group().map_or(hardware.nodes >= self.copies, |group| {
            hardware.disks() >= group.width() as u32
                && nodes_survived(self.shape, self.copies, hardware.nodes) >= failures
        })
    }
}

/// The disks of the groups of a whole library, in which every disk has each place in a group equally often.
pub(super) fn even_groups(Hardware { nodes, node_disks, .. }: Hardware, width: u32) -> Vec<Vec<u32>> {
    let (mut order, mut groups, mut rng) = ((0..nodes).collect::<Vec<_>>(), Vec::new(), StdRng::seed_from_u64(0));
    for _ in 0..NODE_ORDERS {
        order.shuffle(&mut rng);
        for (first, bay) in (0..nodes).flat_map(|first| (0..node_disks).map(move |bay| (first, bay))) {
            let disk =
                |at: u32| order[((first + at) % nodes) as usize] * node_disks + (bay + at / nodes) % node_disks + 1;
            groups.push((0..width).map(disk).collect());
        }
    }
    groups
}
