//! The invariants, and what convergence means. They compare the committed catalogue with the clients and the disks.

use std::collections::{BTreeMap, BTreeSet};

use capstan_parity::{GroupShape, is_parity};
use capstan_proto::{
    ids::{BlobId, BlockId, DiskId},
    v1::{DiskState, ListObjectsRequest},
};

use super::Cluster;
use crate::{
    catalogue::{
        groups::{self, Group, Member},
        page::Page,
        queries::{self, Blob},
        records::Layout,
        tests::{BUCKET, assert_consistent},
    },
    consensus::kv::View,
    placement::{self, Candidate, LONG_RUN_BLOCKS, Ring},
    simulation::{Outcome, require},
};

/// How far a disk may be from its fair share at the end.
const IMBALANCE_BLOCKS: f64 = 2.0;

/// A blob in the map. Every blob in the simulation has one page.
pub(super) struct Mapped {
    page: Page,
    /// This is `None` once the blob has been replaced or deleted.
    pub(super) wanted_copies: Option<usize>,
    pub(super) is_open: bool,
    /// The blob's layout, if the layout dictates which disks hold its blocks.
    pinned: Option<Layout>,
    groups: Vec<Group>,
    /// The groups that the layout calls for.
    pub(super) shape: Option<GroupShape>,
}

impl Mapped {
    pub(super) fn holders(&self, block: BlockId) -> &[u32] {
        self.blocks(block.blob).find(|(id, _)| *id == block).map_or(&[], |(_, holders)| holders)
    }

    pub(super) fn group_of(&self, block: BlockId) -> Option<&Group> {
        self.groups.iter().find(|group| group.member(block).is_some())
    }

    fn blocks(&self, blob: BlobId) -> impl Iterator<Item = (BlockId, &[u32])> {
        let data = self.page.blocks().zip(0..).map(move |(block, index)| (BlockId { blob, index }, block.disk_ids));
        data.chain(self.groups.iter().flat_map(Group::parity).map(|it| (it.id, &it.record.disk_ids[..])))
    }
}

/// The latest state that any member has applied, whatever the leaders believe.
#[derive(Default)]
pub(super) struct Committed {
    pub(super) blobs: BTreeMap<BlobId, Mapped>,
    /// The map's revisions and the end of the garbage log when `blobs` was read.
    read_at: (u64, u64, u64),
    has_garbage: bool,
}

impl Cluster {
    pub(super) fn follow_catalogue(&mut self, view: &dyn View) -> Outcome {
        let totals = queries::totals(view).unwrap();
        self.committed.has_garbage = totals.pending_deletes() > 0 || queries::uploads(view, 0).next().is_some();
        let read_at = (totals.revision, totals.upload_revision, totals.garbage_end);
        if std::mem::replace(&mut self.committed.read_at, read_at) != read_at {
            assert_consistent(view);
            let acknowledged: Vec<_> = self.clients.iter().map(|client| client.acknowledged()).collect();
            let lost = |violation| format!("an acknowledged change was lost: {violation}");
            self.check_objects(&acknowledged, view).map_err(lost)?;
            self.read_map(view)?;
        }
        for DiskId(disk_id) in queries::removed_disks(view).unwrap() {
            if self.nodes.unplugged.insert(disk_id) {
                let disk = self.nodes.disk(disk_id);
                (disk.state, disk.copies) = (DiskState::Down, BTreeMap::new());
                let was_dead = self.nodes.destroyed.contains(&disk_id);
                self.count(if was_dead { "dead disks removed" } else { "drained disks removed" });
                let mut open = self.clients.iter().filter_map(|client| client.open()).flat_map(|upload| &upload.blocks);
                if open.any(|block| block.disk_ids.contains(&disk_id)) {
                    self.count(match was_dead {
                        true => "dead disks removed under an open upload",
                        false => "drained disks removed under an open upload",
                    });
                }
                self.check_map()?;
            }
        }
        Ok(())
    }

