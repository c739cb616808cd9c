//! The backups in a node's folder. Each file's name is its label, and its content is the coordinators' business.

use std::{
    cmp::Reverse,
    collections::HashMap,
    fs::{self, File},
    io::{self, BufRead, BufReader, ErrorKind, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use capstan_files::durable;
use capstan_proto::{
    checksum::{crc32c, crc32c_append},
    limits::MIB,
    units::format_bytes,
    v1::BackupLabel,
};
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use crate::store::is_bad_sector;

const DIR_NAME: &str = "backups";
const DRAFT_PREFIX: &str = "draft-";
/// The last backup that was found damaged is kept under this name.
const DAMAGED_NAME: &str = "damaged";
/// A backup that nothing has touched is read again after this long, to find rot.
const CHECK_INTERVAL: Duration = Duration::from_secs(24 * 3600);
const KEPT_BACKUPS: usize = 4;
const KEPT_GENERATIONS: usize = 5;
/// A backup is refused if it would leave less than this free.
const SPARE_BYTES: u64 = 64 * MIB as u64;
/// A backup is synced in small steps, so that no sync holds up a stream's read for long.
const SYNC_EVERY_BYTES: usize = 2 * MIB as usize;

/// The folder of backups. Every method blocks.
#[derive(Clone)]
pub(super) struct BackupFolder {
    pub(super) dir: PathBuf,
    checked: Arc<Mutex<Checked>>,
}

/// For each backup that has matched its label: when the file had last been changed, and when it was read.
type Checked = HashMap<PathBuf, (SystemTime, Instant)>;

/// A backup that is being received. The file is deleted unless it is published.
pub(super) struct Draft {
    file: NamedTempFile,
    unsynced_bytes: usize,
}

impl Draft {
    pub(super) fn append(&mut self, data: &[u8]) -> io::Result<()> {
        self.file.write_all(data)?;
        self.unsynced_bytes += data.len();
        if self.unsynced_bytes >= SYNC_EVERY_BYTES {
            self.unsynced_bytes = 0;
            self.file.as_file().sync_data()?;
        }
        Ok(())
    }
}

impl BackupFolder {
    pub(super) fn new(node_dir: &Path) -> Self {
        Self { dir: node_dir.join(DIR_NAME), checked: Arc::default() }
    }

    /// Lists the backups, the newest first.
    pub(super) fn list(&self) -> io::Result<Vec<BackupLabel>> {
        let mut labels: Vec<_> = self.names()?.iter().filter_map(|name| parse(name)).collect();
        labels.sort_by_key(|label| Reverse(label.rank()));
        Ok(labels)
    }

    /// Takes the backups that do not match their labels off the list, so that the leader sends a new one and a restore
    /// chooses another. It does nothing while another call is at work.
    pub(super) fn set_damaged_aside(&self) -> io::Result<()> {
        let (Some(mut checked), labels) = (self.checked.try_lock(), self.list()?) else { return Ok(()) };
        checked.retain(|path, (_, at)| at.elapsed() < CHECK_INTERVAL && path.exists());
        for label in labels {
            let path = self.path(&label);
            let changed = fs::metadata(&path)?.modified()?;
            if checked.get(&path).is_some_and(|&(known, _)| known == changed) {
                continue;
            }
            match length_and_checksum(&path) {
                Ok(found) if found == (label.length, label.checksum) => {
                    checked.insert(path, (changed, Instant::now()));
                }
                Err(error) if !is_bad_sector(&error) => return Err(error),
                _ => {
                    tracing::warn!("the backup {path:?} is damaged, and is set aside");
                    fs::rename(path, self.dir.join(DAMAGED_NAME))?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn open(&self, label: &BackupLabel) -> io::Result<File> {
        File::open(self.path(label))
    }

    /// Begins a backup, in place of any that a crash left half written.
    pub(super) fn draft(&self, length: u64) -> io::Result<Draft> {
        durable::create_dir_durably(&self.dir)?;
        for name in self.names()?.iter().filter(|name| name.starts_with(DRAFT_PREFIX)) {
            fs::remove_file(self.dir.join(name))?;
        }
        let stats = rustix::fs::statvfs(&self.dir)?;
        if stats.f_bavail.saturating_mul(stats.f_frsize) < length.saturating_add(SPARE_BYTES) {
            return Err(io::Error::other(format!("there is no room for {}", format_bytes(length))));
        }
        Ok(Draft { file: NamedTempFile::with_prefix_in(DRAFT_PREFIX, &self.dir)?, unsynced_bytes: 0 })
    }

    /// Makes a backup durable, and only then lets older ones go.
    pub(super) fn publish(&self, draft: Draft, label: &BackupLabel) -> io::Result<()> {
        draft.file.as_file().sync_all()?;
        draft.file.persist(self.path(label))?;
        durable::sync_dir(&self.dir)?;
        // The backup was checked as it arrived, and reading a long one again would take the disk from its viewers.
        if let Some(mut checked) = self.checked.try_lock() {
            checked.insert(self.path(label), (fs::metadata(self.path(label))?.modified()?, Instant::now()));
        }
        let labels = self.list()?;
        // The last backup from before each restore stays, in case the wrong backup was restored.
        let generations = labels.chunk_by(|a, b| a.generation == b.generation).take(KEPT_GENERATIONS);
        let lasts: Vec<_> = generations.map(|run| &run[0]).collect();
        let mut surplus = labels.iter().skip(KEPT_BACKUPS).filter(|old| !lasts.contains(old));
        surplus.try_for_each(|old| fs::remove_file(self.path(old)))
    }

    pub(super) fn discard(&self, labels: &[BackupLabel]) -> io::Result<()> {
        for label in self.list()?.iter().filter(|label| labels.contains(label)) {
            fs::remove_file(self.path(label))?;
        }
        durable::sync_dir(&self.dir)
    }

    fn names(&self) -> io::Result<Vec<String>> {
        match fs::read_dir(&self.dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect(),
        }
    }

    fn path(&self, label: &BackupLabel) -> PathBuf {
        self.dir.join(file_name(label))
    }
}

fn length_and_checksum(path: &Path) -> io::Result<(u64, u32)> {
    let (mut reader, mut length, mut checksum) = (BufReader::with_capacity(MIB as usize, File::open(path)?), 0, 0);
    while let piece @ [_, ..] = reader.fill_buf()? {
        let bytes = piece.len();
        (length, checksum) = (length + bytes as u64, crc32c_append(checksum, crc32c(piece), bytes as u64));
        reader.consume(bytes);
    }
    Ok((length, checksum))
}

fn file_name(BackupLabel { generation, edition, unix_ms, length, checksum }: &BackupLabel) -> String {
    format!("{generation:013}-{edition:013}-{unix_ms:013}-{length}-{checksum}.backup")
}

fn parse(name: &str) -> Option<BackupLabel> {
    let numbers = name.strip_suffix(".backup")?.split('-').map(|number| number.parse().ok());
    let [generation, edition, unix_ms, length, checksum] = numbers.collect::<Option<Vec<u64>>>()?.try_into().ok()?;
    let label = BackupLabel { generation, edition, unix_ms, length, checksum: checksum.try_into().ok()? };
    (file_name(&label) == name).then_some(label)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backup_that_is_flipped_or_cut_short_leaves_the_list() {
        let dir = tempfile::tempdir().unwrap();
        let folder = BackupFolder::new(dir.path());
        let label = |edition| BackupLabel { edition, length: 4, checksum: crc32c(b"film"), ..BackupLabel::default() };
        for edition in 1..4 {
            let mut draft = folder.draft(4).unwrap();
            draft.append(b"film").unwrap();
            folder.publish(draft, &label(edition)).unwrap();
        }
        fs::write(folder.path(&label(3)), "fill").unwrap();
        fs::write(folder.path(&label(2)), "fil").unwrap();
        let restarted = BackupFolder::new(dir.path());
        restarted.set_damaged_aside().unwrap();
        assert_eq!(restarted.list().unwrap(), [label(1)]);
    }

    #[test]
    fn the_newest_stay_with_the_last_from_before_each_restore_and_whatever_is_not_a_backup() {
        let dir = tempfile::tempdir().unwrap();
        let folder = BackupFolder::new(dir.path());
        folder.draft(0).unwrap().file.keep().unwrap();
        fs::write(folder.dir.join("1-2-3-4-5.backup"), "an operator's own").unwrap();
        for (generation, editions) in [(0, 8..11), (3, 1..6), (7, 1..7)] {
            for edition in editions {
                let label = BackupLabel { generation, edition, ..BackupLabel::default() };
                folder.publish(folder.draft(0).unwrap(), &label).unwrap();
            }
        }
        let kept: Vec<_> = folder.list().unwrap().iter().map(|label| (label.generation, label.edition)).collect();
        assert_eq!(kept, [(7, 6), (7, 5), (7, 4), (7, 3), (3, 5), (0, 10)]);
        assert_eq!(folder.names().unwrap().len(), kept.len() + 1);
        assert!(folder.draft(u64::MAX).is_err_and(|error| error.to_string().contains("no room")));
    }
}
