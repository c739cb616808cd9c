//! What to buy for so many viewers, and what given hardware would carry. `docs/reference/buying.md` is the manual.
//!
//! A `design` is a drive, a layout and a block size. `stream` asks the cluster's admission what one viewer of a design
//! needs, and `storage` how many of them some nodes let in. `outfit` adds memory, gateways and coordinators, and
//! prices the whole. `search` finds the cheapest; when there is none, `nearest` says why. `growth` starts from a
//! running cluster instead.

mod curves;
mod design;
mod growth;
mod nearest;
mod outfit;
mod search;
mod storage;
mod stream;
#[cfg(test)]
mod tests;

use std::{cell::RefCell, collections::HashMap};

pub use capstan_coordinator::model::Shape;
use capstan_proto::{
    failure::Failure,
    limits::{MAX_COPIES, MAX_MEMBERS},
    units::{BitRate, format_bytes},
};

use self::design::Design;
pub use self::{
    design::Choices,
    growth::{Addition, Growth, Outlook},
    outfit::{Outfit, Workstation},
};
use crate::{Drive, PlanError};

/// The most nodes in a plan, and the most gateways.
pub const MAX_NODES: u32 = 10_000;
/// The most failures that a majority of the coordinators can outlive.
pub const MAX_FAILURES: u32 = (MAX_MEMBERS as u32 - 1) / 2;
/// No plan fills its disks further, since repair, rebalancing and replaced titles need room.
pub const MOST_FULL: f64 = 0.9;

/// Everything that is asked for but the viewers, and what is on sale.
#[derive(Clone, Debug)]
pub struct Question {
    /// Each viewer's.
    pub rate: BitRate,
    /// The longest that a start may take.
    pub startup_seconds: f64,
    /// All titles, counted once. If unknown, the disks are taken to be [`MOST_FULL`].
    pub library_bytes: Option<f64>,
    /// Machines that may be lost at once.
    pub failures: u32,
    /// The drives to choose from.
    pub drives: Vec<Drive>,
    /// The machine that everything runs on.
    pub workstation: Workstation,
    /// The layouts and block sizes to choose from.
    pub choices: Choices,
}

/// How many there are of each part.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hardware {
    /// Machines with disks.
    pub nodes: u32,
    /// In each of them.
    pub node_disks: u32,
    /// Machines that are only gateways. With none, every node's machine is a gateway too, and they halve its link.
    pub gateway_machines: u32,
}

/// What keeps out the next viewer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// The disks' time.
    Disks,
    /// The nodes' network links.
    NodeLinks,
    /// The gateways' network links.
    GatewayLinks,
    /// The gateways' buffers.
    GatewayMemory,
    /// The streams that one process may hold.
    GatewayStreams,
}

/// A cluster, and what it would do.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// Every disk is one of these.
    pub drive: Drive,
    /// The titles' layout.
    pub shape: Shape,
    /// Of each block.
    pub copies: u32,
    /// The size of a block, or of a whole stripe.
    pub block_bytes: u32,
    /// Its disks and machines.
    pub hardware: Hardware,
    /// The machines' memory and roles, and the cost.
    pub outfit: Outfit,
    /// How many it carries once the failures have happened.
    pub viewers: u32,
    /// Why no more.
    pub limit: Limit,
    /// An estimate for disks that are busy but not pressed.
    pub startup_seconds: f64,
    /// The library that would fill the disks.
    pub space_bytes: f64,
    /// The part of each disk that is taken to hold data.
    pub fill: f64,
}

/// Answers a [`Question`] for any number of viewers or any hardware.
pub struct Planner {
    question: Question,
    /// Where costs are equal, the earlier is preferred.
    designs: Vec<Design>,
    /// The streams that a whole link carries, and that half of one does.
    link_viewers: (u32, u32),
    admitted: RefCell<HashMap<(usize, Hardware), (u32, Limit)>>,
}

impl Hardware {
    /// In all nodes together.
    pub fn disks(self) -> u32 {
        self.nodes * self.node_disks
    }

    /// Wherever they run.
    pub fn gateways(self) -> u32 {
        if self.shares_machines() { self.nodes } else { self.gateway_machines }
    }

    /// Whether the gateways run beside the nodes.
    pub fn shares_machines(self) -> bool {
        self.gateway_machines == 0
    }
}