    fn read_map(&mut self, view: &dyn View) -> Outcome {
        let old = std::mem::take(&mut self.committed.blobs);
        for row in queries::all_pages(view, BlockId { blob: BlobId(0), index: 0 }) {
            let (first @ BlockId { blob, .. }, page) = row.unwrap();
            let state = queries::blob(view, blob.0).unwrap();
            let is_whole = !(matches!(state, Blob::Current(_)) && self.ruined.contains(&blob));
            require(is_whole, || format!("upload {blob} was committed with a block lost"))?;
            let (layout, is_open) = (state.layout(), matches!(state, Blob::Open(_)));
            let (wanted_copies, pinned) = (layout.map(|it| it.copies as usize), layout.filter(|it| it.is_pinned()));
            let (groups, shape) = (groups::of_page(view, first, &page).unwrap(), layout.and_then(Layout::group));
            if old.get(&blob).is_some_and(|old| old.groups.len() > groups.len()) {
                self.count("groups dissolved");
            }
            let mapped = Mapped { page, wanted_copies, is_open, pinned, groups, shape };
            if old.get(&blob).is_none_or(|old| old.page != mapped.page) {
                self.check_blob(blob, &mapped)?;
            }
            self.committed.blobs.insert(blob, mapped);
        }
        Ok(())
    }

    /// Checks that no acknowledged change is lost. Each client's key must hold the version at that client's index in
    /// `least`, or a later version from its history.
    pub(super) fn check_objects(&self, least: &[usize], view: &dyn View) -> Outcome {
        let request = ListObjectsRequest { bucket: BUCKET.into(), ..ListObjectsRequest::default() };
        let objects = queries::list(view, request).unwrap_or_default().objects;
        self.clients.iter().zip(least).try_for_each(|(client, &least)| {
            let found = objects.iter().find(|object| object.key == client.key).map(|object| BlobId(object.version_id));
            let allowed = &client.history[least..];
            require(allowed.contains(&found), || format!("{:?} is {found:?}, not one of {allowed:?}", client.key))
        })
    }

    pub(super) fn check_map(&self) -> Outcome {
        self.committed.blobs.iter().try_for_each(|(&blob, mapped)| self.check_blob(blob, mapped))
    }

    /// Checks that every copy that the map names is durable, unless a fault destroyed it or its disk.
    fn check_blob(&self, blob: BlobId, mapped: &Mapped) -> Outcome {
        for (block, holders) in mapped.blocks(blob).skip(self.ruined.contains(&blob).into()) {
            for disk_id in holders.iter().filter(|id| !self.nodes.destroyed.contains(id)) {
                let has_it = self.nodes.disks[disk_id].copies.contains_key(&block);
                require(has_it, || format!("the map puts {block} on disk {disk_id}, which does not have it"))?;
            }
        }
        Ok(())
    }

    pub(super) fn check_freed(&self, disk_id: u32, block: BlockId) -> Outcome {
        let Some(mapped) = self.committed.blobs.get(&block.blob) else { return Ok(()) };
        let is_named = mapped.holders(block).contains(&disk_id);
        require(!is_named, || format!("{block} was freed on disk {disk_id} while the map names it"))?;
        let survives = mapped.wanted_copies.is_none()
            || self.ruined.contains(&block.blob)
            || mapped.group_of(block).map_or(is_parity(block), |group| self.survives_without(group, 0))
            || self.nodes.living().any(|(_, disk)| disk.has_sound(block));
        require(survives, || format!("the last sound copy of {block} was freed on disk {disk_id}"))
    }

    /// Whether the map has enough sound members of a group on disks other than this one.
    pub(super) fn survives_without(&self, group: &Group, disk_id: u32) -> bool {
        let is_sound = |member: &&Member| {
            member.record.disk_ids.iter().any(|id| *id != disk_id && self.nodes.disks[id].has_sound(member.id))
        };
        group.members.iter().filter(is_sound).count() >= group.data_blocks()
    }

    /// Checks that the clients and the operator have finished, and that `capstan wait` would return.
    pub(super) fn check_rest(&self) -> Outcome {
        let is_idle = self.operator.is_done() && self.duplicates.is_empty() && self.nodes.in_transit.is_empty();
        require(is_idle, || "calls are still being made".to_owned())?;
        let leader = self.leaders.get(&self.latest_term).ok_or("nobody leads")?;
        require(leader.progress.is_settled, || format!("maintenance goes on: {:?}", leader.progress))?;
        let members = leader.fleet.disks().filter(|disk| !disk.is_draining).map(|disk| disk.id.0);
        let are_gone = leader.fleet.active_disks() == leader.fleet.disks().len();
        let are_alive = members.eq(self.nodes.living().map(|(id, _)| id));
        require(are_gone && are_alive, || "a dead or drained disk cannot be removed".to_owned())?;
        require(!self.committed.has_garbage, || "uploads or deleted objects are still to be freed".to_owned())
    }

