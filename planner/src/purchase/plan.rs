//! The two questions that a [`Planner`] answers: what to buy for so many viewers, and what given hardware would carry.

use capstan_proto::{limits::DEFAULT_BLOCK_BYTES, units::format_bytes};

use super::{Equipment, Hardware, Limit, MAX_NODES, Planner, Question, Shape, design::Design};
use crate::{Drive, PlanError};

/// A cluster, and what it would do.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The model of every disk.
    pub drive: Drive,
    /// The titles' layout.
    pub shape: Shape,
    /// The copies of each block.
    pub copies: u32,
    /// The size of a block, or of a whole stripe.
    pub block_bytes: u32,
    /// The numbers of disks and machines.
    pub hardware: Hardware,
    /// The machines' memory and roles, and the cost.
    pub equipment: Equipment,
    /// The viewers that the cluster carries after the failures have happened.
    pub viewers: u32,
    /// The resource that keeps out one more viewer.
    pub limit: Limit,
    /// An estimate of the start-up time, for disks that are busy but not overloaded.
    pub startup_seconds: f64,
    /// The size of library that would fill the disks.
    pub space_bytes: f64,
    /// The fraction of each disk that is taken to hold data.
    pub fill: f64,
}

impl Planner {
    /// Finds the cheapest plan for `viewers`, followed by the runners-up. Those are the cheapest with each other drive
    /// and, with the same drive, the cheapest with each other layout and with a cluster's defaults. A runner-up that
    /// carries no more on the same hardware is left out. `progress` is told each further fraction that is done.
    pub fn buy(&self, viewers: u32, mut progress: impl FnMut(f64)) -> Result<Vec<Plan>, PlanError> {
        self.check_demand(viewers)?;
        let series = self.series(viewers, self.question.startup_seconds);
        let drives = self.question.drives.len();
        let mut offers = Vec::new();
        for drive in 0..drives {
            offers.extend(self.cheapest(&series, viewers, |design| design.drive == drive)?);
            progress(1.0 / (drives + 1) as f64);
        }
        let Some(best) = offers.iter().copied().reduce(|a, b| if b < a { b } else { a }) else {
            return Err(self.why_not(viewers)?);
        };
        let drive = self.designs[best.design].drive;
        for shape in [Shape::RANDOM, Shape::chunked(0, 0), Shape::striped(0)] {
            let is_alike = |it: &Design| it.drive == drive && it.shape.kind() == shape;
            offers.extend(self.cheapest(&series, viewers, is_alike)?);
        }
        let is_default =
            |it: &Design| (it.drive, it.shape, it.block_bytes) == (drive, Shape::RANDOM, DEFAULT_BLOCK_BYTES);
        offers.extend(self.cheapest(&series, viewers, is_default)?);
        offers.sort_by(|a, b| a.partial_cmp(b).expect("costs are finite"));
        let mut plans = Vec::<Plan>::new();
        for offer in offers {
            let plan = self.plan(&self.designs[offer.design], offer.hardware, viewers)?;
            let is_as_good = |earlier: &Plan| {
                (&earlier.drive, earlier.hardware) == (&plan.drive, plan.hardware) && earlier.viewers >= plan.viewers
            };
            if !plans.iter().any(is_as_good) {
                plans.push(plan);
            }
        }
        Ok(plans)
    }

    /// What this hardware carries with the first of the drives and choices, given as much memory as it can use.
    pub fn forecast(&self, hardware: Hardware) -> Result<Plan, PlanError> {
        let (design, Question { failures, workstation, .. }) = (&self.designs[0], &self.question);
        let Hardware { nodes, node_disks, gateway_machines } = hardware;
        let complaint = format!("a plan has at most {MAX_NODES} nodes and as many gateways");
        PlanError::ensure(nodes.max(gateway_machines) <= MAX_NODES, complaint)?;
        workstation.check_bays(node_disks)?;
        design.check_spread(hardware, *failures)?;
        PlanError::ensure(hardware.gateways() > *failures, "there must be more gateways than failures")?;
        let complaint =
            format!("a stripe of {} disks is wider than the {} there are", design.width(), hardware.disks());
        PlanError::ensure(design.width() <= hardware.disks(), complaint)?;
        if self.fill(design, hardware) > 1.0 {
            let space = format_bytes(design.space_bytes(hardware) as u64);
            let stored = if self.question.cameras.is_some() { "all that is stored" } else { "the library" };
            let reason = format!("{stored} does not fit on these disks");
            return Err(PlanError::impossible(reason, [Some(format!("a library of {space}"))]));
        }
        let needed = self.node_bytes(design, hardware);
        if needed > workstation.memory_bytes {
            let reason = "a machine has too little memory for the buffers and indexes of these disks".to_owned();
            return Err(PlanError::impossible(reason, [Some(format!("one with {}", format_bytes(needed)))]));
        }
        let (admitted, _) = self.admitted(design, hardware)?;
        let (passed, _) = self.gateway_viewers(design, hardware, u64::MAX);
        if self.question.cameras.is_some() && admitted.min(passed) == 0 {
            let reason = "these disks and links cannot record so many cameras and play to one viewer".to_owned();
            return Err(PlanError::Impossible { reason, nearest: "leave out --nodes to find what can".to_owned() });
        }
        self.plan(design, hardware, admitted.min(passed))
    }

    /// Assembles the plan for a design and hardware, with enough memory for `viewers`.
    pub(super) fn plan(&self, design: &Design, hardware: Hardware, viewers: u32) -> Result<Plan, PlanError> {
        let equipment = self.equipment(design, hardware, viewers);
        let storage = self.admitted(design, hardware)?;
        let gateways = self.gateway_viewers(design, hardware, equipment.buffer_bytes);
        let (viewers, limit) = if gateways.0 < storage.0 { gateways } else { storage };
        Ok(Plan {
            drive: self.drive(design).clone(),
            shape: design.shape,
            copies: design.copies,
            block_bytes: design.block_bytes,
            hardware,
            equipment,
            viewers,
            limit,
            startup_seconds: design.startup_seconds(hardware.disks()),
            space_bytes: design.space_bytes(hardware),
            fill: self.fill(design, hardware),
        })
    }
}
