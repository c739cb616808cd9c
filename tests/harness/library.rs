//! The client library, for tests that are not async.

use std::{
    io::{self, Read},
    path::Path,
    sync::Arc,
};

use capstan_client::Client;
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    runtime::{Builder, Runtime},
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;

use super::TIMEOUT;

#[derive(Clone)]
pub(crate) struct Library {
    pub(crate) client: Client,
    runtime: Arc<Runtime>,
}

impl Library {
    pub(crate) fn connect(cluster_file: &Path) -> Self {
        let runtime = Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
        Self { client: runtime.block_on(Client::connect(cluster_file)).unwrap(), runtime: Arc::new(runtime) }
    }

    pub(crate) fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(async { timeout(TIMEOUT, work).await.expect("the library answers") })
    }

    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> AbortOnDropHandle<()> {
        AbortOnDropHandle::new(self.runtime.spawn(work))
    }

    /// Wraps a player or reader as a blocking [`Read`].
    pub(crate) fn blocking<R: AsyncRead + Unpin>(&self, source: R) -> impl Read + use<R> {
        Blocking { source, library: self.clone() }
    }
}

struct Blocking<R> {
    source: R,
    library: Library,
}

impl<R: AsyncRead + Unpin> Read for Blocking<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.library.block_on(self.source.read(buffer))
    }
}
