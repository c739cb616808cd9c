//! Asks the coordinator's own admission how many viewers a cluster of equal nodes carries.

use capstan_coordinator::{
    Headroom,
    model::{DEFAULT_CUSHION_SLOTS, Machine, Model, Title},
};
use capstan_proto::{failure::Failure, units::BitRate, v1::Scheduler};
use capstan_scheduler::CostModel;
use rand::{SeedableRng, rngs::StdRng};

use super::{Hardware, Limit, Planner, design::Design, protection::even_groups};
use crate::PlanError;

/// A cluster with more disks, or more sets of disks that share a block, is scaled up from a part of it. That keeps a
/// search as quick for a large cluster as for a small one.
const PART_DISKS: u32 = 64;
const PART_SETS: f64 = 512.0;
/// Equal disks get equal shares whatever their size.
const ANY_DISK_BYTES: u64 = 1 << 40;

impl Planner {
    /// The viewers that disks and nodes' links carry once the failures have happened.
    pub(super) fn admitted(&self, design: &Design, hardware: Hardware) -> Result<(u32, Limit), PlanError> {
        let key = (design.rank, Hardware { gateway_machines: hardware.gateway_machines.min(1), ..hardware });
        if let Some(&known) = self.admitted.borrow().get(&key) {
            return Ok(known);
        }
        let answer = self.ask_admission(design, hardware)?;
        self.admitted.borrow_mut().insert(key, answer);
        Ok(answer)
    }

    /// An upper bound on [`Self::admitted`] that is far quicker to find, since it leaves out admission's margins.
    pub(super) fn admitted_bound(&self, design: &Design, hardware: Hardware) -> f64 {
        let (lanes, read_bytes) = (design.stream.lanes, design.stream.read_bytes);
        let lane_rate = BitRate::from_bits_per_second(self.question.rate.bits_per_second().div_ceil(lanes.into()));
        let Machine { profile, scheduler, .. } = self.machine(design, hardware);
        let share = profile.stream_share(scheduler, lane_rate, read_bytes);
        let by_disks = if share > 1.0 { 0.0 } else { f64::from(hardware.node_disks) / share / f64::from(lanes) };
        let by_link = f64::from(self.link_viewers(hardware)) + 1.0;
        by_disks.min(by_link) * f64::from(hardware.nodes.saturating_sub(self.question.failures))
    }

    fn ask_admission(&self, design: &Design, hardware: Hardware) -> Result<(u32, Limit), PlanError> {
        let (failures, machine) = (self.question.failures, self.machine(design, hardware));
        let part = Hardware { nodes: hardware.nodes.min(part_nodes(design, hardware.node_disks)), ..hardware };
        let mut model = Model::new(if failures > 0 { Headroom::Node } else { Headroom::None }, DEFAULT_CUSHION_SLOTS);
        (0..part.nodes).for_each(|_| model.add_node(&machine, 0.0));
        let title = store_library(&mut model, design, part)?;
        // Admission's headroom covers the loss of one node, so the other failures are modelled as having happened.
        (1..failures).for_each(|node| model.report(node, |_| None, 0.0));
        self.add_cameras(&mut model, design, (hardware, part));
        let status = model.status(&title, self.question.rate, 0.0);

        // Only random copies spread a lost node's reads over all the rest. Other layouts count as separate parts.
        let lost = if design.shape.is_pinned() { 0 } else { failures };
        let viewers = u64::from(status.room) * u64::from(hardware.nodes - lost) / u64::from(part.nodes - lost);
        let limit = if status.limited_by.starts_with("the network link") { Limit::NodeLinks } else { Limit::Disks };
        Ok((viewers.try_into().unwrap_or(u32::MAX), limit))
    }

    fn machine(&self, design: &Design, hardware: Hardware) -> Machine {
        Machine {
            disks: hardware.node_disks,
            disk_bytes: ANY_DISK_BYTES,
            profile: self.drive(design).profile_filled(self.fill(design, hardware)),
            scheduler: Scheduler::DeadlineScan,
            link_bits_per_second: self.question.workstation.link_part(hardware.shares_machines()).bits_per_second(),
        }
    }
}

fn part_nodes(design: &Design, node_disks: u32) -> u32 {
    let least = design.shape.group().map_or(design.copies, |group| group.width() as u32) + 2;
    let groups = |nodes: u32| (0..design.copies).map(|n| f64::from(nodes - n) / f64::from(n + 1)).product::<f64>();
    let is_small = |&nodes: &u32| groups(nodes) * f64::from(node_disks) <= PART_SETS;
    let nodes = (least..=PART_DISKS / node_disks).take_while(is_small).last().unwrap_or(least);
    nodes.next_multiple_of(design.node_step(node_disks))
}

/// Stores one title whose blocks are spread as those of a whole library would be.
fn store_library(model: &mut Model, design: &Design, hardware: Hardware) -> Result<Title, Failure> {
    if let Some(group) = design.shape.group() {
        return model.store_on(design.storage(), even_groups(hardware, group.width() as u32), 0.0);
    }
    if !design.shape.is_pinned() {
        return model.store_on(design.storage(), even_spread(hardware, design.copies), 0.0);
    }
    // A stripe's further copies move on by a disk in each round, until they have been on every node.
    let copies_rotate = design.shape.stripe_width().is_some() && design.copies > 1;
    let rounds = if copies_rotate { hardware.nodes.min(hardware.disks() - 1) } else { 2 };
    let blocks = rounds * (hardware.disks() / design.width() * design.width());
    let bytes = u64::from(blocks) * u64::from(design.stream.stored_bytes);
    model.store(design.storage(), bytes, &mut StdRng::seed_from_u64(0), 0.0)
}

/// The spread that random placement tends to, in which every group of nodes shares equally many blocks. A random sample
/// small enough for a search would be less even than any library, and might rank three nodes above four.
fn even_spread(Hardware { nodes, node_disks, .. }: Hardware, copies: u32) -> Vec<Vec<u32>> {
    let mut groups = vec![Vec::new()];
    for _ in 0..copies {
        let mut larger = Vec::new();
        for group in &groups {
            let next = group.last().map_or(0, |last| last + 1);
            larger.extend((next..nodes).map(|node| [group.as_slice(), &[node]].concat()));
        }
        groups = larger;
    }
    let disks = |group: &[u32], bay: u32| group.iter().map(|node| node * node_disks + bay).collect();
    (1..=node_disks).flat_map(|bay| groups.iter().map(move |group| disks(group, bay))).collect()
}
