//! Tests of how tails are rebuilt from the log, sealed and budgeted. `tests/cluster/recordings` and the power cuts cover the rest.

use std::time::Duration;

use capstan_proto::{
    checksum::crc32c,
    ids::{BlobId, BlockId},
    units::BitRate,
    v1::{DiskKind, DiskProfile, Reason, Seal, Zone},
};
use tokio::time::Instant;

use super::{table::TailTable, tail::Stage};
use crate::store::LogRecord;

const TEXT: &[u8] = b"0123456789";

fn block(index: u32) -> BlockId {
    BlockId { blob: BlobId(1), index }
}

fn record(index: u32, offset: usize, end: usize) -> LogRecord {
    LogRecord {
        block: block(index),
        offset: offset as u32,
        data: TEXT[offset..end].into(),
        ends_block: end == TEXT.len(),
    }
}

#[test]
fn a_tail_is_rebuilt_up_to_its_first_hole() {
    let overlapping = [record(0, 4, 10), record(0, 0, 3), record(0, 2, 6)];
    let records = [&overlapping[..], &[record(1, 0, 3), record(1, 5, 10), record(2, 1, 10)]].concat();
    let mut table = TailTable::recovered(records, 0, Instant::now());
    assert_eq!(table.get(block(0)).unwrap().read(0).data, TEXT);
    assert!(table.iter().all(|(_, tail)| tail.stage == Stage::Open), "nobody has asked for them to be stored");
    let found =
        table.close(block(0), Instant::now()).into_iter().map(|copy| (copy.length, copy.checksum, copy.is_whole));
    assert_eq!(found.collect::<Vec<_>>(), [(10, crc32c(TEXT), true), (3, crc32c(&TEXT[..3]), false)]);
    assert_eq!(table.check_writable(BlobId(1)).unwrap_err().reason, Reason::NoSuchUpload);
}

#[test]
fn a_tail_is_sealed_only_as_it_is_and_then_takes_no_more() {
    let (mut table, now) = (TailTable::default(), Instant::now());
    assert_eq!(table.open(block(0), 1 << 20, now).unwrap_err().reason, Reason::NoSpace);
    table.open(block(0), 1 << 30, now).unwrap();
    assert_eq!(table.append(block(0), 0, &TEXT[..5], false, now), Ok(5));
    assert_eq!(table.append(block(0), 6, &TEXT[6..], false, now), Ok(5), "a hole is never left");
    assert!(table.seal(block(0), 5, Seal { checksum: crc32c(TEXT), next: None }, now).is_err());
    table.seal(block(0), 5, Seal { checksum: crc32c(&TEXT[..5]), next: None }, now).unwrap();
    assert_eq!(table.append(block(0), 5, &TEXT[5..], false, now).unwrap_err().reason, Reason::Conflict);
}

#[test]
fn a_hard_disk_logs_only_as_many_tails_as_it_has_time_to_write_twice() {
    let zones =
        [(0.0, 200e6), (0.5, 100e6)].map(|(start, read_bytes_per_second)| Zone { start, read_bytes_per_second });
    let disk = DiskProfile {
        read_bytes_per_second: 150e6,
        write_bytes_per_second: 150e6,
        sync_seconds: 0.04,
        kind: DiskKind::Rotational.into(),
        zones: zones.into(),
        ..Default::default()
    };
    let logged_of_fifty = |position, stream_seconds, short_bytes| {
        let (mut table, now) = (TailTable::default(), Instant::now());
        table.budget.review(&disk, 0.0, now);
        (table.budget.position, table.budget.short_bytes) = (position, short_bytes);
        table.budget.review(&disk, stream_seconds, now + Duration::from_secs(998));
        for index in 0..50 {
            table.open(block(index), 1 << 30, now).unwrap();
            table.price(block(index), BitRate::from_bits_per_second(8_800_000));
        }
        let logged = |table: &TailTable| table.iter().filter(|(_, tail)| !tail.is_over_budget).count();
        let at_first = logged(&table);
        table.budget.review(&disk, 1000.0, now + Duration::from_secs(1996));
        table.shed();
        assert_eq!(logged(&table), 0, "viewers have taken the disk");
        at_first
    };
    assert_eq!(logged_of_fifty(Some(0.1), 0.0, 0), 50);
    assert_eq!([logged_of_fifty(Some(0.9), 0.0, 0), logged_of_fifty(None, 0.0, 0)], [31, 31]);
    assert_eq!(logged_of_fifty(Some(0.1), 250.0, 0), 18);
    assert_eq!(logged_of_fifty(Some(0.1), 0.0, 100_000_000_000), 18);
}
