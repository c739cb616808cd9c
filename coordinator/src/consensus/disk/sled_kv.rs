//! Keeps the applied state in `sled`, as a cache of the snapshot and the log.
//!
//! sled does not sync its files, and may misread damaged files. So a clean stop writes a *seal*, a file with a checksum
//! of the store, and the store is reopened only if the seal shows that its files are unchanged.

use std::{
    fmt::Display,
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use capstan_files::durable;
use capstan_proto::{checksum::crc32c_joined, ids::random_id, limits::MIB};
use serde::Deserialize;

use crate::consensus::{
    kv::{Changes, KvError, Scan, View},
    store::Backend,
};

const CACHE_BYTES: u32 = 32 * MIB;
const SEAL_FILE: &str = "seal.toml";
const SEAL_VERSION: u32 = 1;
const INDEX_KEY: [u8; 1] = [0];
/// This byte comes before each of the state machine's keys, to keep them apart from `INDEX_KEY`.
const PAIR_PREFIX: u8 = 1;
const CLOSE_POLLS: u32 = 200;
const CLOSE_POLL_INTERVAL: Duration = Duration::from_millis(10);

fn failed(cause: impl Display) -> KvError {
    KvError(cause.to_string())
}

fn stored_key(key: &[u8]) -> Vec<u8> {
    [&[PAIR_PREFIX], key].concat()
}

/// A folder that is deleted on drop, unless the path has been taken out.
struct Scratch(Option<PathBuf>);

impl Drop for Scratch {
    fn drop(&mut self) {
        // If this fails, the next start deletes the folder.
        let _ = self.0.take().map(fs::remove_dir_all);
    }
}

pub(super) struct SledKv {
    db: sled::Db,
    index: u64,
    dir: Scratch,
}

/// A store that was closed at a clean stop.
#[derive(Deserialize)]
pub(super) struct Sealed {
    #[serde(skip)]
    pub(super) dir: PathBuf,
    pub(super) index: u64,
    checksum: u32,
}

impl Sealed {
    pub(super) fn read(dir: PathBuf) -> Option<Self> {
        let seal: Self = durable::read_versioned_toml(&dir.join(SEAL_FILE), SEAL_VERSION).ok()??;
        Some(Self { dir, ..seal })
    }

    /// Whether the store's files still match the seal. This reads all of them.
    pub(super) fn is_intact(&self) -> bool {
        checksum_tree(&self.dir, 0).is_ok_and(|checksum| checksum == self.checksum)
    }

    /// Opens a copy of the store in a new folder under `parent`, if it is intact. Opening the original would break its
    /// seal.
    pub(super) fn open_copy(&self, parent: &Path) -> Result<SledKv, KvError> {
        let dir = parent.join(format!("{:016x}", random_id()));
        let mut scratch = Scratch(Some(dir.clone()));
        copy_tree(&self.dir, &dir).map_err(failed)?;
        let copy = Self { dir, ..*self };
        if !copy.is_intact() {
            return Err(failed("it is not as it was left"));
        }
        scratch.0 = None;
        copy.open()
    }

    pub(super) fn open(self) -> Result<SledKv, KvError> {
        fs::remove_file(self.dir.join(SEAL_FILE)).map_err(failed)?;
        let kv = SledKv::open(self.dir, self.index)?;
        let stored_index = kv.db.get(INDEX_KEY).map_err(failed)?;
        if stored_index.as_deref() != Some(&self.index.to_be_bytes()) {
            return Err(failed("it is not as it was left"));
        }
        Ok(kv)
    }
}

impl SledKv {
    /// An empty store in a new folder under `parent`.
    pub(super) fn create(parent: &Path) -> Result<Self, KvError> {
        let mut kv = Self::open(parent.join(format!("{:016x}", random_id())), 0)?;
        kv.write(Changes::new(), 0)?;
        Ok(kv)
    }

    fn open(dir: PathBuf, index: u64) -> Result<Self, KvError> {
        let config = sled::Config::new().path(&dir).cache_capacity(CACHE_BYTES.into());
        let dir = Scratch(Some(dir));
        Ok(Self { db: config.open().map_err(failed)?, index, dir })
    }
}

impl View for SledKv {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, KvError> {
        Ok(self.db.get(stored_key(key)).map_err(failed)?.map(|value| value.to_vec()))
    }

    fn scan(&self, start: &[u8], end: Option<&[u8]>) -> Scan<'_> {
        let end = end.map_or_else(|| vec![PAIR_PREFIX + 1], |end| stored_key(end.max(start)));
        let pairs = self.db.range(stored_key(start)..end);
        Box::new(pairs.map(|pair| pair.map(|(key, value)| (key[1..].to_vec(), value.to_vec())).map_err(failed)))
    }
}

impl Backend for SledKv {
    fn write(&mut self, changes: Changes, index: u64) -> Result<(), KvError> {
        let mut batch = sled::Batch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(stored_key(&key), value),
                None => batch.remove(stored_key(&key)),
            }
        }
        batch.insert(&INDEX_KEY, &index.to_be_bytes());
        self.index = index;
        self.db.apply_batch(batch).map_err(failed)
    }

    fn abandon(mut self: Box<Self>) {
        self.dir.0 = None;
    }

    fn keep(self: Box<Self>) -> Result<(), KvError> {
        let Self { db, index, dir: mut scratch } = *self;
        db.flush().map_err(failed)?;
        drop(db);
        let dir = scratch.0.take().expect("an open store has a folder");
        // sled's threads keep the file open and locked for a moment longer, and the checksum must wait for them.
        let file = File::open(dir.join("db")).map_err(failed)?;
        for _ in (0..CLOSE_POLLS).take_while(|_| file.try_lock().is_err()) {
            thread::sleep(CLOSE_POLL_INTERVAL);
        }
        let _ = file.unlock();
        let checksum = checksum_tree(&dir, 0).map_err(failed)?;
        let seal = format!("version = {SEAL_VERSION}\nindex = {index}\nchecksum = {checksum}\n");
        fs::write(dir.join(SEAL_FILE), seal).map_err(failed)
    }
}

fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    if !from.is_dir() {
        return fs::copy(from, to).map(drop);
    }
    fs::create_dir(to)?;
    fs::read_dir(from)?.try_for_each(|entry| entry.and_then(|it| copy_tree(&it.path(), &to.join(it.file_name()))))
}

/// Continues `checksum` over the names and the content of everything under `dir`, except the seal.
fn checksum_tree(dir: &Path, mut checksum: u32) -> io::Result<u32> {
    let mut entries = fs::read_dir(dir)?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    let mut buffer = Vec::new();
    for entry in entries.iter().filter(|entry| entry.file_name() != SEAL_FILE) {
        checksum = crc32c_joined([&checksum.to_le_bytes(), entry.file_name().as_encoded_bytes()]);
        if entry.file_type()?.is_dir() {
            checksum = checksum_tree(&entry.path(), checksum)?;
            continue;
        }
        let mut file = File::open(entry.path())?;
        while file.by_ref().take(MIB.into()).read_to_end(&mut buffer)? > 0 {
            checksum = crc32c_joined([&checksum.to_le_bytes(), buffer.as_slice()]);
            buffer.clear();
        }
    }
    Ok(checksum)
}
