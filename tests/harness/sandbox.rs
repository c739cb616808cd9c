//! A test's own folder and loopback address.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    sync::Arc,
};

use tempfile::TempDir;

use super::{Capstan, Data};

#[derive(Clone)]
pub(crate) struct Sandbox {
    root: Arc<TempDir>,
    /// A loopback address that no other test uses, so a server that restarts finds its port free.
    pub(crate) ip: Ipv4Addr,
    /// Words that go before every `capstan`, such as `eatmydata`. They must end by executing it.
    pub(crate) launcher: String,
    /// The `capstan` that runs here: the one under test, unless a test names another release.
    pub(crate) binary: String,
}

impl Sandbox {
    pub(crate) fn new() -> Self {
        // The system's temporary folder is avoided, because it may be in memory.
        Self::new_in(env!("CARGO_TARGET_TMPDIR"))
    }

    pub(crate) fn new_in(parent: &str) -> Self {
        let root = Arc::new(tempfile::tempdir_in(parent).unwrap());
        let binary = env!("CARGO_BIN_EXE_capstan").to_owned();
        let octet = || rand::random_range(1..255);
        Self { root, ip: Ipv4Addr::new(127, octet(), octet(), octet()), launcher: String::new(), binary }
    }

    pub(crate) fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.path().join(relative)
    }

    /// Prepares a command from a line, which is split at spaces. [`Capstan::arg`] adds words that contain spaces.
    pub(crate) fn capstan(&self, line: &str) -> Capstan {
        let mut words = self.launcher.split_whitespace().chain([self.binary.as_str()]);
        let program = self.program(words.next().unwrap());
        words.fold(program, Capstan::arg).args(line)
    }

    pub(crate) fn program(&self, program: impl AsRef<OsStr>) -> Capstan {
        Capstan::new(self.clone(), program.as_ref())
    }

    /// Writes a file, and the folders above it.
    pub(crate) fn write(&self, relative: &str, mut data: Data) -> Data {
        let (path, whole) = (self.path(relative), data.clone());
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        io::copy(&mut data, &mut File::create(path).unwrap()).unwrap();
        whole
    }

    pub(crate) fn read(&self, relative: &str) -> Vec<u8> {
        fs::read(self.path(relative)).unwrap()
    }

    /// The names in a folder, sorted.
    pub(crate) fn list(&self, relative: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(relative)).unwrap();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }
}
