//! Checks that refuse an operator's request if it would lose data, or leave the cluster unable to hold its copies.

use std::{collections::BTreeSet, time::Instant};

use capstan_proto::{
    failure::Failure,
    ids::{DiskId, NodeId},
    units::format_bytes,
    v1::{BlockSummary, DiskState, ListedBlock, Object, Reason},
};

use super::Progress;
use crate::{
    catalogue::{
        command::RemoveDisks,
        no_such_disk,
        queries::{self, Blob},
        records::{Class, Layout, Upload},
    },
    consensus::kv::{KvError, View},
    fleet::{Disk, Fleet},
    layout::Shape,
    plural::counted,
};

/// The fraction of a disk that blocks can be counted on to fill.
const USABLE_PART: f64 = 0.98;
const MAX_GARBAGE_BLOBS: usize = 1 << 16;

fn conflict(message: String) -> Failure {
    Failure::new(Reason::Conflict, message)
}

/// What the disks that remain after a drain must be able to hold.
pub(crate) struct StoredData {
    /// The bytes of each class of layout, in objects and in the recorded blocks of open uploads.
    classes: Vec<Class>,
    bucket_layouts: Vec<(String, Layout)>,
    gone_disk_ids: Vec<u32>,
    /// A disk that was added only to take the place of those that are drained.
    replacement: Option<DiskId>,
}

impl StoredData {
    pub(crate) fn read(view: &dyn View) -> Result<Self, KvError> {
        let mut classes = queries::classes(view)?;
        for row in queries::uploads(view, 0) {
            let Upload { layout, recorded, .. } = row?.1;
            match classes.iter_mut().find(|class| class.layout == layout) {
                Some(class) => class.bytes += recorded.size,
                None => classes.push(Class { layout, bytes: recorded.size, ..Class::default() }),
            }
        }
        Ok(Self {
            classes,
            bucket_layouts: queries::bucket_layouts(view)?,
            gone_disk_ids: queries::maintenance_state(view)?.gone_disk_ids,
            replacement: None,
        })
    }

    /// Leaves a replacement disk out of the default number of copies. A second disk would raise that number to two,
    /// which must not hold up the drain of the first.
    pub(crate) fn with_replacement(self, replacement: DiskId) -> Self {
        Self { replacement: Some(replacement), ..self }
    }
}

