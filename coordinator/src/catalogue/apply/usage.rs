//! Keeps the sums over the map exact: each disk's `Usage`, and each layout's `Class`.
//!
//! A `sign` of 1 adds something to the sums, and a `sign` of -1 takes it out.

use std::collections::BTreeMap;

use super::machine::Machine;
use crate::{
    catalogue::{
        page::Page,
        queries,
        records::{Layout, Version},
        tables::{CLASSES, PAGES, USAGE, page_row},
    },
    consensus::kv::KvError,
};

impl Machine<'_> {
    /// Writes, replaces or removes the page that holds a block. Every change to the map goes through this method, which
    /// keeps each disk's usage exact.
    pub(super) fn set_page(&mut self, blob_id: u64, block_index: u32, new: Option<&Page>) -> Result<(), KvError> {
        let row = page_row(blob_id, block_index);
        let old = PAGES.get(self.txn, &row)?;
        let pages = old.iter().map(|page| (page, -1)).chain(new.map(|page| (page, 1)));
        for (disk_id, (blocks, bytes)) in usage_changes(pages) {
            let mut usage = USAGE.get(self.txn, disk_id)?.unwrap_or_default();
            usage.blocks = usage.blocks.saturating_add_signed(blocks);
            usage.bytes = usage.bytes.saturating_add_signed(bytes);
            USAGE.put(self.txn, disk_id, &usage);
        }
        match new {
            Some(page) => PAGES.put(self.txn, &row, page),
            None => PAGES.delete(self.txn, &row),
        }
        Ok(())
    }

    /// Adds a version to the sums over current versions, or takes it out, and returns the version's size.
    pub(super) fn count_version(&mut self, version: &Version, sign: i64) -> Result<u64, KvError> {
        let pages = queries::pages(self.txn, version, 0).collect::<Result<Vec<_>, _>>()?;
        let size = pages.iter().flat_map(|found| found.page.blocks()).map(|block| u64::from(block.length)).sum();
        self.count_current(version.target_layout(), pages.iter().map(|found| (&found.page, sign)))?;
        self.count_in_class(version, size, sign).map(|()| size)
    }

    pub(super) fn count_current<'a>(
        &mut self,
        layout: Layout,
        pages: impl IntoIterator<Item = (&'a Page, i64)>,
    ) -> Result<(), KvError> {
        for (disk_id, (_, bytes)) in usage_changes(pages) {
            let mut usage = USAGE.get(self.txn, disk_id)?.unwrap_or_default();
            usage.current_bytes = usage.current_bytes.saturating_add_signed(bytes);
            if layout.is_pinned() {
                usage.pinned_bytes = usage.pinned_bytes.saturating_add_signed(bytes);
            }
            USAGE.put(self.txn, disk_id, &usage);
        }
        Ok(())
    }

    pub(super) fn count_in_class(&mut self, version: &Version, size: u64, sign: i64) -> Result<(), KvError> {
        assert_eq!(sign.abs(), 1, "a blob counts once");
        let (layout, row) = version.target_layout().usage_class();
        let mut class = CLASSES.get(self.txn, row)?.unwrap_or_default();
        let block_kib = i64::from(version.longest_block_bytes.div_ceil(1024));
        class.layout = layout;
        class.objects = class.objects.saturating_add_signed(sign);
        class.bytes = class.bytes.saturating_add_signed(sign * size as i64);
        class.squared_block_kib = class.squared_block_kib.saturating_add_signed(sign * block_kib * block_kib);
        match class.objects {
            0 => CLASSES.delete(self.txn, row),
            _ => CLASSES.put(self.txn, row, &class),
        }
        Ok(())
    }
}

/// Returns the blocks and bytes that each disk gains when these pages, each with its sign, enter or leave the map.
fn usage_changes<'a>(pages: impl IntoIterator<Item = (&'a Page, i64)>) -> BTreeMap<u32, (i64, i64)> {
    let mut changes = BTreeMap::<u32, (i64, i64)>::new();
    for (page, sign) in pages {
        assert_eq!(sign.abs(), 1, "a page counts once");
        for block in page.blocks_with_parity() {
            for &disk_id in block.disk_ids {
                let (blocks, bytes) = changes.entry(disk_id).or_default();
                *blocks += sign;
                *bytes += sign * i64::from(block.length);
            }
        }
    }
    // A move changes only two of a page's many disks, and the rows of the other disks need no write.
    changes.retain(|_, change| *change != (0, 0));
    changes
}
