//! Reads the index log at a start, from whatever is left of it. Each page comes from the file in use, or else the
//! mirror.

use std::{collections::VecDeque, io, sync::Arc};

use super::{
    OpenFile, StoreError,
    folder::{Access, Folder, StoreFile},
    geometry::{PAGE, PAGE_BYTES},
    is_bad_sector,
    mirror::{MIRROR_NAME, OptionalFile},
    page::{self, BLANK_PAGE, Header, Record},
    stamp::Stamp,
};

pub(super) const NAMES: [&str; 2] = ["index.0", "index.1"];
const DAMAGED_NAME: &str = "index.damaged";
const PAGES_PER_READ: u64 = 1024;
/// More unreadable pages than this in one read point to a failing device, which must not be taken for a lost index.
const MAX_BAD_SECTORS: usize = 64;

pub(super) struct IndexFiles {
    /// The log file in use, then the spare.
    pub(super) files: [Arc<dyn StoreFile>; 2],
    pub(super) mirror: OptionalFile,
    pub(super) stamp: Stamp,
    pub(super) named: Vec<OpenFile>,
    /// The header that identifies the log in use, or `None` if no file holds a log.
    pub(super) head: Option<Header>,
    /// Whether the log has lost its first page, and was identified by its other pages.
    is_headless: bool,
}

/// What was found while the log was read.
#[derive(Default)]
pub(super) struct LogScan {
    /// The page at which the next batch goes.
    pub(super) next_page: u64,
    /// Pages that only the mirror has.
    pub(super) only_mirrored: Vec<u64>,
    /// Pages that the mirror lacks.
    unmirrored: Vec<u64>,
    /// Pages of a batch that was never acknowledged.
    torn_pages: Vec<u64>,
    /// Why acknowledged records may be missing, worded to follow "its index".
    pub(super) loss: Option<String>,
}

impl IndexFiles {
    /// Opens the files and finds the latest log, without writing anything.
    pub(super) fn open(folder: &dyn Folder) -> Result<Self, StoreError> {
        const MIRROR: usize = 2;
        let mut files = [folder.open(NAMES[0], Access::Buffered)?, folder.open(NAMES[1], Access::Buffered)?];
        let (mirror, stamp) = (OptionalFile::open(folder, MIRROR_NAME), Stamp::open(folder));
        let named = NAMES.into_iter().zip(files.clone()).chain(mirror.named()).chain(stamp.file.named());
        let named = named.map(|(name, file)| OpenFile { name: name.to_owned(), file, claimed_bytes: None }).collect();
        let sources = [Some(&*files[0]), Some(&*files[1]), mirror.get()];
        let mut heads = Vec::new();
        for (place, file) in sources.into_iter().enumerate() {
            heads.extend(read_head(file, place == MIRROR)?.map(|head| (head, place)));
        }
        let rank = |(header, place): &(Header, usize)| (header.log.generation, *place != MIRROR);
        let mut best = heads.iter().copied().max_by_key(rank);
        // If the mirror or the stamp knows of a later log, its first page may be damaged, so all pages are searched.
        if best.is_none_or(|(head, place)| place == MIRROR || head.log.generation < stamp.position.0) {
            for (place, file) in sources.into_iter().enumerate() {
                let found = find_latest_log(file, place == MIRROR)?.map(|header| (header, place));
                best = found.into_iter().chain(best).max_by_key(rank);
            }
        }
        if best.is_some_and(|(_, place)| place == 1) {
            files.swap(0, 1);
        }
        let found = best.map(|(header, _)| header);
        let head = heads.iter().map(|&(head, _)| head).find(|head| found.is_some_and(|found| found.log == head.log));
        Ok(Self { files, mirror, stamp, named, head: head.or(found), is_headless: head.is_none() })
    }

