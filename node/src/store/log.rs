//! The index on disk: a log that is compacted back and forth between two files.
//!
//! Both files are allocated ahead of need, so that deletes and compaction work on a full file system.
//! A batch never shares a page with an earlier one, so a torn write cannot reach acknowledged records.

use std::{io, sync::Arc};

use capstan_proto::ids::{BlockId, random_id};

use super::{
    Entry, Geometry,
    error::is_out_of_space,
    folder::StoreFile,
    geometry::PAGE_BYTES,
    index_files::{IndexFiles, LogScan},
    mirror::OptionalFile,
    page::{self, BLANK_PAGE, Header, LogId, PAGE_RECORDS, Record},
    stamp::Stamp,
};

/// The identity of a log, and how far it has been written.
#[derive(Clone, Copy)]
struct Cursor {
    log: LogId,
    next_page: u64,
}

pub(super) struct Log {
    /// The log file in use, then the spare.
    files: [Arc<dyn StoreFile>; 2],
    mirror: OptionalFile,
    stamp: Stamp,
    geometry: Geometry,
    room_pages: u64,
    end: Cursor,
    /// During a compaction, how far the spare has been written, and the last block that was copied to it.
    compaction: Option<(Cursor, Option<BlockId>)>,
    /// Whether records were lost. If so, nothing is appended until a compaction has written the log anew.
    has_gaps: bool,
}

impl Log {
    /// Continues the log that `scan` found, which lists `blocks` blocks, or starts a log if the store `is_new`.
    pub(super) fn resume(
        IndexFiles { files, mirror, stamp, head, .. }: IndexFiles,
        scan: &LogScan,
        geometry: Geometry,
        blocks: usize,
        is_new: bool,
    ) -> io::Result<Self> {
        let room_pages = files[0].length()?.min(files[1].length()?) / PAGE_BYTES;
        let id = head.map_or(LogId { generation: 0, salt: 0 }, |head| head.log);
        let (end, has_gaps) = (Cursor { log: id, next_page: scan.next_page }, scan.loss.is_some());
        let mut log = Self { files, mirror, stamp, geometry, room_pages, end, compaction: None, has_gaps };
        // A file that was cut short or removed gets its room back.
        match log.make_room(blocks) {
            Err(error) if is_out_of_space(&error) && !is_new => {}
            result => result?,
        }
        log.mirror.grow_to(log.room_pages * PAGE_BYTES);
        if is_new {
            log.compact_step(|_, _| Vec::new())?;
        } else if !has_gaps {
            log.seal()?;
        }
        Ok(log)
    }

    /// Returns blocks that were stored lately, the newest last. Some may have been deleted since.
    pub(super) fn recent_blocks(&self) -> Vec<(BlockId, Entry)> {
        self.stamp.recent.clone()
    }

    /// Grows both files, if need be, to hold an index of `blocks` and as much again in appended pages.
    pub(super) fn make_room(&mut self, blocks: usize) -> io::Result<()> {
        let wanted_pages = 2 * compacted_pages(blocks) + self.batch_pages() + self.geometry.log_slack_pages;
        if wanted_pages > self.room_pages {
            let room_pages = wanted_pages + wanted_pages / 8;
            for file in &self.files {
                file.allocate(self.room_pages * PAGE_BYTES, (room_pages - self.room_pages) * PAGE_BYTES)?;
                file.sync()?;
            }
            self.mirror.grow_to(room_pages * PAGE_BYTES);
            self.room_pages = room_pages;
        }
        Ok(())
    }

    /// Returns the pages that the largest batch takes, with the empty page that seals it.
    fn batch_pages(&self) -> u64 {
        self.geometry.batch_records.div_ceil(PAGE_RECORDS) as u64 + 1
    }

    pub(super) fn append(&mut self, records: &[Record]) -> io::Result<()> {
        assert!(self.compaction.is_none() && !self.has_gaps && records.len() <= self.geometry.batch_records);
        let durable_pages = self.end.next_page;
        write_records((&*self.files[0], &self.mirror), &mut self.end, durable_pages, records)?;
        self.stamp.note(records);
        self.seal()
    }

    /// Writes an empty page where the next batch will go. The page shows that the last batch was durable, so that
    /// damage to that batch is not taken for a torn write. Losing the page does no harm, so it is not synced.
    fn seal(&self) -> io::Result<()> {
        let (offset, bytes) = (self.end.next_page * PAGE_BYTES, empty_page(self.end, self.end.next_page));
        self.files[0].write(offset, &bytes)?;
        self.mirror.write(offset, &bytes);
        self.stamp.write(self.end.log, self.end.next_page);
        Ok(())
    }

    /// Whether `compact_step` must be called before the next `append`.
    pub(super) fn needs_compaction(&self, blocks: usize) -> bool {
        let is_full = self.end.next_page + self.batch_pages() > self.room_pages;
        self.compaction.is_some() || self.has_gaps || (is_full && self.end.next_page > compacted_pages(blocks))
    }

    /// Copies the next entries, which `list` gives in order, to the spare file, and switches to it after the last one.
    pub(super) fn compact_step(
        &mut self,
        list: impl FnOnce(Option<BlockId>, usize) -> Vec<(BlockId, Entry)>,
    ) -> io::Result<()> {
        // The stamp may know of a later log than the one that was found.
        let log = LogId { generation: self.end.log.generation.max(self.stamp.position.0) + 1, salt: random_id() };
        let (mut end, after) = self.compaction.take().unwrap_or((Cursor { log, next_page: 1 }, None));
        let most = self.geometry.compaction_step_pages * PAGE_RECORDS;
        let entries = list(after, most);
        let records: Vec<_> = entries.iter().map(|&(block, entry)| Record::Put(block, entry)).collect();
        write_records((&*self.files[1], &self.mirror), &mut end, 0, &records)?;
        if entries.len() == most {
            self.compaction = Some((end, entries.last().map(|&(block, _)| block)));
            return Ok(());
        }
        // The first page is written last, so a compaction that is interrupted leaves the old log in use.
        let head = empty_page(end, 0);
        self.files[1].write(0, &head)?;
        self.files[1].sync()?;
        self.mirror.write(0, &head);
        self.files.swap(0, 1);
        (self.end, self.has_gaps) = (end, false);
        self.retire_spare()?;
        self.seal()
    }

    /// Erases the old log's first page, so that damage to the new log's first page cannot bring the old log back.
    fn retire_spare(&self) -> io::Result<()> {
        self.files[1].write(0, &BLANK_PAGE)?;
        self.files[1].sync()
    }
}

fn compacted_pages(blocks: usize) -> u64 {
    1 + blocks.div_ceil(PAGE_RECORDS) as u64
}

/// Appends pages to `file` durably, and then to the mirror.
fn write_records(
    (file, mirror): (&dyn StoreFile, &OptionalFile),
    end: &mut Cursor,
    durable_pages: u64,
    records: &[Record],
) -> io::Result<()> {
    let (offset, mut bytes) = (end.next_page * PAGE_BYTES, Vec::new());
    for records in records.chunks(PAGE_RECORDS) {
        page::encode(Header { log: end.log, number: end.next_page, durable_pages }, records, &mut bytes);
        end.next_page += 1;
    }
    file.write(offset, &bytes)?;
    file.sync()?;
    mirror.write(offset, &bytes);
    Ok(())
}

/// Encodes an empty page with this `number`, whose header says that all pages before `end` are durable.
fn empty_page(end: Cursor, number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    page::encode(Header { log: end.log, number, durable_pages: end.next_page }, &[], &mut bytes);
    bytes
}
