//! What to mount, where, and for whom.

use std::{path::PathBuf, time::Duration};

use capstan_rpc::cluster_file::ClusterFile;
use rustix::process::{getgid, getuid};

/// The settings of one mount.
pub struct MountConfig {
    /// The cluster, and the credentials to use.
    pub cluster: ClusterFile,
    /// The bucket to show.
    pub bucket: String,
    /// The folder in the bucket that becomes the top of the mount, with or without its last slash. Empty for the bucket.
    pub prefix: String,
    /// The local folder to mount on.
    pub folder: PathBuf,
    /// Whether changes are refused. Read-only credentials have the same effect.
    pub is_read_only: bool,
    /// Whether other users may use the mount, as far as each file's permission bits allow.
    pub allows_others: bool,
    /// The user who is shown as the owner of everything.
    pub uid: u32,
    /// The group, likewise.
    pub gid: u32,
    /// The permission bits to leave out for objects that were stored with none.
    pub umask: u32,
    /// The local folder in which changes wait until their file is closed.
    pub staging_folder: PathBuf,
    /// The most bytes that may wait there. `None` is half of the space that is free at the start.
    pub staging_bytes: Option<u64>,
    /// The total for the buffers of viewings. Readers beyond it stay best effort.
    pub memory_bytes: u64,
    /// How long a viewer who has paused keeps its lease.
    pub hold: Duration,
}

impl MountConfig {
    /// The defaults, for a mount that only this user can use.
    pub fn new(cluster: ClusterFile, bucket: String, prefix: String, folder: PathBuf) -> Self {
        // /tmp is often in memory, which a film would fill.
        let staging_folder = std::env::var_os("TMPDIR").filter(|it| !it.is_empty()).unwrap_or("/var/tmp".into()).into();
        Self {
            cluster,
            bucket,
            prefix,
            folder,
            is_read_only: false,
            allows_others: false,
            uid: getuid().as_raw(),
            gid: getgid().as_raw(),
            umask: 0o022,
            staging_folder,
            staging_bytes: None,
            memory_bytes: 2 << 30,
            hold: Duration::from_secs(120),
        }
    }

    /// The prefix of every key in the mount. It is empty or ends with a slash.
    pub(crate) fn root(&self) -> String {
        let is_whole = self.prefix.is_empty() || self.prefix.ends_with('/');
        if is_whole { self.prefix.clone() } else { format!("{}/", self.prefix) }
    }

    /// What `mount` and `df` show as the source. It is spelled as given, so that `mount -a` knows its line in fstab.
    pub(crate) fn source(&self) -> String {
        if self.prefix.is_empty() { self.bucket.clone() } else { format!("{}/{}", self.bucket, self.prefix) }
    }
}