    /// Passes the records that can be read to `apply` in order, without writing anything.
    pub(super) fn read(&self, mut apply: impl FnMut(Record)) -> Result<LogScan, StoreError> {
        let Some(head) = self.head else {
            return Ok(LogScan { loss: Some("was missing or unreadable".to_owned()), ..LogScan::default() });
        };
        let (file, mirror) = (Some(&*self.files[0]), self.mirror.get());
        let (file_pages, mut scan) = (pages_in(file), LogScan { next_page: 1, ..LogScan::default() });
        let (mut durable_pages, mut lost_pages, mut last_empty_page) = (head.durable_pages, 0, 0);
        // A gap is either lost pages or a batch that a crash tore. So the pages after a gap wait until a later header
        // says that the gap was once durable; those that are still waiting at the end were never acknowledged.
        let mut waiting = VecDeque::<(u64, Vec<Record>)>::new();
        let (mut own_pages, mut mirrored_pages) = (Vec::new(), Vec::new());
        for (first, count) in reads_of(file_pages.max(pages_in(mirror))) {
            read_pages(file, first, count, false, &mut own_pages)?;
            read_pages(mirror, first, count, true, &mut mirrored_pages)?;
            for (number, (own, mirrored)) in (first..).zip(own_pages.chunks(PAGE).zip(mirrored_pages.chunks(PAGE))) {
                let belongs = |(header, _): &(Header, _)| header.log == head.log && header.number == number;
                let has_content = |(_, records): &(_, Vec<Record>)| number == 0 || !records.is_empty();
                let mut page = page::decode(own)?.filter(belongs);
                if own != mirrored {
                    if page.as_ref().is_some_and(has_content) {
                        scan.unmirrored.push(number);
                    } else if let Some(other) = page::decode(mirrored)?.filter(belongs) {
                        scan.only_mirrored.extend(has_content(&other).then_some(number));
                        page = Some(other);
                    }
                }
                let Some((header, records)) = page else { continue };
                durable_pages = durable_pages.max(header.durable_pages);
                if records.is_empty() {
                    last_empty_page = number;
                } else {
                    waiting.push_back((number, records));
                }
                while let Some((number, records)) =
                    waiting.pop_front_if(|(number, _)| *number <= durable_pages.max(scan.next_page))
                {
                    lost_pages += number - scan.next_page;
                    scan.next_page = number + 1;
                    records.into_iter().for_each(&mut apply);
                }
            }
        }
        lost_pages += durable_pages.saturating_sub(scan.next_page);
        scan.next_page = scan.next_page.max(durable_pages);
        scan.torn_pages = waiting.into_iter().map(|(number, _)| number).collect();
        scan.loss = if lost_pages > 0 {
            Some(format!("had lost {lost_pages} of its {} pages", scan.next_page))
        } else if self.is_headless {
            Some("had lost its first page".to_owned())
        } else if self.stamp.position > (head.log.generation, scan.next_page) {
            Some("was older than the data".to_owned())
        } else if file_pages <= scan.next_page && last_empty_page != scan.next_page {
            // A log always leaves room for the empty page that follows it.
            Some("was cut short".to_owned())
        } else {
            None
        };
        Ok(scan)
    }

    /// Copies to the file in use, and to the mirror, the pages that only the other has.
    pub(super) fn repair(&self, scan: &LogScan) -> Result<(), StoreError> {
        let (file, mut bytes) = (&*self.files[0], BLANK_PAGE);
        for &number in &scan.only_mirrored {
            self.mirror.get().expect("the page was read from it").read(number * PAGE_BYTES, &mut bytes)?;
            file.write(number * PAGE_BYTES, &bytes)?;
        }
        // What is left of a torn batch would rejoin the log once the gap before it was filled.
        scan.torn_pages.iter().try_for_each(|number| file.write(number * PAGE_BYTES, &BLANK_PAGE))?;
        // After a killed process, what was just read may be only in the page cache.
        file.sync()?;
        for &number in scan.unmirrored.iter().chain(&scan.torn_pages) {
            file.read(number * PAGE_BYTES, &mut bytes)?;
            self.mirror.write(number * PAGE_BYTES, &bytes);
        }
        if !(scan.unmirrored.is_empty() && scan.torn_pages.is_empty()) {
            self.mirror.sync();
        }
        // An interrupted compaction, or a restored older copy, leaves the spare with a first page that must not be
        // used.
        if self.head.is_some() && read_head(Some(&*self.files[1]), false)?.is_some() {
            self.files[1].write(0, &BLANK_PAGE)?;
            self.files[1].sync()?;
        }
        Ok(())
    }