/// Refuses a drain unless the other disks can hold every copy, and take uploads to every bucket.
pub(crate) fn check_drain(
    disks: &BTreeSet<DiskId>,
    data: &StoredData,
    fleet: &Fleet,
    now: Instant,
) -> Result<(), Failure> {
    if let Some(unknown) = disks.iter().find(|&&id| fleet.disk(id).is_none()) {
        return Err(no_such_disk(unknown.0));
    }
    let is_dead = |disk: &Disk| {
        disk.state(now) == DiskState::Failed || !disk.is_readable(now) && data.gone_disk_ids.contains(&disk.id.0)
    };
    let rest = fleet.disks().filter(|disk| !disk.is_draining && !disks.contains(&disk.id) && !is_dead(disk));
    let capacities: Vec<_> = rest.map(|disk| disk.report.capacity_bytes as f64 * USABLE_PART).collect();
    let lasting_disks = fleet.disks().filter(|disk| !disk.is_draining && Some(disk.id) != data.replacement).count();
    let required = |class: &Class| class.layout.required(lasting_disks);
    let left = counted(capacities.len() as u64, "working disk");
    let width = data.classes.iter().map(|class| class.layout.shape().width()).max().unwrap_or(0);
    if width > 1 && capacities.len() < width as usize {
        return Err(conflict(format!(
            "{left} would be left, and some objects are striped over clusters of {width}; add a disk first, or narrow \
             them with `capstan relayout`"
        )));
    }
    let widest = data.classes.iter().filter_map(|class| class.layout.group()).max_by_key(|shape| shape.width());
    if let Some(shape) = widest.filter(|shape| capacities.len() < shape.width()) {
        return Err(conflict(format!(
            "{left} would be left, and some objects have parity {shape}, which needs {}; add a disk first, or change \
             them with `capstan relayout`",
            shape.width()
        )));
    }
    let most_copies = data.classes.iter().map(|class| required(class).copies.ceil() as usize).max().unwrap_or(0);
    if capacities.len() < most_copies {
        return Err(conflict(format!(
            "{left} would be left, and some objects or uploads need {most_copies} for their copies; add a disk first, or lower their \
             copies with `capstan copies`"
        )));
    }
    for (bucket, layout) in &data.bucket_layouts {
        let needed = if layout.is_default { layout.shape().width() as usize } else { layout.policy().least_disks() };
        if needed > capacities.len().max(1) {
            return Err(conflict(format!(
                "{left} would be left, and uploads to the bucket {bucket} need {needed}; add a disk first, or change its \
                 layout with `capstan relayout {bucket}`"
            )));
        }
    }
    // No disk may hold a block twice, or two blocks of a group, so its room beyond that is of no use.
    let most_on_a_disk = |class: &Class| class.bytes as f64 / class.layout.group().map_or(1.0, |it| it.data.into());
    let one_copy_bytes: f64 = data.classes.iter().map(most_on_a_disk).sum();
    let room_bytes: f64 = capacities.iter().map(|capacity| capacity.min(one_copy_bytes)).sum();
    let stored_bytes = |class: &Class| class.bytes as f64 * class.layout.shape().room(required(class).copies);
    let needed_bytes: f64 = data.classes.iter().map(stored_bytes).sum();
    // The byte allows for rounding, since a cluster that is just wide enough has exactly the room.
    if room_bytes + 1.0 < needed_bytes {
        let [room, needed] = [room_bytes, needed_bytes].map(|bytes| format_bytes(bytes as u64));
        return Err(conflict(format!(
            "the other disks can hold only {room} of the {needed} that all copies take; add a disk first, or delete objects"
        )));
    }
    Ok(())
}

/// Returns the command that removes these disks and the number of blocks that it loses, or refuses the removal.
pub(crate) fn check_removal(
    disks: &BTreeSet<DiskId>,
    force: bool,
    progress: &Progress,
    fleet: &Fleet,
    now: Instant,
) -> Result<(RemoveDisks, u64), Failure> {
    let (mut command, mut sole_copies) = (RemoveDisks::default(), 0);
    for &id in disks.iter().filter(|id| fleet.removed_among([id.0]).is_empty()) {
        let disk = fleet.disk(id).ok_or_else(|| no_such_disk(id.0))?;
        let counted =
            progress.disks.get(&id).filter(|found| progress.is_current && found.is_working == disk.is_readable(now));
        let found = counted.ok_or_else(|| Failure::unavailable("the leader is still counting blocks; try again"))?;
        sole_copies += found.sole_copies;
        match (found.is_working, disk.is_draining) {
            (false, _) => command.dead_disk_ids.push(id.0),
            (true, true) if found.is_drained => command.empty_disk_ids.push(id.0),
            // Blocks that can never be read must not keep a disk in the cluster for ever.
            (true, true) if found.holds_only_lost_blocks => command.dead_disk_ids.push(id.0),
            (true, true) => return Err(conflict(format!("disk {id} is still draining; run `capstan wait` first"))),
            (true, false) => {
                return Err(conflict(format!("disk {id} is in service; run `capstan disk drain {id}` first")));
            }
        }
    }
    let lost_blocks = sole_copies.min(progress.unsound_blocks);
    if lost_blocks > 0 && !force {
        return Err(conflict(format!(
            "this would lose {}, of which no working disk has a sound copy; `capstan verify --quick` names the objects, \
             and --force accepts the loss",
            counted(lost_blocks, "block")
        )));
    }
    Ok((command, lost_blocks))
}

