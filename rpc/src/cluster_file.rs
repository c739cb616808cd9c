//! The file that tells a process where its cluster is and proves that it belongs.

use std::{
    io,
    path::{Path, PathBuf},
};

use base64_simd::STANDARD;
use capstan_files::{
    durable::{self, FileError},
    state_file,
};
use capstan_proto::{ids::ClusterId, names};
use serde::{Deserialize, Serialize};

pub use crate::trust::Secret;
use crate::trust::{AuthorityKey, Identity};

/// The format version of a file that holds the cluster's secret.
const ROOT_VERSION: u32 = 1;
/// The format version of a file that holds a certificate instead.
const VERSION: u32 = 2;
/// The file's name in a coordinator's folder.
pub const FILE_NAME: &str = "cluster.toml";
/// The folder of `capstan up` in the package and the image.
const SERVICE_DIR: &str = "/var/lib/capstan";

/// A cluster's addresses and credentials.
#[derive(Clone, Debug)]
pub struct ClusterFile {
    /// The cluster's id.
    pub id: ClusterId,
    /// `HOST:PORT` of each coordinator. One that answers is enough.
    pub coordinators: Vec<String>,
    /// The cluster's secret, or credentials that it has issued.
    pub secret: Secret,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    version: u32,
    cluster_id: String,
    coordinators: Vec<String>,
    secret: Option<String>,
    authority: Option<String>,
    certificate: Option<String>,
    key: Option<String>,
}

impl Stored {
    fn secret(self) -> Result<Secret, &'static str> {
        match (self.secret, self.authority, self.certificate, self.key) {
            (Some(secret), None, None, None) => Secret::parse_root(secret),
            (None, Some(authority), Some(certificate), Some(key)) => {
                let decode = |text: String| STANDARD.decode_to_vec(text).ok();
                let issued = || {
                    let authority = AuthorityKey(decode(authority)?.try_into().ok()?);
                    Some(Secret::issued(authority, Identity::new(&decode(certificate)?, &decode(key)?)?))
                };
                issued().ok_or("authority, certificate or key is damaged; copy the file again")
            }
            _ => Err("it must have either secret, or authority, certificate and key"),
        }
    }
}

impl ClusterFile {
    /// A new cluster, with fresh credentials.
    pub fn generate(coordinators: Vec<String>) -> Self {
        let secret = format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>());
        Self::with_root(ClusterId::random(), coordinators, secret)
    }

    /// The administrator's file of a cluster.
    pub fn with_root(id: ClusterId, coordinators: Vec<String>, secret: String) -> Self {
        Self { id, coordinators, secret: Secret::from_root(secret) }
    }

    /// Reads and checks a cluster file. Renewed credentials are written back to it.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let read = if is_kept(path) { state_file::peek } else { durable::read_versioned_toml };
        let stored: Stored = read(path, VERSION)?.ok_or_else(|| {
            FileError::io("read the cluster file", path)(io::Error::new(io::ErrorKind::NotFound, "no such file"))
        })?;
        let malformed = |problem: &str| FileError::Malformed { path: path.to_owned(), problem: problem.to_owned() };
        let id = stored.cluster_id.parse().map_err(|_| malformed("cluster_id must be 16 hexadecimal digits"))?;
        if stored.coordinators.is_empty() {
            return Err(malformed("coordinators must list at least one address"));
        }
        for address in &stored.coordinators {
            names::check_address(address).map_err(|failure| malformed(&failure.message))?;
        }
        let (coordinators, secret) = (stored.coordinators.clone(), stored.secret().map_err(malformed)?);
        if let Ok(path) = path.canonicalize() {
            secret.came_from(path);
        }
        Ok(Self { id, coordinators, secret })
    }

    /// Writes the file durably, with mode 0600.
    pub fn save(&self, path: &Path) -> Result<(), FileError> {
        if is_kept(path) { self.keep(path) } else { durable::write_durably(path, self.text().as_bytes()) }
    }

    /// Saves a server's own cluster file as a checksummed [state file](capstan_files::state_file), which it remains
    /// from then on. Without a checksum, a secret with a flipped bit would look like a different, valid secret.
    pub fn keep(&self, path: &Path) -> Result<(), FileError> {
        state_file::write(path, &self.text())
    }

    /// Whether there is a cluster file at `path`, or the spare copy of one.
    pub fn exists(path: &Path) -> bool {
        path.exists() || is_kept(path)
    }

    /// Loads a server's own file, if there is one, and repairs it. Only the owner of its folder may call this.
    pub fn load_kept(path: &Path) -> Result<Option<Self>, FileError> {
        if is_kept(path) {
            state_file::read::<Stored>(path, VERSION)?;
        } else if !path.exists() {
            return Ok(None);
        } else if let Err(error) = Self::load(path)?.keep(path) {
            tracing::warn!("{error}");
        }
        Self::load(path).map(Some)
    }

    fn text(&self) -> String {
        let (cluster_id, coordinators) = (self.id.to_string(), self.coordinators.clone());
        let mut stored = Stored { version: ROOT_VERSION, cluster_id, coordinators, ..Stored::default() };
        let keys = self.secret.current();
        let power = if let Some(secret) = keys.root() {
            stored.secret = Some(secret.to_owned());
            "read and change everything in the cluster".to_owned()
        } else {
            let (identity, encode) = (&keys.identity, |bytes: &[u8]| Some(STANDARD.encode_to_string(bytes)));
            (stored.version, stored.authority) = (VERSION, encode(&keys.authority.0));
            (stored.certificate, stored.key) = (encode(identity.certificate()), encode(identity.key.serialized_der()));
            format!("act as the {} {:016x}", identity.holder.role.name(), identity.holder.id)
        };
        let body = toml::to_string(&stored).expect("strings and numbers are valid TOML");
        format!("# Whoever can read this file can {power}.\n{body}")
    }
}

