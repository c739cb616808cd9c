//! What cameras take of a plan's disks, links and memory. Admission itself prices them on the disks and the nodes' links.

use capstan_coordinator::model::Model;
use capstan_proto::{
    recording::{self, MAX_RECORDINGS},
    units::BitRate,
};

use super::{Hardware, Planner, design::Design};
use crate::PlanError;

/// Feeds that are recorded all the time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cameras {
    /// How many there are.
    pub count: u32,
    /// The rate of each.
    pub rate: BitRate,
    /// How long their footage is kept.
    pub kept_seconds: f64,
}

impl Cameras {
    /// The size of one copy of all the footage.
    pub fn footage_bytes(&self) -> f64 {
        f64::from(self.count) * self.rate.bytes_per_second() * self.kept_seconds
    }

    pub(super) fn check(&self) -> Result<(), PlanError> {
        PlanError::ensure(self.rate.bits_per_second() > 0, "the cameras' bit rate must be more than zero")?;
        let complaint = format!("a cluster takes from 1 to {MAX_RECORDINGS} cameras");
        PlanError::ensure((1..=MAX_RECORDINGS).contains(&(self.count as usize)), complaint)?;
        PlanError::check_positive("the time for which footage is kept", self.kept_seconds)
    }
}

impl Planner {
    /// Reserves room in a model of a `part` of the nodes, for as many cameras as fall to them once the failures have happened.
    pub(super) fn add_cameras(&self, model: &mut Model, design: &Design, (whole, part): (Hardware, Hardware)) {
        let Some(cameras) = self.question.cameras else { return };
        let [whole, part] = [whole, part].map(|it| it.nodes.saturating_sub(self.question.failures).max(1));
        model.set_recordings((cameras.count * part).div_ceil(whole), design.copies, cameras.rate);
    }

    /// How many viewers' worth of a gateway's link its cameras take. It sends every copy to the nodes itself.
    pub(super) fn viewers_displaced(&self, design: &Design, hardware: Hardware) -> u32 {
        let Some(cameras) = self.question.cameras else { return 0 };
        let copies = f64::from(self.cameras_at_a_gateway(hardware) * design.copies);
        (copies * cameras.rate.bytes_per_second() / self.question.rate.bytes_per_second()).ceil() as u32
    }

    /// The memory in which a node keeps the newest block of each recording.
    pub(super) fn tail_bytes(&self, design: &Design, hardware: Hardware) -> u64 {
        (self.copies_at_a_node(design, hardware) * f64::from(recording::BLOCK_BYTES)) as u64
    }

    /// The buffers of the recordings that one gateway's machine takes in, whether by HTTP or by `capstan record`.
    pub(super) fn recorder_bytes(&self, hardware: Hardware) -> u64 {
        let each = self.question.cameras.map_or(0, |cameras| recording::buffer_bytes(cameras.rate));
        u64::from(self.cameras_at_a_gateway(hardware)) * each
    }

    fn cameras_at_a_gateway(&self, hardware: Hardware) -> u32 {
        let gateways = hardware.gateways().saturating_sub(self.question.failures).max(1);
        self.question.cameras.map_or(0, |cameras| cameras.count.div_ceil(gateways))
    }

    /// How many recordings each remaining node writes. It never has two copies of one.
    fn copies_at_a_node(&self, design: &Design, hardware: Hardware) -> f64 {
        let nodes = hardware.nodes.saturating_sub(self.question.failures).max(1);
        let count = self.question.cameras.map_or(0, |cameras| cameras.count);
        f64::from(count) * f64::from(design.copies.min(nodes)) / f64::from(nodes)
    }
}
