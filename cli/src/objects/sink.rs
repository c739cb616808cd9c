//! Writes the bytes of an object or a backup to a file, a pipe or stdout.

use std::{
    fs::{self, File, Permissions},
    io::{self, Write},
    os::{
        fd::AsFd,
        unix::fs::{OpenOptionsExt, PermissionsExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Result, anyhow};
use capstan_client::Bytes;
use capstan_files::durable;
use tempfile::TempPath;
use tokio::task::spawn_blocking;

use crate::output;

/// Chunks are written in batches, because a write goes to another thread and back, which costs more than receiving one
/// chunk does.
pub(super) const CHUNKS_FOR_A_WRITE: usize = 32;

/// A file that appears whole or not at all, or else a pipe or device.
pub(crate) struct Sink {
    file: Arc<File>,
    label: String,
    /// The temporary file, which is removed if the sink is dropped, and the name that it will take when finished.
    staged: Option<(TempPath, PathBuf)>,
}

impl Sink {
    pub(crate) fn stdout() -> Result<Self> {
        // The descriptor is used directly, because Rust's line-buffered stdout would search the media for line ends.
        let copy = io::stdout().as_fd().try_clone_to_owned();
        let file = File::from(copy.map_err(|error| output::write_failed(error, "the output"))?);
        Ok(Self { file: Arc::new(file), label: "the output".to_owned(), staged: None })
    }

    pub(crate) async fn create(path: PathBuf) -> Result<Self> {
        Self::open(path, 0o777).await
    }

    /// Creates a file for secrets. Only its owner can read it, whatever the mode of the file that it replaces.
    pub(crate) async fn create_private(path: PathBuf) -> Result<Self> {
        Self::open(path, 0o600).await
    }

    async fn open(path: PathBuf, widest_mode: u32) -> Result<Self> {
        let label = format!("{path:?}");
        let opened = if is_stream(&path) {
            // Opening a pipe waits for its reader.
            spawn_blocking(move || File::options().append(true).open(path)).await?.map(|file| (file, None))
        } else {
            stage(path, widest_mode).map(|(file, temporary, path)| (file, Some((temporary, path))))
        };
        let (file, staged) = opened.map_err(|error| anyhow!("cannot write {label}: {error}; choose another place"))?;
        Ok(Self { file: Arc::new(file), label, staged })
    }

    pub(crate) async fn write(&self, bytes: Bytes) -> Result<()> {
        self.write_all(vec![bytes]).await
    }

    pub(crate) async fn write_all(&self, chunks: Vec<Bytes>) -> Result<()> {
        self.with_file(move |mut file| chunks.iter().try_for_each(|chunk| file.write_all(chunk))).await
    }

    pub(crate) async fn finish(mut self) -> Result<()> {
        let Some((temporary, path)) = self.staged.take() else { return Ok(()) };
        // Without this sync, a power cut could leave the final name on a file that lacks its end.
        self.with_file(File::sync_all).await?;
        temporary.persist(&path).map_err(|failure| output::write_failed(failure.error, &self.label))?;
        // A folder that can be written but not read cannot be synced, and the file is whole all the same.
        let _ = spawn_blocking(move || durable::sync_dir(folder_of(&path))).await?;
        Ok(())
    }

    async fn with_file(&self, work: impl FnOnce(&File) -> io::Result<()> + Send + 'static) -> Result<()> {
        let file = self.file.clone();
        spawn_blocking(move || work(&file)).await?.map_err(|error| output::write_failed(error, &self.label))
    }
}

/// Whether to write to the path in place. A name for an open descriptor counts even if it leads to a regular file,
/// because the shell has already opened that file in the mode it wants.
fn is_stream(path: &Path) -> bool {
    ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"].iter().any(|special| path.starts_with(special))
        || fs::metadata(path).is_ok_and(|metadata| !metadata.is_file())
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn stage(path: PathBuf, widest_mode: u32) -> io::Result<(File, TempPath, PathBuf)> {
    // Replace a symbolic link's target instead of the link, and keep the permissions of an existing file.
    let path = fs::canonicalize(&path).unwrap_or(path);
    let existing = match fs::metadata(&path) {
        Ok(metadata) => Some(Permissions::from_mode(metadata.permissions().mode() & widest_mode)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        Err(error) => return Err(error),
    };
    let create = |name: &Path| File::options().write(true).create_new(true).mode(0o666 & widest_mode).open(name);
    let (file, temporary) =
        tempfile::Builder::new().prefix(".capstan-").suffix(".part").make_in(folder_of(&path), create)?.into_parts();
    if let Some(permissions) = existing {
        file.set_permissions(permissions)?;
    }
    Ok((file, temporary, path))
}
