//! Fuzz targets: see docs/design/testing.md.

use bytes::Bytes;
use capstan_fuzz::run;
use capstan_proto::{
    checksum::crc32c,
    ids::{BlobId, BlockId},
};

use super::{
    Entry, frames,
    geometry::PAGE_BYTES,
    page::{self, Header, LogId, Record},
    scan::{LOOKAHEAD_BYTES, Scanner},
};

const BLOCK: BlockId = BlockId { blob: BlobId(7), index: 1 };

#[test]
fn index_pages() {
    let (header, mut seed) =
        (Header { log: LogId { generation: 1, salt: 2 }, number: 3, durable_pages: 3 }, Vec::new());
    let records = [Record::Put(BLOCK, Entry::default()), Record::DeleteBlob(BLOCK.blob), Record::DeleteBlock(BLOCK)];
    page::encode(header, &records, &mut seed);
    run("index_pages", &[&seed[..200]], |bytes| {
        // A fuzzer would never guess the checksum.
        let mut bytes = bytes.to_vec();
        bytes.resize(PAGE_BYTES as usize, 0);
        let checksum = crc32c(&bytes[4..]);
        bytes[..4].copy_from_slice(&checksum.to_le_bytes());
        if let Ok(Some((header, records))) = page::decode(&bytes) {
            let mut again = Vec::new();
            page::encode(header, &records, &mut again);
            assert_eq!(page::decode(&again).unwrap().unwrap().1.len(), records.len());
        }
    });
}

#[test]
fn block_frames() {
    run("block_frames", &[[0, 1, 9, 0, 0, 1, 0, 5, 0, 0, 0, 0]], |bytes| {
        let Some((numbers, content)) = bytes.split_first_chunk::<9>() else { return };
        let [start, count, rest] =
            [0, 3, 6].map(|at| u32::from_be_bytes([0, numbers[at] % 4, numbers[at + 1], numbers[at + 2]]));
        let (range, length) = (start..start + count + 1, start + count + 1 + rest);
        let mut pages = content.to_vec();
        pages.resize(frames::pages_of(length, &range).len(), 0);
        if let Ok(checked) = frames::unpack(BLOCK, length, 0, &range, &Bytes::from(pages)) {
            assert_eq!(checked.chunks.iter().map(Bytes::len).sum::<usize>(), range.len());
        }
    });
}

#[test]
fn data_file_scans() {
    run("data_file_scans", &[b"\x28\x00\x01a"], |bytes| {
        // The input is a number of pages, and then pairs of a place and a byte to put there.
        let Some((&pages, changes)) = bytes.split_first() else { return };
        let mut window = vec![0; (usize::from(pages % 64) + 1) * PAGE_BYTES as usize];
        for &[high, low, byte] in changes.as_chunks().0 {
            let place = usize::from(u16::from_be_bytes([high, low])) * 4 % window.len();
            window[place] = byte;
        }
        let (is_last, mut found) = (pages >= 128 || window.len() <= LOOKAHEAD_BYTES, Vec::new());
        assert!(Scanner::default().scan(0, &window, is_last, &mut found) > 0, "a scan must advance");
        assert!(found.iter().all(|hit| hit.address < window.len() as u64));
    });
}
