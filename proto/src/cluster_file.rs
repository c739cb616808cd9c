//! The file that tells a process where its cluster is and proves that it belongs.

use std::{
    fmt, io,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use crate::{
    files::{self, FileError},
    ids::ClusterId,
    names,
};

const VERSION: u32 = 1;
/// Its name in a coordinator's folder.
pub const FILE_NAME: &str = "cluster.toml";

/// The cluster's shared secret. It never appears in `Debug` output.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    /// The secret itself, to send.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Whether an `Authorization` header carries this secret. Takes constant time.
    pub fn authorizes(&self, header: &[u8]) -> bool {
        header.split_at_checked("Bearer ".len()).is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case(b"Bearer ") && bool::from(token.ct_eq(self.0.as_bytes()))
        })
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// A cluster's addresses and credentials.
#[derive(Clone, Debug)]
pub struct ClusterFile {
    /// Which cluster.
    pub id: ClusterId,
    /// `HOST:PORT` of each coordinator. One that answers is enough.
    pub coordinators: Vec<String>,
    /// What every call must carry.
    pub secret: Secret,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    version: u32,
    cluster_id: String,
    coordinators: Vec<String>,
    secret: String,
}

impl ClusterFile {
    /// A new cluster, with fresh credentials.
    pub fn generate(coordinators: Vec<String>) -> Self {
        let secret = format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>());
        Self { id: ClusterId::random(), coordinators, secret: Secret(secret) }
    }

    /// Reads and checks a cluster file.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let stored: Stored = files::read_versioned_toml(path, VERSION)?.ok_or_else(|| {
            FileError::io("read the cluster file", path)(io::Error::new(io::ErrorKind::NotFound, "no such file"))
        })?;
        let malformed = |problem: &str| FileError::Malformed { path: path.to_owned(), problem: problem.to_owned() };
        let id = stored.cluster_id.parse().map_err(|_| malformed("cluster_id must be 16 hexadecimal digits"))?;
        if !(16..=256).contains(&stored.secret.len()) || !stored.secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(malformed("secret must be 16 to 256 ASCII characters, with no spaces"));
        }
        if stored.coordinators.is_empty() {
            return Err(malformed("coordinators must list at least one address"));
        }
        for address in &stored.coordinators {
            names::check_address(address).map_err(|failure| malformed(&failure.message))?;
        }
        Ok(Self { id, coordinators: stored.coordinators, secret: Secret(stored.secret) })
    }

    /// Writes the file durably, with mode 0600.
    pub fn save(&self, path: &Path) -> Result<(), FileError> {
        let stored = Stored {
            version: VERSION,
            cluster_id: self.id.to_string(),
            coordinators: self.coordinators.clone(),
            secret: self.secret.0.clone(),
        };
        let body = toml::to_string(&stored).expect("strings and numbers are valid TOML");
        let text = format!("# Whoever can read this file can read and change everything in the cluster.\n{body}");
        files::write_durably(path, text.as_bytes())
    }
}

/// The cluster file to use when none is named: `CAPSTAN_CLUSTER`, else the one in the user's
/// config folder, else that of `capstan dev` in its default folder, if only that one exists.
pub fn default_path() -> Option<PathBuf> {
    if let Some(path) = std::env::var_os("CAPSTAN_CLUSTER").filter(|path| !path.is_empty()) {
        return Some(path.into());
    }
    let configured = dirs::config_dir()?.join("capstan").join(FILE_NAME);
    let dev = default_dev_dir().map(|dir| dir.join(FILE_NAME));
    Some(dev.filter(|dev| dev.exists() && !configured.exists()).unwrap_or(configured))
}

/// Where `capstan dev` keeps its cluster unless told otherwise.
pub fn default_dev_dir() -> Option<PathBuf> {
    Some(dirs::data_dir()?.join("capstan").join("dev"))
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::PermissionsExt};

    use super::*;

    fn saved() -> (tempfile::TempDir, PathBuf, ClusterFile) {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join(FILE_NAME);
        let file = ClusterFile::generate(vec!["127.0.0.1:7410".into()]);
        file.save(&path).unwrap();
        (dir, path, file)
    }

    #[test]
    fn it_is_private_and_reads_back_as_editors_save_it() {
        let (_dir, path, file) = saved();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        let text = fs::read_to_string(&path).unwrap();
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), windows.as_bytes(), &utf16] {
            fs::write(&path, bytes).unwrap();
            let loaded = ClusterFile::load(&path).unwrap();
            assert_eq!((loaded.id, &loaded.coordinators), (file.id, &file.coordinators));
            assert_eq!(loaded.secret.expose(), file.secret.expose());
        }
    }

    #[test]
    fn mistakes_are_named_without_showing_the_secret() {
        let (_dir, path, file) = saved();
        let text = fs::read_to_string(&path).unwrap();
        for (from, to, complaint) in [
            ("version = 1", "version = 2", "upgrade"),
            ("coordinators", "cordinators", "cordinators"),
            (":7410", "", "HOST:PORT"),
            ("secret = \"", "secret = ", "line 5"),
        ] {
            fs::write(&path, text.replace(from, to)).unwrap();
            let message = ClusterFile::load(&path).unwrap_err().to_string();
            assert!(message.contains(complaint), "{message}");
            assert!(!message.contains(file.secret.expose()) && !message.contains('\n'), "{message}");
        }
    }
}