    /// Keeps a copy of the damaged file in use, because later compactions will overwrite it.
    pub(super) fn save_damaged_copy(&self, folder: &dyn Folder) {
        let (file, copy, mut bytes) = (Some(&*self.files[0]), OptionalFile::open(folder, DAMAGED_NAME), Vec::new());
        for (first, count) in reads_of(pages_in(file)) {
            if read_pages(file, first, count, true, &mut bytes).is_ok() {
                copy.write(first * PAGE_BYTES, &bytes);
            }
        }
        copy.sync();
    }
}

fn pages_in(file: Option<&dyn StoreFile>) -> u64 {
    file.and_then(|file| file.length().ok()).unwrap_or(0) / PAGE_BYTES
}

/// Splits `pages` into reads, and returns the first page and the page count of each.
fn reads_of(pages: u64) -> impl Iterator<Item = (u64, u64)> {
    (0..pages).step_by(PAGES_PER_READ as usize).map(move |first| (first, PAGES_PER_READ.min(pages - first)))
}

/// Reads pages. Those past the end or on a bad sector read as blank, as do any that fail if the file `is_optional`.
fn read_pages(
    file: Option<&dyn StoreFile>,
    first: u64,
    count: u64,
    is_optional: bool,
    buffer: &mut Vec<u8>,
) -> io::Result<()> {
    buffer.clear();
    buffer.resize(count as usize * PAGE, 0);
    let Some(file) = file else { return Ok(()) };
    let file_pages = if is_optional { pages_in(Some(file)) } else { file.length()? / PAGE_BYTES };
    let present = &mut buffer[..count.min(file_pages.saturating_sub(first)) as usize * PAGE];
    if present.is_empty() || file.read(first * PAGE_BYTES, present).is_ok() {
        return Ok(());
    }
    let mut bad_sectors = 0;
    for (number, page) in (first..).zip(present.chunks_mut(PAGE)) {
        let Err(error) = file.read(number * PAGE_BYTES, page) else { continue };
        page.fill(0);
        bad_sectors += 1;
        if !is_bad_sector(&error) || bad_sectors > MAX_BAD_SECTORS {
            return if is_optional { Ok(()) } else { Err(error) };
        }
    }
    Ok(())
}

fn read_head(file: Option<&dyn StoreFile>, is_optional: bool) -> Result<Option<Header>, StoreError> {
    let mut bytes = Vec::new();
    read_pages(file, 0, 1, is_optional, &mut bytes)?;
    Ok(page::decode(&bytes)?.map(|(header, _)| header).filter(|header| header.number == 0))
}

/// Finds a header to stand in for the lost first page of the latest log that has been in use. Pages that a compaction
/// writes have `durable_pages` of 0, so a compaction that was interrupted is passed over.
fn find_latest_log(file: Option<&dyn StoreFile>, is_optional: bool) -> Result<Option<Header>, StoreError> {
    let (mut latest, mut bytes) = (None::<Header>, Vec::new());
    for (first, count) in reads_of(pages_in(file)) {
        read_pages(file, first, count, is_optional, &mut bytes)?;
        for (number, bytes) in (first..).zip(bytes.chunks(PAGE)) {
            let header = page::decode(bytes)?.map(|(header, _)| header);
            let in_use = header.filter(|header| header.number == number && header.durable_pages > 0);
            latest = latest.into_iter().chain(in_use).max_by_key(|header| header.log.generation);
        }
    }
    Ok(latest)
}
