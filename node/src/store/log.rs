//! The index on disk: a log that is compacted back and forth between two files.
//!
//! Both files are allocated ahead of need, so that deletes and compaction work on a full file system.
//! A batch never shares a page with an earlier one, so a torn write cannot reach acknowledged records.

use std::{io, sync::Arc};

use capstan_proto::ids::{BlockId, random_id};

use super::{
    Entry, Geometry, PAGE_BYTES, StoreError,
    folder::{Access, Folder, StoreFile},
    page::{self, Header, LogId, PAGE_RECORDS, Record},
};

pub(super) const NAMES: [&str; 2] = ["index.0", "index.1"];
const BLANK_PAGE: [u8; PAGE_BYTES as usize] = [0; PAGE_BYTES as usize];
const REPLAY_PAGES: u64 = 1024;

/// How far one log has been written.
#[derive(Clone, Copy)]
struct Cursor {
    log: LogId,
    next_page: u64,
}

pub(super) struct Log {
    /// The one in use, then the spare.
    files: [Arc<dyn StoreFile>; 2],
    geometry: Geometry,
    room_pages: u64,
    end: Cursor,
    /// The spare's progress, and the last block copied to it.
    compaction: Option<(Cursor, Option<BlockId>)>,
}

impl Log {
    /// Feeds the records to `apply` in order. A missing log is started afresh only if the disk `is_blank`.
    pub(super) fn open(
        folder: &dyn Folder,
        geometry: Geometry,
        is_blank: bool,
        apply: impl FnMut(Record),
    ) -> Result<Self, StoreError> {
        let mut files = [folder.open(NAMES[0], Access::Buffered)?, folder.open(NAMES[1], Access::Buffered)?];
        let mut heads = [read_head(&*files[0])?, read_head(&*files[1])?];
        if heads[0].map(|head| head.log.generation) < heads[1].map(|head| head.log.generation) {
            files.swap(0, 1);
            heads.swap(0, 1);
        }
        let room_pages = files[0].length()?.min(files[1].length()?) / PAGE_BYTES;
        let end = Cursor { log: LogId { generation: 0, salt: 0 }, next_page: 0 };
        let mut log = Self { files, geometry, room_pages, end, compaction: None };
        match heads[0] {
            Some(head) => {
                log.replay(head, apply)?;
                if heads[1].is_some() {
                    log.retire_spare()?;
                }
            }
            None if is_blank => {
                log.make_room(0)?;
                log.compact_step(|_, _| Vec::new())?;
            }
            None => return Err(StoreError::IndexDamaged("its first page is unreadable or missing".to_owned())),
        }
        folder.sync()?;
        Ok(log)
    }

