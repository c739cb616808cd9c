//! Moves objects to a new layout, or to a new ring of disks, a few at a time.
//!
//! An object first gains its copies in the new places and keeps the old copies. One commit then switches it over, and
//! only after that are the old copies dropped. An object that does not fit twice switches first, and then moves block
//! by block.

use std::time::Instant;

use capstan_proto::ids::BlobId;

use super::{map::Entry, state::State};
use crate::catalogue::{command::Switch, records::Layout};

/// The fractions of the free space that may be taken by the new copies of all objects in progress, and of a lone one.
const ALL_PART: f64 = 0.25;
const ONE_PART: f64 = 0.75;
const MAX_SWITCHES: usize = 1 << 16;

/// What a count finds among the objects that have yet to switch.
#[derive(Clone, Debug, Default)]
pub(super) struct Restriping {
    /// The object being counted, and the bytes that can still be copied for it.
    counting: Option<(BlobId, Layout, u64)>,
    claimed_bytes: u64,
    /// Some object that has switched still has old copies.
    pub(super) is_trimming: bool,
    pub(super) objects: u64,
    /// Objects with ids up to this one may gain their new copies now.
    pub(super) restripe_limit: Option<BlobId>,
    pub(super) switches: Vec<Switch>,
}

impl Restriping {
    /// Counts a block of an object that has yet to switch.
    pub(super) fn count(&mut self, entry: Entry, coming_copies: usize, state: &State, now: Instant) {
        if self.counting.is_some_and(|(blob, ..)| blob != entry.id.blob) {
            self.finish_counting(state, now);
        }
        let (.., bytes) = self.counting.get_or_insert((entry.id.blob, entry.layout, 0));
        *bytes += coming_copies as u64 * u64::from(entry.block.length);
    }

    /// Decides whether the object being counted switches now, gains its new copies, or waits for space.
    pub(super) fn finish_counting(&mut self, state: &State, now: Instant) {
        let Some((blob, layout, coming_bytes)) = self.counting.take() else { return };
        let free_bytes: f64 = state.inventory.members().map(|disk| disk.free_bytes as f64).sum();
        let (is_first, is_too_big) = (self.claimed_bytes == 0, coming_bytes as f64 > ONE_PART * free_bytes);
        // An object that seems too big may fit once the old copies of earlier objects have been dropped.
        let frees_space = || self.is_trimming || state.mismatches.iter().any(|mismatch| mismatch.is_freeing(now));
        self.objects += 1;
        if coming_bytes == 0 || is_first && is_too_big && layout.is_pinned() && !frees_space() {
            let switch = Switch {
                version_id: blob.0,
                layout: layout.on_ring(state.inventory.ring.fingerprint, state.inventory.ring.len()),
            };
            self.switches.extend((self.switches.len() < MAX_SWITCHES).then_some(switch));
        } else if is_first && !is_too_big || (self.claimed_bytes + coming_bytes) as f64 <= ALL_PART * free_bytes {
            self.restripe_limit = Some(blob);
        }
        self.claimed_bytes += coming_bytes;
    }
}