    /// Checks that every block has enough sound copies on different nodes, and that any other copy is in `strays`.
    pub(super) fn check_copies(&self) -> Outcome {
        for (&blob, mapped) in &self.committed.blobs {
            let wanted_groups = mapped.shape.map_or(0, |shape| mapped.page.block_count() / shape.data);
            require(mapped.groups.len() == wanted_groups as usize, || format!("{blob} has {:?}", mapped.groups))?;
            for Group { members, .. } in &mapped.groups {
                let nodes: BTreeSet<_> =
                    members.iter().map(|it| self.nodes.disks[&it.record.disk_ids[0]].node_id).collect();
                require(nodes.len() == members.len(), || format!("{members:?} share a node"))?;
            }
            for (block, holders) in mapped.blocks(blob) {
                let sound = holders.iter().map(|id| &self.nodes.disks[id]).filter(|disk| disk.has_sound(block));
                let nodes: BTreeSet<_> = sound.map(|disk| disk.node_id).collect();
                let wanted_copies = mapped.group_of(block).map_or(mapped.wanted_copies, |_| Some(1));
                let is_right = [nodes.len(), holders.len()].map(Some) == [wanted_copies; 2];
                require(is_right, || format!("{block} is on disks {holders:?}, and sound on nodes {nodes:?}"))?;
            }
        }
        let garbage = self.unmapped().find(|copy| !self.nodes.strays.contains(copy));
        garbage.map_or(Ok(()), |(disk_id, block)| Err(format!("{block} on disk {disk_id} is garbage")))
    }

    pub(super) fn strays_left(&self) -> usize {
        self.unmapped().count()
    }

    fn unmapped(&self) -> impl Iterator<Item = (u32, BlockId)> {
        let copies = self.nodes.living().flat_map(|(id, disk)| disk.copies.keys().map(move |&block| (id, block)));
        copies.filter(|(id, block)| {
            self.committed.blobs.get(&block.blob).is_none_or(|it| !it.holders(*block).contains(id))
        })
    }

    pub(super) fn check_balance(&self) -> Outcome {
        let fleet = &self.leaders[&self.latest_term].fleet;
        let disks: Vec<_> = fleet.disks().map(|disk| Candidate::of(disk, fleet)).collect();
        let mut excess = BTreeMap::<u32, f64>::new();
        let ring = Ring::new(disks.clone());
        for (&blob, mapped) in &self.committed.blobs {
            if let Some(layout) = mapped.pinned {
                require(layout.ring == ring.fingerprint, || format!("{blob} has not switched to the present disks"))?;
                for (block, holders) in mapped.blocks(blob) {
                    let homes = ring.homes(layout.policy(), block, holders.len()).unwrap_or_default();
                    let is_home = holders.iter().all(|&id| homes.contains(&DiskId(id)));
                    require(is_home, || format!("{block} is on disks {holders:?}, not {homes:?}"))?;
                }
                continue;
            }
            let width = mapped.shape.map_or(mapped.wanted_copies.unwrap_or(1), GroupShape::width);
            let blocks = mapped.blocks(blob).map(|(_, holders)| holders.len() as f64).sum::<f64>() / width as f64;
            for quota in placement::long_run_quotas(&disks, &[], width as u64) {
                *excess.entry(quota.disk.0).or_default() -= blocks * quota.copies as f64 / LONG_RUN_BLOCKS as f64;
            }
            mapped.blocks(blob).flat_map(|(_, holders)| holders).for_each(|&id| *excess.entry(id).or_default() += 1.0);
        }
        let is_even = excess.values().all(|blocks| blocks.abs() <= IMBALANCE_BLOCKS);
        require(is_even, || format!("the disks are over their shares by {excess:?} blocks"))
    }
}
