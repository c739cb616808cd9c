//! What admission grants one stream, and what that takes of a gateway.
//!
//! Both are asked of a cluster whose disks take no time, so that the gateway is its only limit.

use capstan_coordinator::{
    Headroom,
    model::{DEFAULT_CUSHION_SLOTS, Machine, Model, Shape, Storage, Title},
};
use capstan_proto::{
    limits::{DEFAULT_BLOCK_BYTES, MAX_NODE_DISKS},
    units::BitRate,
    v1::{DiskKind, DiskProfile, Outlet, Scheduler},
};

use crate::PlanError;

/// The modelled disks are fast enough for this many streams, so that they are never the limit.
const UNLIMITED_STREAMS: f64 = 1e9;
/// This much memory holds so many streams that rounding their number loses next to nothing.
const AMPLE_BYTES: u64 = 1 << 44;

#[derive(Clone, Copy, Debug)]
pub(super) struct Stream {
    /// The length of a block in the map, where a stripe is several blocks.
    pub(super) stored_bytes: u32,
    pub(super) read_bytes: u32,
    /// The number of slower streams that admission counts this stream as.
    pub(super) lanes: u32,
    /// The memory that the stream takes in its gateway.
    pub(super) memory_bytes: u64,
    /// What each further cluster of a striped title adds to the wait for a time slot.
    pub(super) slot_period_seconds: f64,
}

impl Stream {
    pub(super) fn of(
        kind: DiskKind,
        shape: Shape,
        block_bytes: u32,
        rate: BitRate,
        failures: u32,
    ) -> Result<Self, PlanError> {
        let gateway = Outlet { memory_bytes: AMPLE_BYTES, ..Default::default() };
        let storage = Storage { shape, copies: shape.group().and(shape.fixed_copies()).unwrap_or(1.0), block_bytes };
        // With headroom, a stream of a parity title has the memory to decode a group.
        let headroom = if failures > 0 { Headroom::Node } else { Headroom::None };
        let (mut model, title) = model_with_gateway(gateway, kind, (storage, headroom), rate)?;
        let streams = model.status(&title, rate, 0.0).room;
        let lease = model.admit(1, &title, rate, 0.0)?;
        Ok(Self {
            stored_bytes: title.blocks()[0].bytes,
            read_bytes: lease.read_bytes,
            lanes: lease.lanes.max(1),
            memory_bytes: AMPLE_BYTES / u64::from(streams.max(1)),
            slot_period_seconds: f64::from(lease.worst_wait_ms) / 1e3,
        })
    }
}

pub(super) fn link_viewers(link: BitRate, rate: BitRate) -> Result<u32, PlanError> {
    let gateway = Outlet { link_bits_per_second: link.bits_per_second(), ..Default::default() };
    let storage = Storage { shape: Shape::RANDOM, copies: 1.0, block_bytes: DEFAULT_BLOCK_BYTES };
    let (mut model, title) = model_with_gateway(gateway, DiskKind::SolidState, (storage, Headroom::None), rate)?;
    Ok(model.status(&title, rate, 0.0).room)
}

/// A model whose only limit is `gateway`. It has disks for two stripes, so a lease waits one period for a time slot.
fn model_with_gateway(
    gateway: Outlet,
    kind: DiskKind,
    (storage, headroom): (Storage, Headroom),
    rate: BitRate,
) -> Result<(Model, Title), PlanError> {
    let speed = rate.bytes_per_second() * UNLIMITED_STREAMS;
    let mut profile = DiskProfile { read_bytes_per_second: speed, write_bytes_per_second: speed, ..Default::default() };
    profile.set_kind(kind);
    let group_disks = storage.shape.group().map_or(1, |group| group.width() as u32);
    let disks = storage.shape.width().saturating_mul(2).min(MAX_NODE_DISKS as u32).max(group_disks);
    let scheduler = Scheduler::DeadlineScan;
    let mut model = Model::new(headroom, DEFAULT_CUSHION_SLOTS);
    model.add_node(&Machine { disks, disk_bytes: AMPLE_BYTES, profile, scheduler, link_bits_per_second: 0 }, 0.0);
    model.add_gateway(Outlet { url: "gateway".to_owned(), ..gateway }, 0.0);
    let title = model.store_on(storage, vec![(1..=group_disks).collect()], 0.0)?;
    Ok((model, title))
}
