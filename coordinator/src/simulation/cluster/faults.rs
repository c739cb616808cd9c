//! The faults that befall the nodes and disks. Only `ruin_upload` destroys a block's last copy, so any other loss is a
//! bug in the coordinators.

use capstan_parity::is_parity;
use capstan_proto::{ids::BlockId, v1::DiskState};
use rand::{Rng, seq::IteratorRandom};

use super::Cluster;
use crate::simulation::{Outcome, workload::Phase};

const LONGEST_FAULT_INTERVAL_MS: u64 = 6000;
const LONGEST_REBOOT_MS: u64 = 15_000;

impl Cluster {
    pub(super) fn inflict_faults(&mut self) -> Outcome {
        let (now, is_healed) = (self.now, self.phase == Phase::Healed);
        let returning: Vec<_> = self.nodes.rebooting.extract_if(.., |_, until| is_healed || *until <= now).collect();
        returning.into_iter().for_each(|(node_id, _)| self.switch(node_id, DiskState::Up));
        if is_healed {
            self.nodes.cuts.clear();
        }
        if self.phase != Phase::Faults || now < self.next_fault_at || !self.operator.is_founded {
            return Ok(());
        }
        self.next_fault_at = self.within(LONGEST_FAULT_INTERVAL_MS);
        let living = self.nodes.living().map(|(id, disk)| (id, disk.node_id));
        let (disk_id, node_id) = living.choose(&mut self.random).expect("some disks are always spared");
        match self.random.random_range(0..13) {
            0 | 1 => return self.cut_power(node_id),
            2 => self.nodes.cuts.extend(self.leaders.values().map(|leader| (leader.at, node_id))),
            3 => self.destroy(disk_id),
            4 | 5 => self.damage(disk_id),
            6 | 7 => self.add_disk(),
            8 | 9 => self.drain(disk_id),
            10 => self.change_copies(),
            11 => self.ruin_upload(),
            _ => self.nodes.cuts.clear(),
        }
        Ok(())
    }

    fn switch(&mut self, node_id: u64, state: DiskState) {
        let of_node = self.nodes.living().filter(|(_, disk)| disk.node_id == node_id);
        for disk_id in of_node.map(|(id, _)| id).collect::<Vec<_>>() {
            let disk = self.nodes.disk(disk_id);
            (disk.state, disk.opening_id) = (state, disk.opening_id + 1);
        }
    }

    fn cut_power(&mut self, node_id: u64) -> Outcome {
        let until = self.within(LONGEST_REBOOT_MS);
        self.nodes.rebooting.insert(node_id, until);
        self.switch(node_id, DiskState::Down);
        for (disk_id, block) in std::mem::take(&mut self.nodes.unsynced) {
            let disk = self.nodes.disk(disk_id);
            if disk.node_id == node_id {
                disk.copies.remove(&block);
            }
        }
        self.check_map()
    }

    /// Whether this copy can be destroyed, because the map or an open upload has a sound copy on another disk, or
    /// enough of its parity group.
    fn can_lose(&self, disk_id: u32, block: BlockId) -> bool {
        let mapped = self.committed.blobs.get(&block.blob).filter(|mapped| mapped.wanted_copies.is_some());
        match mapped.and_then(|mapped| Some((mapped.group_of(block)?, mapped.shape))) {
            Some((group, _)) if !self.survives_without(group, disk_id) => return false,
            // A group that the layout no longer calls for may be dissolved at any moment.
            Some((group, shape)) if shape == Some(group.shape) => return true,
            _ if is_parity(block) => return true,
            _ => {}
        }
        let upload = self.clients.iter().filter_map(|client| client.written()).find(|it| it.blob == block.blob);
        let holders = match (self.committed.blobs.get(&block.blob), upload) {
            (Some(mapped), _) if mapped.wanted_copies.is_some() && !mapped.holders(block).is_empty() => {
                mapped.holders(block)
            }
            (_, Some(upload)) => &upload.blocks[block.index as usize].disk_ids,
            _ => return true,
        };
        holders.iter().any(|id| *id != disk_id && self.nodes.disks[id].has_sound(block))
    }

    fn destroy(&mut self, disk_id: u32) {
        if self.nodes.disks[&disk_id].copies.keys().all(|&block| self.can_lose(disk_id, block))
            && self.mark_expendable(disk_id)
        {
            let state = if self.random.random() { DiskState::Failed } else { DiskState::Down };
            let disk = self.nodes.disk(disk_id);
            (disk.state, disk.copies) = (state, Default::default());
            self.nodes.destroyed.insert(disk_id);
            self.count("disks destroyed");
        }
    }

    /// Damages or erases every copy of an open upload's first block.
    fn ruin_upload(&mut self) {
        let Some(upload) = self.clients.iter().filter_map(|client| client.open()).choose(&mut self.random) else {
            return;
        };
        let (block, erases) = (BlockId { blob: upload.blob, index: 0 }, self.random.random());
        self.ruined.insert(block.blob);
        for disk in self.nodes.disks.values_mut() {
            match erases {
                true => drop(disk.copies.remove(&block)),
                false => drop(disk.copies.entry(block).and_modify(|copy| copy.damaged = true)),
            }
        }
    }

    /// Damages some copies on a disk. The disk reports the damage at once, as if a scrub had found it.
    fn damage(&mut self, disk_id: u32) {
        for block in self.nodes.disks[&disk_id].copies.keys().copied().choose_multiple(&mut self.random, 3) {
            if self.can_lose(disk_id, block) {
                self.nodes.disk(disk_id).copies.entry(block).and_modify(|copy| copy.damaged = true);
                self.count("copies damaged");
            }
        }
    }
}
