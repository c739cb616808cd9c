//! Summarises where an object's blocks lie, as a grid whose size is bounded however large the object or the cluster is.

use std::collections::{BTreeMap, BTreeSet};

use capstan_client::BlockInfo;
use serde_json::{Value, json};

const MAX_COLUMNS: usize = 240;
const MAX_ROWS: usize = 32;

/// A row is a disk, or a run of disks. A column is a block, or a run of blocks, and a cell counts copies.
pub(super) fn picture(blocks: &[BlockInfo]) -> Value {
    let disks: BTreeSet<u32> = blocks.iter().flat_map(|block| block.disk_ids.iter().copied()).collect();
    let disks: Vec<u32> = disks.into_iter().collect();
    let (per_row, per_column) = (disks.len().div_ceil(MAX_ROWS).max(1), blocks.len().div_ceil(MAX_COLUMNS).max(1));
    let row_of: BTreeMap<_, _> = disks.iter().enumerate().map(|(place, &disk)| (disk, place / per_row)).collect();
    let mut rows = vec![(0, vec![0_u32; blocks.len().div_ceil(per_column)]); disks.len().div_ceil(per_row)];
    for (index, block) in blocks.iter().enumerate() {
        for disk in &block.disk_ids {
            let (bytes, cells) = &mut rows[row_of[disk]];
            *bytes += u64::from(block.length);
            cells[index / per_column] += 1;
        }
    }
    let rows = disks.chunks(per_row).zip(rows);
    let rows = rows.map(|(disks, (bytes, cells))| json!({ "disks": disks, "bytes": bytes, "cells": cells }));
    json!({ "blocks": blocks.len(), "blocks_per_column": per_column, "rows": rows.collect::<Value>() })
}
