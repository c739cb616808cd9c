//! Takes objects to a new shape, or to a new ring of disks, a few at a time.
//!
//! An object first gains its copies in the new places and keeps the old. One commit then switches it over, and only
//! after that are the old ones dropped. One that does not fit twice switches first, and then moves block by block.

use std::time::Instant;

use capstan_proto::ids::BlobId;

use super::{Scene, map::Entry};
use crate::catalogue::{command::Switch, records::Layout};

/// The parts of the free space that the new copies of all objects under way, and of any one, may take.
const ALL_PART: f64 = 0.25;
const ONE_PART: f64 = 0.75;
const MAX_SWITCHES: usize = 1 << 16;

/// What a census finds among the objects that have yet to switch.
#[derive(Clone, Debug, Default)]
pub(super) struct Restriping {
    /// The object being counted, and the bytes that can still be copied for it.
    counting: Option<(BlobId, Layout, u64)>,
    claimed_bytes: u64,
    /// An object that has switched still has old copies.
    pub(super) is_trimming: bool,
    pub(super) objects: u64,
    /// Objects up to this one may gain their new copies now.
    pub(super) horizon: Option<BlobId>,
    pub(super) switches: Vec<Switch>,
}

impl Restriping {
    /// Counts a block of such an object.
    pub(super) fn count(&mut self, entry: Entry, coming_copies: usize, scene: &Scene, now: Instant) {
        if self.counting.is_some_and(|(blob, ..)| blob != entry.id.blob) {
            self.conclude(scene, now);
        }
        let (.., bytes) = self.counting.get_or_insert((entry.id.blob, entry.layout, 0));
        *bytes += coming_copies as u64 * u64::from(entry.block.length);
    }

    /// Ends the object being counted.
    pub(super) fn conclude(&mut self, scene: &Scene, now: Instant) {
        let Some((blob, layout, coming_bytes)) = self.counting.take() else { return };
        let free_bytes: f64 = scene.terrain.members().map(|disk| disk.free_bytes as f64).sum();
        let (is_first, is_too_big) = (self.claimed_bytes == 0, coming_bytes as f64 > ONE_PART * free_bytes);
        let frees_space = || self.is_trimming || scene.cases.iter().any(|case| case.is_freeing(now));
        self.objects += 1;
        if coming_bytes == 0 || is_first && is_too_big && !frees_space() {
            let switch = Switch {
                version_id: blob.0,
                layout: layout.on_ring(scene.terrain.ring.fingerprint, scene.terrain.ring.len()),
            };
            self.switches.extend((self.switches.len() < MAX_SWITCHES).then_some(switch));
        } else if is_first && !is_too_big || (self.claimed_bytes + coming_bytes) as f64 <= ALL_PART * free_bytes {
            self.horizon = Some(blob);
        }
        self.claimed_bytes += coming_bytes;
    }
}
