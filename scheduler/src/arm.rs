//! The scheduler's model of where the disk's arm is, and of what a waiting request would cost from there.

use capstan_proto::{limits::CHUNK_BYTES, v1::DiskProfile};

use crate::{
    cost::window_seconds,
    disk::DiskModel,
    request::{Class, Request},
};

pub(super) struct Arm {
    pub(super) profile: DiskProfile,
    pub(super) device_bytes: f64,
    /// Where the last operation ended.
    pub(super) position: f64,
}

/// A queued request, with its arrival time and its estimated transfer time.
#[derive(Clone, Copy)]
pub(super) struct Waiting {
    pub(super) request: Request,
    pub(super) arrived: f64,
    pub(super) transfer_seconds: f64,
}

impl Waiting {
    pub(super) fn window_seconds(&self) -> f64 {
        window_seconds(self.request.rate, self.request.bytes.max(1))
    }
}

impl Arm {
    /// Whether `request` begins where the last operation ended, or so soon after that it needs no seek.
    pub(super) fn is_at(&self, request: &Request) -> bool {
        let gap_bytes = (request.position - self.position) * self.device_bytes;
        self.profile.is_rotational() && (-1.0..f64::from(CHUNK_BYTES)).contains(&gap_bytes)
    }

    /// The expected time to serve `request` next.
    pub(super) fn service_seconds(&self, request: &Request) -> f64 {
        let is_there = request.class == Class::Sync || self.is_at(request);
        let distance = self.distance_to(request);
        request.transfer_seconds(&self.profile)
            + if is_there { 0.0 } else { self.profile.positioning_seconds(distance) }
    }

    /// The expected extra time to leave a sweep for `waiting` and come back. The return replaces one short seek.
    pub(super) fn detour_seconds(&self, waiting: &Waiting) -> f64 {
        waiting.transfer_seconds + 2.0 * self.profile.random_positioning_seconds()
            - self.profile.near_positioning_seconds
    }

    /// Like [`Self::detour_seconds`], from where the arm really is.
    pub(super) fn return_trip_seconds(&self, waiting: &Waiting) -> f64 {
        waiting.transfer_seconds + 2.0 * self.profile.positioning_seconds(self.distance_to(&waiting.request))
            - self.profile.near_positioning_seconds
    }

    pub(super) fn distance_to(&self, request: &Request) -> f64 {
        (request.position - self.position).abs()
    }

    /// Moves the arm to the end of `request`. A sync has no position, so it leaves the estimate as it is.
    pub(super) fn pass_over(&mut self, request: &Request) {
        if request.class != Class::Sync {
            self.position = request.position + f64::from(request.bytes) / self.device_bytes;
        }
    }
}