/// Whether this is a server's own file. A user's copy has no spare beside it, so its checksum line is only a comment.
fn is_kept(path: &Path) -> bool {
    state_file::spare_of(path).exists()
}

/// The cluster file to use when none is named: `CAPSTAN_CLUSTER`, else the first that exists of the one in the user's
/// config folder, those of `capstan up` and `capstan dev` in their default folders, and that of the system's service.
pub fn default_path() -> Option<PathBuf> {
    if let Some(path) = std::env::var_os("CAPSTAN_CLUSTER").filter(|path| !path.is_empty()) {
        return Some(capstan_files::paths::expand_home(path));
    }
    let dirs = [dirs::config_dir().map(|dir| dir.join("capstan")), default_up_dir(), default_dev_dir()];
    let paths: Vec<_> = dirs.into_iter().flatten().map(|dir| dir.join(FILE_NAME)).collect();
    // Other users cannot look into the service's folder, and are best told that they may not read the file.
    let service = Some(Path::new(SERVICE_DIR).join(FILE_NAME)).filter(|path| path.try_exists().unwrap_or(true));
    paths.iter().find(|path| path.exists()).cloned().or(service).or_else(|| paths.into_iter().next())
}

/// Where `capstan up` keeps its machine's files unless told otherwise.
pub fn default_up_dir() -> Option<PathBuf> {
    Some(dirs::data_dir()?.join("capstan").join("up"))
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
            assert_eq!(loaded.secret.root(), file.secret.root());
        }
    }

    #[test]
    fn a_servers_file_is_mended_and_a_copy_of_it_can_be_edited() {
        let (dir, path, file) = saved();
        let secret = file.secret.root().unwrap();
        ClusterFile::load_kept(&path).unwrap();
        file.save(&path).unwrap();
        let sound = fs::read_to_string(&path).unwrap();
        fs::write(&path, sound.replace(secret, &secret.replacen(|_| true, "x", 1))).unwrap();
        assert_eq!(ClusterFile::load_kept(&path).unwrap().unwrap().secret.root(), Some(secret));
        assert_eq!(fs::read_to_string(&path).unwrap(), sound);

        let copy = dir.path().join("copy.toml");
        fs::write(&copy, sound.replace("127.0.0.1:7410", "elsewhere:7410")).unwrap();
        assert_eq!(ClusterFile::load(&copy).unwrap().coordinators, ["elsewhere:7410"]);
    }

    #[test]
    fn mistakes_are_named_without_showing_the_secret() {
        let (_dir, path, file) = saved();
        let text = fs::read_to_string(&path).unwrap();
        for (from, to, complaint) in [
            ("version = 1", "version = 3", "upgrade"),
            ("coordinators", "cordinators", "cordinators"),
            (":7410", "", "HOST:PORT"),
            ("secret = \"", "secret = ", "line 5"),
            ("version = 1", "version =\u{a0}1", "no-break space"),
        ] {
            fs::write(&path, text.replace(from, to)).unwrap();
            let message = ClusterFile::load(&path).unwrap_err().to_string();
            assert!(message.contains(complaint), "{message}");
            assert!(!message.contains(file.secret.root().unwrap()) && !message.contains('\n'), "{message}");
        }
    }
}
