//! The machines that a plan buys: how many there are, and what one of them can hold.

use capstan_proto::{
    limits::MAX_NODE_DISKS,
    units::{BitRate, format_bytes},
};

use crate::{MEGABYTE, PlanError};

/// The most nodes in a plan, and the most gateways.
pub const MAX_NODES: u32 = 10_000;
/// The fullest that a plan lets its disks be, since repair, rebalancing and replaced titles need room.
pub const MOST_FULL: f64 = 0.9;
const GIB: u64 = 1 << 30;
/// The memory allowed for the system and a coordinator, for each disk's transfers, and for each block in an index.
pub(super) const SYSTEM_BYTES: u64 = 2 * GIB;
const DISK_BYTES: f64 = (128 << 20) as f64;
const BLOCK_BYTES: f64 = 100.0;
/// Memory is bought in powers of two, and at least this much.
const SMALLEST_MEMORY_BYTES: u64 = 8 * GIB;
const LARGEST_MEMORY_BYTES: u64 = 1 << 50;

/// The numbers of machines and disks in a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hardware {
    /// The number of machines with disks.
    pub nodes: u32,
    /// The number of disks in each node.
    pub node_disks: u32,
    /// The number of machines that are only gateways. If it is 0, each node's machine runs a gateway too, and the two
    /// halve its link.
    pub gateway_machines: u32,
}

impl Hardware {
    /// The number of disks in all nodes together.
    pub fn disks(self) -> u32 {
        self.nodes * self.node_disks
    }

    /// The number of gateways, wherever they run.
    pub fn gateways(self) -> u32 {
        if self.shares_machines() { self.nodes } else { self.gateway_machines }
    }

    /// Whether the gateways run beside the nodes.
    pub fn shares_machines(self) -> bool {
        self.gateway_machines == 0
    }
}

/// The resource that keeps out the next viewer.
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
    /// The most disks that the machine takes.
    pub bays: u32,
    /// The most memory that the machine takes.
    pub memory_bytes: u64,
    /// The speed of its network link, in each direction.
    pub link: BitRate,
    /// The machine's price without disks or memory.
    pub price: f64,
    /// The price of a megabyte of its memory.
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

    /// The link that admission may count on. A node and a gateway on one machine both send every byte, and admission
    /// counts their links separately, so each gets half.
    pub(super) fn link_part(&self, is_halved: bool) -> BitRate {
        BitRate::from_bits_per_second((self.link.bits_per_second() / if is_halved { 2 } else { 1 }).max(1))
    }

    /// The memory to buy so as to have `bytes`, or the most that the machine takes if that is less.
    pub(super) fn memory_for(&self, bytes: u64) -> u64 {
        bytes.min(self.memory_bytes).next_power_of_two().max(SMALLEST_MEMORY_BYTES).min(self.memory_bytes)
    }

    pub(super) fn memory_cost(&self, bytes: f64) -> f64 {
        self.megabyte_price * bytes / MEGABYTE
    }
}

/// The memory that a node's machine needs, if each disk holds `disk_blocks` blocks.
pub(super) fn node_bytes(disks: u32, disk_blocks: f64) -> u64 {
    let gibibytes = (f64::from(disks) * (DISK_BYTES + disk_blocks * BLOCK_BYTES) / GIB as f64).ceil();
    (gibibytes as u64).saturating_mul(GIB).saturating_add(SYSTEM_BYTES)
}
