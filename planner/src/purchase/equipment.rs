//! Works out the memory, gateways and coordinators that go with some hardware, and the price of it all.

use capstan_proto::{limits::MAX_SESSION_LEASES, units::BitRate};

use super::{
    Hardware, Limit, Planner,
    design::Design,
    hardware::{SYSTEM_BYTES, node_bytes},
};

/// The memory and roles of a plan's machines, and their cost.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Equipment {
    /// The number of coordinators, which run on the first machines.
    pub coordinators: u32,
    /// Machines that are bought only to hold a coordinator.
    pub coordinator_machines: u32,
    /// The memory of a node's machine.
    pub node_memory_bytes: u64,
    /// The memory of a machine that is only a gateway.
    pub gateway_memory_bytes: u64,
    /// The memory of a machine that is only a coordinator.
    pub coordinator_memory_bytes: u64,
    /// What each gateway may use for streams.
    pub buffer_bytes: u64,
    /// What each node and each gateway may use of its machine's link.
    pub link: BitRate,
    /// The cost of the machines, without disks or memory.
    pub machines_cost: f64,
    /// The cost of all their memory.
    pub memory_cost: f64,
    /// The cost of the disks, if the drive has a price.
    pub disks_cost: Option<f64>,
}

impl Equipment {
    /// The total cost, if the drive has a price.
    pub fn cost(&self) -> Option<f64> {
        Some(self.machines_cost + self.memory_cost + self.disks_cost?)
    }
}

impl Planner {
    /// Equips `hardware` with enough memory for `viewers`, or else with the most that fits.
    pub(super) fn equipment(&self, design: &Design, hardware: Hardware, viewers: u32) -> Equipment {
        let workstation = &self.question.workstation;
        let node_bytes = self.node_bytes(design, hardware);
        let each = viewers.div_ceil(hardware.gateways().saturating_sub(self.question.failures).max(1));
        let taken_bytes = if hardware.shares_machines() { node_bytes } else { SYSTEM_BYTES };
        let taken_bytes = taken_bytes.saturating_add(self.recorder_bytes(hardware));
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
        Equipment {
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

    /// A lower bound on the cost, for the search. Unlike the real cost it never falls as machines are added, which can
    /// happen when a further machine halves the memory that each needs.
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
            .saturating_add(self.tail_bytes(design, hardware))
    }

    /// The viewers that the gateways carry once the failures have happened.
    pub(super) fn gateway_viewers(&self, design: &Design, hardware: Hardware, buffer_bytes: u64) -> (u32, Limit) {
        let limits = [
            (
                self.link_viewers(hardware).saturating_sub(self.viewers_displaced(design, hardware)).into(),
                Limit::GatewayLinks,
            ),
            (buffer_bytes / design.stream.memory_bytes, Limit::GatewayMemory),
            (MAX_SESSION_LEASES as u64, Limit::GatewayStreams),
        ];
        let (each, limit) = limits.into_iter().min_by_key(|&(each, _)| each).expect("there are three");
        (each as u32 * hardware.gateways().saturating_sub(self.question.failures), limit)
    }

    /// Whether the gateways carry `viewers`, if they are given the memory.
    pub(super) fn gateways_suffice(&self, design: &Design, hardware: Hardware, viewers: u32) -> bool {
        self.gateway_viewers(design, hardware, self.equipment(design, hardware, viewers).buffer_bytes).0 >= viewers
    }
}
