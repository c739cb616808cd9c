//! Shows which disks hold an object's blocks, for `capstan stat`.

use std::collections::BTreeMap;

use capstan_client::{BlockInfo, GroupInfo, Object};
use capstan_proto::{member::Label, units::format_bytes};
use serde_json::{Value, json};

use crate::output;

const PICTURED_BLOCKS: usize = 64;

/// Counts the copies and the bytes on each disk, parity included.
fn by_disk(blocks: &[BlockInfo]) -> BTreeMap<u32, (u64, u64)> {
    let mut disks = BTreeMap::<u32, (u64, u64)>::new();
    for block in blocks {
        let parity =
            block.group.iter().flat_map(|it| it.parity_disk_ids.iter().flatten().map(|id| (id, it.parity_length)));
        for (&disk_id, length) in block.disk_ids.iter().map(|id| (id, block.length)).chain(parity) {
            let (copies, bytes) = disks.entry(disk_id).or_default();
            (*copies, *bytes) = (*copies + 1, *bytes + u64::from(length));
        }
    }
    disks
}

/// What all the copies and the parity take on the disks.
pub(super) fn stored_bytes(blocks: &[BlockInfo]) -> u64 {
    by_disk(blocks).values().map(|(_, bytes)| bytes).sum()
}

/// The number of parity groups, and of the blocks in them.
pub(super) fn groups(blocks: &[BlockInfo]) -> (u64, u64) {
    let groups = blocks.iter().filter_map(|block| block.group.as_ref());
    groups.fold((0, 0), |(groups, blocks), group| (groups + 1, blocks + u64::from(group.data_blocks)))
}

/// A row for each disk, with a mark for each of the first blocks that it has. Parity is marked at its
/// group's first block.
pub(super) fn picture(object: &Object, blocks: &[BlockInfo]) -> Vec<String> {
    if blocks.is_empty() {
        return Vec::new();
    }
    let first = &blocks[..blocks.len().min(PICTURED_BLOCKS)];
    let disks = by_disk(blocks);
    let places: BTreeMap<_, _> = disks.keys().filter_map(|&id| Some((id, object.disk_address(id)?))).collect();
    let row = |(disk_id, (copies, bytes)): (u32, (u64, u64))| {
        let marks = first.iter().map(|block| match &block.group {
            _ if block.disk_ids.contains(&disk_id) => '#',
            Some(group) if group.parity_disk_ids.iter().any(|disks| disks.contains(&disk_id)) => 'p',
            _ => '.',
        });
        let node = output::or_absent(places.get(&disk_id).map(|place| Label::from(place).word(places.values())));
        [disk_id.to_string(), node, copies.to_string(), format_bytes(bytes), marks.collect()]
    };
    let heading = format!("BLOCKS 0 TO {}", first.len() - 1);
    after_blank_line(output::headed_table(["DISK", "NODE", "BLOCKS", "SIZE", &heading], disks.into_iter().map(row)))
}

pub(super) fn map(blocks: &[BlockInfo]) -> Vec<String> {
    let row = |(index, block): (usize, &BlockInfo)| {
        let list = |ids: &[u32]| ids.iter().map(u32::to_string).collect::<Vec<_>>().join(", ");
        let parity = block.group.as_ref().map_or_else(String::new, |group| {
            format!(
                " (begins a group of {}, with parity on {})",
                group.data_blocks,
                list(&group.parity_disk_ids.concat())
            )
        });
        [index.to_string(), block.offset.to_string(), block.length.to_string(), list(&block.disk_ids) + &parity]
    };
    after_blank_line(output::headed_table(["BLOCK", "OFFSET", "LENGTH", "DISKS"], blocks.iter().enumerate().map(row)))
}

fn after_blank_line(mut lines: Vec<String>) -> Vec<String> {
    lines.insert(0, String::new());
    lines
}

pub(super) fn disks_to_json(object: &Object, blocks: &[BlockInfo]) -> Value {
    let name = |id| object.disk_address(id).and_then(|place| Label::from(&place).name().map(str::to_owned));
    by_disk(blocks)
        .into_iter()
        .map(|(id, (blocks, bytes))| json!({ "id": id, "node_name": name(id), "blocks": blocks, "bytes": bytes }))
        .collect()
}

pub(super) fn map_to_json(blocks: &[BlockInfo]) -> Value {
    let describe = |block: &BlockInfo| {
        let mut json = json!({ "offset": block.offset, "length": block.length, "disks": block.disk_ids });
        if let Some(GroupInfo { data_blocks, parity_length, parity_disk_ids, .. }) = &block.group {
            json["group"] =
                json!({ "blocks": data_blocks, "parity_length": parity_length, "parity_disks": parity_disk_ids });
        }
        json
    };
    blocks.iter().map(describe).collect()
}
