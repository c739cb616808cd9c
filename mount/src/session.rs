//! Mounts the file system, and unmounts it when told to stop.

use std::{io, path::Path, sync::Arc, time::Duration};

use capstan_client::internal::{self, Settings, blocking};
use capstan_proto::{member::own_name, v1::Outlet};
use capstan_rpc::leader::Coordinators;
use fuser::{Config, MountOption, Session, SessionACL, SessionUnmounter, asynchronous::AsyncAdapter};
use futures::future::BoxFuture;
use tokio::{runtime::Handle, sync::oneshot, time::timeout};
use tokio_util::sync::CancellationToken;

use crate::{MountConfig, MountError, file_system::FileSystem, fuse::Fuse, mount_point, write::Staging};

/// How long programs that have files open may go on after the folder has been unmounted.
const STOP_GRACE: Duration = Duration::from_secs(2);
/// The time that the answer to the last close gets to reach its program.
const ANSWER_GRACE: Duration = Duration::from_millis(200);

/// A folder that is mounted.
pub struct Mount {
    files: Arc<FileSystem>,
    unmounter: SessionUnmounter,
    ended: oneshot::Receiver<io::Result<()>>,
}

impl Mount {
    /// Mounts the folder. Programs can use it as soon as this returns.
    pub fn start(config: MountConfig) -> BoxFuture<'static, Result<Self, MountError>> {
        Box::pin(Self::connect_and_mount(config))
    }

    async fn connect_and_mount(mut config: MountConfig) -> Result<Self, MountError> {
        let given = config.folder.clone();
        let refused = |error| MountError::Folder { folder: given.clone(), cause: mount_point::explain(&error) };
        config.folder = mount_point::prepare(&given).map_err(refused)?;
        config.is_read_only |= config.cluster.secret.holder().read_only;
        let staging = if config.is_read_only { Staging::none() } else { open_staging(&config)? };
        // The leader admits this mount's viewings against its memory, as it does a gateway's.
        let outlet = Outlet { memory_bytes: config.memory_bytes, name: own_name().to_owned(), ..Outlet::default() };
        let client =
            internal::connect(&config.cluster, Settings { outlet: Some(outlet), ..Settings::default() }).await?;
        client.bucket(&config.bucket).await?;

        let (folder, options) = (config.folder.clone(), fuse_options(&config));
        let files = Arc::new(FileSystem::new(client, config, staging));
        let adapter = AsyncAdapter::with_runtime(Fuse::new(files.clone()), Handle::current());
        let mut session = blocking(move || Session::new(adapter, folder, &options)).await.map_err(refused)?;
        let (unmounter, (end, ended)) = (session.unmount_callable(), oneshot::channel());
        let thread = std::thread::Builder::new().name("fuse".to_owned());
        thread.spawn(move || end.send(session.run())).map_err(MountError::Session)?;
        Ok(Self { files, unmounter, ended })
    }

    /// The folder's real path.
    pub fn folder(&self) -> &Path {
        &self.files.config.folder
    }

    /// The coordinators as the mount knows them.
    pub fn coordinators(&self) -> Coordinators {
        self.files.client.coordinators()
    }

    /// Serves until `stop` is cancelled or somebody unmounts the folder. Files that have been closed are stored first. A
    /// file that is still being written is not, so its object stays as it was.
    pub fn serve(self, stop: CancellationToken) -> BoxFuture<'static, Result<(), MountError>> {
        let Self { files, mut unmounter, mut ended } = self;
        Box::pin(async move {
            let outcome = tokio::select! {
                outcome = &mut ended => outcome.unwrap_or_else(|_| Err(io::Error::other("its thread panicked"))),
                () = files.sweep() => unreachable!("the sweep never ends"),
                () = stop.cancelled() => {
                    let outcome = blocking(move || unmounter.unmount()).await;
                    let _ = timeout(STOP_GRACE, &mut ended).await;
                    outcome
                }
            };
            files.closes.close();
            if !files.closes.is_empty() {
                tracing::info!("waiting until the files that have been closed are stored");
                files.closes.wait().await;
                tokio::time::sleep(ANSWER_GRACE).await;
            }
            for key in files.inodes.lock().being_written_under("") {
                tracing::warn!(?key, "a file is still open for writing, and keeps only what was synced");
            }
            files.client.clone().close().await;
            outcome.map_err(MountError::Session)
        })
    }
}

fn open_staging(config: &MountConfig) -> Result<Staging, MountError> {
    let open = || {
        let folder = config.staging_folder.canonicalize()?;
        if folder.starts_with(&config.folder) {
            return Err(io::Error::other("it is inside the folder to mount on"));
        }
        Staging::open(folder, config.staging_bytes)
    };
    open().map_err(|cause| MountError::Staging { folder: config.staging_folder.clone(), cause })
}

fn fuse_options(config: &MountConfig) -> Config {
    let mut options = Config::default();
    options.acl = if config.allows_others { SessionACL::All } else { SessionACL::Owner };
    options.mount_options = vec![
        MountOption::FSName(config.source()),
        MountOption::Subtype(mount_point::SUBTYPE.to_owned()),
        if config.is_read_only { MountOption::RO } else { MountOption::RW },
        MountOption::DefaultPermissions,
        // Anybody who may store an object chooses its permission bits.
        MountOption::NoSuid,
        MountOption::NoDev,
        MountOption::NoAtime,
    ];
    options
}