/// Refuses a removal that would throw a running machine out of the cluster. `credentialed` are the nodes whose
/// credentials would be revoked with their last disk.
pub(crate) fn check_nodes_stay(
    disks: &BTreeSet<DiskId>,
    credentialed: &[NodeId],
    fleet: &Fleet,
    now: Instant,
) -> Result<(), Failure> {
    for node in fleet.nodes().filter(|node| node.is_up(now) && credentialed.contains(&node.id)) {
        let own: Vec<_> = fleet.disks().filter(|disk| disk.node == node.id).map(|disk| disk.id).collect();
        if let Some(last) = own.last().filter(|_| own.iter().all(|id| disks.contains(id))) {
            return Err(conflict(format!(
                "that would leave the running node {} with no disk, which revokes its machine's credentials; to \
                 keep the machine, run `capstan disk replace {last} PATH`, or to retire it, \
                 `capstan disk remove --node {}`",
                node.label(),
                node.label().word(fleet.nodes().map(|node| node.label()))
            )));
        }
    }
    Ok(())
}

/// Refuses a layout for an object if the disks have no room for it.
pub(crate) fn check_room(object: &Object, layout: Layout, fleet: &Fleet, now: Instant) -> Result<(), Failure> {
    let disks: Vec<_> = fleet.disks().filter(|disk| !disk.is_draining && disk.is_readable(now)).collect();
    let share_bytes = (layout.copies * object.size as f64) as u64 / fleet.active_disks().max(1) as u64;
    if let Some(small) = disks.iter().find(|disk| layout.is_pinned() && disk.report.capacity_bytes < share_bytes) {
        let (share, id) = (format_bytes(share_bytes), small.id);
        let message =
            format!("this layout puts {share} on every disk, and disk {id} is smaller; drain it, or use random");
        return Err(Failure::new(Reason::NoSpace, message));
    }
    let room_bytes: u64 = disks.iter().map(|disk| disk.free_bytes().min(object.size)).sum();
    // Parity is added beside the copies that an object has. A group is dissolved only once the new copies are there.
    let further = match (object.layout.map_or(Ok(Shape::RANDOM), Shape::try_from)?.group(), layout.group()) {
        (None, None) => layout.copies - object.copies,
        (None, Some(new)) => new.room() - 1.0,
        (old, new) if old == new => 0.0,
        (Some(_), _) => layout.copies - 1.0,
    };
    let needed_bytes = (further * object.size as f64) as u64;
    if needed_bytes <= room_bytes {
        return Ok(());
    }
    let [needed, room] = [needed_bytes, room_bytes].map(format_bytes);
    let message =
        format!("the further copies take {needed}, and there is room for {room}; delete objects or add a disk");
    Err(Failure::new(Reason::NoSpace, message))
}

/// A disk's position in the garbage log.
pub(crate) fn swept_to(view: &dyn View, disk: DiskId) -> Result<u64, Failure> {
    let found = queries::disks(view)?.into_iter().find(|(id, _)| *id == disk);
    Ok(found.ok_or_else(|| no_such_disk(disk.0))?.1.swept_to)
}

/// Finds the blocks whose blobs the catalogue does not know, among those that a disk listed after it had reached
/// `swept_to` in the garbage log. Blobs that are later in the log are known: the disk has yet to delete them.
pub(crate) fn unknown_among(
    view: &dyn View,
    listed: &[ListedBlock],
    swept_to: u64,
) -> Result<Vec<BlockSummary>, Failure> {
    let garbage: BTreeSet<_> = queries::garbage(view, swept_to, MAX_GARBAGE_BLOBS)?.into_iter().collect();
    let blocks: Vec<_> = listed.iter().filter_map(|listed| listed.block).collect();
    let blob_id = |block: &BlockSummary| block.name.unwrap_or_default().blob_id;
    let mut unknown = Vec::new();
    for of_blob in blocks.chunk_by(|a, b| blob_id(a) == blob_id(b)) {
        let id = blob_id(&of_blob[0]);
        if !garbage.contains(&id) && queries::blob(view, id)? == Blob::Unknown {
            unknown.extend(of_blob);
        }
    }
    if !unknown.is_empty() && (garbage.len() == MAX_GARBAGE_BLOBS || queries::totals(view)?.garbage_start > swept_to) {
        return Err(Failure::unavailable("the disk is still freeing deleted objects; try again"));
    }
    Ok(unknown)
}
