//! A modelled 7200 rpm disk with the published figures of a Constellation ES.3, for this crate's tests and the node's.

use capstan_proto::v1::{DiskKind, DiskProfile, Zone};
use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::request::{Class, Request};

pub const DEVICE_BYTES: f64 = (16u64 << 30) as f64;
pub const STORED_SPAN: f64 = 0.875;
const TURN_SECONDS: f64 = 60.0 / 7200.0;
/// Settling, and the command's overhead.
const LEAST_SEEK_SECONDS: f64 = 1.2e-3;
const STROKE_SECONDS: f64 = 17e-3;
const SYNC_SECONDS: f64 = 0.03;

pub struct TestDisk {
    head: f64,
    random: StdRng,
}

fn bytes_per_second(position: f64) -> f64 {
    175e6 - 92e6 * position
}

impl TestDisk {
    pub fn new(seed: u64) -> Self {
        Self { head: 0.0, random: StdRng::seed_from_u64(seed) }
    }

    /// What a perfect measurement would find.
    pub fn profile() -> DiskProfile {
        let zone = |start: f64| Zone { start, read_bytes_per_second: bytes_per_second(start + 1.0 / 32.0) };
        let mean_pace = (0..100).map(|at| 0.01 / bytes_per_second(STORED_SPAN * (f64::from(at) + 0.5) / 100.0));
        let read_bytes_per_second = 1.0 / mean_pace.sum::<f64>();
        DiskProfile {
            kind: DiskKind::Rotational.into(),
            near_positioning_seconds: LEAST_SEEK_SECONDS + TURN_SECONDS / 2.0,
            far_positioning_seconds: LEAST_SEEK_SECONDS + TURN_SECONDS / 2.0 + STROKE_SECONDS,
            rotation_seconds: TURN_SECONDS,
            zones: (0..16).map(|index| zone(f64::from(index) / 16.0)).collect(),
            read_bytes_per_second,
            write_bytes_per_second: read_bytes_per_second,
            sync_seconds: SYNC_SECONDS,
            span: STORED_SPAN,
            ..Default::default()
        }
    }

    /// Moves the head as `request` would, and returns the time that takes.
    pub fn serve(&mut self, request: &Request) -> f64 {
        if request.class == Class::Sync {
            self.head = 0.5;
            return SYNC_SECONDS;
        }
        self.transfer(request.position, request.bytes)
    }

    pub fn transfer(&mut self, position: f64, bytes: u32) -> f64 {
        let distance = (position - self.head).abs();
        self.head = position + f64::from(bytes) / DEVICE_BYTES;
        let seek = LEAST_SEEK_SECONDS + STROKE_SECONDS * distance.sqrt() + TURN_SECONDS * self.random.random::<f64>();
        f64::from(bytes) / bytes_per_second(position) + if distance * DEVICE_BYTES < 1.0 { 0.0 } else { seek }
    }
}
