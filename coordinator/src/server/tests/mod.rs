//! Real coordinators, over loopback sockets and files.

mod folders;
mod members;

use std::{
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    thread,
    time::Instant,
};

use capstan_proto::{
    failure::Failure,
    ids::{MemberId, random_id},
    v1::{
        CreateBucketRequest, ListBucketsRequest, Reason, RemoveMemberRequest, catalogue_client::CatalogueClient,
        cluster_client::ClusterClient,
    },
};
use tempfile::tempdir;
use tokio::runtime::{Builder, Runtime};

use super::*;
use crate::consensus::kv::Apply;

const TIMEOUT: Duration = Duration::from_secs(60);

fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

#[track_caller]
fn until<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(began.elapsed() < TIMEOUT, "waited in vain until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// A coordinator with a runtime of its own, so that dropping it is a crash.
#[derive(Debug)]
struct Process {
    coordinator: Coordinator,
    dir: PathBuf,
    address: String,
    stop: CancellationToken,
    runtime: Runtime,
}

impl Process {
    /// Always listens on a new port.
    fn try_start(config: CoordinatorConfig) -> Result<Self, Cause> {
        Self::try_start_with(config, catalogue::apply)
    }

    fn try_start_with(config: CoordinatorConfig, apply: Apply) -> Result<Self, Cause> {
        let (runtime, stop, dir) = (runtime(), CancellationToken::new(), config.dir.clone());
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let settings = Settings { snapshot_after_bytes: 4096, ..Settings::new(apply) };
        let coordinator = runtime.block_on(Coordinator::start_with(config, listener, stop.clone(), settings))?;
        Ok(Self { coordinator, dir, address, stop, runtime })
    }

    fn init(dir: &Path) -> Self {
        Self::try_start(CoordinatorConfig::new(dir, Start::Init)).unwrap()
    }

    fn join(dir: &Path, other: &Self) -> Self {
        Self::try_start(CoordinatorConfig::new(dir, Start::Join(other.coordinator.cluster_file()))).unwrap()
    }

    fn stop(self) -> PathBuf {
        self.stop.cancel();
        let dir = self.dir.clone();
        self.stopped().unwrap();
        dir
    }

    fn stopped(self) -> Result<(), CoordinatorError> {
        self.runtime.block_on(async { timeout(TIMEOUT, self.coordinator.stopped()).await }).unwrap()
    }

    fn id(&self) -> MemberId {
        MemberId(self.coordinator.consensus.members().iter().find(|member| member.address == self.address).unwrap().id)
    }

    fn leads(&self) -> bool {
        self.coordinator.consensus.leadership().borrow().is_some()
    }

    fn listed(&self) -> Vec<String> {
        ClusterFile::load(&self.dir.join("cluster.toml")).unwrap().coordinators
    }

    /// Calls the leader, wherever it is.
    fn call<T, F>(&self, rpc: impl FnMut(capstan_rpc::transport::Channel) -> F) -> Result<T, Failure>
    where
        F: Future<Output = tonic::Result<tonic::Response<T>>>,
    {
        self.runtime.block_on(async { Coordinators::new(&self.coordinator.cluster_file())?.call(TIMEOUT, rpc).await })
    }

    fn create_buckets(&self, numbers: std::ops::Range<usize>) {
        for number in numbers {
            let request = &CreateBucketRequest {
                request_id: random_id(),
                name: format!("b{number}"),
                public: false,
                ..Default::default()
            };
            self.call(|channel| async { CatalogueClient::new(channel).create_bucket(request.clone()).await }).unwrap();
        }
    }

    fn buckets(&self) -> usize {
        let list = |channel| async { CatalogueClient::new(channel).list_buckets(ListBucketsRequest {}).await };
        self.call(list).unwrap().buckets.len()
    }

    /// The buckets in this member's own store.
    fn own_buckets(&self) -> usize {
        let count = self.coordinator.consensus.read(|view| Ok(catalogue::queries::buckets(view)?.len()));
        self.runtime.block_on(count).unwrap()
    }

    fn remove(&self, id: MemberId) -> Result<(), Failure> {
        let request = RemoveMemberRequest { id: id.0 };
        self.call(|channel| async { ClusterClient::new(channel).remove_member(request).await }).map(drop)
    }
}

fn three(root: &Path) -> Vec<Process> {
    let founder = Process::init(&root.join("a"));
    let joiners = ["b", "c"].map(|name| Process::join(&root.join(name), &founder));
    [founder].into_iter().chain(joiners).collect()
}

fn take_leader(members: &mut Vec<Process>) -> Process {
    let at = until("there is a leader", || members.iter().position(Process::leads));
    members.remove(at)
}

fn snapshots(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir.join("snapshots")).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some()).collect()
}

fn damage_snapshots(dir: &Path) {
    // A running member may delete one meanwhile.
    for file in snapshots(dir).iter().filter_map(|path| fs::File::options().write(true).open(path).ok()) {
        file.write_all_at(b"damage", file.metadata().unwrap().len() / 2).unwrap();
    }
}
