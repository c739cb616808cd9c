//! Where an object's blocks lie, for `capstan stat`.

use std::collections::BTreeMap;

use capstan_client::BlockInfo;
use capstan_proto::units::format_bytes;
use serde_json::{Value, json};

use crate::output;

const PICTURED_BLOCKS: usize = 64;

/// The copies and the bytes on each disk.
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
pub(super) fn picture(blocks: &[BlockInfo]) -> Vec<String> {
    if blocks.is_empty() {
        return Vec::new();
    }
    let first = &blocks[..blocks.len().min(PICTURED_BLOCKS)];
    let row = |(disk_id, (copies, bytes)): (u32, (u64, u64))| {
        let marks = first.iter().map(|block| if block.disk_ids.contains(&disk_id) { '#' } else { '.' });
        [disk_id.to_string(), copies.to_string(), format_bytes(bytes), marks.collect()]
    };
    let heading = format!("BLOCKS 0 TO {}", first.len() - 1);
    apart(output::headed_table(["DISK", "BLOCKS", "SIZE", &heading], by_disk(blocks).into_iter().map(row)))
}

pub(super) fn map(blocks: &[BlockInfo]) -> Vec<String> {
    let row = |(index, block): (usize, &BlockInfo)| {
        let disks: Vec<_> = block.disk_ids.iter().map(u32::to_string).collect();
        [index.to_string(), block.offset.to_string(), block.length.to_string(), disks.join(", ")]
    };
    apart(output::headed_table(["BLOCK", "OFFSET", "LENGTH", "DISKS"], blocks.iter().enumerate().map(row)))
}

fn apart(mut lines: Vec<String>) -> Vec<String> {
    lines.insert(0, String::new());
    lines
}

pub(super) fn disks_to_json(blocks: &[BlockInfo]) -> Value {
    by_disk(blocks)
        .into_iter()
        .map(|(id, (blocks, bytes))| json!({ "id": id, "blocks": blocks, "bytes": bytes }))
        .collect()
}

pub(super) fn map_to_json(blocks: &[BlockInfo]) -> Value {
    blocks
        .iter()
        .map(|block| json!({ "offset": block.offset, "length": block.length, "disks": block.disk_ids }))
        .collect()
}
