//! Keeps track of where each byte of an open file is: in the stored version, in staging, or nowhere because it is zero.

use std::{collections::BTreeSet, fs::File, ops::Range, sync::Arc};

use capstan_client::Object;

use super::staging::{PAGE_BYTES, Staging};

pub(super) struct Draft {
    /// The stored version that the changes apply to. A new file has none.
    pub(super) base: Option<Object>,
    /// How much of the base truncations have left.
    pub(super) base_bytes: u64,
    pub(super) size: u64,
    /// The bytes before this have been uploaded to make room in staging, and cannot be read or changed until the commit.
    pub(super) sent_bytes: u64,
    /// A sparse file that has each staged page at its own offset.
    pub(super) file: Option<Arc<File>>,
    pages: BTreeSet<u64>,
    /// The room that it holds in staging, which includes the pages that are being written.
    reserved_pages: u64,
    staging: Arc<Staging>,
}

/// Where some bytes are.
pub(super) enum Source {
    Base(Object),
    Staged(Arc<File>),
    Zeros,
}

impl Draft {
    pub(super) fn new(base: Option<Object>, staging: Arc<Staging>) -> Self {
        let (size, pages) = (base.as_ref().map_or(0, |base| base.info().size), BTreeSet::new());
        Self { base, base_bytes: size, size, sent_bytes: 0, file: None, pages, reserved_pages: 0, staging }
    }

    /// Finds the first bytes of a range, and returns where they end. Returns `None` if the file has none of the range.
    pub(super) fn locate(&self, range: Range<u64>) -> Option<(Source, u64)> {
        let (start, end) = (range.start, range.end.min(self.size));
        if start >= end {
            return None;
        }
        let first = start / PAGE_BYTES;
        let change = (first..end.div_ceil(PAGE_BYTES)).find(|&page| self.is_staged(page) != self.is_staged(first));
        let end = change.map_or(end, |page| page * PAGE_BYTES);
        Some(match (&self.file, &self.base) {
            (Some(file), _) if self.is_staged(first) => (Source::Staged(file.clone()), end),
            (_, Some(base)) if start < self.base_bytes => (Source::Base(base.clone()), end.min(self.base_bytes)),
            _ => (Source::Zeros, end),
        })
    }

    pub(super) fn is_staged(&self, page: u64) -> bool {
        self.pages.contains(&page)
    }

    pub(super) fn first_page(&self) -> Option<u64> {
        self.pages.first().copied()
    }

    pub(super) fn is_small(&self) -> bool {
        self.reserved_pages < self.staging.small_file_pages()
    }

    pub(super) fn reserve_page(&mut self) -> bool {
        let has_room = self.staging.reserve(self.reserved_pages);
        self.reserved_pages += u64::from(has_room);
        has_room
    }

    /// Notes a write to pages that have their room, and are whole in the file.
    pub(super) fn note_written(&mut self, range: Range<u64>) {
        self.pages.extend(pages_of(&range));
        self.size = self.size.max(range.end);
        assert!(self.pages.len() as u64 <= self.reserved_pages, "a page was staged without room");
    }

    /// Notes that everything up to the end of the first staged page has been uploaded.
    pub(super) fn note_first_page_sent(&mut self) {
        self.sent_bytes = (self.pages.pop_first().expect("a page was sent") + 1) * PAGE_BYTES;
        self.release(1);
    }

    pub(super) fn truncate(&mut self, size: u64) {
        (self.size, self.base_bytes, self.sent_bytes) = (size, self.base_bytes.min(size), self.sent_bytes.min(size));
        self.pages.split_off(&size.div_ceil(PAGE_BYTES));
        self.release(self.reserved_pages - self.pages.len() as u64);
    }

    fn release(&mut self, pages: u64) {
        self.reserved_pages -= pages;
        self.staging.release(pages);
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.release(self.reserved_pages);
    }
}

/// The pages that a range touches.
pub(super) fn pages_of(range: &Range<u64>) -> Range<u64> {
    range.start / PAGE_BYTES..range.end.div_ceil(PAGE_BYTES)
}