impl Question {
    fn check(&self) -> Result<(), PlanError> {
        PlanError::ensure(self.rate.bits_per_second() > 0, "the bit rate must be more than zero")?;
        PlanError::check_positive("the start-up time", self.startup_seconds)?;
        PlanError::check_positive("the library's size", self.library_bytes.unwrap_or(1.0))?;
        let complaint =
            format!("a cluster has at most {MAX_MEMBERS} coordinators, so it outlives at most {MAX_FAILURES} failures");
        PlanError::ensure(self.failures <= MAX_FAILURES, complaint)?;
        let least = self.failures + 1;
        let complaint = format!("the copies must be from {least}, one more than the failures, to {MAX_COPIES}");
        PlanError::ensure((least..=MAX_COPIES).contains(&self.choices.copies.unwrap_or(least)), complaint)?;
        for drive in &self.drives {
            drive.price.map_or(Ok(()), |price| PlanError::check_price("the cost of a disk", price))?;
        }
        self.workstation.check()
    }
}

impl Planner {
    /// Refuses a question that makes no sense.
    pub fn new(question: Question) -> Result<Self, PlanError> {
        question.check()?;
        let designs = Design::all(&question)?;
        PlanError::ensure(!designs.is_empty(), "there is no drive, layout or block size to choose")?;
        let viewers = |is_halved| stream::link_viewers(question.workstation.link_part(is_halved), question.rate);
        let link_viewers = (viewers(false)?, viewers(true)?);
        Ok(Self { question, designs, link_viewers, admitted: RefCell::default() })
    }

    /// What it was asked.
    pub fn question(&self) -> &Question {
        &self.question
    }

    /// What this hardware carries with the first of the drives and choices, given as much memory as it can use.
    pub fn forecast(&self, hardware: Hardware) -> Result<Plan, PlanError> {
        let (design, Question { failures, workstation, .. }) = (&self.designs[0], &self.question);
        let Hardware { nodes, node_disks, gateway_machines } = hardware;
        let complaint = format!("a plan has at most {MAX_NODES} nodes and as many gateways");
        PlanError::ensure(nodes.max(gateway_machines) <= MAX_NODES, complaint)?;
        workstation.check_bays(node_disks)?;
        let copies = design.copies;
        let complaint = format!("{copies} copies need {copies} nodes; add nodes, or ask for fewer failures or copies");
        PlanError::ensure(nodes >= copies, complaint)?;
        PlanError::ensure(hardware.gateways() > *failures, "there must be more gateways than failures")?;
        let complaint =
            format!("a stripe of {} disks is wider than the {} there are", design.width(), hardware.disks());
        PlanError::ensure(design.width() <= hardware.disks(), complaint)?;
        if self.fill(design, hardware) > 1.0 {
            let space = format_bytes(design.space_bytes(hardware) as u64);
            let reason = "the library does not fit on these disks".to_owned();
            return Err(PlanError::impossible(reason, [Some(format!("a library of {space}"))]));
        }
        let needed = self.node_bytes(design, hardware);
        if needed > workstation.memory_bytes {
            let reason = "a machine has too little memory for the buffers and indexes of these disks".to_owned();
            return Err(PlanError::impossible(reason, [Some(format!("one with {}", format_bytes(needed)))]));
        }
        let (admitted, _) = self.admitted(design, hardware)?;
        let (passed, _) = self.gateway_viewers(design, hardware, u64::MAX);
        self.plan(design, hardware, admitted.min(passed))
    }

    /// With the memory for `viewers`.
    fn plan(&self, design: &Design, hardware: Hardware, viewers: u32) -> Result<Plan, PlanError> {
        let outfit = self.outfit(design, hardware, viewers);
        let storage = self.admitted(design, hardware)?;
        let gateways = self.gateway_viewers(design, hardware, outfit.buffer_bytes);
        let (viewers, limit) = if gateways.0 < storage.0 { gateways } else { storage };
        Ok(Plan {
            drive: self.drive(design).clone(),
            shape: design.shape,
            copies: design.copies,
            block_bytes: design.block_bytes,
            hardware,
            outfit,
            viewers,
            limit,
            startup_seconds: design.startup_seconds(hardware.disks()),
            space_bytes: design.space_bytes(hardware),
            fill: self.fill(design, hardware),
        })
    }

    fn drive(&self, design: &Design) -> &Drive {
        &self.question.drives[design.drive]
    }

    fn fill(&self, design: &Design, hardware: Hardware) -> f64 {
        self.question.library_bytes.map_or(MOST_FULL, |bytes| bytes / design.space_bytes(hardware))
    }

    /// The streams that a node's link carries, or a gateway's.
    fn link_viewers(&self, hardware: Hardware) -> u32 {
        if hardware.shares_machines() { self.link_viewers.1 } else { self.link_viewers.0 }
    }
}

/// The model refuses only what a cluster would.
fn refused(failure: Failure) -> PlanError {
    PlanError::Invalid(failure.message)
}
