//! Shows which disks hold an object's blocks, for `capstan stat`.

use std::collections::BTreeMap;

use capstan_client::{BlockInfo, Object};
use capstan_proto::{member::Label, units::format_bytes};
use serde_json::{Value, json};

use crate::output;

const PICTURED_BLOCKS: usize = 64;

/// Counts the copies and the bytes on each disk.
fn by_disk(blocks: &[BlockInfo]) -> BTreeMap<u32, (u64, u64)> {
    let mut disks = BTreeMap::<u32, (u64, u64)>::new();
    for block in blocks {
        for &disk_id in &block.disk_ids {
            let (copies, bytes) = disks.entry(disk_id).or_default();
            (*copies, *bytes) = (*copies + 1, *bytes + u64::from(block.length));
        }
    }
    disks
}

/// A row for each disk, with a mark for each of the first blocks that it has.
pub(super) fn picture(object: &Object, blocks: &[BlockInfo]) -> Vec<String> {
    if blocks.is_empty() {
        return Vec::new();
    }
    let first = &blocks[..blocks.len().min(PICTURED_BLOCKS)];
    let disks = by_disk(blocks);
    let places: BTreeMap<_, _> = disks.keys().filter_map(|&id| Some((id, object.disk_address(id)?))).collect();
    let row = |(disk_id, (copies, bytes)): (u32, (u64, u64))| {
        let marks = first.iter().map(|block| if block.disk_ids.contains(&disk_id) { '#' } else { '.' });
        let node = output::or_absent(places.get(&disk_id).map(|place| Label::from(place).word(places.values())));
        [disk_id.to_string(), node, copies.to_string(), format_bytes(bytes), marks.collect()]
    };
    let heading = format!("BLOCKS 0 TO {}", first.len() - 1);
    after_blank_line(output::headed_table(["DISK", "NODE", "BLOCKS", "SIZE", &heading], disks.into_iter().map(row)))
}

pub(super) fn map(blocks: &[BlockInfo]) -> Vec<String> {
    let row = |(index, block): (usize, &BlockInfo)| {
        let disks: Vec<_> = block.disk_ids.iter().map(u32::to_string).collect();
        [index.to_string(), block.offset.to_string(), block.length.to_string(), disks.join(", ")]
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
    blocks
        .iter()
        .map(|block| json!({ "offset": block.offset, "length": block.length, "disks": block.disk_ids }))
        .collect()
}
