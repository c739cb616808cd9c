//! The machines round the disks: their memory, their gateways and coordinators, and the price of it all.

use capstan_proto::{
    limits::{MAX_NODE_DISKS, MAX_SESSION_LEASES},
    units::{BitRate, format_bytes},
};

use super::{Design, Hardware, Limit, Planner};
use crate::{MEGABYTE, PlanError};

const GIB: u64 = 1 << 30;
/// Allowances: for the system and a coordinator, for each disk's transfers, and for each block in a disk's index.
const SYSTEM_BYTES: u64 = 2 * GIB;
const DISK_BYTES: f64 = (128 << 20) as f64;
const BLOCK_BYTES: f64 = 100.0;
/// Memory is bought in powers of two, from this.
const SMALLEST_MEMORY_BYTES: u64 = 8 * GIB;
const LARGEST_MEMORY_BYTES: u64 = 1 << 50;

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

/// What [`Hardware`] is fitted with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outfit {
    /// They run on the first machines.
    pub coordinators: u32,
    /// Machines that are bought only to hold a coordinator.
    pub coordinator_machines: u32,
    /// In a node's machine.
    pub node_memory_bytes: u64,
    /// In a machine that is only a gateway.
    pub gateway_memory_bytes: u64,
    /// In one that is only a coordinator.
    pub coordinator_memory_bytes: u64,
    /// What each gateway may use for streams.
    pub buffer_bytes: u64,
    /// What each node and each gateway may use of its machine's link.
    pub link: BitRate,
    /// Of the machines, bare.
    pub machines_cost: f64,
    /// Of all their memory.
    pub memory_cost: f64,
    /// Of the disks, if the drive has a price.
    pub disks_cost: Option<f64>,
}

impl Outfit {
    /// Of everything, if the drive has a price.
    pub fn cost(&self) -> Option<f64> {
        Some(self.machines_cost + self.memory_cost + self.disks_cost?)
    }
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

impl Planner {
    /// With the memory for `viewers`, or else the most that fits.
    pub(super) fn outfit(&self, design: &Design, hardware: Hardware, viewers: u32) -> Outfit {
        let workstation = &self.question.workstation;
        let node_bytes = self.node_bytes(design, hardware);
        let each = viewers.div_ceil(hardware.gateways().saturating_sub(self.question.failures).max(1));
        let taken_bytes = if hardware.shares_machines() { node_bytes } else { SYSTEM_BYTES };
        let gateway_memory_bytes =
            workstation.memory_for(taken_bytes.saturating_add(u64::from(each.max(1)) * design.stream.memory_bytes));
        let node_memory_bytes =
            if hardware.shares_machines() { gateway_memory_bytes } else { workstation.memory_for(node_bytes) };
        let coordinator_memory_bytes = workstation.memory_for(SYSTEM_BYTES);
        let coordinators = 2 * self.question.failures + 1;
        let coordinator_machines = coordinators.saturating_sub(hardware.nodes + hardware.gateway_machines);
        let machines = [
            (hardware.nodes, node_memory_bytes),
            (hardware.gateway_machines, gateway_memory_bytes),
            (coordinator_machines, coordinator_memory_bytes),
        ];
        let memory_bytes = machines.iter().map(|&(count, bytes)| f64::from(count) * bytes as f64).sum();
        Outfit {
            coordinators,
            coordinator_machines,
            node_memory_bytes,
            gateway_memory_bytes,
            coordinator_memory_bytes,
            buffer_bytes: gateway_memory_bytes.saturating_sub(taken_bytes),
            link: workstation.link_part(hardware.shares_machines()),
            machines_cost: workstation.price * machines.iter().map(|&(count, _)| f64::from(count)).sum::<f64>(),
            memory_cost: workstation.memory_cost(memory_bytes),
            disks_cost: self.drive(design).price.map(|price| price * f64::from(hardware.disks())),
        }
    }

    /// At most the outfit's cost. Unlike that it never falls as machines are added, which can halve each one's memory.
    pub(super) fn least_cost(&self, design: &Design, hardware: Hardware, viewers: u32) -> f64 {
        const ROUNDING: f64 = 1.0 - 1e-9;
        let workstation = &self.question.workstation;
        let machines = f64::from((hardware.nodes + hardware.gateway_machines).max(2 * self.question.failures + 1));
        let needed_bytes = machines * SYSTEM_BYTES as f64 + f64::from(viewers) * design.stream.memory_bytes as f64;
        let memory_bytes = needed_bytes.max(machines * workstation.memory_for(0) as f64);
        let disks_cost = self.drive(design).price.unwrap_or(0.0) * f64::from(hardware.disks());
        (workstation.price * machines + workstation.memory_cost(memory_bytes) + disks_cost) * ROUNDING
    }

    pub(super) fn node_bytes(&self, design: &Design, hardware: Hardware) -> u64 {
        let disk_bytes = self.fill(design, hardware) * self.drive(design).capacity_bytes();
        node_bytes(hardware.node_disks, disk_bytes / f64::from(design.stream.stored_bytes))
    }

    /// The viewers that the gateways carry once the failures have happened.
    pub(super) fn gateway_viewers(&self, design: &Design, hardware: Hardware, buffer_bytes: u64) -> (u32, Limit) {
        let limits = [
            (self.link_viewers(hardware).into(), Limit::GatewayLinks),
            (buffer_bytes / design.stream.memory_bytes, Limit::GatewayMemory),
            (MAX_SESSION_LEASES as u64, Limit::GatewayStreams),
        ];
        let (each, limit) = limits.into_iter().min_by_key(|&(each, _)| each).expect("there are three");
        (each as u32 * hardware.gateways().saturating_sub(self.question.failures), limit)
    }

    /// Whether the gateways carry `viewers`, if they are given the memory.
    pub(super) fn passes(&self, design: &Design, hardware: Hardware, viewers: u32) -> bool {
        self.gateway_viewers(design, hardware, self.outfit(design, hardware, viewers).buffer_bytes).0 >= viewers
    }
}
