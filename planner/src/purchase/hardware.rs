//! The machines that a plan buys: how many there are, and what one of them can hold.

use capstan_proto::{
    limits::MAX_NODE_DISKS,
    units::{BitRate, format_bytes},
};

use crate::{MEGABYTE, PlanError};

/// The most nodes in a plan, and the most gateways.
pub const MAX_NODES: u32 = 10_000;
/// No plan fills its disks further, since repair, rebalancing and replaced titles need room.
pub const MOST_FULL: f64 = 0.9;
const GIB: u64 = 1 << 30;
/// Allowances: for the system and a coordinator, for each disk's transfers, and for each block in a disk's index.
pub(super) const SYSTEM_BYTES: u64 = 2 * GIB;
const DISK_BYTES: f64 = (128 << 20) as f64;
const BLOCK_BYTES: f64 = 100.0;
/// Memory is bought in powers of two, from this.
const SMALLEST_MEMORY_BYTES: u64 = 8 * GIB;
const LARGEST_MEMORY_BYTES: u64 = 1 << 50;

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

/// The model of machine that is on sale.
#[derive(Clone, Copy, Debug)]
pub struct Workstation {
    /// The most disks that it takes.
    pub bays: u32,
    /// The most memory that it takes.
    pub memory_bytes: u64,
    /// Its network link, each way.
    pub link: BitRate,
    /// With no disks or memory.
    pub price: f64,
    /// Of its memory.
    pub megabyte_price: f64,
}

impl Workstation {
    pub(super) fn check(&self) -> Result<(), PlanError> {
        let complaint = format!("a machine's bays must be from 1 to {MAX_NODE_DISKS}");
        PlanError::ensure((1..=MAX_NODE_DISKS).contains(&(self.bays as usize)), complaint)?;
        let (least, most) = (2 * SYSTEM_BYTES, LARGEST_MEMORY_BYTES);
        let complaint = format!("a machine's memory must be from {} to {}", format_bytes(least), format_bytes(most));
        PlanError::ensure((least..=most).contains(&self.memory_bytes), complaint)?;
        PlanError::check_price("the cost of a machine", self.price)?;
        PlanError::check_price("the cost of memory", self.megabyte_price)
    }

    pub(super) fn check_bays(&self, disks: u32) -> Result<(), PlanError> {
        let complaint =
            format!("a machine with {} bays cannot hold {disks} disks; --bays says how many it has", self.bays);
        PlanError::ensure((1..=self.bays).contains(&disks), complaint)
    }

    /// A node and a gateway on one machine both send every byte, and admission counts their links apart.
    pub(super) fn link_part(&self, is_halved: bool) -> BitRate {
        BitRate::from_bits_per_second((self.link.bits_per_second() / if is_halved { 2 } else { 1 }).max(1))
    }

    /// The memory to buy for a need, as far as it fits.
    pub(super) fn memory_for(&self, bytes: u64) -> u64 {
        bytes.min(self.memory_bytes).next_power_of_two().max(SMALLEST_MEMORY_BYTES).min(self.memory_bytes)
    }

    pub(super) fn memory_cost(&self, bytes: f64) -> f64 {
        self.megabyte_price * bytes / MEGABYTE
    }
}

/// The memory of a machine with a node that holds so many blocks on each disk.
pub(super) fn node_bytes(disks: u32, disk_blocks: f64) -> u64 {
    let gibibytes = (f64::from(disks) * (DISK_BYTES + disk_blocks * BLOCK_BYTES) / GIB as f64).ceil();
    (gibibytes as u64).saturating_mul(GIB).saturating_add(SYSTEM_BYTES)
}
