//! The stamp: one page that says how far the index has got, and which blocks were written last.
//!
//! An older copy of a file looks sound in itself. The stamp reveals an older index by being ahead of it, and an older
//! data file by naming blocks that the file does not hold.

use capstan_proto::ids::BlockId;

use super::{
    Entry,
    data::file_number,
    folder::Folder,
    mirror::OptionalFile,
    page::{self, BLANK_PAGE, Header, LogId, PAGE_RECORDS, Record},
};

pub(super) const STAMP_NAME: &str = "index.stamp";

pub(super) struct Stamp {
    pub(super) file: OptionalFile,
    /// The log's generation and length in pages, as the stamp had them when it was opened.
    pub(super) position: (u64, u64),
    /// The last block that each recent blob put in each data file, the newest last.
    pub(super) recent: Vec<(BlockId, Entry)>,
}

impl Stamp {
    /// Opens the stamp. One that is missing or damaged is treated as empty.
    pub(super) fn open(folder: &dyn Folder) -> Self {
        let (file, mut bytes) = (OptionalFile::open(folder, STAMP_NAME), BLANK_PAGE);
        let page =
            file.get().and_then(|file| file.read(0, &mut bytes).ok()).and_then(|()| page::decode(&bytes).ok()?);
        let mut stamp = Self { file, position: (0, 0), recent: Vec::new() };
        if let Some((header, records)) = page {
            stamp.position = (header.log.generation, header.durable_pages);
            stamp.note(&records);
        }
        stamp
    }

    pub(super) fn note(&mut self, records: &[Record]) {
        for record in records {
            match *record {
                Record::Put(block, entry) => self.note_put(block, entry),
                Record::DeleteBlock(block) => self.recent.retain(|(other, _)| *other != block),
                Record::DeleteBlob(blob) => self.recent.retain(|(other, _)| other.blob != blob),
            }
        }
    }

    fn note_put(&mut self, block: BlockId, entry: Entry) {
        let file = file_number(entry.address);
        self.recent.retain(|(other, at)| other.blob != block.blob || file_number(at.address) != file);
        self.recent.push((block, entry));
        if self.recent.len() > PAGE_RECORDS {
            // The oldest block that is not its file's newest is dropped, so that a file with no writes keeps one.
            let file_at = |place: usize| file_number(self.recent[place].1.address);
            let has_later = |&place: &usize| (place + 1..=PAGE_RECORDS).any(|later| file_at(later) == file_at(place));
            self.recent.remove((0..PAGE_RECORDS).find(has_later).unwrap_or(0));
        }
    }

    pub(super) fn write(&self, log: LogId, durable_pages: u64) {
        let records: Vec<_> = self.recent.iter().map(|&(block, entry)| Record::Put(block, entry)).collect();
        let mut bytes = Vec::new();
        page::encode(Header { log, number: 0, durable_pages }, &records, &mut bytes);
        self.file.write(0, &bytes);
    }
}