    fn replay(&mut self, head: Header, mut apply: impl FnMut(Record)) -> Result<(), StoreError> {
        let file = &self.files[0];
        let file_pages = file.length()? / PAGE_BYTES;
        let (mut next_page, mut durable_pages, mut strays) = (1, head.durable_pages, Vec::new());
        let mut buffer = Vec::new();
        for first in (1..file_pages).step_by(REPLAY_PAGES as usize) {
            buffer.resize((REPLAY_PAGES.min(file_pages - first) * PAGE_BYTES) as usize, 0);
            file.read(first * PAGE_BYTES, &mut buffer)?;
            for (number, bytes) in (first..).zip(buffer.chunks(PAGE_BYTES as usize)) {
                let belongs = |(header, _): &(Header, _)| header.log == head.log && header.number == number;
                let Some((header, records)) = page::decode(bytes)?.filter(belongs) else { continue };
                durable_pages = durable_pages.max(header.durable_pages);
                if number > next_page {
                    strays.push(number);
                } else if !records.is_empty() {
                    records.into_iter().for_each(&mut apply);
                    next_page += 1;
                }
            }
        }
        if next_page < durable_pages {
            return Err(StoreError::IndexDamaged(format!("page {next_page} of {durable_pages} is unreadable")));
        }
        // What is left of a torn batch would rejoin the log once the gap before it was filled.
        strays.into_iter().try_for_each(|number| file.write(number * PAGE_BYTES, &BLANK_PAGE))?;
        // After a killed process, what was just read may be only in the page cache.
        file.sync()?;
        self.end = Cursor { log: head.log, next_page };
        Ok(self.seal()?)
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
            self.room_pages = room_pages;
        }
        Ok(())
    }

    /// The largest batch and its seal.
    fn batch_pages(&self) -> u64 {
        self.geometry.batch_records.div_ceil(PAGE_RECORDS) as u64 + 1
    }

    pub(super) fn append(&mut self, records: &[Record]) -> io::Result<()> {
        assert!(self.compaction.is_none() && records.len() <= self.geometry.batch_records);
        let durable_pages = self.end.next_page;
        write_records(&*self.files[0], &mut self.end, durable_pages, records)?;
        self.seal()
    }

    /// Writes an empty page where the next batch will go. It vouches for the last batch, in which damage would
    /// otherwise look like a torn write. Losing it does no harm, so it is not synced.
    fn seal(&self) -> io::Result<()> {
        write_empty_page(&*self.files[0], self.end, self.end.next_page)
    }

    /// Whether `compact_step` must be called before the next `append`.
    pub(super) fn needs_compaction(&self, blocks: usize) -> bool {
        let is_full = self.end.next_page + self.batch_pages() > self.room_pages;
        self.compaction.is_some() || (is_full && self.end.next_page > compacted_pages(blocks))
    }

    /// Copies the next entries, which `list` gives in order, to the spare, and changes over to it after the last.
    pub(super) fn compact_step(
        &mut self,
        list: impl FnOnce(Option<BlockId>, usize) -> Vec<(BlockId, Entry)>,
    ) -> io::Result<()> {
        let log = LogId { generation: self.end.log.generation + 1, salt: random_id() };
        let (mut end, after) = self.compaction.take().unwrap_or((Cursor { log, next_page: 1 }, None));
        let most = self.geometry.compaction_step_pages * PAGE_RECORDS;
        let entries = list(after, most);
        let records: Vec<_> = entries.iter().map(|&(block, entry)| Record::Put(block, entry)).collect();
        write_records(&*self.files[1], &mut end, 0, &records)?;
        if entries.len() == most {
            self.compaction = Some((end, entries.last().map(|&(block, _)| block)));
            return Ok(());
        }
        write_empty_page(&*self.files[1], end, 0)?;
        self.files[1].sync()?;
        self.files.swap(0, 1);
        self.end = end;
        self.retire_spare()
    }

    /// Keeps damage to the new log's first page from bringing the old log back.
    fn retire_spare(&self) -> io::Result<()> {
        self.files[1].write(0, &BLANK_PAGE)?;
        self.files[1].sync()
    }
}

fn compacted_pages(blocks: usize) -> u64 {
    1 + blocks.div_ceil(PAGE_RECORDS) as u64
}

fn read_head(file: &dyn StoreFile) -> Result<Option<Header>, StoreError> {
    if file.length()? < PAGE_BYTES {
        return Ok(None);
    }
    let mut bytes = BLANK_PAGE;
    file.read(0, &mut bytes)?;
    Ok(page::decode(&bytes)?.map(|(header, _)| header).filter(|header| header.number == 0))
}

fn write_records(file: &dyn StoreFile, end: &mut Cursor, durable_pages: u64, records: &[Record]) -> io::Result<()> {
    let (offset, mut bytes) = (end.next_page * PAGE_BYTES, Vec::new());
    for records in records.chunks(PAGE_RECORDS) {
        page::encode(Header { log: end.log, number: end.next_page, durable_pages }, records, &mut bytes);
        end.next_page += 1;
    }
    file.write(offset, &bytes)?;
    file.sync()
}

/// Writes page `number` to say that all pages before `end` are durable.
fn write_empty_page(file: &dyn StoreFile, end: Cursor, number: u64) -> io::Result<()> {
    let mut bytes = Vec::new();
    page::encode(Header { log: end.log, number, durable_pages: end.next_page }, &[], &mut bytes);
    file.write(number * PAGE_BYTES, &bytes)
}
