//! A damaged log is told from a torn one, and is left as it is.

use std::fs;

use raft::{Storage, eraftpb::Entry};

use super::{
    tests::{entries, founded, open},
    *,
};

/// A log of six synced entries, each committed by an unsynced record, as a lone leader writes them.
struct Written {
    dir: tempfile::TempDir,
    path: PathBuf,
    bytes: Vec<u8>,
    /// The watermark before each entry.
    watermarks: Vec<Vec<u8>>,
    /// Where each entry's record ends.
    ends: Vec<usize>,
}

fn written() -> Written {
    let dir = founded();
    let path = log_files::append_path(&dir.path().join(LOG_DIR), 1);
    let (mut watermarks, mut ends) = (Vec::new(), Vec::new());
    for index in 2..=7 {
        watermarks.push(fs::read(dir.path().join(watermark::FILE_NAME)).unwrap());
        // Closing the log cuts off the space that it has allocated ahead, and so shows where it ends.
        let mut log = Log::open(open(dir.path()).log).unwrap();
        log.hard_state.commit = index - 1;
        log.append(None, &[], false).unwrap();
        log.append(None, &[Entry { index, term: 1, data: vec![7; 9].into(), ..Entry::default() }], true).unwrap();
        drop(log);
        ends.push(fs::metadata(&path).unwrap().len() as usize);
    }
    Written { bytes: fs::read(&path).unwrap(), dir, path, watermarks, ends }
}

impl Written {
    /// The last index with this content, or `None` if it is refused.
    fn last_index(&self, bytes: &[u8]) -> Option<u64> {
        fs::write(&self.path, bytes).unwrap();
        // The engine keeps the last block that a thread has read, whichever log that was of.
        let opening = || Disk::open(self.dir.path(), CancellationToken::new()).and_then(|disk| Log::open(disk.log));
        match std::thread::scope(|scope| scope.spawn(|| opening().map(|log| log.last_index())).join().unwrap()) {
            Ok(last_index) => Some(last_index.unwrap()),
            Err(ConsensusError::Damaged(problem)) => {
                assert!(problem.contains("Raft log") && fs::read(&self.path).unwrap() == bytes, "{problem}");
                None
            }
            Err(error) => panic!("{error}"),
        }
    }

    fn flipped(&self, at: usize) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        bytes[at] ^= 1 << (at % 8);
        bytes
    }

    fn set_watermark(&self, bytes: &[u8]) {
        fs::write(self.dir.path().join(watermark::FILE_NAME), bytes).unwrap();
    }
}

#[test]
fn no_flip_or_cut_loses_a_synced_entry_unnoticed() {
    let log = written();
    // The file's header and the last two entries have every kind of byte.
    for at in (0..32).chain(log.ends[3]..log.bytes.len()) {
        assert!(matches!(log.last_index(&log.flipped(at)), None | Some(7)), "flipped at {at}");
    }
    for length in [0, 10, log.bytes.len() - 1].into_iter().chain(log.ends[..5].iter().copied()) {
        assert_eq!(log.last_index(&log.bytes[..length]), None, "cut at {length}");
    }
    fs::remove_file(&log.path).unwrap();
    assert!(matches!(EngineLog::open(log.dir.path()), Err(ConsensusError::Damaged(_))) && !log.path.exists());
    assert_eq!(log.last_index(&log.bytes), Some(7));
}

#[test]
fn a_write_that_a_power_cut_tore_is_dropped() {
    let log = written();
    for watermark in [&log.watermarks[5][..], &log.watermarks[0], b"damaged"] {
        for at in (log.ends[4]..log.bytes.len()).step_by(23) {
            // The device may have written the later sectors and not the earlier ones.
            let mut holed = log.bytes.clone();
            holed[log.ends[4]..at].fill(0);
            holed[at] ^= 0xff;
            for torn in [&log.bytes[..at], &holed] {
                log.set_watermark(watermark);
                assert_eq!(log.last_index(torn), Some(6), "torn at {at}");
            }
        }
    }
}

#[test]
fn damage_well_before_the_end_is_noticed_with_no_watermark() {
    let log = written();
    for at in (log.ends[0]..log.ends[1]).step_by(7) {
        log.set_watermark(b"");
        assert_eq!(log.last_index(&log.flipped(at)), None, "flipped at {at}");
    }
}

#[test]
fn harm_to_an_earlier_file_of_a_long_log_is_noticed() {
    let dir = founded();
    let mut log = Log::open(open(dir.path()).log).unwrap();
    entries(2..=11, 1, MIB as usize).into_iter().for_each(|entry| log.append(None, &[entry], true).unwrap());
    drop(log);
    let first = log_files::append_path(&dir.path().join(LOG_DIR), 1);
    let opens = || Disk::open(dir.path(), CancellationToken::new()).and_then(|disk| disk.recover().map(drop));
    opens().unwrap();

    File::options().write(true).open(&first).unwrap().set_len((3 * MIB).into()).unwrap();
    assert!(matches!(opens(), Err(ConsensusError::Damaged(_))));
    assert_eq!(EngineLog::inspect(dir.path()).unwrap().last_index(), 3, "what comes before can be salvaged");
    fs::remove_file(first).unwrap();
    assert!(matches!(opens(), Err(ConsensusError::Damaged(_))));
}

#[test]
fn only_the_last_three_sets_of_files_are_kept_aside() {
    let dir = founded();
    for _ in 0..11 {
        assert!(set_aside::contents(dir.path(), None).unwrap().unwrap().join(LOG_DIR).is_dir());
        create(dir.path(), None).unwrap();
    }
    let mut kept = list(&dir.path().join(set_aside::DIR_NAME)).unwrap();
    kept.sort();
    assert!(kept.iter().map(|path| path.file_name().unwrap()).eq(["10", "11", "9"]));
}
