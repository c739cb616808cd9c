//! What one leader has for its work on recordings, and the steps that several parts of that work share.

use std::{collections::BTreeSet, sync::Arc, time::Instant};

use capstan_proto::{
    failure::Failure,
    ids::{BlobId, DiskId},
    recording::BLOCK_BYTES,
    v1::{DiskAddress, OpenBlock, Placement, Placements, RecordingStatus},
};
use parking_lot::Mutex;

use super::writers::Writers;
use crate::{
    catalogue::{
        command::Change,
        recordings::{self, RecordingUpdate, UpdateRecordings},
        records::{Layout, ObjectName},
    },
    fingerprint::fingerprint,
    fleet::{Fleet, SharedFleet},
    layout::Policy,
    node_clients::NodeClients,
    placement::{self, Batch, Title},
    playback::Streams,
    replicated::ReplicatedCatalogue,
};

/// How many blocks a writer is given disks for at a time.
const PLACED_BLOCKS: u32 = 16;
/// A reader is told the addresses of this many disks besides those of the open blocks, so that in a small cluster it can
/// follow a recording with no leader.
const FURTHER_ADDRESSES: usize = 32;

/// Lock `writers` before anything in `streams`.
pub(crate) struct Recordings {
    pub(super) catalogue: ReplicatedCatalogue,
    pub(super) fleet: SharedFleet,
    pub(super) streams: Arc<Streams>,
    pub(super) nodes: NodeClients,
    pub(super) writers: Mutex<Writers>,
}

/// The copies that a recording writes of each block. Maintenance drops those that a fractional number does not need.
pub(super) fn copies_of(layout: Layout, fleet: &Fleet) -> usize {
    layout.required(fleet.active_disks()).copies.ceil() as usize
}

impl Recordings {
    /// Brings the writers, and the room that is reserved for them, into line with the catalogue.
    pub(super) async fn reload(&self) -> Result<(), Failure> {
        let read_at = Instant::now();
        let leases =
            self.catalogue.read(|view| Ok(recordings::leases(view, 0).collect::<Result<Vec<_>, _>>()?)).await?;
        let (fleet, mut writers) = (self.fleet.snapshot(), self.writers.lock());
        writers.reload(&leases, |layout| copies_of(layout, &fleet), read_at, Instant::now());
        self.streams.change_recordings(|reserved| *reserved = writers.demands().collect());
        Ok(())
    }

    /// Forgets a writer whose recording has ended, and gives its room back.
    pub(super) fn release(&self, writer_id: u64) {
        let mut writers = self.writers.lock();
        writers.remove(writer_id);
        self.streams.change_recordings(|reserved| _ = reserved.remove(&writer_id));
    }

    pub(super) async fn update(&self, updates: Vec<RecordingUpdate>) -> Result<(), Failure> {
        if !updates.is_empty() {
            self.catalogue.change(Change::UpdateRecordings(UpdateRecordings { updates })).await?;
        }
        Ok(())
    }

    /// Chooses disks for a writer's next blocks. A recording cannot wait, so it makes do with fewer copies if it must.
    pub(super) fn place(&self, name: &ObjectName, layout: Layout, blob_id: u64) -> Result<Placements, Failure> {
        let (fleet, now) = (self.fleet.snapshot(), Instant::now());
        // The copysets go by the name, which outlasts blobs and writers. Each batch begins anywhere among them.
        let id = BlobId(fingerprint(name.bucket.bytes().chain([0]).chain(name.key.bytes())));
        let title = Title::part(id, rand::random());
        let place = |copies: usize| {
            let batch = Batch::new(Policy::random(copies as u32), BlobId(blob_id), PLACED_BLOCKS, BLOCK_BYTES);
            placement::place(Batch { title, ..batch }, &fleet, now, &mut rand::rng())
        };
        let chosen =
            (2..=copies_of(layout, &fleet)).rev().find_map(|copies| place(copies).ok()).map_or_else(|| place(1), Ok)?;
        let disks = addresses(&fleet, chosen.iter().flatten().copied());
        let placement =
            |disks: Vec<DiskId>| Placement { disk_ids: disks.iter().map(|disk| disk.0).collect(), length: 0 };
        Ok(Placements { placements: chosen.into_iter().map(placement).collect(), disks, drains: fleet.drains })
    }

    /// Adds what a recording's writer has last reported to its status, and returns its open blocks.
    pub(crate) fn add_progress(&self, status: &mut RecordingStatus, writer_id: u64) -> Vec<OpenBlock> {
        let writers = self.writers.lock();
        let is_recording = status.object.as_ref().is_some_and(|object| object.is_recording);
        let Some(writer) = writers.get(writer_id).filter(|_| is_recording) else { return Vec::new() };
        status.end = status.end.max(writer.end);
        (status.idle_ms, status.has_short_blocks) =
            (writer.idle(Instant::now()).as_millis() as u64, writer.has_short_blocks);
        writer.open_blocks.clone()
    }

    /// The addresses that a reader of these blocks, and of those after them, may need.
    pub(crate) fn addresses_for(&self, blocks: &[OpenBlock]) -> Vec<DiskAddress> {
        let fleet = self.fleet.snapshot();
        let named = blocks.iter().flat_map(|block| &block.place).flat_map(|place| &place.disk_ids).copied().map(DiskId);
        addresses(&fleet, named.chain(fleet.disks().map(|disk| disk.id).take(FURTHER_ADDRESSES)))
    }
}

fn addresses(fleet: &Fleet, disks: impl Iterator<Item = DiskId>) -> Vec<DiskAddress> {
    disks.collect::<BTreeSet<_>>().into_iter().filter_map(|disk| fleet.address(disk)).collect()
}
